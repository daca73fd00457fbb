"""Making JAX's own derivative of an estimated mean the derivative of the expectation.

JAX differentiates the replications, which is IPA. So a zero is added to the mean whose derivative
is what IPA misses; or, for an estimator that owes nothing to IPA, the whole derivative. It is
worked out only when a derivative is taken, and only for what moves.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from simjax._src.engine.bodies import Flags, chosen, merged
from simjax._src.engine.host import summarize
from simjax._src.engine.plan import plan_of
from simjax._src.gradients import primitives as known
from simjax._src.gradients.choice import as_estimator, refuse_if_invalid, valid_besides_ipa
from simjax._src.gradients.estimator import Estimator
from simjax._src.gradients.flow import Fact, Spot, flow_at
from simjax._src.gradients.gradient import gradient
from simjax._src.gradients.jumps.estimator import Jump, margin_sizes, shrunk, sites_for, usual_share
from simjax._src.gradients.jumps.path import jump_path
from simjax._src.gradients.policy import Pilot, most_efficient
from simjax._src.gradients.refusals import only_once, refuse_if, refused
from simjax._src.gradients.roughness import is_rough
from simjax._src.gradients.score import Likelihood, ScoreFunction, nan_at_edges
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.names import in_trusted_package
from simjax._src.model.identity import Fixed
from simjax._src.model.layout import Layout
from simjax._src.model.objective import Objective
from simjax._src.model.program import Model, abstract_key, pilot_key, trace

_FEWEST_FOR_A_PILOT = 256
_ASK = (
    "Give sj.estimate a method=: that of a result of sj.gradient, which tests what is valid; or "
    "'ipa', for JAX's own derivative of each replication."
)
_TWICE = (
    "JAX's second derivative of sj.estimate would miss the kinks or jumps of the model's paths. "
    "Use sj.hessian, or give method='ipa' for the paths' own."
)


class Asked(NamedTuple):
    """What a call of `estimate` says of its derivatives."""

    method: Any
    n: int
    without: str | None  # an option of the call with which no jump can be weighed

    @property
    def estimator(self) -> Estimator | None:
        """None for "auto"."""
        return as_estimator("method", self.method)

    @property
    def replaces_ipa(self) -> bool:
        """Whether the zero has the whole derivative, so that JAX must not see the replications."""
        own = self.estimator
        return own is not None and (
            self.without == "controls" or own not in (Jump(), ScoreFunction())
        )


def missed_by_ipa(model: Model, x: Any, key: Any, asked: Asked) -> tuple[Any, Any]:
    """Zeros to add to the outputs' means, and to their standard errors."""
    jaxpr, constants = (
        internals.opened(model.program.jaxpr),
        internals.constants(model.program.jaxpr),
    )
    traced = tuple(isinstance(each, jax.core.Tracer) for each in constants)
    fixed, count = chosen(constants, [not flag for flag in traced]), sum(traced)
    shapes, structure = jax.tree.flatten(model.program.outputs)

    def replicate(inputs: list, key: Array) -> list:
        return internals.evaluate(
            jaxpr, merged(traced, inputs[:count], fixed), [*inputs[count:], key]
        )

    @jax.custom_jvp
    def zeros(inputs: list, key: Any) -> tuple[list, list]:
        return ([jnp.zeros(each.shape) for each in shapes],) * 2

    def derivative(given: tuple, changes: tuple) -> tuple:
        moving = tuple(not isinstance(each, SymbolicZero) for each in changes[0])
        inputs = [x if isinstance(x, jax.Array) else np.asarray(x, x.dtype) for x in given[0]]
        own = functools.partial(_moved, replicate, moving)
        own.__name__ = model.program.name  # type: ignore[attr-defined]
        at, still = chosen(inputs, moving), chosen(inputs, [not flag for flag in moving])
        rule = _whole if asked.replaces_ipa else _terms
        found = rule(Partial(own, still), at, chosen(changes[0], moving), given[1], asked)
        primal = zeros(*given)
        return primal, tuple(
            [_as_tangent(each, like) for each, like in zip(part, primal[0], strict=True)]
            for part in found
        )

    zeros.defjvp(derivative, symbolic_zeros=True)
    inputs = [*chosen(constants, traced), *model.data, *jax.tree.leaves(x)]
    means, errors = zeros(inputs, key)
    return jax.tree.unflatten(structure, means), jax.tree.unflatten(structure, errors)


