"""The next-event loop under every event model.

Clocks hold the time that is left, or a date from an epoch that keeps up with the run, and sums are
compensated. So float32 is as precise at the end of a long run as at its start.
"""

import abc
import enum
import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.engine.anywhere import anywhere
from simjax._src.events.tables import branch, choose, copy_of, real
from simjax._src.model.causes import cause
from simjax._src.model.program import as_real
from simjax._src.stats.estimate import compensated
from simjax._src.util.checks import as_integer, number_in, warn
from simjax._src.util.keys import child_keys, key_words

_BLOCK = 32  # events between two looks at whether every replication has finished
_TIE = 1024  # roundings of a wait, which the clocks of longer times may have gathered
_DATE_TIE = 4  # roundings of a date
_BLOCKS_IN_AN_EPOCH = 8
_FIRST_STREAM = 2**29  # keeps a stream's keys apart from those of split, fold_in and the estimators


class Fault(enum.IntEnum):
    """Why a run did not reach its end."""

    NONE = 0
    LIMIT = 1
    CAPACITY = 2
    STALLED = 3
    CLOCK = 4
    RATE = 5
    OWN = 6  # which the system puts in its own words


_REPORTS = {
    Fault.LIMIT: "needed more than max_events events. Raise max_events",
    Fault.CAPACITY: "outgrew a capacity. Raise it or max_servers, or see if a queue is unstable",
    Fault.STALLED: "had only idle clocks before its last event. Set a clock, or run until a time",
    Fault.CLOCK: "set a clock to a negative time or to NaN. Check the laws of its times",
    Fault.RATE: "met an arrival rate that is negative or above max_rate. Raise max_rate",
}


class Dynamics(abc.ABC):
    """A system whose state is a pytree."""

    totals: Any  # a pytree with the shapes of what an event adds up

    @abc.abstractmethod
    def clocks(self, state: Any) -> Array:
        """A vector of the times until each event; infinite where none is due."""

    @abc.abstractmethod
    def observe(self, state: Any) -> Any:
        """What to average over time."""

    @abc.abstractmethod
    def move(self, state: Any, delay: Array, fired: Array, time: Array) -> tuple[Any, Any]:
        """The state after `delay` and the event, if any, that `fired` marks; and what to add up."""

    @abc.abstractmethod
    def fault(self, state: Any) -> Any:
        """The `Fault` that the state shows."""

    def diagnose(self, state: Any) -> dict[str, Any]:
        """For the last state, faults in the system's own words, and whether each holds."""
        return {}

    def margin(self, state: Any, wait: Array) -> Array:
        """How much later than the next event another may be, and still tie with it."""
        return tie_margin(wait)


class Dated(Dynamics):
    """A system whose state has an `epoch`, its `last_shift`, and dates from it, such as `now`."""

    @abc.abstractmethod
    def shifted(self, state: Any, by: Array) -> Any:
        """The state with so much taken from its other dates. It may be changed."""

    def in_a_new_epoch(self, state: Any, flag: Array) -> Any:
        """The state with the epoch moved up to now, if the flag holds. Their sum is not rounded."""
        state = copy_of(state)
        epoch = choose(flag, state.epoch + state.now, state.epoch)
        by, state.epoch = epoch - state.epoch, epoch
        state.now, state.last_shift = state.now - by, choose(flag, by, state.last_shift)
        return self.shifted(state, by)

    def margin(self, state: Any, wait: Array) -> Array:
        date = jnp.maximum(state.now + wait, state.last_shift)
        return jnp.maximum(tie_margin(wait), _DATE_TIE * jnp.finfo(date.dtype).eps * date)


def shift_dates(parts: list[Any], by: Array) -> None:
    """Subtract the same from the date of each."""
    for each in parts:
        each.date -= by


def clocks_of(is_urgent: Any, dates: list[Array], now: Array) -> Array:
    """A clock for what is urgent, and then one for each date.

    A date that a tie has left just behind reads 0, and keeps its derivative.
    """
    times = [date - now for date in dates]
    times = [each - choose(each < 0, lax.stop_gradient(each), 0) for each in times]
    return jnp.stack([choose(is_urgent, real(0), real(np.inf)), *times])


