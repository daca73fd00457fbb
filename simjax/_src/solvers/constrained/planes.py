"""The goal and the limits on a batch, as planes: by the paths' gradients, or by differences."""

from typing import Any, NamedTuple

import numpy as np

from simjax._src.problem.constraints.stochastic import Aim, Mode
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.formulation import Formulation
from simjax._src.solvers.constrained import sparsity
from simjax._src.solvers.constrained.program import Sampler, paths_are_continuous
from simjax._src.stats.samples import Sample, Statistics, stacked

_MOST_NUMBERS = 2**13  # in the Jacobian of one replication, beyond the goal's own row
_FAR = 4  # lengths
_FEWEST_FOR_GROUPS = 9  # coordinates


def by_paths(flat: FlatProblem, part: Formulation) -> bool:
    """Whether a part's gradients are valid, and few enough to take in every replication."""
    is_small = part.entries == 1 or part.entries * flat.size <= _MOST_NUMBERS
    return is_small and paths_are_continuous(flat._replace(formulation=part))


class Sparsity(NamedTuple):
    """What is known of the rows that are differenced. Row 0 is the goal."""

    pattern: Any  # by row and coordinate
    groups: Any  # of the coordinates, for the rows that are sparse

    @classmethod
    def unknown(cls, rows: int, size: int) -> "Sparsity":
        """Any coordinate may move any row."""
        return cls(np.ones((rows, size), bool), np.arange(size))

    @property
    def is_dense(self) -> np.ndarray:
        """For each row."""
        return self.pattern.mean(1) > 0.5


