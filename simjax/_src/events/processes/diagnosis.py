"""Why a process model did not reach its end, in the model's own names."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.engine.anywhere import anywhere
from simjax._src.events import wide
from simjax._src.events.calendar import NEVER
from simjax._src.events.processes.layout import Layout, most_of, rounded
from simjax._src.events.processes.turn import FULL
from simjax._src.events.processes.world import World
from simjax._src.events.schedule import LOST_DIGITS, Timetable, has_its_digits
from simjax._src.events.tables import get


def requirements(layout: Layout) -> Iterator[tuple[str, Any]]:
    """What could not be checked when it was declared, since it depends on x; and its fault."""
    for thing in layout.things:
        if thing.kind == "Resource":
            most, levels = np.inf if thing.limit is None else thing.limit, rounded(thing.capacity)
            words = f"gave {thing.name!r} a capacity outside 0 to {most}"
            yield (
                f"{words}. Raise max_capacity, or bound x",
                ((levels >= 0) & (levels <= most)).all(),
            )
        elif thing.kind == "Stock":
            is_above = wide.compare(most_of(thing), wide.given(thing.level))[0]
            words = f"started {thing.name!r} below 0 or above its capacity. Bound x"
            yield words, ((thing.level >= 0) & ~is_above).all()
    for flow in layout.model.flows:
        name = layout.model.scripts[flow.script].name
        for table in (each for each in (flow.times, flow.rate) if isinstance(each, Timetable)):
            yield (
                f"gave {name!r} times that fall or pass their period. Order them",
                table.is_sound(),
            )
            yield f"gave {name!r} times {LOST_DIGITS}", has_its_digits(table.times)


def told(faults: dict[int, Any], fault: Array) -> dict[Any, Array]:
    """Each of the faults' words, and whether the fault is one that has them."""
    distinct = {words: place for place, words in enumerate(dict.fromkeys(faults.values()))}
    places = [distinct.get(faults.get(number), -1) for number in range(max(faults, default=0) + 1)]
    place = get(np.array(places, np.int32), fault)
    return {words: lax.eq(place, np.int32(own)) for words, own in distinct.items()}


def diagnose(layout: Layout, world: World, faults: dict[int, Any]) -> dict[str, Array]:
    """Words that follow "The event model", and whether each holds."""
    found = _overflows(layout, world, world.progress.fault == int(FULL))
    resources = {
        layout.things[k].name: layout.span_of(k)
        for k in layout.firsts
        if layout.things[k].kind == "Resource"
    }
    for words, holds in told(faults, world.progress.fault).items():
        if isinstance(words, str):
            found[words] = holds
            continue
        held = get(world.held.high.reshape(layout.slots + 1, -1), world.culprit) != 0
        for name, span in resources.items():
            found[f"had a {words[0]!r} end while it held {name!r}. Release it"] = (
                holds & held[span].any()
            )
    stuck: Any = _deadlocked(layout, world) if layout.may_deadlock else None
    for name, span in resources.items() if layout.may_deadlock else ():
        found[
            f"ended in a deadlock: the holders of {name!r} wait for what others hold, who wait in "
            "turn. Have all take resources in one order, or give a patience"
        ] = stuck[span].any()
    return found


def _overflows(layout: Layout, world: World, holds: Array) -> dict[str, Array]:
    """The overflow, with the thing for which most of the processes wait, if they do for one."""
    opening, things = (
        f"had more than {layout.most_processes:,} processes at once",
        list(layout.firsts),
    )
    owners = [k for k, x in enumerate(things) for _ in range(layout.accounts)[layout.span_of(x)]]
    owners += owners[layout.accounts - layout.stocks :]
    lengths = (
        jnp.zeros(len(things) + 1, np.int32)
        .at[np.array(owners, np.int32)]
        .add(world.queues.lengths[: len(owners)])
    )
    longest = jnp.where(holds, lengths.at[-1].set(layout.slots // 4).argmax(), -1).astype(np.int32)
    found = {
        f"{opening}, with the longest queue at {layout.things[thing].name!r}. See if that queue is "
        "unstable, or raise max_processes": lax.eq(longest, np.int32(place))
        for place, thing in enumerate(things)
    }
    return found | {f"{opening}. Raise max_processes": longest == len(things)}


def _deadlocked(layout: Layout, world: World) -> Array:
    """The resources whose first in line cannot be served unless a process that is stuck lets go."""
    count, calendar = layout.resources, world.agenda.calendar
    held = wide.still(world.held.high).reshape(-1, count + 1)[:, :count]
    queue_of = world.queue_of.reshape(-1, layout.slots + 1)

    def counted(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        slot, kept = carry
        queues = lax.dynamic_index_in_dim(queue_of, slot, 1)
        waits_at = (queues == jnp.arange(count)).any(0) & (get(calendar.keys, slot) >= NEVER)
        return slot + 1, kept + waits_at[:, None] * get(held, slot)

    # What those who wait for each resource, and will not give up, hold of each.
    start: tuple = np.int32(0), jnp.zeros((count, count))
    kept = lax.while_loop(lambda at: anywhere(at[0] < calendar.used), counted, start)[1]
    most = jnp.concatenate([most_of(layout.things[each]).high for each in layout.firsts])[:count]
    wanted = 1 if world.amounts is None else world.amounts.high[world.queues.first[:count]]

    def narrowed(_: Array, stuck: Array) -> Array:
        for_good = jnp.where(stuck[:, None], kept, 0).sum(0)
        return stuck & (for_good > 0) & (most - for_good < wanted * (1 - 4 * wide.epsilon()))

    return lax.fori_loop(0, count, narrowed, world.queues.lengths[:count] > 0)
