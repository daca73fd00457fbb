"""Reductions along axes, running ones, and those over windows."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from simjax._src.compiler import arrays
from simjax._src.compiler.arrays import SMALL, Array, Index, Pending, flat, put, settled
from simjax._src.compiler.functions import arithmetic, elementary
from simjax._src.compiler.ir import FLOAT32, FLOAT64, current, inside
from simjax._src.compiler.lowering import rule
from simjax._src.compiler.routines import Step
from simjax._src.compiler.rules.shapes import padded
from simjax._src.compiler.statements import cell, load, local, store
from simjax._src.compiler.values import Value, as_value, constant, convert, equal, node, select

_MOST_NARROW_TERMS = (
    256  # a longer sum or product of float32 is kept in float64, lest its error add up
)

# From the totals so far, an index and the operands' entries there to the new totals.
Combine = Callable[..., Sequence[Value]]


def _extremes(dtype: np.dtype) -> tuple[float, float]:
    if dtype.kind in "fb":
        return (-np.inf, np.inf) if dtype.kind == "f" else (0, 1)
    return np.iinfo(dtype).min, np.iinfo(dtype).max


def _log_add_exp(first: Value, second: Value) -> Value:
    gap = -abs(first - second)
    larger = arithmetic.maximum(first, second) + elementary.log1p(elementary.exp(gap))
    return select(arithmetic.is_nan(gap), first + second, larger)


def _extreme_so_far(op: str, total: Value, entry: Value) -> Value:
    """LLVM's own operation is slower than ours, but it lets a scalar loop be vectorised."""
    if current().is_scalar and total.dtype.kind == "f":
        return node(op, (total, entry), total.dtype)
    return (arithmetic.maximum if op == "max" else arithmetic.minimum)(total, entry)


# Each operation, and its identity in a dtype.
_OPERATIONS: dict[str, tuple[Callable[[Value, Value], Value], Callable[[np.dtype], float]]] = {
    "sum": (arithmetic.accumulate, lambda dtype: 0),
    "prod": (arithmetic.multiply, lambda dtype: 1),
    "max": (functools.partial(_extreme_so_far, "max"), lambda dtype: _extremes(dtype)[0]),
    "min": (functools.partial(_extreme_so_far, "min"), lambda dtype: _extremes(dtype)[1]),
    "and": (lambda first, second: first & second, lambda dtype: -1),
    "or": (lambda first, second: first | second, lambda dtype: 0),
    "xor": (lambda first, second: first ^ second, lambda dtype: 0),
    "logsumexp": (_log_add_exp, lambda dtype: -np.inf),
}


def summing_dtype(dtype: np.dtype, terms: int) -> np.dtype:
    """The dtype in which to add up so many terms."""
    return FLOAT64 if dtype == FLOAT32 and terms > _MOST_NARROW_TERMS else dtype


def _operation(name: str, dtype: np.dtype, terms: int) -> tuple[Value, Callable[..., Value]]:
    """The first total, and the function from a total and an entry to the next."""
    combine, identity = _OPERATIONS[name]
    wide = summing_dtype(dtype, terms) if name in ("sum", "prod", "logsumexp") else dtype
    return constant(identity(dtype), wide), lambda total, x: combine(total, convert(x, wide))


def reduced(
    operands: Sequence[Array], axes: Iterable[int], start: Sequence[Value], combine: Combine
) -> list[Array]:
    """The totals over some axes, which keep a length of 1."""
    axes, shape = tuple(axes), operands[0].shape
    kept = tuple(1 if axis in axes else size for axis, size in enumerate(shape))
    if not all(shape):
        return [arrays.filled(kept, each) for each in start]
    if math.prod(shape) > SMALL and (lead := arrays.leading_axis(shape)) not in axes:
        loop, rows = arrays.rows_of(operands, lead, shape[lead])
        with inside(loop.body):
            return [arrays.stacked(loop, lead, x) for x in reduced(rows(), axes, start, combine)]
    totals = [arrays.copied(arrays.filled(kept, each)) for each in start]

    def visit(index: Index, *entries: Value) -> list[Value]:
        place = flat(index, kept)
        found = combine([load(total, place) for total in totals], index, *entries)
        for total, value in zip(totals, found, strict=True):
            store(total, place, value)
        return []

    arrays.generate(shape, [], visit, operands)
    if math.prod(shape) <= SMALL:
        return [arrays.held_in(total, kept) for total in totals]
    loop = current().block.open_loops[shape[arrays.leading_axis(shape)]]
    return [Pending(kept, total.dtype, loop, holder=total) for total in totals]


