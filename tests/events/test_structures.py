"""The calendar and the queues against Python's own lists, under random use."""

import jax
import numpy as np
import pytest
from jax import lax

from simjax._src.events.calendar import NEVER, ROW, Calendar, marked
from simjax._src.events.queues import Queues


@pytest.mark.parametrize("size", [5, 700, 3000, 5000])
def test_the_calendar_knows_its_least_key(size):
    generator, count = np.random.default_rng(size), 4 * size
    slots = generator.integers(0, np.minimum(np.arange(count) + 1, size)).astype(np.int32)
    keys = ROW * (generator.permutation(count).astype(np.int32) - 9)
    keys[generator.random(count) < 0.2] = NEVER
    pops, first = generator.random(count) < 0.3, np.array([ROW * count])

    def step(calendar, row):
        slot, key, pops = row
        calendar.set(lax.select(pops, calendar.earliest()[1], slot), key, True)
        return calendar, calendar.earliest()[0] // ROW

    calendar, found = lax.scan(step, Calendar.of(size, first), (slots, keys, pops))
    kept, wanted = np.r_[first, np.full(size - 1, NEVER)], []
    for slot, key, is_pop in zip(slots, keys, pops, strict=True):
        kept[kept.argmin() if is_pop else slot] = key
        wanted.append(kept.min() // ROW)
    np.testing.assert_array_equal(found, wanted)
    calendar.replace(calendar.keys.at[last := size // 2 + size // 3].set(marked(-99 * ROW, last)))
    assert calendar.earliest()[1] == last


@pytest.mark.parametrize(("quits", "ranks"), [(False, False), (True, False), (True, True)])
def test_queues_keep_their_order(quits, ranks):
    generator, nodes = np.random.default_rng(0), 24
    lists, rows, wanted = [[], [], []], [], []
    for _ in range(4000):
        queue, node = generator.integers(3), generator.integers(nodes)
        priority, ahead = ranks * generator.integers(4), ranks and generator.random() < 0.3
        home = next((k for k, own in enumerate(lists) if node in dict(own)), None)
        happens = generator.random() < 0.9
        if home is not None:
            queue, node = home, node if quits else lists[home][0][0]
            lists[home] = [each for each in lists[home] if each[0] != node or not happens]
        elif happens:
            place = sum(theirs < priority + (not ahead) for _, theirs in lists[queue])
            lists[queue].insert(place, (node, priority))
        rows.append((happens and home is None, happens and home is not None, queue, node))
        rows[-1] += (priority, ahead)
        wanted.append([(len(own), own[0][0], own[-1][0]) if own else (0, 0, 0) for own in lists])

    def step(queues, row):
        joins, leaves, queue, node, priority, ahead = row
        queues.insert(joins, queue, node, priority, ahead)
        is_first = node == queues.first[queue]
        queues.remove_first(leaves & is_first, queue, node)
        if quits:
            queues.remove(leaves & ~is_first, queue, node)
        return queues, jax.numpy.stack([queues.lengths, queues.first, queues.last], 1)[:3]

    empty = Queues.empty(3, nodes + 1, nodes, quits=quits, ranks=ranks)
    found = lax.scan(step, empty, [np.array(each) for each in zip(*rows, strict=True)])[1]
    np.testing.assert_array_equal(found * (found[..., :1] > 0), wanted)
