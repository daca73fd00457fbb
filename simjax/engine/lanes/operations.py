"""Plain operations on lanes. Each keeps replications on the last axis, where vmap would not."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from simjax import _jaxpr
from simjax._fusing import any_lane
from simjax._jaxpr import Equation
from simjax._keys import is_threefry, side_by_side
from simjax._threefry import Words, threefry
from simjax.engine.lanes.values import Lanes, from_mapped, select, spread, to_mapped, varies

_BROADCASTING = _jaxpr.names(
    """
    abs add add_any and atan2 clamp convert_element_type copy div eq ge gt igamma igammac
    integer_pow is_finite le lt max min mul ne neg nextafter not or pow rem select_n shift_left
    shift_right_arithmetic shift_right_logical sign square stop_gradient sub xor
    """
)

# From an equation, its operands and the number of lanes to what its output holds; None to decline.
Rule = Callable[[Equation, list, int], Any]


def anywhere(flag: Array) -> Array:
    """True if the flag is, and perhaps also if it is in a replication that runs alongside.

    A branch on it is really skipped, whereas one on each replication's own flag runs both ways.
    """
    return _anywhere_p.bind(flag)


_anywhere_p = Primitive("simjax_anywhere")
_anywhere_p.def_impl(lambda flag: flag)
_anywhere_p.def_abstract_eval(lambda flag: flag)
batching.primitive_batchers[_anywhere_p] = lambda flags, axes: (anywhere(flags[0].any()), None)
mlir.register_lowering(_anywhere_p, lambda context, flag: [flag])


def apply(equation: Equation, operands: list, count: int) -> list:
    """Run an equation that the interpreter does not enter, of whose operands some vary."""
    if equation.primitive is _anywhere_p:
        return [anywhere(any_lane(operands[0].held))]
    rule = _RULES.get(equation.primitive.name)
    held = None if rule is None else rule(equation, operands, count)
    return by_vmap(equation, operands) if held is None else [Lanes(held)]


def by_vmap(equation: Equation, operands: list) -> list:
    """Run any equation by JAX's own rule."""
    mapped = {place: to_mapped(each.held) for place, each in enumerate(operands) if varies(each)}

    def run(own: dict[int, Any]) -> list:
        return _jaxpr.apply(equation, [own.get(*pair) for pair in enumerate(operands)])

    return [from_mapped(each) for each in jax.vmap(run, in_axes=-1, out_axes=-1)(mapped)]


def _all_spread(equation: Equation, operands: list, count: int, shape: Any = None) -> list:
    pairs = zip(operands, equation.invars, strict=False)
    return [spread(operand, atom.aval, count, shape) for operand, atom in pairs]


def _elementwise(equation: Equation, operands: list, count: int) -> Any:
    held = _all_spread(equation, operands, count, equation.outvars[0].aval.shape)
    if equation.primitive.name == "select_n":
        return select(held[0], held[1:])
    return _jaxpr.apply(equation, list(map(to_mapped, held)))[0] if _no_keys(equation) else None


def _no_keys(equation: Equation) -> bool:
    return not any(is_threefry(atom.aval.dtype) for atom in equation.invars)


def _rearranging(rearrange: Callable[..., Array]) -> Rule:
    """The rule for `rearrange(array, the output's shape with lanes, the parameters)`."""

    def rule(equation: Equation, operands: list, count: int) -> Any:
        shape = (*equation.outvars[0].aval.shape, count)
        return jax.tree.map(lambda each: rearrange(each, shape, equation.params), operands[0].held)

    return rule


def _broadcast(array: Array, shape: tuple, given: dict) -> Array:
    return lax.broadcast_in_dim(array, shape, (*given["broadcast_dimensions"], len(shape) - 1))


def _reshape(array: Array, shape: tuple, given: dict) -> Array:
    order = given["dimensions"]
    return lax.reshape(array, shape, order and (*order, len(order)))


def _transpose(array: Array, shape: tuple, given: dict) -> Array:
    return lax.transpose(array, (*given["permutation"], len(shape) - 1))


def _slice(array: Array, shape: tuple, given: dict) -> Array:
    starts, limits, strides = given["start_indices"], given["limit_indices"], given["strides"]
    return lax.slice(array, (*starts, 0), (*limits, shape[-1]), strides and (*strides, 1))


def _joined(equation: Equation, operands: list, count: int) -> Any:
    held = _all_spread(equation, operands, count)
    return jax.tree.map(lambda *parts: _jaxpr.apply(equation, parts)[0], *held)


def _dynamic(equation: Equation, operands: list, count: int) -> Any:
    """A slice, or its update, at a place that all lanes share."""
    reads = equation.primitive.name == "dynamic_slice"
    arrays, starts = operands[: 2 - reads], operands[2 - reads :]
    if not starts or any(map(varies, starts)):
        return None
    place = [*starts, jnp.zeros_like(starts[0])]

    def run(whole: Array, *update: Array) -> Array:
        if reads:
            sizes = (*equation.params["slice_sizes"], count)
            return lax.dynamic_slice(whole, place, sizes, allow_negative_indices=False)
        return lax.dynamic_update_slice(whole, update[0], place, allow_negative_indices=False)

    return jax.tree.map(run, *_all_spread(equation, arrays, count))


def _unwrap(equation: Equation, operands: list, count: int) -> Any:
    return None if _no_keys(equation) else side_by_side(operands[0].held, -2)


def _wrap(equation: Equation, operands: list, count: int) -> Any:
    data = operands[0].held
    return (
        (data[..., 0, :], data[..., 1, :]) if is_threefry(equation.outvars[0].aval.dtype) else None
    )


def _fold_in(equation: Equation, operands: list, count: int) -> Any:
    keys, index = _all_spread(equation, operands, count, equation.outvars[0].aval.shape)
    return None if _no_keys(equation) else threefry(keys, (0, index))


def _split(equation: Equation, operands: list, count: int) -> Words | None:
    keys, shape = equation.invars[0].aval, equation.params["shape"]
    by_counting = getattr(jax.config, "jax_threefry_partitionable", True)
    if _no_keys(equation) or not by_counting or math.prod(shape) >= 2**32:
        return None
    words = [word.reshape(*keys.shape, *(1,) * len(shape), count) for word in operands[0].held]
    return threefry(words, (0, lax.iota(jnp.uint32, math.prod(shape)).reshape(*shape, 1)))


def _bits(equation: Equation, operands: list, count: int) -> Any:
    words, dtype = _split(equation, operands, count), equation.outvars[0].aval.dtype
    if words is None:
        return None
    high, low = (word.astype(dtype) for word in words)
    return (high << 32) | low if dtype == np.uint64 else high ^ low


_RULES: dict[str, Rule] = {
    **dict.fromkeys(_BROADCASTING, _elementwise),
    "broadcast_in_dim": _rearranging(_broadcast),
    "reshape": _rearranging(_reshape),
    "squeeze": _rearranging(lambda array, shape, given: lax.reshape(array, shape)),
    "transpose": _rearranging(_transpose),
    "slice": _rearranging(_slice),
    "concatenate": _joined,
    "stack": _joined,
    "dynamic_slice": _dynamic,
    "dynamic_update_slice": _dynamic,
    # These give the bits that JAX would, from the unrolled Threefry.
    "random_unwrap": _unwrap,
    "random_wrap": _wrap,
    "random_fold_in": _fold_in,
    "random_split": _split,
    "random_bits": _bits,
}
