"""One step's simulations, for the response surface methods that run on the host."""

import dataclasses
import math
from typing import Any, ClassVar

import numpy as np
from jax import Array
from scipy import special

from simjax._src.engine.host import collect
from simjax._src.engine.model import replication_key
from simjax._src.engine.plan import plan
from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Outcome, Solver
from simjax._src.solvers.host import Ledger
from simjax._src.solvers.space import Space

MOST_REPLICATIONS = 2**20  # at a point


class Bench(Ledger):
    """Runs the model at points of the free coordinates, and books what that takes."""

    def __init__(self, space: Space, key: Any, allowed: Any, common: bool) -> None:
        super().__init__(space)
        self.key, self.allowed, self.common = key, int(allowed), common
        self.free = np.asarray(space.low < space.high)
        self.low, self.high = (np.asarray(end, float)[self.free] for end in (space.low, space.high))
        self._runs = 0

    @property
    def left(self) -> int:
        """The model calls still allowed."""
        return self.allowed - self.calls

    def own(self, point: Any) -> np.ndarray:
        """The free coordinates of a point of the space."""
        return np.asarray(point, float)[..., self.free]

    def whole(self, point: np.ndarray) -> np.ndarray:
        """The point of the space that has these free coordinates."""
        found = np.array(self.space.start)
        found[self.free] = np.clip(point, self.low, self.high)
        return found

    def around(self, centre: np.ndarray, radius: Any) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the half-widths of a box near a point, moved inside the bounds."""
        reach = np.minimum(radius, (self.high - self.low) / 2)
        return np.clip(centre, self.low + reach, self.high - reach), reach

    def run(
        self, points: Any, n: int, slopes: bool = False, stream: int | None = None
    ) -> np.ndarray:
        """By point, replication and output: the value and then any slopes. The first is a loss.

        Runs that name the same `stream` share their keys, if keys are common.
        """
        space, found, self._runs = self.space, [], self._runs + 1
        key = replication_key(self.key, self._runs)
        if self.common and stream is not None:
            key = replication_key(replication_key(self.key, 0), stream)
        for place, point in enumerate(map(self.whole, points)):
            own = key if self.common else replication_key(key, place)
            task = space.demands.task(space.objective, point, slopes)
            chunk = plan(task).chunk(32 if n <= 1024 else 2**20)  # two sizes share compiled code
            rows = collect(task, own, n, chunk_size=chunk).astype(float)
            self.book(point, own, spoiled := ~np.isfinite(rows).all((1, 2)))
            rows[spoiled] = np.nan
            rows[:, 0] *= space.objective.sign
            found.append(rows[..., np.r_[True, self.free]] if slopes else rows[..., 0])
        return np.array(found)

    def losses(self, points: Any, n: int, stream: int | None = None) -> np.ndarray:
        """By point and replication."""
        return self.run(points, n, stream=stream)[..., 0]

    def outcome(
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


@dataclasses.dataclass(frozen=True, kw_only=True)
class OnBench(Solver):
    """A solver whose steps run in Python, on a few coordinates."""

    _on_host = True
    _most_free: ClassVar[int] = 16  # coordinates

    def _check(self, problem: Problem) -> None:
        if not 0 < (size := problem._free_size) <= self._most_free:
            raise ValueError(
                f"solver={self.name!r} takes 1 to {self._most_free} coordinates that are "
                f"free to move, and x0 has {size}. Use 'trust-region' or 'sa'."
            )

    def _calls_per_step(self, space: Space, search: Any) -> int:
        return 1

    def _best(self, search: Any) -> Array:
        return search.point