class Reader(Sampler):
    """Reads the rows on one key. `pathwise` says which parts of the formulation have gradients."""

    def __init__(
        self, flat: FlatProblem, key: Any, pathwise: np.ndarray, margin: float, losses: Any = None
    ) -> None:
        super().__init__(flat, losses)
        self.key, self.pathwise, self.margin = key, pathwise, margin
        self.parts = flat.formulation.parts()

    def samples(self, points: np.ndarray, n: int) -> list[Sample | None]:
        """At each row; None where the model may not run, or is not finite."""
        runs, found = ~np.isnan(points).any(1), list[Sample | None]([None] * len(points))
        own = points[runs].astype(self.real)
        samples = self.flat.evaluator.samples_at(own, self.key, n) if len(own) else []
        for place, point, sample in zip(np.flatnonzero(runs), own, samples, strict=True):
            found[place] = self.booked(point, self.key, sample)
        return found

    def _statistics(self, sample: Sample, part: Formulation, mode: Mode) -> Statistics:
        if not part.constraints:
            return part.goal_statistics(sample, self.flat.objective.sign)
        count = len(sample[part.outputs[0].name].values)
        return part.limit_statistics(sample, Aim(mode, self.margin * count**0.5))[0](sample)

    def read(self, point: np.ndarray, n: int) -> tuple[Statistics, np.ndarray] | None:
        """The rows, tightened by `margin` times their spreads, and the part that each is from.

        A row that is differenced has a gradient of NaN.
        """
        pairs, point = list(zip(self.parts, self.pathwise, strict=True)), point.astype(self.real)
        some = tuple(dict.fromkeys(x for part, has in pairs if has for x in part.outputs))
        sample = self.flat.evaluator.partly_differentiated(point, self.key, n, some)
        if self.booked(point, self.key, sample) is None:
            return None
        bare, found = {k: x._replace(gradients=x.gradients[..., :0]) for k, x in sample.items()}, []
        for part, has in pairs:
            rows = self._statistics(
                *((sample, part, Mode.SMOOTH) if has else (bare, part, Mode.VALUES))
            )
            unknown = np.full((len(rows.values), len(point)), np.nan)
            found.append(rows if has else rows._replace(gradients=unknown))
        owners = np.repeat(np.arange(len(found)), [len(each.values) for each in found])
        return stacked(found, len(point)), owners

    def _values(self, points: np.ndarray, n: int, rows: int) -> np.ndarray:
        """By point and row, with no margin; NaN where there is no sample."""
        found, margin, self.margin = np.full((len(points), rows), np.nan), self.margin, 0.0
        for place, sample in enumerate(self.samples(points, n)):
            if sample is not None:
                parts = (self._statistics(sample, part, Mode.VALUES) for part in self.parts)
                found[place] = np.concatenate([each.values for each in parts])
        self.margin = margin
        return found

    def _moved(self, point: np.ndarray, moves: np.ndarray, keeps_others: bool) -> np.ndarray:
        """The points at these moves. One that would have to move other coordinates may be NaN."""
        points = self.domain.inside(point + moves)
        strays = ((points != point.astype(self.real)) & (moves == 0)).any(1, keepdims=True)
        return np.where(strays & keeps_others, np.nan, points)

    def discovery_calls(self, n: int) -> int:
        """The most that `discovered` takes; 0 if the coordinates are too few to gain from it."""
        size = self.flat.size
        return (2 * min(size, sparsity.MOST_TRIALS) + 4) * n * (size >= _FEWEST_FOR_GROUPS)

    def discovered(self, point: np.ndarray, n: int, rows: int, generator: Any) -> tuple:
        """The pattern, and a rough gradient, from long moves in either direction.

        An output is often flat until several decisions have moved. So, where the domain is a box,
        the moves go from one far corner towards the other.
        """
        domain, chosen = self.domain, sparsity.trials(len(point), generator)
        pattern, tried = np.zeros((rows, len(point)), bool), domain.low == domain.high
        slopes, reach = np.zeros(pattern.shape), _FAR * domain.lengths(point)
        for sign in 1, -1:
            base = point if len(domain.limits) else domain.inside([point - sign * reach])[0]
            here = self._values(base[None], n, rows)
            if np.isnan(here).any():
                base, here = point, self._values(point[None], n, rows)
            points = self._moved(base, (point + sign * reach - base) * chosen, True)
            changes = self._values(points, n, rows) - here
            moved = (points != base.astype(self.real)) & ~np.isnan(changes[:, :1])
            own = sparsity.suspects(moved, changes != 0)
            ways = np.where(moved, points - base, 0).sum(0)
            rough = np.nan_to_num(changes).T @ moved / np.where(ways != 0, ways, np.inf)
            slopes, pattern, tried = (
                np.where(own, rough, slopes),
                pattern | own,
                tried | moved.any(0),
            )
        return pattern | ~tried, slopes

    def grouped(self, point: np.ndarray, steps: np.ndarray, known: Sparsity, n: int) -> np.ndarray:
        """The sparse rows' gradients, by differences along a few groups of coordinates.

        They are one-sided, so that decisions at a bound are measured as the others are.
        """
        steps = np.where(point + steps <= self.domain.high, steps, -steps)
        moves = steps * (known.groups == np.arange(-1, known.groups.max() + 1)[:, None])
        points = self._moved(point, moves, True)
        blocked = np.isnan(points).any(1)
        points[blocked] = self._moved(point, -moves[blocked], True) if blocked.any() else 0
        values = self._values(points, n, len(known.pattern))
        widths = (points[1:] - points[0])[known.groups, np.arange(len(point))]
        changes = np.where(known.pattern, (values[1:] - values[0])[known.groups].T, 0)
        return changes / np.where(widths != 0, widths, np.inf)

    def dense(self, point: np.ndarray, steps: np.ndarray, rows: int, n: int) -> np.ndarray:
        """All the gradients, fitted to a move each way in each coordinate, within the domain."""
        points = self._moved(point, np.concatenate([np.diag(steps), -np.diag(steps)]), False)
        values = self._values(points, n, rows)
        if (missing := np.isnan(values[:, 0])).any():
            points[missing], values[missing] = point, self._values(point[None], n, rows)
        moves, changes = (np.subtract(*np.split(each, 2)) for each in (points, values))
        if not len(self.domain.limits):
            return changes.T / np.where(moves.diagonal() > 0, moves.diagonal(), np.inf)
        return (np.linalg.pinv(moves / steps, 1e-4) @ changes).T / steps
