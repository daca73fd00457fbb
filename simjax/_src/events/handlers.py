"""Event models from a state, clocks and handlers."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.events.clocks import Handled, Handler, simulated
from simjax._src.events.horizon import horizon
from simjax._src.events.results import Run
from simjax._src.events.schedule import as_numbers
from simjax._src.events.staging import Traced, staged
from simjax._src.events.tables import real
from simjax._src.util.arrays import narrowed, plain_array
from simjax._src.util.keys import as_key


class Event:
    """What a handler is told of the event in hand.

    Attributes:
        key: A fresh key. Split it if the handler draws more than once.
        index: Which entry ran out, if the clock is a vector.
        time: The time now. Its sums, differences, remainders, choices and comparisons keep 14
            digits, also through the state.
    """

    def __init__(self, key: Array, index: Array, time: Array) -> None:
        self.key, self.index, self.time = key, index, time
        self._records: dict[str, tuple[Array, Array]] = {}

    def record(self, name: str, value: Any = 1.0, *, where: Any = True) -> None:
        """Add an observation to the run's `totals`, `counts` and `means`, if `where` is true."""
        value, where = jnp.broadcast_arrays(jnp.asarray(value, float), jnp.asarray(where, bool))
        total, count = self._records.get(name, (0, 0))
        self._records[name] = total + jnp.where(where, value, 0), count + where.astype(float)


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
            `jnp.inf` is an idle clock. Of two that tie, the earlier in this dict goes first.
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
    span, key = horizon(until, events, max_events, warmup, windows), as_key(key)
    both = isinstance(clocks, Mapping) and isinstance(handlers, Mapping)
    if not both or not clocks or set(clocks) != set(handlers):
        raise ValueError(
            "clocks and handlers must be dicts with the same names, as in "
            "clocks={'arrival': 0.0} and handlers={'arrival': arrive}."
        )
    times = {name: as_numbers(f"The clock {name!r}", each) for name, each in clocks.items()}
    if any(each.ndim > 1 for each in times.values()):
        raise ValueError("Each of the clocks must be a number or a vector. Flatten it.")
    state, records, observed = _as_numbers("state", state), dict[str, tuple](), []

    def watched(state: Any) -> Any:
        found = _as_numbers("What observe gives", observe(state) if observe else state)
        observed.append(jax.tree.map(lambda _: 0, found))
        return found

    traced = [_traced(handlers[name], name, state, times, key, records) for name in clocks]
    is_full = overflow and Traced.of(lambda state: jnp.any(overflow(state)), state)
    watching = Traced.of(watched, state)
    model = Handled(
        key, state, list(times.values()), traced, watching, observed[0], is_full, records, span
    )
    found, faults = staged(simulated, model, can_be_watched=False)
    faults.tell()
    return found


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


def _traced(
    handler: Callable[..., tuple], name: str, state: Any, times: dict, key: Array, records: dict
) -> Handler:
    """One handler. The shapes of its records are added to those of the others."""
    shapes, labels = {label: each.shape for label, each in times.items()}, list[str]()

    def handle(state: Any, clocks: list[Array], key: Array, index: Array, time: Array) -> tuple:
        event, own = Event(key, index, time), jax.tree.map(lambda leaf: leaf, state)
        result = handler(own, dict(zip(shapes, clocks, strict=True)), event)
        if not (isinstance(result, tuple) and len(result) == 2):
            raise TypeError(f"The handler of {name!r} must end with `return state, clocks`.")
        own, new = result
        if not isinstance(new, Mapping) or shapes != {k: jnp.shape(v) for k, v in new.items()}:
            raise ValueError(
                f"The handler of {name!r} must return all the clocks, with the shapes {shapes}."
            )
        for label, (total, _) in event._records.items():
            if records.setdefault(label, total.shape) != total.shape:
                raise ValueError(f"The handlers record {label!r} with different shapes.")
        labels.extend(event._records)
        clocks = [real(as_numbers(f"The clock {each!r}", new[each])) for each in shapes]
        return _like(state, own, name), clocks, list(event._records.values())

    clocks = [real(np.zeros(shape)) for shape in shapes.values()]
    return Handler(Traced.of(handle, state, clocks, key, np.int32(0), real(0)), labels)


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
