"""Projected stochastic approximation, made of an estimator, a step rule and an average."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from simjax._src.gradients.estimator import Estimator
from simjax._src.problem.problem import Problem
from simjax._src.solvers.approximation.rules import adaptive_gain
from simjax._src.solvers.approximation.schedules import check_rule
from simjax._src.solvers.base import Outcome
from simjax._src.solvers.gradient_based import (
    Gradients,
    GradientSolver,
    check_affordable,
    given_step,
)
from simjax._src.solvers.space import Space, choose, read
from simjax._src.util.arrays import as_count, real_like
from simjax._src.util.checks import (
    scheduled,
    settle_count,
    settle_number,
    settle_number_or_function,
)

_FEWEST_STEPS = 4
_MOST_STEPS = 3000
_MOST_CAUTION = 2**-10
_WIDEST_PERTURBATION = 0.125
_PERTURBATION_DECAY = 0.101  # Spall's exponent
_PERTURBATION_IN_STRIDES = 16


class Descent(NamedTuple):
    """The state of stochastic approximation."""

    gradients: Gradients
    steps: Array  # how many are planned
    taken: Array
    point: Array
    last_good: Array  # where to go back to when the model is not finite
    caution: Array  # the share of the rule's move that is taken: under 1 after such a failure
    rule: Any
    stride: Array  # the recent size of each coordinate's moves
    baseline: Array
    average: Array
    averaged: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class SA(GradientSolver):
    """Projected stochastic approximation with iterate averaging.

    Each step estimates the gradient on fresh keys, moves by the step rule, and returns to the
    bounds. Choose it for a local optimum with many coordinates or a large budget. Sources: Robbins
    and Monro (1951); Polyak and Juditsky (1992); Fu's handbook, sections 6.2 and 6.3. The default
    rule, batch and perturbation are ours.

    Args:
        estimator: A gradient method's name, or an estimator from `sj.gradients`.
        rule: Any optax transformation; it sees x, flattened, in its own units, and the gradient of
            the objective to be minimised. By default each coordinate adapts its own gain.
        batch: Replications in each gradient. By default, about a third of the budget's root.
        averaging: The share of the steps, at the end, whose iterates are averaged into the answer.
            With 0 the answer is the last iterate.
        perturbation: For differences: a number, or a function from the step's number, counted from
            0, in the units of x. By default it follows the size of recent moves.
        common_keys: Run both ends of a difference on the same key.

    Example:
        >>> import optax
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2 / 2
        >>> textbook = sj.solvers.SA(rule=optax.sgd(lambda k: 1 / (k + 1)), batch=1, averaging=0)
        >>> print(f"{sj.solve(sj.Problem(loss, 0.0), 0, solver=textbook, budget=20_000).x:.1f}")
        3.0
    """

    name = "sa"
    rule: optax.GradientTransformation | None = None
    batch: int | None = None
    averaging: float = 0.5
    perturbation: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_number(self, "averaging", 0, 1, ends="[]")
        settle_count(self, "batch", 1)
        check_rule(self.rule)
        settle_number_or_function(self, "perturbation", 0)

    def _needs_lengths(self) -> bool:
        return self.rule is None or self.perturbation is None

    def _least_budget(self, problem: Problem) -> int:
        return (self.batch or _FEWEST_STEPS) * self._least_calls(problem)

    def _rule_and_unit(self, space: Space, steps: Any) -> tuple[Any, Any]:
        """The step rule, and what one of the space's units is to it."""
        if self.rule is None:
            return adaptive_gain(steps), 1
        return self.rule, space.objective.scale

    def _start(self, space: Space, key: Array, budget: int) -> tuple[Descent, int]:
        def steps_and_batch(estimator: Estimator, calls: int) -> tuple[int, int]:
            draws = calls // estimator._calls(space.objective)
            by_default = min(draws, int(3 * math.sqrt(draws)), _MOST_STEPS)
            steps = by_default if self.batch is None else draws // self.batch
            check_affordable(steps, estimator)
            return steps, draws // steps

        gradients, spent = self._choose(space, key, budget, lambda *both: steps_and_batch(*both)[1])
        steps, _ = steps_and_batch(gradients.estimator, budget - spent - gradients.reserve)
        rule, unit = self._rule_and_unit(space, steps)
        zero = as_count(0)
        search = Descent(
            gradients=gradients,
            steps=zero + steps,
            taken=zero,
            point=space.start,
            last_good=space.start,
            caution=real_like(space.start, 1),
            rule=rule.init(space.start * unit),
            stride=real_like(space.start, 1, space.start.shape),
            baseline=real_like(space.start),
            average=space.start,
            averaged=zero,
        )
        return search, spent

    def _perturbation(self, space: Space, search: Descent) -> Any:
        if self.perturbation is not None:
            return scheduled(self.perturbation, search.taken) / space.objective.scale
        given = given_step(search.gradients.estimator, space)
        if given is not None:
            return given
        widest = _WIDEST_PERTURBATION * (search.taken + 1) ** -_PERTURBATION_DECAY
        narrowest = jnp.finfo(search.point.dtype).eps ** 0.5 * widest
        rounding = 64 * jnp.finfo(search.point.dtype).eps * jnp.abs(search.point)
        wanted = jnp.minimum(_PERTURBATION_IN_STRIDES * search.stride, widest)
        # Models are often singular at a bound, so reach for one only from close by.
        room = jnp.minimum(search.point - space.low, space.high - search.point)
        wanted = jnp.minimum(wanted, jnp.maximum(room / 2, search.stride / 4))
        return jnp.maximum(wanted, jnp.maximum(narrowest, rounding))

    def _advance(self, space: Space, search: Descent, key: Array, remaining: Array) -> Outcome:
        estimator, point = search.gradients.estimator, search.point
        calls = estimator._calls(space.objective)
        batch = self.batch or remaining // calls // (search.steps - search.taken)
        setting = space.setting(point, self._perturbation(space, search), search.baseline)
        task = estimator._task(space.objective, setting)
        found = read(task, point, key, batch, search.gradients.batch)
        value, gradient = found.mean

        rule, unit = self._rule_and_unit(space, search.steps)
        move, rule_state = optax.with_extra_args_support(rule).update(
            gradient / unit, search.rule, point * unit, value=value
        )
        moved = space.clip(point + search.caution * move / unit).astype(point.dtype)
        usable = (found.trouble.count == 0) & jnp.isfinite(moved * space.objective.scale).all()
        counts = search.taken >= (1 - self.averaging) * search.steps
        averaged = search.averaged + counts
        share = (1 / jnp.maximum(averaged, 1)).astype(point.dtype)
        ahead = search._replace(
            point=moved,
            last_good=point,
            caution=jnp.minimum(1.5 * search.caution, 1),
            rule=jax.tree.map(
                lambda new, old: jnp.asarray(new, old.dtype), rule_state, search.rule
            ),
            stride=0.9 * search.stride + 0.1 * jnp.abs(moved - point),
            baseline=value,
            average=search.average + share * (point - search.average),
            averaged=averaged,
        )
        caution = jnp.maximum(search.caution / 2, _MOST_CAUTION)
        back = search._replace(point=search.last_good, caution=caution, stride=search.stride / 4)
        search = choose(usable, ahead, back)._replace(taken=search.taken + 1)
        return Outcome(
            search, batch * calls, value, found.stderr[0], found.trouble, usable,
            exhausted=search.taken >= search.steps,
        )  # fmt: skip

    def _best(self, search: Descent) -> Array:
        untroubled = (search.caution == 1) & (self.averaging == 0)
        return jnp.where(untroubled, search.point, search.average)


@dataclasses.dataclass(frozen=True, kw_only=True)
class SPSA(SA):
    """Simultaneous perturbation stochastic approximation: `SA` on two model calls a gradient.

    Choose it when the model cannot be differentiated and has too many coordinates for finite
    differences. Sources: Spall (1992); Fu's handbook, section 6.3.4. It takes the options of `SA`;
    the default gains and perturbations are ours, and `rule` and `perturbation` give Spall's.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return jnp.abs(x - sj.random.normal(key, 3.0, shape=2)).sum()
        >>> problem = sj.Problem(loss, jnp.zeros(2))
        >>> print(sj.solve(problem, 0, solver="spsa", budget=100_000).x.round(1))
        [3. 3.]
    """

    name = "spsa"
    estimator: Any = "sp"
