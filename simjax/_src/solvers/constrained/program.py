"""A problem on one frozen sample, as the host's optimizers see it."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from simjax._src.engine.plan import plan
from simjax._src.gradients.choice import path_facts
from simjax._src.problem.constraints.stochastic import Aim, Mode, NoSlope
from simjax._src.problem.formulation import spoiled_in
from simjax._src.problem.region import Region
from simjax._src.solvers.host import Ledger
from simjax._src.solvers.space import Space
from simjax._src.stats.samples import Rows, Sample, Statistic, stacked

_KEPT_NUMBERS = 2**25

_near = jax.jit(jax.vmap(Region.near, (None, 0, None, None)))


class Spent(Exception):
    """The sample may not be run at another point."""


class Reading(NamedTuple):
    """The rows at a point. The largest of `goal` is to be least, and no limit positive."""

    point: np.ndarray
    goal: Rows
    limits: Rows
    owners: np.ndarray  # each limit's constraint

    @property
    def value(self) -> float:
        """The objective, as a loss."""
        return self.goal.values.max()


class Prices(NamedTuple):
    """Rows that were chosen on another sample, and what a unit of each costs."""

    statistics: list[Statistic]
    amounts: np.ndarray


class Answer(NamedTuple):
    """Where an optimizer ended."""

    reading: Reading
    feasible: bool
    converged: bool


def has_slopes(space: Space) -> bool:
    """Whether x is continuous, and the code shows that all the outputs' gradients are valid."""
    flat, demands = space.objective, space.demands
    if space.region is not None and np.any(space.region.units):
        return False
    for output in demands.outputs:
        if path_facts(dataclasses.replace(flat, output=output.place), space.low).jumps:
            return False
    try:
        plan(demands.task(flat, space.start, True))
    except (NotImplementedError, TypeError, ValueError):
        return False
    return True


class Domain:
    """The points where the model may run, in float64."""

    def __init__(self, space: Space) -> None:
        self._space, size = space, len(space.start)
        region = space.region or Region(np.zeros((0, size)), np.zeros(0), np.zeros(size))
        self.matrix, self.limits, self.units = (np.asarray(each, float) for each in region)
        self.start, self.low, self.high = (np.asarray(each, float) for each in space[1:4])

    def inside(self, points: Any) -> np.ndarray:
        """Each row, in the model's precision, moved to a point nearby where it may run.

        One for which there is none is NaN.
        """
        space, dtype = self._space, self._space.start.dtype
        largest = float(np.finfo(dtype).max) ** 0.5  # so that a runaway ends before it overflows
        points = np.clip(np.clip(points, -largest, largest), self.low, self.high).astype(dtype)
        if space.region is not None:
            region = Region(*map(np.asarray, space.region))
            if self.units.any() or not region.holds(points).all():
                points = np.asarray(_near(region, points, space.low, space.high))
                points = np.where(region.holds(points)[:, None], points, np.nan)
        return points.astype(float)

    def lengths(self, point: np.ndarray) -> np.ndarray:
        """A guess of how far each coordinate should move, from the bounds and from x alone."""
        size, width = np.maximum(np.abs(point), np.abs(self.start) / 16), self.high - self.low
        unknown = np.where(np.isfinite(width), np.inf, 1)
        lengths = np.minimum(width / 4, np.where(size > 0, 2 * size, unknown))
        return np.where(width > 0, np.maximum(lengths, self.units), 1)


class Program(Ledger):
    """A sample that may be run at `allowed` more points. It keeps the last few."""

    def __init__(self, space: Space, key: Any, n: int, slopes: bool, allowed: int) -> None:
        super().__init__(space)
        self.key, self.n, self.slopes, self.allowed = key, n, slopes, allowed
        self.domain = Domain(space)
        self.penalty: float | None = None  # on the limits' squares, in place of keeping to them
        self.prices: Prices | None = None  # the same on the limits themselves
        self.statistics: list[Statistic] = []
        self._samples: dict[bytes, Sample | None] = {}

    def sample(self, point: np.ndarray) -> Sample | None:
        """The outputs at a point of the domain; None if some are not finite."""
        name, space = point.tobytes(), self.space
        if name not in self._samples:
            if np.isnan(point).any():
                return None
            if self.allowed < 1:
                raise Spent
            self.allowed -= 1
            point = point.astype(space.start.dtype)
            sample = space.demands.sample(space.objective, point, self.key, self.n, self.slopes)
            size = sum(each.values.size + each.slopes.size for each in sample.values())
            if len(self._samples) > max(_KEPT_NUMBERS // size, 2):
                del self._samples[next(iter(self._samples))]
            self.book(point, self.key, flags := spoiled_in(sample))
            spoiled = flags.any()
            if not spoiled and not all(np.isfinite(d.slopes).all() for d in sample.values()):
                raise NoSlope
            self._samples[name] = None if spoiled else sample
        found = self._samples[name] = self._samples.pop(name)
        return found

    def forgo_slopes(self) -> None:
        """Go on from values alone."""
        self.slopes, self._samples = False, {}

    def aim_from(self, point: np.ndarray, aim: Aim) -> Reading | None:
        """Choose the rows for a search from this point, and read them there."""
        if (sample := self.sample(point)) is None:
            return None
        aim = aim if self.slopes else aim._replace(mode=Mode.VALUES)
        if self.prices is None:
            constraints = self.space.demands.constraints
            self.statistics = [each._statistic(sample, aim) for each in constraints]
        else:
            self.statistics = self.prices.statistics
        return self.read(point)

    def read(self, point: np.ndarray) -> Reading | None:
        """The rows at a point of the domain; None if an output is not finite."""
        if (sample := self.sample(point)) is None:
            return None
        goal = self.space.demands.goal_rows(sample, self.space.objective.sign)
        parts, size = [statistic(sample) for statistic in self.statistics], goal.slopes.shape[1]
        limits = stacked(parts, size)
        owners = np.repeat(np.arange(len(parts)), [len(each.values) for each in parts])
        if self.penalty is None and self.prices is None:
            return Reading(point, goal, limits, owners)
        if self.prices is None:
            prices = self.penalty * limits.values.clip(0)
            charge = prices @ limits.values / 2
        else:
            prices, charge = self.prices.amounts, self.prices.amounts @ limits.values
        goal = Rows(goal.values + charge, goal.slopes + prices @ limits.slopes, goal.spreads)
        return Reading(point, goal, stacked([], size), owners[:0])
