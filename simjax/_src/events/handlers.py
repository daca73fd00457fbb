"""Event models from a state, clocks and handlers."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax._src.events import loop
from simjax._src.model.layout import Layout
from simjax._src.util.arrays import narrowed, plain_array
from simjax._src.util.keys import as_key


class Event:
    """What a handler is told of the event in hand.

    Attributes:
        key: A fresh key. Split it if the handler draws more than once.
        index: Which entry ran out, if the clock is a vector.
        time: The time now. In float32 it has seven digits, so take durations from clocks.
    """

    def __init__(self, key: Array, index: Array, time: Array) -> None:
        self.key, self.index, self.time = key, index, time
        self._records: dict[str, tuple[Array, Array]] = {}

    def record(self, name: str, value: Any = 1.0, *, where: Any = True) -> None:
        """Add an observation to the run's `totals`, `counts` and `means`, if `where` is true."""
        value, where = jnp.broadcast_arrays(jnp.asarray(value, float), jnp.asarray(where, bool))
        total, count = self._records.get(name, (0, 0))
        self._records[name] = total + jnp.where(where, value, 0), count + where.astype(float)


class Run(NamedTuple):
    """What `run` and `processes` return. Its numbers are floats, and NaN unless it is `complete`.

    The warm-up is left out. With windows, all but `state` and `complete` have a row for each.

    Attributes:
        averages: The time average of what `observe` gives, or of what the processes share.
        means: The mean of what was recorded under each name; NaN if nothing was.
        totals: Its sum.
        counts: How often it was recorded.
        duration: The time that was observed.
        state: The last state.
        complete: Whether the run reached its end within its limits.
    """

    averages: Any
    means: dict[str, Array]
    totals: dict[str, Array]
    counts: dict[str, Array]
    duration: Array
    state: Any
    complete: Array


def run(
    key: Any,
    *,
    state: Any,
    clocks: Mapping[str, Any],
    handlers: Mapping[str, Callable[..., tuple]],
    until: Any = None,
    max_events: int | None = None,
    events: int | None = None,
    warmup: Any = 0,
    windows: int | None = None,
    observe: Callable[[Any], Any] | None = None,
    overflow: Callable[[Any], Any] | None = None,
) -> Run:
    """Run a discrete-event model: again and again, handle the clock that runs out first.

    Choose it for a system that `sj.events.network` cannot declare. It differentiates in both modes,
    though a change in the order of events can bias IPA; `sj.gradient` tests for that. It is the
    generalized semi-Markov process of Glasserman (1991).

    Args:
        key: The replication's key.
        state: The first state: any pytree of arrays.
        clocks: For each kind of event, the time until it happens, or a vector of such times.
            `jnp.inf` is an idle clock. Of two that tie, up to rounding, the earlier in this dict
            goes first.
        handlers: For each clock, `handler(state, clocks, event)`, which returns the new state and
            clocks. It gets copies that it may change, in which the clock that ran out is idle.
        until: The time at which to stop.
        max_events: With `until`, the most events that the run may take.
        events: In place of `until`, the number of events to run.
        warmup: The time, or the number of events, to leave out at the start.
        windows: Report this many equal stretches apart, as `batch_means` and `warmup` need.
        observe: A function from the state to what to average over time. By default, all of it.
        overflow: A function from the state to whether it has outgrown its arrays.

    A run that overflows or needs more than `max_events` gives NaN, which every method reports
    with its cause.

    Returns:
        A `Run`, with the last state and the averages over time.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def machine(mean_repair, key):
        ...     def fail(up, clocks, event):
        ...         clocks["repair"] = sj.random.exponential(event.key, mean_repair)
        ...         return False, clocks
        ...     def repair(up, clocks, event):
        ...         clocks["failure"] = sj.random.exponential(event.key, 9.0)
        ...         return True, clocks
        ...     return sj.events.run(
        ...         key,
        ...         state=True,
        ...         clocks={"failure": 9.0, "repair": jnp.inf},
        ...         handlers={"failure": fail, "repair": repair},
        ...         until=1000.0,
        ...         max_events=1000,
        ...     ).averages
        >>> print(f"{sj.estimate(machine, 1.0, 0, n=1000).mean:.2f}")
        0.90
    """
    span = loop.horizon(until, events, max_events, warmup, windows)
    system = _Handled(as_key(key), state, clocks, handlers, observe, overflow)
    outcome = loop.simulate(system, system.start, span)
    return reported_run(outcome, outcome.state.own)


def reported_run(outcome: loop.Outcome, state: Any) -> Run:
    """The result of a run whose totals are a sum and a count for each name."""
    totals, counts = ({name: pair[i] for name, pair in outcome.totals.items()} for i in (0, 1))
    means = jax.tree.map(loop.ratio, totals, counts)
    for name, count in counts.items():
        loop.mark_if_empty(jnp.where(outcome.complete, count, 1), f"the records of {name!r}")
    numbers = (outcome.averages, means, totals, counts, outcome.duration, state)
    return Run._make((*outcome.reported(numbers), outcome.complete))


class _State(NamedTuple):
    own: Any
    clocks: Array
    uses: Array  # how often each clock has run out