def total_of(name: str, source: Array, axes: Sequence[int], shape: arrays.Shape) -> Array:
    """One of the usual reductions, in the shape that it leaves."""
    first, combine = _operation(name, source.dtype, math.prod(source.shape[k] for k in axes))
    if all(source.shape[axis] == 1 for axis in axes):
        return arrays.reshape(source, shape)
    (found,) = reduced([source], axes, [first], lambda total, _, x: [combine(total[0], x)])
    if found.dtype != source.dtype:
        found = arrays.mapped(source.dtype, lambda total: convert(total, source.dtype), found)
    return _reshaped(found, shape)


def _reshaped(array: Array, shape: arrays.Shape) -> Array:
    """`reshape`, which leaves the loop of a whole reduction open for others to join."""
    if isinstance(array, Pending) and array.holder is not None and array.result is None:
        return Pending(shape, array.dtype, array.loop, holder=array.holder)
    return arrays.reshape(array, shape)


@rule(*(f"reduce_{name}" for name in _OPERATIONS if name != "logsumexp"))
def _reduce(step: Step, source: Array) -> Array:
    name = step.name.removeprefix("reduce_")
    return total_of(name, source, step.params["axes"], step.outputs[0].shape)


@rule("argmin", "argmax")
def _place_of_extreme(step: Step, source: Array) -> Array:
    """The first NaN wins, and else the first of the best."""
    (axis,), (out,), least = step.params["axes"], step.outputs, step.name == "argmin"

    def combine(totals: Sequence[Value], index: Index, entry: Value) -> list[Value]:
        best, place = totals
        better = ~(best <= entry if least else entry <= best) & equal(best, best)
        return [
            select(better, entry, best),
            select(better, convert(as_value(index[axis]), out.dtype), place),
        ]

    start = [constant(_extremes(source.dtype)[least], source.dtype), constant(0, out.dtype)]
    return _reshaped(reduced([source], [axis], start, combine)[1], out.shape)


@rule("cumsum", "cumprod", "cummax", "cummin", "cumlogsumexp")
def _running(step: Step, source: Array) -> Array:
    axis, shape, whole = step.params["axis"], source.shape, source
    first, combine = _operation(step.name.removeprefix("cum"), source.dtype, shape[axis])
    others = put(shape, axis, 1)

    def backwards(array: Array) -> Array:
        return arrays.view(array, shape, lambda at: put(at, axis, shape[axis] - 1 - at[axis]))

    if step.params["reverse"]:
        whole = backwards(source)
    # Entries come in row-major order, so the axes before this one can share their totals.
    totals = local(math.prod(shape[axis + 1 :]), first.dtype)
    arrays.write(
        totals, arrays.filled(shape[axis + 1 :], first), lambda at: flat(at, shape[axis + 1 :])
    )

    def visit(index: Index, entry: Value) -> list[Value]:
        place = flat(index[axis + 1 :], others[axis + 1 :])
        before = load(totals, place)
        if math.prod(shape[:axis]) > 1:
            before = select(equal(index[axis], 0), first, before)
        store(totals, place, total := combine(before, entry))
        return [convert(total, source.dtype)]

    (found,) = arrays.generate(shape, [source.dtype], visit, [whole])
    return backwards(found) if step.params["reverse"] else found


@rule("reduce_window_sum", "reduce_window_max", "reduce_window_min")
def _over_windows(step: Step, source: Array) -> Array:
    names = "window_dimensions", "window_strides", "window_dilation", "base_dilation", "padding"
    window, strides, gaps, spacing, padding = map(step.params.__getitem__, names)
    name = step.name.removeprefix("reduce_window_")
    first, combine = _operation(name, source.dtype, math.prod(window))
    config = [(*ends, apart - 1) for ends, apart in zip(padding, spacing, strict=True)]
    spans = zip(source.shape, config, strict=True)
    shape = tuple(n + low + high + max(n - 1, 0) * apart for n, (low, high, apart) in spans)
    whole = settled(padded(source, convert(first, source.dtype), shape, config))

    def at(index: Index) -> list[Value]:
        total = cell(first)
        with arrays.every_index(window) as offset:
            parts = zip(index, strides, offset, gaps, strict=True)
            entry = whole.at(tuple(i * stride + j * gap for i, stride, j, gap in parts))
            store(total, 0, combine(load(total), entry))
        return [convert(load(total), source.dtype)]

    return arrays.generate(step.outputs[0].shape, [source.dtype], at, unrolled=1)[0]
