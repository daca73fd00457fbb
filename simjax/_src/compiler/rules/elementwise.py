"""Operations on each entry."""

import math
import operator
from collections.abc import Callable
from types import ModuleType

import numpy as np

from simjax._src.compiler import arrays
from simjax._src.compiler.arrays import Array
from simjax._src.compiler.functions import arithmetic, circular, elementary, special
from simjax._src.compiler.ir import BOOL, KEY, Unsupported
from simjax._src.compiler.lowering import rule
from simjax._src.compiler.routines import Step
from simjax._src.compiler.rules.sorting import ordered
from simjax._src.compiler.values import (
    Value,
    bitcast,
    bits_of,
    convert,
    equal,
    fma,
    pick,
    select,
    unary,
)


def _same(first: Value, second: Value) -> Value:
    if first.dtype == KEY:
        return equal(first.args[0], second.args[0]) & equal(first.args[1], second.args[1])
    return equal(first, second)


def _chosen(which: Value, *cases: Value) -> Value:
    if which.dtype == BOOL:
        return select(which, cases[-1], cases[0])
    return select(which >= len(cases), cases[-1], pick(which, cases))


def _native(op: str) -> Callable[[Value], Value]:
    return lambda value: unary(op, value)


def _named(module: ModuleType, names: str) -> dict[str, Callable[..., Value]]:
    return {name: getattr(module, name) for name in names.split()}


def _product(step: Step, *factors: Value) -> Value:
    return arithmetic.multiply(*(convert(each, step.outputs[0].dtype) for each in factors))


# These take the entries alone.
_FUNCTIONS: dict[str, Callable[..., Value]] = {
    "add": arithmetic.add,
    "add_any": arithmetic.add,
    "sub": operator.sub,
    "div": arithmetic.divide,
    "rem": arithmetic.remainder,
    "neg": operator.neg,
    "abs": abs,
    "sign": arithmetic.sign,
    "square": lambda x: x * x,
    "max": arithmetic.maximum,
    "min": arithmetic.minimum,
    "clamp": lambda low, x, high: arithmetic.minimum(arithmetic.maximum(x, low), high),
    "fma": fma,
    "fmuladd": lambda x, y, added: x * y + added,
    "mulhi": arithmetic.high_product,
    "nextafter": arithmetic.next_after,
    "eq": _same,
    "ne": lambda x, y: ~_same(x, y),
    "lt": operator.lt,
    "le": operator.le,
    "gt": operator.gt,
    "ge": operator.ge,
    "eq_to": lambda x, y: equal(ordered(x), ordered(y)),
    "lt_to": lambda x, y: ordered(x) < ordered(y),
    "le_to": lambda x, y: ordered(x) <= ordered(y),
    "is_finite": lambda x: abs(x) < np.inf,
    "select_n": _chosen,
    "and": operator.and_,
    "or": operator.or_,
    "xor": operator.xor,
    "not": operator.invert,
    "shift_left": arithmetic.shift_left,
    "shift_right_logical": arithmetic.shift_right_logical,
    "shift_right_arithmetic": arithmetic.shift_right_arithmetic,
    "population_count": _native("ctpop"),
    "clz": _native("ctlz"),
    "floor": _native("floor"),
    "ceil": _native("ceil"),
    "sqrt": _native("sqrt"),
    "rsqrt": lambda x: 1 / unary("sqrt", x),
    "pow": lambda x, y: elementary.power(x, convert(y, x.dtype)),
    "log2": lambda x: elementary.log(x) * (1 / math.log(2)),
    **_named(elementary, "exp exp2 expm1 log log1p cbrt sinh cosh tanh asinh acosh atanh"),
    **_named(circular, "sin cos tan asin acos atan atan2"),
    **_named(special, "erf erfc erf_inv lgamma digamma polygamma zeta bessel_i1e"),
}
# These take the step first.
_WITH_OPTIONS: dict[str, Callable[..., Value]] = {
    "convert_element_type": lambda step, x: convert(x, step.outputs[0].dtype),
    "mul": _product,
    "integer_pow": lambda step, x: arithmetic.integer_power(x, step.params["y"]),
    "round": lambda step, x: unary(("round", "roundeven")[step.params["rounding_method"]], x),
}


@rule(*_FUNCTIONS, *_WITH_OPTIONS)
def _elementwise(step: Step, *operands: Array) -> Array:
    (out,), name = step.outputs, step.name
    if name == "convert_element_type" and operands[0].dtype == out.dtype:
        return operands[0]
    function = _FUNCTIONS.get(name) or (lambda *entries: _WITH_OPTIONS[name](step, *entries))
    return arrays.mapped(out.dtype, function, *(arrays.broadcast(x, out.shape) for x in operands))


@rule("reduce_precision")
def _reduce_precision(step: Step, source: Array) -> Array:
    """Rematerialization asks for a float's own precision, which changes nothing."""
    info = np.finfo(source.dtype)
    if step.params["mantissa_bits"] < info.nmant or step.params["exponent_bits"] < info.nexp:
        raise Unsupported("rounding to a lower precision")
    return source


@rule("bitcast_convert_type")
def _bitcast(step: Step, source: Array) -> Array:
    """Where the widths differ, the narrow side has a last axis, with the low bits first."""
    (out,), width = step.outputs, 8 * source.dtype.itemsize
    own, unsigned = 8 * out.dtype.itemsize, np.dtype(f"u{out.dtype.itemsize}")
    if BOOL in (out.dtype, source.dtype):
        raise Unsupported("a bitcast of bools")
    if own == width:
        return arrays.mapped(out.dtype, lambda entry: bitcast(entry, out.dtype), source)
    if own < width:

        def piece(index: arrays.Index, entry: Value) -> list[Value]:
            pieces = [convert(bits_of(entry, "u") >> k, unsigned) for k in range(0, width, own)]
            return [bitcast(pick(index[-1], pieces), out.dtype)]

        spread = [arrays.broadcast(source, out.shape)]
        return arrays.generate(out.shape, [out.dtype], piece, spread)[0]

    def whole(*pieces: Value) -> Value:
        parts = [convert(bits_of(x, "u"), unsigned) << k * width for k, x in enumerate(pieces)]
        return bitcast(sum(parts[1:], parts[0]), out.dtype)

    parts = (arrays.view(source, out.shape, lambda at, k=k: (*at, k)) for k in range(own // width))  # type: ignore[misc]
    return arrays.mapped(out.dtype, whole, *parts)