def _as_tangent(change: Any, like: Array) -> Any:
    if change is None:
        return SymbolicZero(jax.typeof(like).to_tangent_aval())
    return jnp.broadcast_to(change, like.shape).astype(like.dtype)


def _moved(replicate: Callable, moving: Flags, still: list, x: list, key: Array) -> list:
    """The model with what moves as its x. Its last output depends on all the others."""
    outputs = replicate(merged(moving, x, still), key)
    return [*outputs, sum(jnp.sum(each, dtype=float) for each in outputs)]


def _no_error(changes: Sequence[Any]) -> Array:
    return refused(
        changes, f"The standard error of sj.estimate has a derivative only under IPA. {_ASK}"
    )


def _whole(model: Any, x: list, changes: Sequence[Any], key: Any, asked: Asked) -> tuple:
    """For each output, the change in its mean by `sj.gradient`; and that in its error."""
    is_known = not any(isinstance(y, jax.core.Tracer) for y in jax.tree.leaves((model, x, key)))
    x = only_once(x, _TWICE)

    def change_of(index: Any) -> Array:
        own = Partial(_entry, model, index)
        with jax.core.eval_context() if is_known else contextlib.nullcontext():  # so pilots can run
            found = gradient(own, x, key, n=max(asked.n, 2), method=asked.method).mean
        return jnp.stack(list(map(jnp.vdot, found, changes))).sum()

    outputs = Layout.of(jax.eval_shape(model, x, abstract_key())[:-1])
    means = outputs.unravel(
        jnp.stack(list(map(change_of, np.arange(outputs.size, dtype=np.int32))))
    )
    return means, [_no_error(changes)] * len(means)


def _entry(model: Any, index: Array, x: list, key: Array) -> Array:
    return jnp.concatenate(list(map(jnp.ravel, model(x, key)[:-1])), dtype=float)[index]


def _own(spots: frozenset[Spot], kinds: Any) -> list[Spot]:
    return sorted(x for x in spots if x.what in kinds and not in_trusted_package(x.file))


def _steps(facts: Fact) -> list[Spot]:
    others = {known.STOPPED, known.CUSTOM_RULE, *known.IRREGULAR}
    return _own(facts.jumps, {each.what for each in facts.jumps} - others)


def _terms(function: Any, x: list, changes: Sequence[Any], key: Any, asked: Asked) -> tuple:
    """For each output, the change in its mean and in its error that IPA misses; None for none."""
    model, layout = trace(function, x), Layout.of(x)
    *outputs, whole = (
        Objective(model, 1, layout, place) for place in range(len(model.program.outputs))
    )
    point = jnp.concatenate(list(map(jnp.ravel, x)))
    facts, is_by_score = flow_at(whole, point), isinstance(asked.estimator, ScoreFunction)
    needs = [is_by_score or bool(_steps(flow_at(each, point))) for each in outputs]
    x = only_once(x, _TWICE) if any(needs) or facts.kinked else x
    guards = _guards(facts, model, x, changes, key, asked)
    valid, why = _estimators(whole, point, key, asked) if any(needs) else ([], "")
    if not valid and all(needs):
        raise TypeError(why)
    terms = _best_terms(valid, whole, x, list(changes), key, asked) if valid else None
    means, errors = [], []
    for place, is_needed in enumerate(needs):  # an output that is refused may not be wanted
        own = [terms[place] if terms else refused(changes, why)] if is_needed else []
        means.append(sum([*own, *guards]) if own or guards else None)
        errors.append(_no_error(changes) if is_needed else None)
    return means, errors


def _guards(
    facts: Fact, model: Model, x: list, changes: Sequence[Any], key: Any, asked: Asked
) -> list[Array]:
    """Zeros that tie the derivative to what may refuse it: `only_once`, and a look at the paths."""
    found, rough = [], _own(facts.steep | facts.jumps, {known.POLE, known.STEEP_CURVE})
    if facts.kinked:
        found += [jnp.vdot(0 * jnp.nan_to_num(a), b) for a, b in zip(x, changes, strict=True)]
    if rough and asked.estimator is None:
        flag = is_rough(Fixed(facts.rough), model, x, pilot_key(key, 2), asked.n)
        message = f"The paths of sj.estimate all but jump, at {rough[0]}. {_ASK}"
        found.append(refuse_if(flag, message) * sum(map(jnp.sum, changes)))
    return found


