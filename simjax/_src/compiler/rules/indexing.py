"""Reading and writing at computed places. Every index is clamped before it is used."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.lax import GatherScatterMode

from simjax._src.compiler import arrays
from simjax._src.compiler.arrays import Array, Index, View, flat, only, settled
from simjax._src.compiler.functions import arithmetic
from simjax._src.compiler.ir import BOOL, INT32, KEY, Unsupported
from simjax._src.compiler.lowering import lower, rule
from simjax._src.compiler.ownership import needing, writable
from simjax._src.compiler.routines import Step
from simjax._src.compiler.rules.control import split_operands
from simjax._src.compiler.statements import load, store, when
from simjax._src.compiler.values import Value, clamp, constant, convert, equal, select

_COMBINERS: dict[str, Callable[[Value, Value], Value]] = {
    "scatter-add": arithmetic.add,
    "scatter-sub": lambda old, new: old - new,
    "scatter-mul": arithmetic.multiply,
    "scatter-min": arithmetic.minimum,
    "scatter-max": arithmetic.maximum,
}


def _start(index: Value, most: int) -> tuple[Value, Value]:
    """An index of any integer dtype kept from 0 to `most`, and whether it was there already."""
    kept = clamp(index, 0, min(most, np.iinfo(index.dtype).max))
    return convert(kept, INT32), equal(kept, index)


def _corner(starts: Sequence[Array], shape: arrays.Shape, window: arrays.Shape) -> list[Any]:
    sizes = zip(starts, shape, window, strict=True)
    return [_start(only(start), size - own)[0] if size > own else 0 for start, size, own in sizes]


def _moved(corner: Sequence[Any], index: Index) -> Index:
    return tuple(start + offset for start, offset in zip(corner, index, strict=True))


@rule("dynamic_slice")
def _dynamic_slice(step: Step, source: Array, *starts: Array) -> Array:
    whole, shape = settled(source), step.outputs[0].shape
    corner = _corner(starts, source.shape, shape)
    return arrays.generate(shape, [source.dtype], lambda at: [whole.at(_moved(corner, at))])[0]


def _guard(step: Step, operands: Sequence[Array]) -> tuple[Any, Sequence[Array]]:
    """The context of an update, which `simplify` may have given a last operand as its condition."""
    if "guarded" not in step.params:
        return contextlib.nullcontext(), operands
    flag = only(operands[-1])
    return when(flag if step.params["guarded"] else ~flag), operands[:-1]


@rule("dynamic_update_slice")
def _dynamic_update(step: Step, target: Array, update: Array, *rest: Array) -> Array:
    (guard, starts), new = _guard(step, rest), settled(update)
    corner, buffer = _corner(starts, target.shape, update.shape), writable(target, [new])

    def change(index: Index) -> None:
        place, entry = flat(_moved(corner, index), target.shape), new.at(index)
        store(buffer, place, load(buffer, place) + entry if "adds" in step.params else entry)

    with guard:
        arrays.for_each(update.shape, change)
    return arrays.held_in(buffer, target.shape)


class _Windows:
    """Where the windows of a gather or a scatter lie in its operand."""

    def __init__(self, numbers: Sequence[Sequence[int]], shape: arrays.Shape, starts: View) -> None:
        # Both kinds of dimension numbers list the same five things in the same order.
        self.window_axes, collapsed, self.indexed, batched, in_starts = map(list, numbers)
        self.shape, self.starts = shape, starts
        self.batched = dict(zip(batched, in_starts, strict=True))
        self.kept = [axis for axis in range(len(shape)) if axis not in (*collapsed, *batched)]

    def locate(self, index: Index, outer_shape: arrays.Shape) -> tuple[Index, Value]:
        """The operand's index for one of the result or the updates, and if its window fits."""
        batch = [each for axis, each in enumerate(index) if axis not in self.window_axes]
        place: list[Any] = [0] * len(self.shape)
        sizes, fits = [1] * len(self.shape), constant(1, BOOL)
        for axis, outer in zip(self.kept, self.window_axes, strict=True):
            place[axis], sizes[axis] = index[outer], outer_shape[outer]
        for axis, own in self.batched.items():
            place[axis] = batch[own]
        for number, axis in enumerate(self.indexed):
            start, within = _start(self.starts.at((*batch, number)), self.shape[axis] - sizes[axis])
            place[axis], fits = start + place[axis], fits & within
        return tuple(place), fits


@rule("gather")
def _gather(step: Step, source: Array, starts: Array) -> Array:
    whole, shape, fill = settled(source), step.outputs[0].shape, step.params["fill_value"]
    windows = _Windows(step.params["dimension_numbers"], source.shape, settled(starts))
    fills = step.params["mode"] == GatherScatterMode.FILL_OR_DROP
    if not all(source.shape) or step.params["mode"] == GatherScatterMode.ONE_HOT:
        raise Unsupported("this form of gather")
    if fills and source.dtype == KEY:
        fill = 2**32 - 1  # as JAX fills each word

    def at(index: Index) -> list[Value]:
        place, fits = windows.locate(index, shape)
        return [select(fits, whole.at(place), fill) if fills else whole.at(place)]

    return arrays.generate(shape, [source.dtype], at)[0]


@rule("scatter", *_COMBINERS)
def _scatter(step: Step, *operands: Array) -> Array:
    own, outer = split_operands(step, operands)
    guard, (target, starts, updates) = _guard(step, own)
    if step.name == "scatter" and step.params["update_jaxpr"] is not None and not step.bodies:
        raise Unsupported("a scatter whose function has constants")
    windows = _Windows(step.params["dimension_numbers"], target.shape, settled(starts))
    new, clips = settled(updates), step.params["mode"] == GatherScatterMode.CLIP
    buffer = writable(target, [starts, updates, *outer.values()])

    def change(index: Index) -> None:
        place, fits = windows.locate(index, updates.shape)
        place, entry = flat(place, target.shape), new.at(index)
        if step.bodies:
            pair = list(map(arrays.scalar, (load(buffer, place), entry)))
            with needing(outer.values()):
                entry = only(lower(step.bodies[0], pair, outer)[0])
        elif step.name in _COMBINERS:
            entry = _COMBINERS[step.name](load(buffer, place), entry)
        with contextlib.nullcontext() if clips else when(fits):
            store(buffer, place, entry)

    with guard:
        arrays.for_each(updates.shape, change)
    return arrays.held_in(buffer, target.shape)
