"""The calendar: an integer key for each slot, and the least of them.

Comparing the next key costs a twentieth as much as fetching one from a place that differs between
replications. So the first slots are simply searched, and only the others stand in a wide tree,
which takes O(log n) work for a change. Neither looks at slots that have never been used. A key's
last bits are those of its slot, so that the least in a row tells where it is.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.engine.anywhere import anywhere
from simjax._src.events.tables import choose, get, get_cell, integer, part, put, unless_nowhere
from simjax._src.stats.estimate import STATIC

ROW = 16  # keys that a search compares in one turn; a caller's keys count in steps of so many
NEVER = np.int32(2**31 - ROW)  # the key of a slot with nothing due
_SEARCHED = 1536  # slots
_ROOTS, _CHILDREN = 64, 32  # of the tree, and of each of its nodes

Entry = tuple[Any, Any]  # a key and its slot


@part
class Calendar:
    """Node i of a level of w nodes has the children i, i + w, i + 2w and so on in the one below."""

    keys: Array  # `NEVER` or more where nothing is due, as always in the spare slot and after it
    levels: list[Entry]  # from the lowest up
    used: Array  # no slot from this one on has had a key, but for the spare one
    size: int = dataclasses.field(metadata=STATIC)

    @classmethod
    def of(cls, size: int, keys: np.ndarray) -> "Calendar":
        """A calendar whose first slots have these keys, and whose spare slot is number `size`."""
        widths = [_ROOTS] * (size > _SEARCHED)
        while widths and widths[0] * _CHILDREN < size - _SEARCHED:
            widths.insert(0, widths[0] * _CHILDREN)
        levels = [(jnp.full(each, NEVER), jnp.zeros(each, np.int32)) for each in widths]
        first = marked(integer(keys), np.arange(len(keys), dtype=np.int32))
        table = jnp.full((size // ROW + 1) * ROW, NEVER).at[: len(keys)].set(first)
        calendar = cls(table, levels, jnp.int32(len(keys)), size)
        calendar.replace(table)
        return calendar

    def set(self, slot: Any, key: Any, is_real: Any) -> None:
        """Give a slot a key. Unless `is_real`, it must be the spare one, and the key `NEVER`."""
        self.keys = put(self.keys, slot, key if key is NEVER else marked(key, slot))
        if key is not NEVER:
            self.used = jnp.maximum(self.used, choose(is_real, integer(slot) + 1, 0))
        if self.levels:
            in_tree = is_real & (slot >= _SEARCHED)
            self.levels = unless_nowhere(in_tree, lambda own: self._mended(own, slot), self.levels)

    def replace(self, keys: Array) -> None:
        """Take other keys, which are `marked`, for the slots that have been used."""

        def rebuilt(old: list[Entry]) -> list[Entry]:
            below = [(keys[_SEARCHED:], jnp.arange(_SEARCHED, len(keys), dtype=np.int32))]
            for width in (len(each[0]) for each in old):
                own, slots = (
                    jnp.pad(x, (0, -len(x) % width), constant_values=NEVER).reshape(-1, width)
                    for x in below[-1]
                )
                below.append((least := own.min(0), jnp.where(own == least, slots, NEVER).min(0)))
            return below[1:]

        self.keys = keys
        if self.levels:
            self.levels = unless_nowhere(self.used > _SEARCHED, rebuilt, self.levels)

    def _mended(self, levels: list[Entry], slot: Any) -> list[Entry]:
        below: Entry = self.keys, None
        mended, place, offset = [], integer(slot - _SEARCHED), _SEARCHED
        for keys, slots in levels:
            place &= len(keys) - 1
            used = jnp.minimum(self.used - _SEARCHED, len(keys) * _CHILDREN)
            key, child = _least_child(below[0], offset + place, len(keys), used)
            own = child if below[1] is None else get(below[1], child)
            below, offset = (put(keys, place, key), put(slots, place, own)), 0
            mended.append(below)
        return mended

    def earliest(self) -> Entry:
        """The least key, and its slot."""
        rows, count = self.keys.reshape(-1, ROW), jnp.minimum(self.used, _SEARCHED)

        def turn(carry: tuple[Array, Entry]) -> tuple[Array, Entry]:
            row, best = carry
            keys = [get_cell(rows, row, k) for k in range(ROW)]
            least = lax.min(*(functools.reduce(lax.min, each) for each in (keys[::2], keys[1::2])))
            return row + 1, earlier(best, (least, ROW * row))

        def with_tree(first: Entry) -> Entry:
            keys, slots = self.levels[-1]
            key, root = _least_child(
                keys, np.int32(0), 1, jnp.minimum(self.used - _SEARCHED, _ROOTS)
            )
            return earlier(first, (key, get(slots, root)))

        key, start = lax.while_loop(lambda at: anywhere(ROW * at[0] < count), turn, _START)[1]
        first = key, start + (key & (ROW - 1))
        return unless_nowhere(self.used > _SEARCHED, with_tree, first) if self.levels else first


_START: Any = np.int32(0), (NEVER, np.int32(0))  # a search that has made no turn


def marked(key: Any, slot: Any) -> Any:
    """A key as the calendar holds it."""
    return (key & np.int32(-ROW)) | (slot & np.int32(ROW - 1))


def earlier(first: Entry, second: Entry) -> Entry:
    """The one with the lesser key; the first if they have the same."""
    return lax.min(first[0], second[0]), lax.select(
        lax.lt(second[0], first[0]), second[1], first[1]
    )


def _least_child(keys: Array, first: Any, stride: int, span: Array) -> Entry:
    def turn(carry: tuple[Array, Entry]) -> tuple[Array, Entry]:
        step, best = carry
        return step + stride, earlier(best, (get(keys, first + step), first + step))

    return lax.while_loop(lambda at: anywhere(at[0] < span), turn, _START)[1]
