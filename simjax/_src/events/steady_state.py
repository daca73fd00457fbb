"""Long-run means from correlated series, such as a run's windows or its customers' waits."""

from typing import Any

import numpy as np
from scipy import special

from simjax._src.jaxpr.private import is_tracing
from simjax._src.stats.estimate import Estimate, mean_of
from simjax._src.util.checks import as_integer, warn

_GROUP = 5
_FEWEST_CYCLES = 30
_FALSE_ALARM = 0.001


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

    Choose it for one long run, or a few: each row is cut into `batches`. It warns if batches of
    half the length are clearly correlated, since the interval may then be too narrow. Sources:
    Schmeiser (1982); von Neumann (1941) for the test.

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
    size = rows.shape[1] // (2 * batches)
    halves = _group_means(rows[:, -2 * batches * size :], size)  # any remainder is the earliest
    deviations = halves - halves.mean()
    if deviations.any():
        correlation = 1 - (np.diff(deviations) ** 2).mean() / (2 * deviations.var(ddof=1))
        if correlation * np.sqrt(halves.size) > -special.ndtri(_FALSE_ALARM):
            warn(
                f"Neighbouring half-batches have a correlation of {correlation:.2f}, so the "
                "interval may be too narrow. Run longer, drop the warm-up, or use fewer batches."
            )
    return mean_of(_group_means(halves, 2).ravel())


def regenerative(series: Any, starts: Any, *, weights: Any = None) -> Estimate:
    """The long-run mean of a series that starts afresh now and then, from its whole cycles.

    Cycles are independent, so it needs neither a warm-up nor a batch size. Choose it when they are
    frequent, as when customers often find a queue empty. Source: Crane and Iglehart (1975).

    Args:
        series: Observations in time order, or a row of them for each replication. Rows must hold
            many cycles: the unfinished one at each row's end, which tends to be long, is dropped.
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
    places = np.flatnonzero(marks)
    whole = np.diff(places // rows.shape[1]) == 0  # the next start is in the same row
    cycles = int(whole.sum())
    if cycles < 2:
        raise ValueError(f"starts marks {cycles} whole cycles. Run longer, or use batch_means.")
    if cycles < _FEWEST_CYCLES:
        warn(f"With only {cycles} cycles the interval is unreliable. Run longer.")
    totals, lengths = (
        np.add.reduceat(each.ravel(), places)[:-1][whole] for each in (rows * spans, spans)
    )
    mean = totals.sum() / lengths.sum()
    stderr = (totals - mean * lengths).std(ddof=1) / (lengths.mean() * np.sqrt(cycles))
    return Estimate(mean, stderr, cycles)
