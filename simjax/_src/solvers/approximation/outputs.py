"""Output rules: which point a recursion recommends."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from simjax import random
from simjax._src.model.program import pilot_key
from simjax._src.solvers.approximation.schedules import Schedule
from simjax._src.util.checks import settle_count, settle_number

BATCHES = 8
_MIXED = 0.25  # the most of the iterates' variance that may lie between the batches


class Visit(NamedTuple):
    """An iterate at which the model was finite."""

    point: Array
    step: Array  # counted from 0
    steps: Array  # how many are planned
    key: Array  # the step's


@dataclasses.dataclass(frozen=True)
class Output(abc.ABC):
    """A rule that makes an answer of the iterates."""

    @abc.abstractmethod
    def _begin(self, start: Array) -> Any:
        """Its first state."""

    @abc.abstractmethod
    def _after(self, state: Any, visit: Visit) -> Any:
        """Its state after one more iterate."""

    @abc.abstractmethod
    def _answer(self, state: Any, latest: Array) -> Array:
        """The point to recommend."""


@dataclasses.dataclass(frozen=True)
class LastIterate(Output):
    """Recommend the point that the last step reached.

    Choose it with gains that fall as 1 / n. Source: Fu's handbook, section 6.2.

    >>> import simjax as sj
    >>> sj.solvers.RobustSA(output=sj.solvers.parts.LastIterate()).output
    LastIterate()
    """

    def _begin(self, start: Array) -> None:
        return None

    def _after(self, state: None, visit: Visit) -> None:
        return None

    def _answer(self, state: None, latest: Array) -> Array:
        return latest


@dataclasses.dataclass(frozen=True)
class _Weighted(Output):
    _: dataclasses.KW_ONLY
    weights: Schedule | None = None

    def __post_init__(self) -> None:
        if not (self.weights is None or callable(self.weights)):
            raise TypeError(f"weights must be a function of the step, not {self.weights!r}.")

    def _weight(self, visit: Visit) -> Array:
        weight = 1 if self.weights is None else self.weights(visit.step)
        return jnp.asarray(weight, visit.point.dtype)


class Drawn(NamedTuple):
    """The iterate that is held, and the weight of all so far."""

    point: Array
    weight: Array


@dataclasses.dataclass(frozen=True)
class RandomIterate(_Weighted):
    """Recommend one iterate at random. Choose it where an average of points may mean nothing.

    Source: Ghadimi and Lan (2013); Fu's handbook, section 7.3.

    Args:
        weights: A function from the step's number, counted from 0, to its relative chance. By
            default all are equally likely.

    Example:
        >>> import simjax as sj
        >>> sj.solvers.Kesten(output=sj.solvers.parts.RandomIterate()).output
        RandomIterate(weights=None)
    """

    def _begin(self, start: Array) -> Drawn:
        return Drawn(start, jnp.zeros((), start.dtype))

    def _after(self, state: Drawn, visit: Visit) -> Drawn:
        weight = self._weight(visit)
        total = state.weight + weight
        taken = random.uniform(pilot_key(visit.key, 0)) * total < weight
        return Drawn(jnp.where(taken, visit.point, state.point), total)

    def _answer(self, state: Drawn, latest: Array) -> Array:
        return state.point


class Sums(NamedTuple):
    """Weighted sums of the iterates' distances from the first in the window, a row a batch."""

    anchor: Array
    weights: Array
    distances: Array
    squares: Array


@dataclasses.dataclass(frozen=True)
class Average(_Weighted):
    """Recommend the mean of the iterates at which gradients were taken, and give its interval.

    Choose it with gains that fall more slowly than 1 / n: it is then as precise as the best gain,
    which you need not know. Until its window opens, the latest iterate is recommended.

    `result.details["x"]` is an `Estimate` of the optimum, from the means of eight batches of the
    window. Its error is NaN where the iterates move too slowly for those to be independent. It
    leaves out the bias of differences and of a constant gain. Sources: Polyak and Juditsky (1992);
    Fu's handbook, sections 6.3.2 and 6.4.2. The test of independence is ours.

    Args:
        share: The share of the steps, at the end, that is averaged.
        window: The number of steps, at the end, in place of `share`.
        weights: A function from the step's number, counted from 0, to its iterate's weight.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> solver = sj.solvers.RobbinsMonro(output=sj.solvers.parts.Average(0.5))
        >>> found = sj.solve(sj.Problem(loss, 0.0), 0, solver=solver, budget=20_000).details["x"]
        >>> print(f"{found.mean:.1f} ± {found.stderr:.2f}")
        3.0 ± 0.01
    """

    share: float = 1.0
    window: int | None = dataclasses.field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_number(self, "share", 0, 1, ends="(]")
        settle_count(self, "window", 1)
        if self.window is not None and self.share != 1:
            raise TypeError("Give Average either share or window, not both.")

    def _begin(self, start: Array) -> Sums:
        rows = jnp.zeros((BATCHES, len(start)), start.dtype)
        return Sums(start, rows[:, 0], rows, rows)

    def _after(self, state: Sums, visit: Visit) -> Sums:
        length = jnp.minimum(self.window or jnp.ceil(self.share * visit.steps), visit.steps)
        place = visit.step - (visit.steps - length.astype(int))
        in_batch = jnp.arange(BATCHES) == jnp.minimum(place * (BATCHES / length) // 1, BATCHES - 1)
        weights = jnp.where(in_batch, self._weight(visit), 0)
        anchor = jnp.where(state.weights.sum() > 0, state.anchor, visit.point)
        distance = visit.point - anchor
        return Sums(
            anchor,
            state.weights + weights,
            state.distances + weights[:, None] * distance,
            state.squares + weights[:, None] * distance**2,
        )

    def _answer(self, state: Sums, latest: Array) -> Array:
        weight = state.weights.sum()
        mean = state.anchor + state.distances.sum(0) / (weight + (weight == 0))
        return jnp.where(weight > 0, mean, latest)

    def _stderr(self, state: Sums) -> Array:
        """NaN while any batch is empty."""
        state = Sums(*map(jnp.asarray, state))  # NumPy would warn of that
        weight = state.weights.sum()
        mean, shares = state.distances.sum(0) / weight, state.weights[:, None] / weight
        apart = (state.distances / state.weights[:, None] - mean) ** 2
        mixed = (shares * apart).sum(0) <= _MIXED * (state.squares.sum(0) / weight - mean**2)
        variance = (shares**2 * apart).sum(0) * BATCHES / (BATCHES - 1)
        return jnp.where(mixed, jnp.sqrt(variance), jnp.nan)