def _as_numbers(name: str, tree: Any) -> Any:
    def convert(leaf: Any) -> Array:
        if (
            not isinstance(leaf, jax.Array)
            and (array := plain_array(name, leaf)).dtype.kind in "biuf"
        ):
            leaf = narrowed(name, array)
        return jnp.asarray(leaf, jnp.result_type(leaf))

    try:
        return jax.tree.map(convert, tree)
    except TypeError:
        raise TypeError(f"{name} must hold only numbers and arrays, not {tree!r}.") from None


class _Handled(loop.Dynamics):
    """A user's handlers as `Dynamics`."""

    def __init__(
        self, key: Array, state: Any, clocks: Any, handlers: Any, observe: Any, overflow: Any
    ) -> None:
        both = isinstance(clocks, Mapping) and isinstance(handlers, Mapping)
        if not both or not clocks or set(clocks) != set(handlers):
            raise ValueError(
                "clocks and handlers must be dicts with the same names, as in "
                "clocks={'arrival': 0.0} and handlers={'arrival': arrive}."
            )
        times = [jnp.asarray(each, float) for each in clocks.values()]
        if any(each.ndim > 1 for each in times):
            raise ValueError("Each of the clocks must be a number or a vector. Flatten it.")
        self.key, self.names, self.handlers = key, list(clocks), handlers
        self.observed, self.overflow = observe or (lambda state: state), overflow
        self.layout = Layout(jax.tree.structure(times), tuple(each.shape for each in times))
        flat = jnp.concatenate([each.ravel() for each in times])
        self.start = _State(_as_numbers("state", state), flat, jnp.zeros(len(flat), int))

        self.totals: dict[str, Any] = {}
        for name in self.names:
            given = (self.start.own, flat, key, 0, 0.0)
            for label, pair in jax.eval_shape(self._branch(name), *given)[2].items():
                if self.totals.setdefault(label, pair)[0].shape != pair[0].shape:
                    raise ValueError(f"The handlers record {label!r} with different shapes.")

    def _branch(self, name: str) -> Callable[..., tuple]:
        def handle(state: Any, times: Array, key: Array, index: Array, time: Array) -> tuple:
            event = Event(key, index, time)
            clocks = dict(zip(self.names, self.layout.unravel(times), strict=True))
            result = self.handlers[name](jax.tree.map(lambda leaf: leaf, state), clocks, event)
            if not (isinstance(result, tuple) and len(result) == 2):
                raise TypeError(f"The handler of {name!r} must end with `return state, clocks`.")
            return _like(state, result[0], name), self._flat(result[1], name), event._records

        return handle

    def _flat(self, clocks: Any, handler: str) -> Array:
        shapes = dict(zip(self.names, self.layout.shapes, strict=True))
        if not isinstance(clocks, Mapping) or shapes != {
            k: jnp.shape(v) for k, v in clocks.items()
        }:
            raise ValueError(
                f"The handler of {handler!r} must return all the clocks, with the shapes {shapes}."
            )
        return jnp.concatenate([jnp.asarray(clocks[name], float).ravel() for name in self.names])

    def clocks(self, state: _State) -> Array:
        return state.clocks

    def observe(self, state: _State) -> Any:
        return _as_numbers("What observe gives", self.observed(state.own))

    def fault(self, state: _State) -> Any:
        full = False if self.overflow is None else jnp.any(self.overflow(state.own))
        return jnp.where(full, int(loop.Fault.CAPACITY), 0)

    def move(self, state: _State, delay: Array, fired: Array, time: Array) -> tuple[_State, Any]:
        idle = fired | (state.clocks == jnp.inf)
        times = jnp.where(idle, jnp.inf, loop.aged(jnp.where(idle, 0, state.clocks), delay))
        place = jnp.where(fired, jnp.arange(len(fired)), 0).sum()
        key = loop.stream_keys(self.key, place, jnp.where(fired, state.uses, 0).sum())
        parts = [part.ravel() for part in self.layout.unravel(fired)]
        kind = sum((number + 1) * part.any() for number, part in enumerate(parts))
        blank = jax.tree.map(lambda each: jnp.zeros(each.shape), self.totals)

        def branch(name: str, part: Array) -> Callable[[], tuple]:
            def handle() -> tuple:
                *new, records = self._branch(name)(state.own, times, key, part.argmax(), time)
                return *new, blank | records

            return handle

        branches = [lambda: (state.own, times, blank), *map(branch, self.names, parts)]
        own, times, records = lax.switch(kind, branches)
        return _State(own, times, state.uses + fired), records


def _like(old: Any, new: Any, handler: str) -> Any:
    """The state that a handler returned, in the first state's types."""
    if len({jax.tree.structure(old), jax.tree.structure(new)}) > 1:
        raise ValueError(f"The handler of {handler!r} must return a state like the one it got.")

    def cast(path: Any, old: Array, new: Any) -> Array:
        fits = jnp.result_type(old, new).kind == old.dtype.kind
        if jnp.shape(new) != old.shape or not fits:
            raise TypeError(
                f"The handler of {handler!r} makes state{jax.tree_util.keystr(path)} a "
                f"{jnp.result_type(new)} of shape {jnp.shape(new)}, but it starts as a {old.dtype} "
                f"of shape {old.shape}. Start it as what it becomes, such as 0.0 in place of 0."
            )
        return jnp.asarray(new, old.dtype)

    return jax.tree.map_with_path(cast, old, new)
