"""Making JAX's own derivative of an estimated mean the derivative of the expectation.

JAX differentiates the replications, which is IPA. So a zero is added to the mean whose derivative
is what IPA misses. It is worked out only when a derivative is taken, and only for what moves.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.tree_util import Partial

from simjax._src.engine.bodies import Flags, chosen, merged
from simjax._src.engine.host import summarize
from simjax._src.gradients import primitives as known
from simjax._src.gradients.flow import LOOP_CONDITION, flow
from simjax._src.gradients.jumps.estimator import margin_sizes, shrunk, sites_for, usual_share
from simjax._src.gradients.jumps.runs import jump_path
from simjax._src.gradients.score import Likelihood, ScoreFunction
from simjax._src.jaxpr import internals
from simjax._src.model.layout import Layout
from simjax._src.model.objective import Objective
from simjax._src.model.program import Model, pilot_key, trace
from simjax._src.util.checks import warn

_STEPS = {*known.JUMPS.values(), known.DISCRETE_DRAW, known.ORDER, LOOP_CONDITION} - {
    "stop_gradient"
}
_ELSE = "Use sj.gradient outside JAX's transformations, or differentiate sj.simulate to force IPA."


def missed_by_ipa(model: Model, x: Any, key: Any, n: int, without: str | None) -> tuple[Any, Any]:
    """Zeros to add to the outputs' means, and to their standard errors.

    Where an output may jump, the derivative of its standard error is NaN. `without` names an option
    of the call with which no jump can be weighed.
    """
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
        inputs = list(map(jnp.asarray, given[0]))
        own = functools.partial(_moved, replicate, moving)
        own.__name__ = model.program.name  # type: ignore[attr-defined]
        at, still = chosen(inputs, moving), chosen(inputs, [not flag for flag in moving])
        found = _terms(
            trace(Partial(own, still), at), at, chosen(changes[0], moving), given[1], n, without
        )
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


def _terms(
    model: Model, x: list, changes: Sequence[Any], key: Any, n: int, without: str | None
) -> tuple[list, list]:
    """For each output, the change in its mean and in its error that IPA misses; None for none."""
    layout = Layout.of(x)
    *outputs, whole = (
        Objective(model, 1, layout, place) for place in range(len(model.program.outputs))
    )
    facts = flow(whole)
    if unproven := sorted(facts.steep | {each for each in facts.jumps if each.what not in _STEPS}):
        warn(
            f"The derivative of sj.estimate passes through {unproven[0]}, where IPA may be biased. "
            "sj.check_gradient tests that."
        )
    steps = [sorted(spot for spot in flow(each).jumps if spot.what in _STEPS) for each in outputs]
    if not any(steps):
        return [None] * len(outputs), [None] * len(outputs)
    undefined = jnp.nan * sum(map(jnp.sum, changes))
    unknown = [undefined if each else None for each in steps]
    obstacles = sites_for(whole).obstacles
    by_score = bool(obstacles) and ScoreFunction()._obstacle(whole) is None
    if without or (obstacles and not by_score):
        if not all(steps):  # the outputs that jump may not be wanted
            return unknown, unknown
        cause = f"{steps[0][0]}, with {without}" if without else obstacles[0]
        raise TypeError(f"JAX cannot differentiate sj.estimate rightly through {cause}. {_ELSE}")

    x = _once(x)
    if by_score:
        baseline = summarize(Partial(Model.__call__, model, x), pilot_key(key, 1), 256).mean
        task = Partial(_by_score, whole, baseline)
    else:
        task = Partial(
            _by_jumps, model, shrunk(margin_sizes(model, x, pilot_key(key, 0)), usual_share(n))
        )
    means = jax.jvp(lambda x: summarize(Partial(task, x), key, n).mean, (x,), (list(changes),))[1]
    return [mean if each else None for mean, each in zip(means, steps, strict=True)], unknown


def _by_jumps(model: Model, widths: Any, x: list, key: Array) -> list:
    return jump_path(model, x, widths, key).at(x)[1][:-1]


def _by_score(whole: Objective, baseline: list, x: list, key: Array) -> list:
    """The outputs weighted by their likelihood ratio, less those whose derivative is IPA."""
    (_, log_ratio), held = whole.model.handled(Likelihood(whole), (np.True_, jnp.zeros(())), x, key)
    rows = zip(held, baseline, whole.model(x, key), strict=True)
    return [own + lax.stop_gradient(own - mean) * log_ratio - plain for own, mean, plain in rows][
        :-1
    ]


@jax.custom_jvp
def _once(x: list) -> list:
    return x


@_once.defjvp
def _refuse_second_derivative(given: tuple, changes: tuple) -> tuple:
    raise TypeError("JAX cannot differentiate sj.estimate twice where paths jump. Use sj.hessian.")