class Horizon(NamedTuple):
    """The stretches of a run: a warm-up, if there is one, then each window."""

    lengths: Any  # in time, or in events
    by_time: bool
    most_events: int  # in the whole run
    warms_up: bool
    windowed: bool
    drains: bool = False  # whether the run ends once nothing is due


def horizon(until: Any, events: Any, max_events: Any, warmup: Any, windows: Any) -> Horizon:
    """The checked arguments that say how long to run."""
    if (until is None) == (events is None):
        raise TypeError("Give either until, the time to stop at, or events, how many to run.")
    count = 1 if windows is None else as_integer("windows", windows, 1)
    warms_up = isinstance(warmup, jax.core.Tracer) or bool(warmup != 0)
    if events is not None:
        warmup = as_integer("warmup", warmup, 0)
        most = as_integer("events", events, warmup + count, " for its warm-up and windows")
        if max_events is not None:
            raise TypeError("max_events limits a run until a time. With events, leave it out.")
        lengths: Any = np.diff(np.r_[0, warmup + (most - warmup) * np.arange(count + 1) // count])
    else:
        if max_events is None:
            raise TypeError(
                "Give max_events, the most events that a run until a time may take. Be generous: "
                "events that are not needed cost almost nothing."
            )
        most = as_integer("max_events", max_events, 1)
        if not any(isinstance(each, jax.core.Tracer) for each in (until, warmup)):
            number_in("warmup", warmup, 0, number_in("until", until, 0), ends="[)")
        lengths = jnp.array([warmup, *[(until - warmup) / count] * count], float)
    if most >= 2**31:
        raise ValueError(f"{most} events are too many for one replication. Run several.")
    return Horizon(lengths[not warms_up :], events is None, most, warms_up, windows is not None)


def open_horizon(until: Any, max_events: Any, warmup: Any, windows: Any) -> Horizon:
    """`horizon` for a run that, without `until`, goes on while anything is due."""
    if until is not None:
        return horizon(until, None, max_events, warmup, windows)
    if windows is not None or isinstance(warmup, jax.core.Tracer) or warmup != 0:
        raise TypeError("windows and warmup divide a run of a known length. Give until.")
    return horizon(1.0, None, max_events, 0, None)._replace(
        lengths=jnp.full(1, jnp.inf), drains=True
    )


def stream_keys(key: Array, streams: Any, counts: Any) -> Array:
    """The key for each stream's next use. Streams keep runs at different x in step."""
    return child_keys(key_words(key), _FIRST_STREAM + streams, counts)


class Outcome(NamedTuple):
    """A finished run. With windows, its duration, averages and totals have a row for each."""

    state: Any
    duration: Array
    averages: Any
    totals: Any
    complete: Array
    faults: dict[str, Array]  # words that follow "The event model", and whether each holds

    def reported(self, tree: Any) -> Any:
        """The pytree as floats, which are NaN unless the run was complete."""
        return jax.tree.map(lambda leaf: as_real(leaf, self.complete), tree)


class _Progress(NamedTuple):
    state: Any
    events: Array
    fault: Array
    going: Array


class _Sums(NamedTuple):
    time: Any
    areas: Any
    totals: Any


def simulate(system: Dynamics, state: Any, span: Horizon) -> Outcome:
    """Run the system from `state` to the horizon."""
    added = _Sums(0.0, jax.eval_shape(system.observe, state), system.totals)
    nothing = jax.tree.map(lambda each: jnp.zeros(np.shape(each)), added)

    def step(at: _Progress, sums: _Sums, began: Array, end: Array) -> tuple[_Progress, _Sums]:
        """One event. `began` is when its block did; `end` is a time from then, or a count."""
        clocks = system.clocks(at.state)
        least = clocks.min()
        first = (
            jnp.arange(len(clocks)) == (clocks <= least + system.margin(at.state, least)).argmax()
        )
        wait = jnp.where(first, clocks, 0).sum()
        if span.by_time:
            rest = jnp.zeros(()) if span.drains else jnp.maximum(end - sums.time, 0)
            due = wait < jnp.inf if span.drains else wait <= rest
            stuck, why = at.events >= span.most_events, Fault.LIMIT
        else:
            rest = jnp.zeros(())
            due, stuck, why = at.events < end, wait == jnp.inf, Fault.STALLED
        fault = jnp.where(least >= 0, jnp.where(due & stuck, int(why), 0), int(Fault.CLOCK))
        fires = at.going & due & (fault == 0)
        delay = jnp.where(fires, wait, jnp.where(at.going, rest, 0))
        areas = jax.tree.map(lambda value: delay * value, system.observe(at.state))
        state, totals = system.move(at.state, delay, first & fires, began + (sums.time + delay))
        fault = jnp.where(at.going, jnp.maximum(fault, system.fault(state)), at.fault).astype(int)
        at = _Progress(state, at.events + fires, fault, fires & (fault == 0))
        return at, jax.tree.map(jnp.add, sums, _Sums(delay, areas, totals))

    def stretch(carry: tuple[_Progress, Array], length: Array) -> tuple[tuple, _Sums]:
        start, began = carry

        @jax.checkpoint
        def block(number: Array, at: _Progress, total: _Sums, lost: _Sums) -> tuple:
            if isinstance(system, Dated):
                renew = functools.partial(system.in_a_new_epoch, flag=at.going)
                at = at._replace(state=branch(number % _BLOCKS_IN_AN_EPOCH == 0, renew, at.state))
            end = (length - total.time) - lost.time if span.by_time else start.events + length
            (at, sums), _ = lax.scan(
                lambda carry, _: (step(*carry, began + total.time, end), None),
                (at, nothing),
                length=_BLOCK,
            )
            return at, *compensated(total, lost, sums)

        def unless_finished(carry: tuple, number: Array) -> tuple:
            is_going = anywhere(carry[0].going)
            return lax.cond(is_going, block, lambda _, *same: same, number, *carry), None

        most = span.most_events if span.by_time else int(span.lengths.max())
        first = (start._replace(going=start.fault == 0), nothing, nothing)
        (at, total, _), _ = lax.scan(unless_finished, first, jnp.arange(most // _BLOCK + 1))
        return (at, began + total.time), total

    fault = jnp.asarray(system.fault(state), int)
    start = _Progress(state, jnp.zeros((), int), fault, jnp.array(True)), jnp.zeros(())
    (end, _), sums = lax.scan(stretch, start, span.lengths)
    own = system.diagnose(end.state)
    is_named = functools.reduce(operator.or_, own.values(), jnp.bool(False))
    faults = own | {words: (end.fault == int(kind)) & ~is_named for kind, words in _REPORTS.items()}
    for words, holds in faults.items():
        if not isinstance(holds, jax.core.Tracer) and holds:
            warn(f"After {int(end.events):,} events the run {words}.")
        cause(f"The event model {words}.", holds)
    sums = jax.tree.map(lambda rows: rows[int(span.warms_up) :], sums)
    averages = jax.tree.map(lambda areas: (areas.T / sums.time).T, sums.areas)
    kept = (sums.time, averages, sums.totals)
    kept = kept if span.windowed else jax.tree.map(lambda rows: rows[0], kept)
    return Outcome._make((end.state, *kept, (end.fault == 0) & ~is_named, faults))


def aged(clocks: Array, delay: Array) -> Array:
    """The clocks after a delay. One that only rounding keeps from having run out too reads 0."""
    left = clocks - delay
    return left - jnp.where(left <= tie_margin(delay), lax.stop_gradient(left), 0)


def tie_margin(time: Array) -> Array:
    """How much longer a time may be, and still count as the same."""
    return _TIE * jnp.finfo(time.dtype).eps * jnp.abs(time)


def ratio(total: Array, count: Array) -> Array:
    """A mean, which is NaN if it is of nothing."""
    return jnp.where(count > 0, total / jnp.maximum(count, 1), jnp.nan)


def mark_if_empty(count: Array, of_what: str) -> None:
    """Give the cause, in case a `ratio` by this count is among the model's outputs."""
    advice = "Run for longer, or give it a value with jnp.nan_to_num."
    cause(f"A mean over {of_what} had nothing to average, and is NaN. {advice}", count == 0)
