"""Arrays during lowering, and the fusion of the loops over them.

An operation on a large array does not get a loop of its own. It joins the block's *open loop* of
that length, which has not been placed yet, and its result is a row for each trip. A later operation
on those rows joins the same loop. Only one that needs the whole array closes the loop and has the
rows stored. So nothing is computed twice, and a chain of draws, a scan and a sum needs no memory.
"""

import contextlib
import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from simjax._src.compiler.ir import INT32, KEY, Block, Buffer, For, current, inside
from simjax._src.compiler.statements import load, local, new_loop, repeat, store, table
from simjax._src.compiler.values import Value, constant, pick

SMALL = 4  # an array of up to this many entries is a list of values, and has no loop
_DEEPEST = 64  # views of views, beyond which the array is stored
Shape = tuple[int, ...]
Index = tuple[Any, ...]  # of Python integers and values


@dataclasses.dataclass(eq=False, slots=True)
class View:
    """An array whose entries can be read in any order."""

    shape: Shape
    dtype: np.dtype
    at: Callable[[Index], Value]
    buffers: frozenset[Buffer] = frozenset()  # those that `at` reads
    buffer: Buffer | None = None  # if the array is all of that buffer, in order
    depth: int = 0  # of the views through which `at` goes


@dataclasses.dataclass(eq=False, slots=True)
class Pending:
    """An array that a loop computes. If each trip gives a `row`, that keeps a leading axis of 1."""

    shape: Shape
    dtype: np.dtype
    loop: For
    row: "Array | None" = None
    holder: Buffer | None = None  # where the loop leaves the array, if it has no rows
    result: View | None = None


Array = View | Pending


def leading_axis(shape: Shape) -> int:
    """The first axis that is longer than 1."""
    return next(axis for axis, size in enumerate(shape) if size > 1)


def put(items: Sequence[Any], place: int, item: Any) -> tuple:
    """The items with one replaced."""
    return (*items[:place], item, *items[place + 1 :])


def flat(index: Index, shape: Shape) -> Any:
    """An index's place in row-major order."""
    place: Any = 0
    for each, size in zip(index, shape, strict=True):
        place = place * size + each if size != 1 else place
    return place


def unflat(place: Any, shape: Shape) -> Index:
    """The inverse of `flat`."""
    index: list[Any] = []
    for axis, size in reversed(list(enumerate(shape))):
        if size == 1 or math.prod(shape[:axis]) == 1:
            index.append(place if size > 1 else 0)
        else:
            outer = place // size if isinstance(place, int) else place / size
            index.append(place - outer * size)
            place = outer
    return tuple(index[::-1])


def indices(shape: Shape) -> Iterable[Index]:
    """Every index, in row-major order."""
    return itertools.product(*map(range, shape))


def listed(shape: Shape, dtype: np.dtype, values: Sequence[Value]) -> View:
    """An array of these values."""
    return View(shape, dtype, lambda index: pick(flat(index, shape), values))


def scalar(value: Value) -> View:
    """An array without axes."""
    return View((), value.dtype, lambda index: value)


def only(array: Array) -> Value:
    """The entry of an array that has one."""
    return settled(array).at((0,) * len(array.shape))


def computed(
    shape: Shape, dtype: np.dtype, at: Callable[[Index], Value], buffers: Iterable[Buffer] = ()
) -> View:
    """An array that is computed wherever it is read; a small one, now."""
    if math.prod(shape) <= SMALL:
        return listed(shape, dtype, list(map(at, indices(shape))))
    return View(shape, dtype, at, frozenset(buffers))


def filled(shape: Shape, value: Value) -> View:
    """An array of one value."""
    return View(shape, value.dtype, lambda index: value)


def held_in(buffer: Buffer, shape: Shape) -> View:
    """What a buffer holds now."""
    array = computed(shape, buffer.dtype, lambda at: load(buffer, flat(at, shape)), [buffer])
    array.buffer = buffer if array.buffers else None
    return array


