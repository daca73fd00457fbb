"""The moments of some replications as the host holds them, in float64."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from simjax._src.jaxpr.private import is_tracing
from simjax._src.util.checks import warn

NONE_YET = np.iinfo(np.int64).max  # in place of the first replication that was not finite


@dataclasses.dataclass(frozen=True)
class Summary:
    """The mean and standard deviation of `n` replications; NumPy float64 unless traced."""

    n: int
    mean: Any
    spread: Any
    nonfinite: Any
    first_nonfinite: Any

    @functools.cached_property
    def stderr(self) -> Any:
        """The standard error of the mean."""
        return jax.tree.map(lambda spread: spread / (self.n - 1) ** 0.5, self.spread)

    def joined(self, other: "Summary") -> "Summary":
        """The summary of these replications and others."""
        n = self.n + other.n
        share = other.n / max(n, 1)

        def spread(own: Any, other: Any, own_mean: Any, other_mean: Any) -> Any:
            within = np.hypot((1 - share) ** 0.5 * own, share**0.5 * other)
            return np.hypot(within, (share * (1 - share)) ** 0.5 * (other_mean - own_mean))

        return Summary(
            n,
            jax.tree.map(lambda own, other: own + share * (other - own), self.mean, other.mean),
            jax.tree.map(spread, self.spread, other.spread, self.mean, other.mean),
            self.nonfinite + other.nonfinite,
            min(self.first_nonfinite, other.first_nonfinite),
        )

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


def of_block(first: int, count: int, figures: np.ndarray, not_finite: np.ndarray) -> Summary:
    """That of `count` replications from number `first` on, from their `FlatMoments`."""
    (mean, remainder, spread), (bad, place) = figures.astype(float), not_finite.tolist()
    return Summary(count, mean + remainder, spread, bad, first + place if bad else NONE_YET)