def _estimators(whole: Objective, point: Any, key: Any, asked: Asked) -> tuple[list, str]:
    """Those that can add the jumps' term; if none can, the error."""
    if asked.estimator is not None:
        refuse_if_invalid(asked.estimator, whole, point, key)
        return [asked.estimator], ""
    facts = flow_at(whole, point)
    cause, rules = str(_steps(facts)[0]), _own(facts.jumps, {known.STOPPED, known.CUSTOM_RULE})
    if asked.without == "quantile":
        advice = "Use sj.gradients.quantile, or method='ipa'."
        return [], f"A quantile's paths jump, at {cause}. {advice}"
    if rules or asked.without:
        cause += f", beside {rules[0]}, which may stand in for it" if rules else ", with controls"
    elif valid := [x for x in valid_besides_ipa(whole, point, key)[0] if x.name != "weak"]:
        return valid, ""
    elif not (obstacle := Jump()._obstacle(whole)):  # so that the jumps lie at isolated x
        return [Jump()], ""
    else:
        cause = obstacle.removeprefix("x passes through ")
    return [], f"JAX cannot tell the right derivative of sj.estimate through {cause}. {_ASK}"


def _best_terms(
    valid: list[Estimator], whole: Objective, x: list, changes: list, key: Any, asked: Asked
) -> list:
    if len(valid) > 1 and asked.n < _FEWEST_FOR_A_PILOT:
        valid = [ScoreFunction() if sites_for(whole).kernels else Jump()]
    tasks = [_task(each, whole, x, key, asked) for each in valid]

    def terms(task: Partial, changes: list) -> list:
        def mean(x: list) -> list:
            return summarize(Partial(task, x), key, asked.n).mean

        return jax.jvp(mean, (x,), (changes,))[1]

    if len(tasks) == 1:
        return terms(tasks[0], changes)[:-1]
    pilots, n = [], max(asked.n // 16, _FEWEST_FOR_A_PILOT // 2)
    for estimator, task in zip(valid, tasks, strict=True):
        own = Partial(_along_some_direction, whole.model, task, x)
        found, work = summarize(own, pilot_key(key, 3), n), plan_of(own).work
        pilots.append(Pilot.of(estimator, found.spread**2, work, found.mean, found.stderr))
    place = most_efficient(pilots)
    if not isinstance(place, jax.core.Tracer):
        return terms(tasks[place], changes)[:-1]
    return lax.switch(place, [functools.partial(terms, each) for each in tasks], changes)[:-1]


def _task(estimator: Estimator, whole: Objective, x: list, key: Any, asked: Asked) -> Partial:
    """From x and a key, to zeros whose derivatives are the terms."""
    model = whole.model
    if isinstance(estimator, ScoreFunction):
        n = int(np.clip(asked.n // 4, 4, 256))
        baseline = summarize(Partial(Model.__call__, model, x), pilot_key(key, 1), n).mean
        return Partial(_by_score, whole, jax.tree.map(jnp.asarray, baseline))
    widths: Any = getattr(getattr(asked.method, "_tuning", None), "step", None)
    if np.shape(widths) != (2, sites_for(whole).kernels):
        widths = shrunk(margin_sizes(model, x, pilot_key(key, 0), asked.n), usual_share(asked.n))
    return Partial(_by_jumps, model, widths)


def _along_some_direction(model: Model, task: Partial, x: list, key: Array) -> Array:
    generator = np.random.default_rng(0)
    direction = [generator.choice([-1, 1], each.shape).astype(each.dtype) for each in x]
    return jax.jvp(lambda x: model(x, key)[-1] + task(x, key)[-1], (x,), (direction,))[1]


def _by_jumps(model: Model, widths: Any, x: list, key: Array) -> list:
    return jump_path(model, x, widths, key)(x)[1]


def _by_score(whole: Objective, baseline: list, x: list, key: Array) -> list:
    """The outputs weighted by their likelihood ratio, less those whose derivative is IPA."""
    first = np.True_, Likelihood.first(jnp.zeros(()))
    (_, (log_ratio, is_at_edge)), held = whole.model.handled(Likelihood(whole), first, x, key)
    point = lax.stop_gradient(jnp.concatenate(list(map(jnp.ravel, x))))
    log_ratio *= nan_at_edges(whole, is_at_edge, point, key)
    rows = zip(held, baseline, whole.model(x, key), strict=True)
    return [own + lax.stop_gradient(own - mean) * log_ratio - plain for own, mean, plain in rows]
