"""An arrival rate by time of day, from the times at which customers came."""

from typing import Any

import jax
import numpy as np
import scipy

from simjax._src.events.schedule import Schedule, Timetable
from simjax._src.inputs.base import Input
from simjax._src.inputs.observations import SECONDS, as_column, seconds_in
from simjax._src.util.checks import number_in, refuse_tracing, true_or_false

_A_MONDAY = np.datetime64("2001-01-01")
_FEWEST_TO_RESAMPLE = 8  # periods
_MOST_STEPS, _MOST_CELLS = 10_000, 10**7
_SURPRISE = 1e-3
_MOST_MISSING = 5.0  # arrivals that a watched start or end would have had


class ArrivalRate(Input, Schedule):
    """A `Schedule` of rates from `arrival_rate`, for a `Source` or for `Arrivals`.

    Attributes:
        counts: The arrivals in each period and each step of it.
        watched: The share of each of those steps that counts as watched.
        variance: That of the factor by which whole periods are busier or quieter; None if the
            data's periods differ only by chance.
    """

    _leaves = "counts", "watched", "times", "values", "variance"
    _static = ("period",)
    counts: Any
    watched: Any
    variance: Any

    def __init__(self, counts: np.ndarray, period: float, watched: Any = 1.0) -> None:
        step, watched = period / counts.shape[1], watched * np.ones(counts.shape)
        rates = _per_step(counts.sum(0), watched.sum(0)) / step
        super().__init__(step * np.arange(counts.shape[1]), rates, period=period)
        vars(self).update(counts=counts, watched=watched, variance=_variance(counts, watched))

    def __getattribute__(self, name: str) -> Any:
        if name == "values":  # which is how a model uses it
            self._check_reach()
        return super().__getattribute__(name)

    def _timetable(self) -> Timetable:
        return super()._timetable()._replace(variance=self.variance)

    def _resamples(self, count: int, generator: np.random.Generator) -> Any:
        """Of whole periods, which may differ; if they are too few, of Poisson counts."""
        (periods, steps), watched = self.counts.shape, self.watched.sum(0)
        totals = generator.gamma(self.counts.sum(0) + 0.5 * self.counts.any(0), size=(count, steps))
        widening = periods / generator.chisquare(max(periods - 1, 1), (count, 1))
        if periods >= _FEWEST_TO_RESAMPLE:
            weights = generator.multinomial(periods, np.full(periods, 1 / periods), count) - 1
            changes = weights @ (
                self.counts - self.watched * _per_step(self.counts.sum(0), watched)
            )
            totals = (self.counts.sum(0) + changes * widening**0.5).clip(0)
        elif self.variance is not None:
            shapes = periods / (self.variance * widening)
            totals *= generator.gamma(shapes) / shapes
        rates = np.vstack([self.values, _per_step(totals, watched) / (self.period / steps)])
        variances = None if self.variance is None else self.variance * np.r_[1, widening[:, 0]]
        return {"values": rates, "variance": variances}

    def _changes(self, resamples: Any, row: Any) -> dict[str, Any]:
        return jax.tree.map(lambda rows: rows[row], resamples)

    def __repr__(self) -> str:
        return f"ArrivalRate({len(self.times)} steps, from {len(self.counts):,} periods)"


