"""Long-run means from correlated series, such as a run's windows or its customers' waits."""

import dataclasses
import math
from typing import Any

import numpy as np

from simjax._src.jaxpr.private import is_tracing
from simjax._src.stats.estimate import Estimate, mean_of
from simjax._src.stats.intervals import moments_of
from simjax._src.stats.series import correlation_time
from simjax._src.util.checks import as_integer, warn

_GROUP = 5
_FEWEST_CYCLES, _FEWEST_ROWS = 30, 4
_FALSE_ALARM = 1e-4
# In units of the time for which a series stays correlated.
_MEMORIES_IN_ALL, _MEMORIES_IN_A_ROW, _MEMORIES_IN_A_BATCH = 100, 10, 5
_SHORT_MEMORY = 3.0  # observations, as noise alone may suggest in a short series


def _series(name: str, given: Any, least: int) -> np.ndarray:
    """A row for each replication."""
    if is_tracing():
        raise TypeError(
            f"{name} is analysed on the host. Pass what sj.simulate returns, outside jit."
        )
    rows = np.atleast_2d(np.asarray(given, float))
    if rows.ndim > 2 or rows.shape[1] < least:
        raise ValueError(
            f"{name} has the shape {np.shape(given)}. Give at least {least} observations in time "
            "order, or a row of them for each replication."
        )
    if not np.isfinite(rows).all():
        raise ValueError(f"{name} holds NaN or infinity. See whether a run reached its limits.")
    return rows


