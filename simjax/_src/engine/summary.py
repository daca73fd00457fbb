"""The moments of some replications as the host holds them, in float64."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from simjax._src.engine.plan import Task, range_of
from simjax._src.jaxpr.private import is_tracing
from simjax._src.model.layout import Layout
from simjax._src.model.ranges import Range
from simjax._src.stats.estimate import Estimate, flattened
from simjax._src.stats.intervals import Tails, shape_about
from simjax._src.util.arrays import numpy_for
from simjax._src.util.checks import warn

NONE_YET = np.iinfo(np.int64).max  # in place of the first replication that was not finite


@dataclasses.dataclass(frozen=True)
class Summary:
    """The moments of `n` replications; NumPy float64 unless traced."""

    n: int
    mean: Any
    spread: Any
    skewness: Any
    kurtosis: Any
    nonfinite: Any
    first_nonfinite: Any

    @functools.cached_property
    def stderr(self) -> Any:
        """The standard error of the mean."""
        return jax.tree.map(lambda spread: spread / (self.n - 1) ** 0.5, self.spread)

    @property
    def figures(self) -> tuple:
        """The mean, the spread, the skewness and the kurtosis."""
        return self.mean, self.spread, self.skewness, self.kurtosis

    def tails(self, known: Callable[[], Range]) -> Tails:
        """What an interval needs. `known` gives the outputs' range, if one has not varied."""
        spreads, structure = jax.tree.flatten(self.spread)
        if not is_tracing() and all(each.all() for each in spreads):
            none = jax.tree.unflatten(structure, [0 * each for each in spreads])
            return Tails(self.skewness, self.kurtosis, none, none)
        mean, spread, layout = flattened(self.mean), flattened(self.spread), Layout.of(self.mean)
        rooms = (numpy_for(x).where(spread == 0, x, 0) for x in known().room_around(mean))
        return Tails(self.skewness, self.kurtosis, *map(layout.unravel, rooms))

    def estimate(self, task: Task) -> Estimate:
        """That of the mean of the task whose replications these are."""
        tails = self.tails(lambda: range_of(task))
        return Estimate(self.mean, self.stderr, self.n, self.nonfinite, tails=tails)

    def joined(self, other: "Summary") -> "Summary":
        """The summary of these replications and others."""
        n = self.n + other.n
        share = other.n / max(n, 1)

        def figures(*given: Any) -> tuple:
            (mean, spread, *shape), (other_mean, other_spread, *other_shape) = given[:4], given[4:]
            within, gap = (
                np.hypot((1 - share) ** 0.5 * spread, share**0.5 * other_spread),
                other_mean - mean,
            )
            whole = np.hypot(within, (share * (1 - share)) ** 0.5 * gap)
            size = np.where(whole > 0, whole, np.inf)
            own = shape_about(-share * gap / size, spread / size, *shape)
            others = shape_about((1 - share) * gap / size, other_spread / size, *other_shape)
            pooled = (one + share * (two - one) for one, two in zip(own, others, strict=True))
            return mean + share * gap, whole, *pooled

        with np.errstate(invalid="ignore"):
            found = jax.tree.map(figures, *self.figures, *other.figures)
        parts = jax.tree.transpose(
            jax.tree.structure(self.mean), jax.tree.structure((0,) * 4), found
        )
        first = min(self.first_nonfinite, other.first_nonfinite)
        return Summary(n, *parts, self.nonfinite + other.nonfinite, first)  # type: ignore[call-arg]

    def warn_of_nonfinite(
        self, what: str = "output", advice: str = "", why: Callable[[int], str] | None = None
    ) -> None:
        """Say how many replications were not finite, how to replay the first, and `why`."""
        if not is_tracing() and self.nonfinite:
            advice += why(self.first_nonfinite) if why else ""
            warn_of_nonfinite(self.nonfinite, self.n, self.first_nonfinite, what, advice)


def warn_of_nonfinite(count: int, n: int, first: int, what: str, advice: str = "") -> None:
    """Report replications that were not finite."""
    warn(
        f"{count:,} of {n:,} replications gave a NaN or infinite {what}, gave a law impossible "
        "parameters, or outran an event model's limits. None was dropped. Replay the first with "
        f"sj.replay(model, x, key, index={first}).{advice}"
    )


def warn_of_flagged(not_finite: Any, why: Callable[[int], str]) -> None:
    """The same, from a flag for each replication."""
    if not is_tracing() and not_finite.any():
        first = int(not_finite.argmax())
        warn_of_nonfinite(int(not_finite.sum()), len(not_finite), first, "output", why(first))


def of_block(first: int, count: int, figures: np.ndarray, not_finite: np.ndarray) -> Summary:
    """That of `count` replications from number `first` on, from their `FlatMoments`."""
    (mean, remainder, spread, skewness, kurtosis), (bad, place) = (
        figures.astype(float),
        not_finite.tolist(),
    )
    culprit = first + place if bad else NONE_YET
    return Summary(count, mean + remainder, spread, skewness, kurtosis, bad, culprit)