def from_numpy(data: np.ndarray, shape: Shape, dtype: np.dtype) -> View:
    """Constants. Keys come as their words."""
    rows = data.reshape(-1, *[2] * (dtype == KEY))
    if len(rows) <= SMALL:
        return listed(shape, dtype, [constant(row, dtype) for row in rows])
    if rows[1:].tobytes() == rows[:-1].tobytes():
        return filled(shape, constant(rows[0], dtype))
    return held_in(table(rows, dtype), shape)


def _is_open(loop: For) -> bool:
    return loop.body.parent is not None and loop.body.parent.open_loops.get(loop.trips) is loop  # type: ignore[call-overload]


def _has_rows(array: Array) -> bool:
    return isinstance(array, Pending) and array.row is not None and array.result is None


def close_loops(block: Block | None = None, only: For | None = None) -> None:
    """Place the open loops of the current block, or of another, after its statements so far."""
    block = block or current().block
    for length, loop in list(block.open_loops.items()):
        if only in (None, loop):
            close_loops(loop.body)
            block.statements.append(block.open_loops.pop(length))


def settled(array: Array) -> View:
    """The array, whole. What a nested block reads must be settled before that block is entered."""
    if isinstance(array, View):
        return array
    if array.result is None:
        assert array.loop.body.parent is current().block
        holder = array.holder or copied(array)
        close_loops(only=array.loop)
        array.result = held_in(holder, array.shape)
    return array.result


@contextlib.contextmanager
def every_index(shape: Shape) -> Iterator[Index]:
    """The body of loops over a shape, which are placed at once."""
    with contextlib.ExitStack() as loops:
        yield tuple(loops.enter_context(repeat(size)) for size in shape)


def for_each(shape: Shape, visit: Callable[[Index], Any]) -> None:
    """Visit every index in order, now. The last axes are unrolled as far as they are small."""
    split = next(k for k in range(len(shape) + 1) if math.prod(shape[k:]) <= SMALL)
    with every_index(shape[:split]) as outer:
        for inner in indices(shape[split:]):
            visit((*outer, *inner))


def write(buffer: Buffer, array: Array, place: Callable[[Index], Any]) -> None:
    """Store each entry at its place. Rows are stored by their own loop, even if that is closed."""
    if _has_rows(array):
        assert isinstance(array, Pending)
        assert array.row is not None
        axis, loop = leading_axis(array.shape), array.loop
        with inside(loop.body):
            write(buffer, array.row, lambda index: place(put(index, axis, loop.index)))
    else:
        whole = settled(array)
        for_each(array.shape, lambda index: store(buffer, place(index), whole.at(index)))


def copied(array: Array) -> Buffer:
    """A new buffer that holds the array, once the array's own loop has run."""
    buffer = local(math.prod(array.shape), array.dtype)
    write(buffer, array, lambda index: flat(index, array.shape))
    return buffer


def rows_of(arrays: Sequence[Array], axis: int, length: int) -> tuple[For, Callable[[], list]]:
    """The open loop of this length, and a function that gives the arrays' rows inside it.

    The axis must be each array's leading one.
    """
    block = current().block
    for array in arrays:
        if not (_has_rows(array) and _is_open(array.loop)):  # type: ignore[union-attr]
            settled(array)
    loop = block.open_loops.get(length) or block.open_loops.setdefault(length, new_loop(length))
    sources = [each if _has_rows(each) and each.loop is loop else settled(each) for each in arrays]  # type: ignore[union-attr]

    def row(array: Array) -> Array | None:
        if isinstance(array, Pending):
            return array.row
        return view(array, put(array.shape, axis, 1), lambda index: put(index, axis, loop.index))

    return loop, lambda: list(map(row, sources))


def stacked(loop: For, axis: int, row: Array) -> Pending:
    """The array of a loop's rows."""
    return Pending(put(row.shape, axis, int(loop.trips)), row.dtype, loop, row)


