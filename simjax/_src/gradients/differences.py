"""Estimators that need only the model's values: differences between nearby decisions."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax import random
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.model.objective import Objective
from simjax._src.util.checks import settle_number
from simjax._src.util.keys import child_keys, key_words

MOST_FOR_DIFFERENCES = 8  # coordinates, beyond which a difference along each costs too much
_MOST_SIDE_BY_SIDE = 16
# A replication's own uses of its key take counters that splitting and drawing never reach.
_SIDE_KEYS = np.uint32(2**30)
OWN_USE = np.uint32(2**32 - 1)  # the index of the side key for an estimator's own draws


def side_key(key: Array, index: Any) -> Array:
    """A further key for the replication, which is independent of all that the model draws."""
    return child_keys(key_words(key), _SIDE_KEYS, jnp.asarray(index, jnp.uint32))


def over(function: Callable[[Array], Any], count: int) -> Any:
    """`function` at 0 to `count - 1`, stacked: side by side if they are few, else in a loop."""
    if count <= _MOST_SIDE_BY_SIDE:
        return jax.vmap(function)(jnp.arange(count))
    return lax.map(function, jnp.arange(count))


@dataclasses.dataclass(frozen=True)
class Differences(Estimator):
    """The options that all difference estimators share."""

    perturbs = True
    step: float | None = None
    common_keys: bool = True

    def __post_init__(self) -> None:
        settle_number(self, "step", 0)

    def _key(self, key: Array, index: Any) -> Array:
        return key if self.common_keys else side_key(key, index)

    def _both_ends(self, objective: Objective, ends: Array, key: Array) -> Array:
        """The values at two points, which are the rows of `ends`."""
        return over(lambda side: objective(ends[side], self._key(key, side)), 2)


def window(setting: Setting) -> tuple[Array, Array]:
    """The points a step below and above, each cut back to the bounds."""
    return (
        jnp.maximum(setting.point - setting.step, setting.low),
        jnp.minimum(setting.point + setting.step, setting.high),
    )


def quotient(rise: Array, run: Array, setting: Setting) -> Array:
    """A difference quotient: 0 where bounds fix the coordinate, NaN if rounding ate the step."""
    fixed = setting.low == setting.high
    return jnp.where(fixed, 0, rise / jnp.where(run == 0, jnp.nan, run))


@dataclasses.dataclass(frozen=True)
class FiniteDifferences(Differences):
    r"""Differences along each coordinate. They work on any model, with a small bias.

    Choose them when the output jumps and the decision has few coordinates. A step is cut short at
    a bound. Source: Fu's handbook, section 5.2.1.

    Along each axis $e_i$, with the step $c$, the central difference is

    $$g_i = (F(x + c e_i) - F(x - c e_i)) / (2 c)$$

    Args:
        step: The perturbation, in the units of x. By default it is chosen for each coordinate.
        common_keys: Run both ends of a difference on the same key.
        central: Step both ways (2d calls, bias of order step²), not only forward (d + 1 calls,
            bias of order step).

    Example:
        >>> import simjax as sj
        >>> def model(x, key):
        ...     return x**3 + sj.random.normal(key)
        >>> method = sj.gradients.FiniteDifferences(step=0.1)
        >>> print(f"{sj.gradient(model, 1.0, 0, n=100, method=method).mean:.2f}")
        3.01
    """

    name = "fd"
    central: bool = True

    def calls(self, loss: Objective) -> int:
        return 2 * loss.size if self.central else loss.size + 1

    def sample(self, loss: Objective, setting: Setting, key: Array) -> tuple[Array, Array]:
        point, size = setting.point, loss.size
        below, above = window(setting)
        if not self.central:  # step back only where there is more room behind
            above = jnp.where(above - point >= 0.5 * (point - below), above, below)
        ends = jnp.concatenate([above, below if self.central else point[:1]])

        def value(index: Array) -> Array:
            moved = jnp.where(jnp.arange(size) == index % size, ends[index], point)
            return loss(moved, self._key(key, index))

        values = over(value, len(ends))
        run = above - (below if self.central else point)
        gradient = quotient(values[:size] - values[size:], run, setting)
        return values.mean(0) if self.central else values[size], gradient


@dataclasses.dataclass(frozen=True)
class SimultaneousPerturbation(Differences):
    r"""One difference that moves every coordinate up or down at random: two calls in any dimension.

    Choose it over finite differences when there are many coordinates and a rough gradient will do.
    Sources: Spall (1992); Fu's handbook, section 5.2.2.

    With a vector $u$ of random signs and the step $c$, the central form is

    $$g = u \, (F(x + c u) - F(x - c u)) / (2 c)$$

    Args:
        step: The perturbation, in the units of x. By default it is chosen for each coordinate.
        common_keys: Run both ends of the difference on the same key.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def model(x, key):
        ...     return x @ jnp.array([1.0, 2.0]) + sj.random.normal(key)
        >>> method = sj.gradients.SimultaneousPerturbation(step=0.1)
        >>> print(sj.gradient(model, jnp.ones(2), 0, n=100_000, method=method).mean.round(1))
        [1. 2.]
    """

    name = "sp"

    def calls(self, loss: Objective) -> int:
        return 2

    def sample(self, loss: Objective, setting: Setting, key: Array) -> tuple[Array, Array]:
        below, above = window(setting)
        up = random.bernoulli(side_key(key, OWN_USE), 0.5, shape=len(below))
        ends = jnp.stack([jnp.where(up, above, below), jnp.where(up, below, above)])
        values = self._both_ends(loss, ends, key)
        return values.mean(0), quotient(values[0] - values[1], ends[0] - ends[1], setting)


@dataclasses.dataclass(frozen=True)
class RandomDirections(Differences):
    r"""One difference along a normal random direction, multiplied by that direction: two calls.

    It estimates the gradient of the objective smoothed by a normal law, so choose it over
    simultaneous perturbation when that smoothing is wanted; its variance is a little larger. x must
    lie strictly inside its bounds. Source: Fu's handbook, equation (5.8).

    With a standard normal vector $u$ and the step $c$, the central form is

    $$g = u \, (F(x + c u) - F(x - c u)) / (2 c)$$

    Args:
        step: The perturbation's standard deviation, in the units of x. By default it is chosen.
        common_keys: Run both ends of the difference on the same key.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def model(x, key):
        ...     return x @ jnp.array([1.0, 2.0]) + sj.random.normal(key)
        >>> method = sj.gradients.RandomDirections(step=0.1)
        >>> print(sj.gradient(model, jnp.ones(2), 0, n=100_000, method=method).mean.round(1))
        [1. 2.]
    """

    name = "random-directions"

    def calls(self, loss: Objective) -> int:
        return 2

    def sample(self, loss: Objective, setting: Setting, key: Array) -> tuple[Array, Array]:
        point, low, high, step = setting[:4]
        direction = random.normal(side_key(key, OWN_USE), 0 * point)
        room = jnp.minimum(point - low, high - point)
        step = jnp.minimum(step, room / 4)
        # A rare long direction is shortened whole, which keeps the estimate's mean.
        fit = jnp.where(step > 0, room / jnp.abs(step * direction), 1).min(0, initial=1)
        move = fit * step * direction
        values = self._both_ends(loss, jnp.clip(point + jnp.stack([move, -move]), low, high), key)
        return values.mean(0), quotient(
            (values[0] - values[1]) * direction, 2 * fit * step, setting
        )
