"""Weak derivatives: rerun the model with one draw replaced by each of two others."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from simjax import random
from simjax._src.gradients.differences import OWN_USE, over, side_key
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.flow import MovingDraw
from simjax._src.gradients.frozen import Freezer, common_obstacle, moving_draws
from simjax._src.gradients.hahn_jordan import hahn_jordan
from simjax._src.gradients.pathwise import differentiate
from simjax._src.gradients.score import ScoreFunction
from simjax._src.jaxpr.internals import Equation
from simjax._src.model.objective import Objective
from simjax._src.random.law import Law, WeakRule
from simjax._src.random.stream import Level, Stream
from simjax._src.util.checks import one_of, settle_count

_MOST_DRAWS_BY_DEFAULT = 8
_SPARE_SLOT = 2**20  # beyond any that a sampler reaches


def spare_level(equation: Equation, operands: list) -> Level:
    """For each of an equation's draws, a uniform level that is independent of it."""
    words, dtype = (jnp.asarray(operands[0]), jnp.asarray(operands[1])), operands[2].dtype
    return Stream(words, equation.params["shape"], dtype).level(_SPARE_SLOT)


class _Slots(Freezer):
    """Numbers the slots, each one moving parameter of one scalar draw, in the order they are met.

    Its state is the count so far and a sum. `act(numbers, parameter, weight, plus, minus)` gives
    what to add to the sum, and which slots to replace by what.
    """

    def __init__(self, objective: Objective, rule: Callable[..., Any], act: Callable) -> None:
        super().__init__(objective)
        self.rule, self.act = rule, act

    def visit(
        self, state: Any, draw: MovingDraw, equation: Equation, operands: list, value: Array
    ) -> tuple[Any, Array]:
        (count, total), law, parameters = state, draw.law, operands[2:]
        spare, result = spare_level(equation, operands), value
        for name in draw.moving:
            parameter = parameters[law.parameters.index(name)]
            triple = self.rule(law, name)(value, spare, *lax.stop_gradient(parameters))
            shape = parameter.shape[: law.table_axes] + value.shape
            numbers = count + jnp.arange(math.prod(shape), dtype=jnp.int32).reshape(shape)
            added, chosen, other = self.act(numbers, parameter, *triple)
            if law.table_axes:
                chosen, other = chosen.any(0), jnp.where(chosen, other, 0).sum(0)
            result = jnp.where(chosen, jnp.asarray(other).astype(value.dtype), result)
            count, total = count + numbers.size, total + jnp.asarray(added, total.dtype)
        return (count, total), result


@dataclasses.dataclass(frozen=True)
class WeakDerivative(Estimator):
    r"""Weak, or measure-valued, derivatives: the difference that changing one draw makes.

    The derivative of a law is a weight times the difference of two laws. The model is rerun with a
    draw from each, and all else equal. Like the score function it allows jumps in the draws; it
    also allows a support that moves, and is often far more precise for a few more calls. Source:
    Fu's handbook, section 5.3 and Table 5.1. Sampling among many draws is ours.

    For a draw whose law has the derivative $c \, (p^+ - p^-)$, with $z^+ \sim p^+$ and
    $z^- \sim p^-$:

    $$g = c \, (F(z^+) - F(z^-))$$

    Args:
        form: "coupled" for the forms of Table 5.1; "hahn-jordan" for two laws with disjoint
            supports; "same-support" to add the original law to both and reweight the original run.
            That needs no rerun, and its two weights differ by exactly the score.
        draws: How many of a replication's draws to change, evenly spaced from a random start. Each
            takes two calls. By default all of them, up to eight.

    Example:
        >>> import simjax as sj
        >>> def payoff(p, key):
        ...     return 5.0 * sj.random.bernoulli(key, p)
        >>> float(sj.gradient(payoff, 0.3, 0, n=100, method="weak"))
        5.0
    """

    name = "weak"
    form: str = "coupled"
    draws: int | None = None

    def __post_init__(self) -> None:
        one_of("form", self.form, ("coupled", "hahn-jordan", "same-support"))
        settle_count(self, "draws", 1)

    def _rule(self, law: Law, parameter: str) -> WeakRule | None:
        return (
            hahn_jordan(law, parameter) if self.form == "hahn-jordan" else law.weak.get(parameter)
        )

    def _obstacle(self, objective: Objective) -> str | None:
        if self.form == "same-support":
            return ScoreFunction()._obstacle(objective)
        for draw in moving_draws(objective):
            for parameter in draw.moving:
                if self._rule(draw.law, parameter) is None:
                    return f"{draw.spot} has no {self.form} weak derivative in {parameter}"
        return common_obstacle(objective)

    def _changed(self, objective: Objective) -> int:
        total = slot_count(objective)
        wanted = self.draws or _MOST_DRAWS_BY_DEFAULT
        return wanted if total is None else min(wanted, total)

    def calls(self, loss: Objective) -> int:
        if self.form == "same-support":
            return 1
        return 1 + 2 * self._changed(loss) + (slot_count(loss) is None)

    def sample(self, loss: Objective, setting: Setting, key: Array) -> tuple[Array, Array]:
        point, changed = setting.point, self._changed(loss)
        if self.form == "same-support" or changed == 0:
            return ScoreFunction(baseline=False).sample(loss, setting, key)

        def run(act: Callable, point: Array) -> tuple[Any, Array]:
            start = (jnp.int32(0), jnp.zeros((), point.dtype))
            return _Slots(loss, self._rule, act).run(start, point, key)

        count: Any = slot_count(loss)
        if count is None:
            count = run(lambda numbers, *_: (0, numbers < 0, 0), point)[0][0]
        count, offset = jnp.asarray(count, jnp.int32), random.uniform(side_key(key, OWN_USE))
        # Integers, so that rounding can neither skip a slot nor take one twice.
        first = jnp.minimum((offset * count).astype(jnp.int32), count - 1)
        slots = (first + jnp.arange(changed, dtype=jnp.int32) * count) // changed

        def rerun(index: Array) -> Array:
            def swap(numbers: Array, _: Any, __: Any, plus: Any, minus: Any) -> tuple:
                return 0, numbers == slots[index // 2], jnp.where(index % 2, minus, plus)

            return run(swap, point)[1]

        values = over(rerun, 2 * changed)
        effects = (values[0::2] - values[1::2]) * (count / changed).astype(values.dtype)

        def weigh(numbers: Array, parameter: Array, weight: Any, *_: Any) -> tuple:
            effect = sum(jnp.where(numbers == slots[i], effects[i], 0) for i in range(changed))
            change = parameter - lax.stop_gradient(parameter)
            return (effect * weight * change).sum(), numbers < 0, 0

        def path(point: Array, key: Array) -> Array:
            (_, total), value = run(weigh, point)
            return value + total

        return differentiate(path, loss.model.program, point, key)


def slot_count(objective: Objective) -> int | None:
    """How many parameters of scalar draws move with x in one replication; None if that varies."""
    counts = [draw.slots for draw in moving_draws(objective)]
    return None if None in counts else sum(count or 0 for count in counts)
