"""When an array's buffer may be written over: once nothing will read its old value."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Sequence

from simjax._src.compiler.arrays import (
    Array,
    View,
    close_loops,
    copied,
    flat,
    held_in,
    settled,
    write,
)
from simjax._src.compiler.ir import Buffer, For, current


@contextlib.contextmanager
def needing(arrays: Iterable[Array]) -> Iterator[None]:
    """A context in which these arrays keep their values. The collection may change meanwhile."""
    current().needed.append(arrays)
    try:
        yield
    finally:
        current().needed.pop()


def is_spare(buffer: Buffer | None) -> bool:
    """Whether this is a local buffer that no needed array reads."""
    if buffer is None or buffer.block is None:
        return False
    views = (
        each if isinstance(each, View) else each.result for x in current().needed for each in x
    )
    return not any(buffer in each.buffers for each in views if each is not None)


def writable(array: Array, others: Sequence[Array] = ()) -> Buffer:
    """A buffer that holds the array and may be changed: its own if that is spare, or a copy.

    The others are read while it changes.
    """
    whole = settled(array)
    with needing(list(map(settled, others))):
        if whole.buffer is None or not is_spare(whole.buffer):
            return copied(whole)
    close_loops()  # they may read the old value
    return whole.buffer


def assign(targets: Sequence[Buffer], arrays: Sequence[Array]) -> None:
    """Put each array in its target, all as if at once."""
    pairs = zip(targets, list(map(settled, arrays)), strict=True)
    moves = {target: source for target, source in pairs if source.buffer is not target}
    close_loops()
    for target, source in moves.items():
        if not source.buffers.isdisjoint(moves):
            moves[target] = held_in(copied(source), source.shape)
    for target, source in moves.items():
        if source.buffer is not None:
            source = held_in(source.buffer, (math.prod(source.shape),))
        write(target, source, lambda index, shape=source.shape: flat(index, shape))  # type: ignore[misc]
        if source.buffer is not None:
            loop = current().block.statements[-1]
            assert isinstance(loop, For)
            loop.copies = target, source.buffer
