"""One step's simulations, for the response surface methods that run on the host."""

import math
from typing import Any

import numpy as np
from scipy import special

from simjax._src.model.program import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.host import CallCount
from simjax._src.solvers.state import Outcome

MOST_REPLICATIONS = 2**20  # at a point


class Experiment(CallCount):
    """Runs the model at points of the free coordinates, and books what that takes."""

    def __init__(self, flat: FlatProblem, key: Any, allowed: Any, common: bool) -> None:
        super().__init__(flat)
        self.key, self.allowed, self.common = key, int(allowed), common
        self.free = np.asarray(flat.low < flat.high)
        self.low, self.high = (np.asarray(end, float)[self.free] for end in (flat.low, flat.high))
        self._runs = 0

    @property
    def left(self) -> int:
        """The model calls still allowed."""
        return self.allowed - self.calls

    def own(self, point: Any) -> np.ndarray:
        """The free coordinates of a point of the problem."""
        return np.asarray(point, float)[..., self.free]

    def full_point(self, point: np.ndarray) -> np.ndarray:
        """The point of the problem that has these free coordinates."""
        found = np.array(self.flat.start)
        found[self.free] = np.clip(point, self.low, self.high)
        return found

    def around(self, centre: np.ndarray, radius: Any) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the half-widths of a box near a point, moved inside the bounds."""
        reach = np.minimum(radius, (self.high - self.low) / 2)
        return np.clip(centre, self.low + reach, self.high - reach), reach

    def run(
        self, points: Any, n: int, gradients: bool = False, stream: int | None = None
    ) -> np.ndarray:
        """By point, replication and output: the value and then any gradients. The first is a loss.

        Runs that name the same `stream` share their keys, if keys are common.
        """
        flat, found, self._runs = self.flat, [], self._runs + 1
        key = replication_key(self.key, self._runs)
        if self.common and stream is not None:
            key = replication_key(replication_key(self.key, 0), stream)
        for place, point in enumerate(map(self.full_point, points)):
            own = key if self.common else replication_key(key, place)
            # Two sizes share their compiled code.
            rows = flat.evaluator.table(point, own, n, gradients, of=32 if n <= 1024 else 2**20)
            self.book(point, own, not_finite := ~np.isfinite(rows).all((1, 2)))
            rows[not_finite] = np.nan
            rows[:, 0] *= flat.objective.sign
            found.append(rows[..., np.r_[True, self.free]] if gradients else rows[..., 0])
        return np.array(found)

    def losses(self, points: Any, n: int, stream: int | None = None) -> np.ndarray:
        """By point and replication."""
        return self.run(points, n, stream=stream)[..., 0]

    def ended(
        self, search: Any, changes: dict[str, Any], losses: np.ndarray, **ending: Any
    ) -> Outcome:
        """The outcome of a step that changed these fields, and saw these losses at its point."""
        error = losses.std(ddof=1) / len(losses) ** 0.5 if len(losses) > 1 else math.nan
        ending = {"usable": bool(np.isfinite(losses).all())} | ending
        return self.closed(search, changes, losses.mean(), error, **ending)


def exceeds(samples: np.ndarray, limit: float, risk: float) -> bool:
    """Whether a one-sided t test shows the samples' mean to be above a limit."""
    count = len(samples)
    margin = special.stdtrit(count - 1, 1 - risk) * samples.std(ddof=1) / count**0.5
    return bool(samples.mean() - limit > margin)