def _group_means(rows: np.ndarray, size: int) -> np.ndarray:
    return rows[:, : rows.shape[1] // size * size].reshape(len(rows), -1, size).mean(2)


def warmup(series: Any) -> int:
    """How many observations to drop from the start of a series, by the MSER-5 rule.

    It is the cut, in the first half, that makes the standard error of the rest the least. Choose it
    before `batch_means`, or to set a run's `warmup`. Rows of replications are averaged first, which
    makes it much surer. Source: White, Cobb and Spratt (2000).

    Returns:
        The number of observations to drop.

    Example:
        >>> import numpy as np
        >>> import simjax as sj
        >>> sj.events.warmup(np.r_[np.zeros(20), np.tile([9.0, 11.0], 100)])
        20
    """
    groups = _group_means(_series("series", series, 4 * _GROUP), _GROUP).mean(0)
    backwards, kept = groups[::-1] - groups[-1], np.arange(1, len(groups) + 1)
    squares = np.cumsum(backwards**2) - np.cumsum(backwards) ** 2 / kept
    half = len(groups) // 2
    cut = int(np.argmin((squares / kept**2)[::-1][: half + 1]))
    if cut >= 0.95 * half:
        warn("The series is still drifting halfway through, so its warm-up is unknown. Run longer.")
    return cut * _GROUP


def batch_means(series: Any, *, batches: int = 20) -> Estimate:
    """The long-run mean of a warmed-up series, with a standard error from consecutive batches.

    Choose it for one long run, or a few: each row is cut into `batches`. The error allows for
    what correlation is left between them. A series is refused if it is too short for how long it
    stays correlated, or if it begins unlike its rest. Sources: Schmeiser (1982); Geyer (1992) for
    the length of that correlation. The limits are ours.

    Returns:
        An `Estimate` of the long-run mean.

    Example:
        >>> import numpy as np
        >>> import simjax as sj
        >>> noise = np.random.default_rng(0).normal(3.0, size=100_000)
        >>> print(f"{sj.events.batch_means(np.convolve(noise, [0.5, 0.5], 'valid')).mean:.1f}")
        3.0
    """
    batches = as_integer("batches", batches, 2)
    rows = _series("series", series, 2 * batches)
    length, memory = rows.shape[1], correlation_time(rows)
    in_all = _MEMORIES_IN_ALL * np.clip(abs(moments_of(rows.ravel())[2].skewness), 1, 2)
    needed = memory * max(in_all / len(rows), _MEMORIES_IN_A_ROW)
    if memory > _SHORT_MEMORY and length < needed:
        raise ValueError(
            f"series is too short: it stays correlated over about {memory:,.0f} observations, and "
            f"has {length:,}. Run longer, for {needed:,.0f} or more after the warm-up."
        )
    size = max(length // batches, min(int(_MEMORIES_IN_A_BATCH * (memory - 1)), length // 2))
    kept = rows[:, length % size :]  # any remainder is the earliest
    means = _group_means(kept, size)
    _check_start(means)
    found = mean_of(means.ravel())
    assert found.tails is not None
    # Shorter batches show the skew more surely.
    fine = mean_of(_group_means(kept, min(math.ceil(2 * memory), size)).ravel())
    skewness = max(found.tails.skewness, fine.tails.skewness * (found.n / fine.n) ** 0.5, key=abs)  # type: ignore[union-attr]
    stderr = found.stderr * (1 + (memory - 1) / size) ** 0.5
    return dataclasses.replace(found, stderr=stderr, tails=found.tails._replace(skewness=skewness))


def _check_start(means: np.ndarray) -> None:
    """Refuse batches of which the first in each row stand out. With few rows, that is no bias."""
    first, rest = means[:, 0], means[:, 1:].ravel()
    if len(means) < _FEWEST_ROWS:
        return
    found = mean_of(rest, 0.0)
    low, high = (abs(end - found.mean) for end in found.ci(1 - _FALSE_ALARM))
    spread = max(low, high) * (1 + len(rest) / len(first)) ** 0.5
    if abs(first.mean() - found.mean) > spread:
        raise ValueError(
            f"series begins unlike its rest: at {first.mean():.4g}, against {found.mean:.4g}. Drop "
            "a longer warm-up, or run longer."
        )


def regenerative(series: Any, starts: Any, *, weights: Any = None) -> Estimate:
    """The long-run mean of a series that starts afresh now and then, from its whole cycles.

    Cycles are independent, so it needs neither a warm-up nor a batch size. Choose it when they are
    frequent, as when customers often find a queue empty. Source: Crane and Iglehart (1975).

    Args:
        series: Observations in time order, or a row of them for each replication. An unfinished
            cycle tends to be long, so dropping it would bias the mean. All rows therefore end with
            the cycle that is under way when the earliest of their unfinished ones begins.
        starts: True for each observation that begins a cycle, such as `waits == 0` for one server.
        weights: How long each observation lasted, for a time average.

    Returns:
        An `Estimate` of the long-run mean.

    Example:
        >>> import simjax as sj
        >>> gaps, services = (sj.random.exponential(i, 1 / i, shape=10**6) for i in (1, 2))
        >>> waits = sj.events.waits(gaps, services)
        >>> print(f"{sj.events.regenerative(waits, waits == 0).mean:.1f}")
        0.5
    """
    rows = _series("series", series, 2)
    marks = _series("starts", starts, 2) != 0
    spans = np.ones_like(rows) if weights is None else _series("weights", weights, 2)
    if not rows.shape == marks.shape == spans.shape:
        raise ValueError("series, starts and weights must have one shape.")
    places, length = np.flatnonzero(marks), rows.shape[1]
    end = np.where(marks, np.arange(length), 0).max(1).min()
    is_kept = places % length < end
    if (cycles := int(is_kept.sum())) < _FEWEST_CYCLES:
        raise ValueError(
            f"starts marks {cycles} cycles before the first that a row leaves unfinished, and "
            f"{_FEWEST_CYCLES} are needed. Run longer, or use batch_means."
        )
    totals, lengths = (np.add.reduceat(x.ravel(), places)[is_kept] for x in (rows * spans, spans))
    mean = totals.sum() / lengths.sum()
    return mean_of(mean + (totals - mean * lengths) / lengths.mean())