def generate(
    shape: Shape,
    dtypes: Sequence[np.dtype],
    function: Callable[..., Sequence[Value]],
    operands: Sequence[Array] = (),
    unrolled: int = SMALL,
) -> list[Array]:
    """Arrays whose entries are `function(index, *entries)` of operands with their shape.

    The indices come in row-major order. Any other array that the function reads must be settled.
    """
    if math.prod(shape) <= unrolled:
        views = list(map(settled, operands))
        found = [function(at, *(each.at(at) for each in views)) for at in indices(shape)]
        return [listed(shape, dtype, [each[k] for each in found]) for k, dtype in enumerate(dtypes)]
    axis = leading_axis(shape)
    loop, rows = rows_of(operands, axis, shape[axis])

    def in_row(index: Index, *entries: Value) -> Sequence[Value]:
        return function(put(index, axis, loop.index), *entries)

    with inside(loop.body):
        inner = generate(put(shape, axis, 1), dtypes, in_row, rows(), unrolled)
    return [stacked(loop, axis, row) for row in inner]


def mapped(dtype: np.dtype, function: Callable[..., Value], *operands: Array) -> Array:
    """`function` of the entries of operands with one shape."""
    return generate(operands[0].shape, [dtype], lambda _, *x: [function(*x)], operands)[0]


def view(source: Array, shape: Shape, locate: Callable[[Index], Index]) -> Array:
    """The array whose entry at an index is the source's at `locate(index)`."""
    if _has_rows(source) and _is_open(source.loop) and math.prod(shape) > SMALL:  # type: ignore[union-attr]
        assert isinstance(source, Pending)
        assert source.row is not None
        loop, own, axis = source.loop, leading_axis(source.shape), leading_axis(shape)
        anywhere = [0 if size == 1 else Value("index", (), INT32) for size in shape]
        if shape[axis] == loop.trips and locate(put(anywhere, axis, loop.index))[own] is loop.index:

            def in_row(index: Index) -> Index:
                return put(locate(put(index, axis, loop.index)), own, 0)

            with inside(loop.body):
                return stacked(loop, axis, view(source.row, put(shape, axis, 1), in_row))
    whole = settled(source)
    if whole.depth >= _DEEPEST:
        whole = held_in(copied(whole), whole.shape)
    found = computed(shape, source.dtype, lambda index: whole.at(locate(index)), whole.buffers)
    found.depth = whole.depth + 1
    return found


def broadcast(source: Array, shape: Shape, axes: Sequence[int] | None = None) -> Array:
    """The source repeated to fill a shape, in which its own axes are `axes`, or else the first."""
    if source.shape == shape and (axes is None or list(axes) == sorted(axes)):
        return source
    pairs = list(zip(source.shape, range(len(shape)) if axes is None else axes, strict=False))
    return view(source, shape, lambda at: tuple(0 if n == 1 else at[axis] for n, axis in pairs))


def reshape(source: Array, shape: Shape) -> Array:
    """The same entries in row-major order."""
    if source.shape == shape:
        return source
    if math.prod(shape) == 0:
        return listed(shape, source.dtype, [])
    whole = source if isinstance(source, View) else source.result
    if whole is not None and whole.buffer is not None:
        return held_in(whole.buffer, shape)
    # Where the two shapes have covered equally many entries, their axes can be cut into groups.
    own, new = ([1, *np.cumprod(each, dtype=int).tolist()] for each in (source.shape, shape))
    ends = sorted(set(own) & set(new))[:-1]
    cuts = [(own.index(end), new.index(end)) for end in ends or [1]] + [(None, None)]

    def locate(index: Index) -> Index:
        groups = (
            unflat(flat(index[c:d], shape[c:d]), source.shape[a:b])
            for (a, c), (b, d) in itertools.pairwise(cuts)
        )
        return tuple(itertools.chain(*groups))

    return view(source, shape, locate)
