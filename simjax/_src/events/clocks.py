"""A model of clocks and handlers as the dynamics of the event loop.

Each clock keeps a wide date. A handler sees the time that is left, and a clock that it hands back
unchanged keeps its date.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.events import loop, wide
from simjax._src.events.horizon import Horizon, Stop
from simjax._src.events.loop import Fault
from simjax._src.events.results import Run, reported_run
from simjax._src.events.staging import Traced
from simjax._src.events.tables import choose, part, real
from simjax._src.events.wide import Wide
from simjax._src.events.widening import Kind, Kinds, Widener, as_kinds, duration_of, narrow, widened


class Handler(NamedTuple):
    """From the state, the clocks, a key, an index and the time; to the first two, and records."""

    code: Traced
    labels: list[str]  # each of which has a total and a count among its outputs


class Handled(NamedTuple):
    """A whole model."""

    key: Array
    state: Any
    clocks: list[Any]
    handlers: list[Handler]
    observe: Traced
    observed: Any  # a pytree like what that gives
    overflow: Traced | None
    records: dict[str, tuple[int, ...]]  # their shapes
    span: Horizon


@part
class _State:
    progress: loop.Progress
    own: list  # the leaves of the user's, as values of the widening pass
    dates: Wide
    uses: Array  # how often each clock has run out


def _flat(values: list[Wide]) -> Wide:
    return Wide._make(
        jnp.concatenate(list(map(jnp.ravel, x))) for x in zip(*map(widened, values), strict=True)
    )


class _Clocks(loop.Dynamics):
    def __init__(self, model: Handled) -> None:
        self.model, state = model, jax.tree.leaves(model.state)
        self.kinds, before = [Kind.GIVEN] * len(state), None
        others = [*[Kind.GIVEN] * (len(model.clocks) + 2), Kind.WIDE]
        while before != self.kinds:
            before = self.kinds
            found = (Kinds().follow(x.code.jaxpr, [*before, *others]) for x in model.handlers)
            self.kinds = list(map(max, before, *found))
        dates = _flat(list(map(wide.given, model.clocks)))
        self.start = _State(
            loop.Progress.first(),
            as_kinds(state, self.kinds),
            dates,
            jnp.zeros(len(dates.high), np.int32),
        )
        self.check(self.start, dates.high)
        totals = {label: [np.zeros(shape)] * 2 for label, shape in model.records.items()}
        self.nothing = loop.Sums(model.observe(*state), totals)

    def check(self, state: _State, clocks: Array) -> None:
        if self.model.overflow is not None:
            state.progress.fail(self.model.overflow(*map(narrow, state.own))[0], Fault.CAPACITY)
        state.progress.fail(~(clocks >= 0).all(), Fault.CLOCK)

    def by_name(self, flat: Array) -> list[Array]:
        shapes = [np.shape(each) for each in self.model.clocks]
        pieces = jnp.split(flat, np.cumsum([np.prod(each, dtype=int) for each in shapes])[:-1])
        return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]

    def advance(self, state: _State, stop: Stop) -> Array:
        """Move the time on, and return for each clock whether it is the one that runs out."""
        progress, dates, span = (
            state.progress,
            wide.still(state.dates),
            self.model.span,
        )
        is_near = dates.high == (high := dates.high.min())
        first = Wide(
            high,
            jnp.where(is_near, dates.low, np.inf).min(),
            jnp.where(is_near, dates.slack, -np.inf).max(),
        )
        fired = jnp.arange(len(dates.high)) == wide.compare(dates, first)[1].argmax()
        if stop.events is None:
            progress.halt(progress.going & ~stop.admits(first), stop)
            progress.fail(progress.going & (progress.events >= span.most_events), Fault.LIMIT)
        else:
            progress.going &= progress.events < stop.events
            progress.fail(progress.going & (high == np.inf), Fault.STALLED)
        fires, now = progress.going & (progress.fault == 0), progress.now
        new = wide.either(
            fires & wide.compare(now, first)[0],
            first._replace(slack=wide.larger(first.slack, real(0))),
            now,
        )
        cause = choose(fires, jnp.where(fired & fires, state.dates.high, 0).sum(), now.high)
        progress.now = new._replace(high=wide.moving_as(new.high, cause))
        progress.events += fires
        return fired & fires

    def turn(self, state: _State, sums: loop.Sums, stop: Stop) -> loop.Sums:
        before, levels = state.progress.now, self.model.observe(*map(narrow, state.own))
        fired = self.advance(state, stop)
        now, dates = state.progress.now, state.dates
        delay = (now.high - before.high) + (now.low - before.low)
        areas = [area + delay * level for area, level in zip(sums.areas, levels, strict=True)]
        is_idle = fired | (dates.high == np.inf)
        left = (jnp.where(is_idle, 0, dates.high) - now.high) + (dates.low - now.low)
        left -= jnp.where(
            wide.still(left) <= wide.larger(dates.slack + now.slack, real(0)), wide.still(left), 0
        )
        left = jnp.where(is_idle, np.inf, left)
        place = jnp.where(fired, jnp.arange(len(fired)), 0).sum()
        key = loop.stream_keys(self.model.key, place, jnp.where(fired, state.uses, 0).sum())
        flags, clocks = self.by_name(fired), self.by_name(left)

        def handled(handler: Handler, own: Array) -> tuple:
            inputs = [
                *state.own,
                *clocks,
                key,
                own.argmax().astype(np.int32) if own.ndim else np.int32(0),
                now,
            ]
            found = Widener(Kinds()).run(handler.code.jaxpr, inputs, handler.code.constants)
            new, records = (
                found[len(state.own) :][: len(clocks)],
                list(map(narrow, found[len(state.own) + len(clocks) :])),
            )
            totals = dict(sums.totals)
            for k, label in enumerate(handler.labels):
                totals[label] = list(map(jnp.add, totals[label], records[2 * k : 2 * k + 2]))
            durations = [
                wide.exact(x) if x is old else duration_of(x, now)
                for x, old in zip(new, clocks, strict=True)
            ]
            return as_kinds(found, self.kinds), _flat(durations), totals

        branches = [
            functools.partial(handled, *x) for x in zip(self.model.handlers, flags, strict=True)
        ]
        which = sum((number + 1) * each.any() for number, each in enumerate(flags))
        state.own, new, totals = lax.switch(
            which, [lambda: (state.own, _flat([wide.exact(left)]), sums.totals), *branches]
        )
        booked = wide.later(now, new)
        kept = wide.either(is_idle | (new.high != left), booked, dates)
        state.dates = kept._replace(high=wide.moving_as(kept.high, booked.high))
        state.uses += fired
        self.check(state, new.high)
        return loop.Sums(areas, totals)


def simulated(model: Handled) -> tuple[Run, loop.Faults]:
    """The run of such a model."""
    system = _Clocks(model)
    outcome = loop.simulate(system, system.start, model.span)
    averages = jax.tree.unflatten(jax.tree.structure(model.observed), outcome.averages)
    state = jax.tree.unflatten(jax.tree.structure(model.state), map(narrow, outcome.state.own))
    return reported_run(outcome._replace(averages=averages), state), outcome.faults
