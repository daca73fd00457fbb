"""A sample problem solved from values alone, with integers if need be.

Planes are fitted through points around the iterate, and HiGHS finds their optimum in a trust
region. The merit function is that of Powell (1994); the other rules are ours.
"""

import contextlib
import itertools

import numpy as np
import scipy

from simjax._src.problem.constraints.stochastic import Aim
from simjax._src.solvers.constrained.program import Answer, Program, SampleValues, Spent
from simjax._src.solvers.constrained.subproblems import HIGHS_SECONDS

_SMALLEST_RADIUS = 0.004  # in lengths
_LARGEST_RADIUS = 2.0**24
_MOST_ITERATIONS = 200
_PRICE_OF_A_MISS = (
    1e4  # in the step's linear program, where all statistics have gradients of order one
)
_PRICE_OF_A_MOVE = 1e-4


def by_linear_steps(program: Program, point: np.ndarray, aim: Aim, radius: float) -> Answer | None:
    """The best feasible point seen, or the least infeasible; None if the start is not finite.

    Its gradients are those of the last planes.
    """
    if (here := program.aim_from(point, aim)) is None:
        return None
    search = _Search(program, here, radius)
    converged = False
    with contextlib.suppress(Spent):
        converged = any(search.iterate() for _ in range(_MOST_ITERATIONS))
    best, planes = search.best or search.here, search.planes
    goal, limits = (
        own._replace(gradients=fit.gradients)
        for own, fit in zip(best[1:3], planes[1:3], strict=True)
    )
    return Answer(best._replace(goal=goal, limits=limits), search.best is not None, converged)


class _Search:
    def __init__(self, program: Program, start: SampleValues, radius: float) -> None:
        self.program, self.domain, self.radius = program, program.domain, radius
        self.lengths = self.domain.lengths(start.point)
        self.best: SampleValues | None = None
        self.widest = 0.0  # radius at which a gradient was sought
        self.here, self.planes = start, _with_planes(start, [], self.lengths)
        self._consider(start)

    def _consider(self, values_at: SampleValues) -> None:
        feasible = (values_at.limits.values <= 0).all()
        if feasible and (self.best is None or values_at.value < self.best.value):
            self.best = values_at

    def _read(self, points: np.ndarray) -> list[SampleValues]:
        found = []
        for point in self.domain.inside(points):
            if (point != self.here.point).any() and (values_at := self.program.read(point)):
                self._consider(values_at)
                found.append(values_at)
        return found

    def iterate(self) -> bool:
        """Take a step, or shrink the region; True if it can shrink no more."""
        here, units = self.here, self.domain.units
        integral = units > 0
        reach = self.radius * self.lengths
        reach[integral] = (
            np.maximum(np.floor(reach[integral] / units[integral]), 1) * units[integral]
        )
        probes = self._read(here.point + np.vstack([np.diag(reach), -np.diag(reach)]))
        self.planes = planes = _with_planes(here, probes, reach)
        steepness = np.linalg.norm(planes.limits.gradients * reach, axis=1)
        missed = here.limits.values > 0
        finest = np.where(integral, reach <= units, self.radius <= _SMALLEST_RADIUS).all()
        if missed.any() and not steepness[missed].any():
            if self.best is None:
                return self._look_further(reach)
            self.here, self.radius = self.best, self.radius / 2
            return bool(finest)
        step = self._step(planes, reach)
        merit = _Merit(planes, reach, step, strict=self.best is None or bool(integral.all()))
        trial = self._read(here.point + step[None])
        self.here = min([here, *trial, *probes], key=merit)
        promised = merit(here) - merit.foreseen
        gained = merit(here) - min(map(merit, trial), default=np.inf)
        if gained > max(0.75 * promised, 0) and (np.abs(step) > 0.9 * reach).any():
            self.radius *= 2
            return False
        if gained > max(0.25 * promised, 0) and (np.abs(step) > 0.5 * reach).any():
            return False
        if finest and integral.any() and self.here is here:
            self.here = min([here, *self._read(_promising_pairs(here, probes))], key=merit)
        self.radius /= 1 if finest else 2
        return bool(finest) and self.here is here

    def _look_further(self, reach: np.ndarray) -> bool:
        """Where missed limits are flat along each axis, try all at once, then a wider region."""
        here, width = self.here, self.domain.high - self.domain.low
        corners = self._read(here.point + np.array([reach, -reach]))
        self.here = min([here, *corners], key=lambda each: each.limits.values.clip(0).sum())
        if self.here is not here:
            return False
        self.radius = self.widest = 4 * max(self.radius, self.widest)
        return self.radius > _LARGEST_RADIUS or bool((reach > width).all())

    def _step(self, planes: SampleValues, reach: np.ndarray) -> np.ndarray:
        domain, size = self.domain, len(reach)
        grain = np.where(domain.units > 0, domain.units, reach)
        goal, limits = planes.goal.gradients * grain, planes.limits.gradients * grain
        unit, units = np.abs(goal).max() or 1.0, np.abs(limits).max(1, initial=0)
        with_gradients, linear = units > 0, domain.matrix * grain
        norms = np.abs(linear).max(1, initial=0)
        # The variables: steps up, steps down, a ceiling on the goal, and one on the limits.
        rows = np.vstack(
            [
                goal / unit,
                limits[with_gradients] / units[with_gradients, None],
                linear / norms[:, None],
            ]
        )
        kinds = np.repeat([0, 1, 2], [len(goal), with_gradients.sum(), len(linear)])
        room = np.r_[
            (planes.value - planes.goal.values) / unit,
            -planes.limits.values[with_gradients] / units[with_gradients],
            (domain.limits - domain.matrix @ planes.point).clip(0) / norms,
        ]
        ends = np.minimum([domain.high - planes.point, planes.point - domain.low], reach) / grain
        found = scipy.optimize.milp(
            np.r_[np.full(2 * size, _PRICE_OF_A_MOVE), 1, _PRICE_OF_A_MISS],
            integrality=np.r_[np.tile(domain.units > 0, 2), 0, 0],
            bounds=(np.r_[np.zeros(2 * size), -np.inf, 0], np.r_[ends.ravel(), np.inf, np.inf]),
            constraints=(np.c_[rows, -rows, -np.eye(3)[kinds, :2]], -np.inf, room),
            options={"time_limit": HIGHS_SECONDS},
        )
        return 0 * grain if found.x is None else (found.x[:size] - found.x[size:-2]) * grain


