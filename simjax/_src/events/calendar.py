"""The calendar: a date for each slot, and the earliest of them.

Comparing the next date costs a fortieth as much as fetching one from a place that differs between
replications. So the first slots are simply searched, and only the others stand in a wide tree,
which takes O(log n) work for a change. Neither looks at slots that have never been used.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.engine.anywhere import anywhere
from simjax._src.events.tables import choose, get, get_cell, integer, part, put, unless_nowhere
from simjax._src.stats.estimate import STATIC

_TOGETHER = 8  # dates that a search compares in one turn
_SEARCHED = 128  # slots
_ROOTS, _CHILDREN = 64, 32  # of the tree, and of each of its nodes

Entry = tuple[Any, Any]  # a date and its slot


@part
class Calendar:
    """Node i of a level of w nodes has the children i, i + w, i + 2w and so on in the one below."""

    dates: Array  # infinite where nothing is due, as always in the spare slot and those after it
    levels: list[Entry]  # from the lowest up
    used: Array  # no slot from this one on has had a date, but for the spare one
    size: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def empty(cls, size: int) -> "Calendar":
        """A calendar whose spare slot is number `size`."""
        widths = [_ROOTS] * (size > _SEARCHED)
        while widths and widths[0] * _CHILDREN < size - _SEARCHED:
            widths.insert(0, widths[0] * _CHILDREN)
        levels = [(jnp.full(each, np.inf, float), jnp.zeros(each, np.int32)) for each in widths]
        dates = jnp.full((size // _TOGETHER + 1) * _TOGETHER, np.inf, float)
        return cls(dates, levels, jnp.zeros((), np.int32), size)

    def set(self, slot: Any, date: Any, is_real: Any) -> None:
        """Give a slot a date. Unless `is_real`, it must be the spare one, and the date infinite."""
        self.dates = put(self.dates, slot, date)
        self.used = jnp.maximum(self.used, choose(is_real, integer(slot) + 1, 0))
        if self.levels:
            in_tree = is_real & (slot >= _SEARCHED)
            self.levels = unless_nowhere(in_tree, lambda own: self._mended(own, slot), self.levels)

    def _mended(self, levels: list[Entry], slot: Any) -> list[Entry]:
        below: Entry = lax.stop_gradient(self.dates), None
        mended, place, offset = [], integer(slot - _SEARCHED), _SEARCHED
        for dates, slots in levels:
            place &= len(dates) - 1
            used = jnp.minimum(self.used - _SEARCHED, len(dates) * _CHILDREN)
            date, child = _earliest_child(below[0], offset + place, len(dates), used)
            own = child if below[1] is None else get(below[1], child)
            below, offset = (put(dates, place, date), put(slots, place, own)), 0
            mended.append(below)
        return mended

    def earliest(self) -> Entry:
        """The earliest date, and its slot."""
        searched = jnp.minimum(self.used, _SEARCHED) if self.levels else self.used
        date, slot = _searched(lax.stop_gradient(self.dates), searched)

        def with_tree(slot: Array) -> Array:
            dates, slots = self.levels[-1]
            other, root = _searched(dates, jnp.minimum(self.used - _SEARCHED, _ROOTS))
            return choose(other < date, get(slots, root), slot)

        if self.levels:
            slot = unless_nowhere(self.used > _SEARCHED, with_tree, slot)
        return get(self.dates, slot), slot

    def shift(self, by: Array) -> None:
        """Subtract the same from every date."""
        self.dates -= by
        self.levels = unless_nowhere(
            self.used > _SEARCHED,
            lambda levels: [(dates - lax.stop_gradient(by), slots) for dates, slots in levels],
            self.levels,
        )


def _earlier(first: Entry, second: Entry) -> Entry:
    is_second = lax.lt(second[0], first[0])
    return lax.select(is_second, second[0], first[0]), lax.select(is_second, second[1], first[1])


def _start(dates: Array) -> tuple[Any, Entry]:
    """A search that has made no turn, and has found nothing."""
    return np.int32(0), (np.array(np.inf, dates.dtype), np.int32(0))


def _searched(dates: Array, count: Array) -> Entry:
    """The first of the earliest dates, of at least the first `count`."""

    def turn(carry: tuple[Array, Entry]) -> tuple[Array, Entry]:
        row, best = carry
        entries = [(get_cell(rows, row, k), np.int32(k)) for k in range(_TOGETHER)]
        while len(entries) > 1:  # by pairs, so that no comparison waits for more than a few others
            entries = list(map(_earlier, entries[::2], entries[1::2]))
        return row + 1, _earlier(best, (entries[0][0], _TOGETHER * row + entries[0][1]))

    rows = dates.reshape(-1, _TOGETHER)
    return lax.while_loop(lambda at: anywhere(_TOGETHER * at[0] < count), turn, _start(dates))[1]


def _earliest_child(dates: Array, first: Array, stride: int, span: Array) -> Entry:
    def turn(carry: tuple[Array, Entry]) -> tuple[Array, Entry]:
        step, best = carry
        return step + stride, _earlier(best, (get(dates, first + step), first + step))

    return lax.while_loop(lambda at: anywhere(at[0] < span), turn, _start(dates))[1]
