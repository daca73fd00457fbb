"""Sorting by a fixed network of exchanges, so that all lanes touch the same places."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simjax._src.compiler import arrays
from simjax._src.compiler.arrays import Array, Index, View, flat, put, settled
from simjax._src.compiler.functions.arithmetic import is_nan
from simjax._src.compiler.ir import INT32, Buffer
from simjax._src.compiler.lowering import rule
from simjax._src.compiler.routines import Step
from simjax._src.compiler.statements import cell, load, local, repeat, store, table, when
from simjax._src.compiler.values import (
    Value,
    as_value,
    binary,
    bitcast,
    bits_of,
    convert,
    equal,
    select,
)


def ordered(value: Value) -> Value:
    """A float as an integer that sorts as it does, with -0 before 0 and NaNs at both ends."""
    if value.dtype.kind != "f":
        return value
    return _mirrored(bits_of(value))


def _mirrored(bits: Value) -> Value:
    return bits ^ (bits >> 8 * bits.dtype.itemsize - 1) & np.iinfo(bits.dtype).max


def _rank(value: Value) -> Value:
    """`ordered`, in JAX's order: the zeros are equal, and every NaN is last."""
    if value.dtype.kind != "f":
        return value
    return ordered(select(equal(value, 0), 0, select(is_nan(value), np.nan, value)))


def _passes(size: int) -> np.ndarray:
    """Batcher's merge exchange (Knuth 1998, algorithm 5.2.2M), a row for each pass.

    A pass exchanges i and i + distance wherever `i & bit == wanted`. Its row also counts those i.
    """
    rows, top = [], 1 << (size - 1).bit_length() - 1
    for bit in (top >> shift for shift in range(top.bit_length())):
        plan = [(0, bit), *((bit, (top >> k) - bit) for k in range((top // bit).bit_length() - 1))]
        for wanted, distance in plan:
            whole, rest = divmod(size - distance, 2 * bit)
            rows.append((bit, wanted, distance, whole * bit + min(max(rest - wanted, 0), bit)))
    return np.array(rows, np.int32)


def _exchange(columns: Sequence[Buffer], low: Any, high: Any) -> None:
    """Put two rows in order, by their columns in turn."""
    pairs = [(load(column, low), load(column, high)) for column in columns]
    if len(pairs) == 1 and columns[0].dtype.kind != "b":
        results = [(binary("min", *pairs[0]), binary("max", *pairs[0]))]
    else:
        swap = pairs[-1][1] < pairs[-1][0]
        for first, second in pairs[-2::-1]:
            swap = (second < first) | equal(first, second) & swap
        results = [(select(swap, b, a), select(swap, a, b)) for a, b in pairs]
    for column, (first, second) in zip(columns, results, strict=True):
        store(column, low, first)
        store(column, high, second)


def _sorted_columns(size: int, row: Callable[[Any], list[Value]], dtypes: list) -> list[Buffer]:
    """Buffers that hold `row(0)` to `row(size - 1)` in order."""
    columns = [local(size, dtype) for dtype in dtypes]
    with repeat(size) as place:
        for column, entry in zip(columns, row(place), strict=True):
            store(column, place, entry)
    if size > 1:
        passes = _passes(size)
        plan = table(passes)
        with repeat(len(passes)) as number:
            bit, wanted, distance, count = (load(plan, 4 * number + k) for k in range(4))
            with repeat(count, passes[:, 3].mean()) as pair:
                low = pair + (pair & -bit) + wanted
                _exchange(columns, low, low + distance)
    return columns


def _rank_dtype(array: Array) -> np.dtype:
    return np.dtype(f"i{array.dtype.itemsize}") if array.dtype.kind == "f" else array.dtype


def _along(step: Step, axis: int, fill: Callable[[Index, Callable[..., None]], None]) -> list[View]:
    """The outputs, from `fill(index, write)` for each line along the axis."""
    results = [local(math.prod(each.shape), each.dtype) for each in step.outputs]
    shape = step.outputs[0].shape
    with arrays.every_index(put(shape, axis, 1)) as index:

        def write(place: Any, *entries: Value) -> None:
            for result, entry in zip(results, entries, strict=True):
                store(result, flat(put(index, axis, place), shape), entry)

        fill(index, write)
    return [arrays.held_in(result, shape) for result in results]


@rule("sort")
def _sort(step: Step, *operands: Array) -> list[View]:
    views, axis = list(map(settled, operands)), step.params["dimension"]
    keys, size = views[: step.params["num_keys"]], views[0].shape[axis]

    def with_places(index: Index, write: Callable[..., None]) -> None:
        def row(place: Any) -> list[Value]:
            return [*(_rank(key.at(put(index, axis, place))) for key in keys), as_value(place)]

        places = _sorted_columns(size, row, [*map(_rank_dtype, keys), INT32])[-1]
        with repeat(size) as place:
            source = put(index, axis, load(places, place))
            write(place, *(each.at(source) for each in views))

    def alone(index: Index, write: Callable[..., None]) -> None:
        def entry(place: Any) -> Value:
            return keys[0].at(put(index, axis, place))

        (ranks,) = _sorted_columns(size, lambda k: [_rank(entry(k))], [_rank_dtype(keys[0])])
        is_real = keys[0].dtype.kind == "f"
        with repeat(size) as place:
            rank = load(ranks, place)
            write(place, bitcast(_mirrored(rank), keys[0].dtype) if is_real else rank)
        if is_real:
            _restore_zeros(size, entry, write)

    return _along(step, axis, alone if len(views) == 1 else with_places)


def _restore_zeros(size: int, entry: Callable[[Any], Value], write: Callable[..., None]) -> None:
    """Give the sorted zeros the signs that they had, in their first order."""
    next_place, signed = cell(as_value(0)), cell(equal(0, 1))
    with repeat(size) as place:
        value = entry(place)
        store(next_place, 0, load(next_place) + convert(value < 0, INT32))
        store(signed, 0, load(signed) | equal(value, 0) & (bits_of(value) < 0))
    with when(load(signed)), repeat(size) as place, when(equal(value := entry(place), 0)):
        write(target := load(next_place), value)
        store(next_place, 0, target + 1)


@rule("top_k")
def _top(step: Step, source: Array) -> list[View]:
    whole, wanted = settled(source), step.params["k"]
    axis = step.params.get("axis", -1) % len(source.shape)
    size, dtypes = source.shape[axis], [_rank_dtype(source), INT32]

    def fill(index: Index, write: Callable[..., None]) -> None:
        def row(place: Any) -> list[Value]:
            return [~ordered(whole.at(put(index, axis, place))), as_value(place)]

        # A few are best kept in a short list, into which each further entry is inserted.
        few = wanted < min(math.log2(size) ** 2 / 4, size - 1)
        columns = _sorted_columns(wanted + 1 if few else size, row, dtypes)
        with repeat(size - wanted - 1 if few else 0) as number:
            for column, entry in zip(columns, row(number + wanted + 1), strict=True):
                store(column, wanted, entry)
            with repeat(wanted) as back:
                _exchange(columns, wanted - 1 - back, wanted - back)
        with repeat(wanted) as place:
            rank = ~load(columns[0], place)
            value = bitcast(_mirrored(rank), source.dtype) if source.dtype.kind == "f" else rank
            write(place, value, convert(load(columns[1], place), step.outputs[1].dtype))

    return _along(step, axis, fill)