def _promising_pairs(here: SampleValues, probes: list[SampleValues]) -> np.ndarray:
    """Two probes' moves together, where their effects, added, are feasible and gain the most.

    A step of one integer unit is long, so planes miss exchanges that these find.
    """
    found = []
    for one, other in itertools.combinations(probes, 2):
        limits = one.limits.values + other.limits.values - here.limits.values
        loss = (one.goal.values + other.goal.values - here.goal.values).max()
        if loss < here.value and (limits <= 0).all():
            found.append((loss, *(one.point + other.point - here.point)))
    return np.reshape(sorted(found)[: len(here.point)], (-1, len(here.point) + 1))[:, 1:]


def _with_planes(here: SampleValues, probes: list[SampleValues], reach: np.ndarray) -> SampleValues:
    """The reading, with the gradients that best fit the probes."""
    moves = np.reshape([(each.point - here.point) / reach for each in probes], (-1, len(reach)))
    inverse = np.linalg.pinv(moves, 1e-4) / reach[:, None]
    fitted = {}
    for name in "goal", "limits":
        rows = getattr(here, name)
        changes = [getattr(each, name).values - rows.values for each in probes]
        gradients = inverse @ np.reshape(changes, (len(probes), len(rows.values)))
        fitted[name] = rows._replace(gradients=gradients.T)
    return SampleValues(here.point, owners=here.owners, **fitted)


class _Merit:
    """The goal, plus a price for each region's width by which a limit is missed."""

    def __init__(
        self, planes: SampleValues, reach: np.ndarray, step: np.ndarray, strict: bool
    ) -> None:
        goal, limits = planes.goal, planes.limits
        steepness = np.linalg.norm(limits.gradients * reach, axis=1)
        flat = (limits.spreads + np.abs(limits.values)) / _PRICE_OF_A_MISS + 1e-300
        self.units = np.where(steepness > 0, steepness, flat)
        value, missed = (
            (goal.values + goal.gradients @ step).max(),
            self._missed(limits.values + limits.gradients @ step),
        )
        mended = self._missed(limits.values) - missed
        rate = np.linalg.norm(goal.gradients * reach, axis=1).max()
        rate = max(rate, (value - planes.value) / mended if mended > 0 else 0)
        self.price = (_PRICE_OF_A_MISS if strict else 2) * (rate or 1.0)
        self.foreseen = value + self.price * missed

    def _missed(self, limits: np.ndarray) -> float:
        return (limits.clip(0) / self.units).sum()

    def __call__(self, values_at: SampleValues) -> float:
        return values_at.value + self.price * self._missed(values_at.limits.values)