def arrival_rate(
    times: Any,
    *,
    unit: str = "minute",
    period: str | float = "day",
    step: str | float = "hour",
    skip_empty: bool | None = None,
) -> ArrivalRate:
    """Estimate how an arrival rate changes through the day, or another period that repeats.

    Each step's rate is its arrivals over the time for which it was watched. The log is taken to
    begin and end within a period if too many arrivals would else be missing there. If whole
    periods differ by more than Poisson arrivals would, a source multiplies each period's rates by
    a gamma draw, so that its periods differ as much. Sources: Law (2015), section 6.12; Avramidis,
    Deslauriers and L'Ecuyer (2004) for that factor. The rules for what was watched are ours.

    Args:
        times: Dates with times, which are read by their local clock; or numbers, in the unit.
        unit: The model's unit of time: "second", "minute", "hour", "day" or "week".
        period: One of those names, or a number of units. A day starts at midnight, and a week on
            Monday; that is the model's time 0.
        step: How long each rate lasts, likewise.
        skip_empty: Whether to leave out the periods with no arrival. By default, a period or a day
            is left out as closed if chance cannot explain that it is empty.

    Returns:
        A `Schedule` of arrivals for each unit of time, which repeats with the period.

    Example:
        >>> import simjax as sj
        >>> rate = sj.inputs.arrival_rate([1, 2, 7, 11, 13, 14], period=10, step=5)
        >>> rate.values.tolist()
        [0.5, 0.1]
    """
    refuse_tracing("arrival_rate", "Estimate it outside the model, and pass it in by Partial.")
    seconds, column = seconds_in("unit", unit), as_column("times", times, has_dates=True)
    period, step = (
        seconds_in(name, each) / seconds if isinstance(each, str) else number_in(name, each, 0)
        for name, each in [("period", period), ("step", step)]
    )
    steps = round(period / step)
    if abs(steps * step - period) > 1e-9 * period or steps > _MOST_STEPS:
        raise ValueError(
            f"step={step:g} must divide period={period:g} into 1 to {_MOST_STEPS} parts."
        )
    _check_clock(column, seconds, period, step)
    column = column - _A_MONDAY if column.dtype.kind == "M" else column
    values = column / np.timedelta64(seconds, "s") if column.dtype.kind == "m" else column
    places = values / step + 1e-7
    places = places - np.floor(places.min() / steps) * steps
    if (span := int(places.max() // steps) + 1) * steps > _MOST_CELLS:
        raise ValueError(
            f"times spans {span:,} periods. Check its earliest and latest entries, and the unit."
        )
    counts = np.bincount(places.astype(int), minlength=span * steps).reshape(span, steps)
    watched = _between(counts, places.min(), places.max())
    if skip_empty is None:
        in_a_day = SECONDS["day"] / seconds / step
        watched *= _is_open(
            counts, watched, int(in_a_day) if steps % in_a_day == 0 == in_a_day % 1 else steps
        )
    elif true_or_false("skip_empty", skip_empty):
        watched *= counts.any(1, keepdims=True)
    kept = watched.any(1)
    return ArrivalRate(counts[kept], period, watched[kept])


def _per_step(totals: np.ndarray, watched: np.ndarray) -> np.ndarray:
    return totals / np.where(watched > 0, watched, np.inf)


def _check_clock(column: np.ndarray, seconds: int, period: float, step: float) -> None:
    """Refuse times that have lost their dates, and dates that are coarser than a step."""
    is_dated = column.dtype.kind == "M"
    since = column - _A_MONDAY if is_dated else column
    values = since / np.timedelta64(1, "s") if since.dtype.kind == "m" else since * float(seconds)
    days = np.unique(column.astype("M8[D]")) if is_dated else np.zeros(0)
    is_made_up = len(days) == 1 and not np.datetime64("1971") < days[0] < np.datetime64("today")
    steps, length = np.diff(values), SECONDS["day"] if is_dated else period * seconds
    falls = min((steps < 0).sum(), (steps > 0).sum()) * (np.ptp(values // length) == 0)
    if is_made_up or 0 < falls < len(steps) / 4:
        raise ValueError(
            "times lies within one day or one period, and seems to hold times of day without their "
            "dates. Add each one's date. If it is the log of one past day, sort it."
        )
    grain = np.gcd.reduce(values.astype(np.int64)) if not (values % 1).any() else 0
    if grain > step * seconds * (1 + 1e-9) and (
        is_dated or len(np.unique(values)) > _FEWEST_TO_RESAMPLE
    ):
        what = (
            "dates with no time of day"
            if grain % SECONDS["day"] == 0
            else f"multiples of {grain:,} seconds"
        )
        raise ValueError(
            f"times holds only {what}, which is too coarse for a step of {step * seconds:,g} "
            "seconds. Give the times in full, or a longer step."
        )


def _between(counts: np.ndarray, first: float, last: float) -> np.ndarray:
    """The share of each step that was watched, from where the first and last arrivals lie."""
    starts = np.arange(counts.size).reshape(counts.shape)
    before, after = (first - starts).clip(0, 1), (starts + 1 - last).clip(0, 1)
    inside = (1 - before - after).clip(0)
    # Those two arrivals only mark the ends, and so do not show a rate.
    rest = counts - np.isin(starts, [int(first)]) - np.isin(starts, [int(last)])
    rates = _per_step(rest.clip(0).sum(0), inside.sum(0))
    return inside + sum(x for x in (before, after) if (x * rates).sum() < _MOST_MISSING)


def _is_open(counts: np.ndarray, watched: np.ndarray, block: int) -> np.ndarray:
    """Whether each step is in a block of so many that had an arrival, or had none by chance."""
    totals, shares = (each.reshape(len(counts), -1, block).sum(2) for each in (counts, watched))
    seen = (totals > 0).sum(0)
    usual = (block * _per_step(totals.sum(0), (shares * (totals > 0)).sum(0))).clip(1 + 1e-9, 700)
    # The chance of no arrival, from the mean of the blocks that had some.
    none = -scipy.special.lambertw(-usual * np.exp(-usual)).real / usual
    none = np.nan_to_num(none, nan=1.0).clip(max=1 - 1e-9)
    empty = (totals == 0) & (shares > 0)
    is_chance = scipy.stats.binom.sf(empty.sum(0) - 1, len(counts), none) > _SURPRISE
    by_chance = empty.cumsum(0) <= np.round(seen * none / (1 - none))
    return (~empty | is_chance | by_chance).repeat(block, 1)


def _variance(counts: np.ndarray, watched: np.ndarray) -> float | None:
    """What the periods' totals have beyond a Poisson law's, if that is clear; over their square."""
    totals, expected = counts.sum(1), watched @ _per_step(counts.sum(0), watched.sum(0))
    squares, periods = (totals - expected) ** 2, len(totals)
    if periods < 2 or scipy.stats.chi2.sf(_per_step(squares, expected).sum(), periods - 1) > 0.01:
        return None
    excess = squares.sum() * periods / (periods - 1) - expected.sum()
    return float(excess / (expected**2).sum()) if excess > 0 else None
