"""Exponentials, logarithms, powers and hyperbolic functions, in float32 and float64.

Each reduces its argument to a short interval and sums a Taylor series there. Numbers below the
smallest normal one count as zero, as they do in XLA.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from simjax._src.compiler.functions.arithmetic import integer_power, is_nan, polynomial, with_sign
from simjax._src.compiler.values import (
    Value,
    bitcast,
    bits_of,
    constant,
    convert,
    equal,
    fma,
    known,
    select,
    unary,
)

_LOG_TWO = 2 * sum(Fraction(1, k * 3**k) for k in range(1, 80, 2))
_LOG_TWO_HIGH = round(_LOG_TWO * 2**15) / 2**15  # its multiples by exponents are exact
_LOG_TWO_LOW = float(_LOG_TWO - Fraction(_LOG_TWO_HIGH))


def by_precision(value: Value, single: Any, double: Any) -> Any:
    """The choice for the value's dtype."""
    return single if value.dtype.itemsize == 4 else double


def capped(value: Value, low: float, high: float) -> Value:
    """The value kept within two numbers, unless it is NaN."""
    value = select(value < low, low, value) if low > -np.inf else value
    return select(value > high, high, value)


def nearest_integer(value: Value) -> tuple[Value, Value]:
    """A small value rounded, as a float and as an integer of its width."""
    shift = constant(1.5 * 2.0 ** np.finfo(value.dtype).nmant, value.dtype)
    return (value + shift) - shift, bits_of(value + shift) - bits_of(shift)


def _power_of_two(exponent: Value, dtype: np.dtype) -> Value:
    info = np.finfo(dtype)
    return bitcast(exponent + (info.maxexp - 1) << info.nmant, dtype)


def _exp_series(rest: Value) -> Value:
    """exp(rest) - 1, for a rest of up to half of log 2."""
    terms = [1 / math.factorial(k) for k in range(2, by_precision(rest, 8, 14))]
    return rest + rest * rest * polynomial(rest, terms)


def _scaled(value: Value, exponent: Value) -> Value:
    """The value times a power of two, in two steps, since the power itself may be out of range."""
    half = exponent >> 1
    return value * _power_of_two(half, value.dtype) * _power_of_two(exponent - half, value.dtype)


def _in_octaves(value: Value) -> tuple[Value, Value]:
    """The nearest multiple of log 2, as an integer, and the rest."""
    count, exponent = nearest_integer(value * (1 / math.log(2)))
    return exponent, value - count * _LOG_TWO_HIGH - count * _LOG_TWO_LOW


def exp(value: Value, extra: Value | None = None, halvings: int = 0) -> Value:
    """exp(value + extra) / 2**halvings, where the extra is what rounding took from the value."""
    reach = by_precision(value, 104, 746)
    exponent, rest = _in_octaves(capped(value, -reach, reach))
    if extra is not None:
        rest += select(abs(value) < reach, extra, 0)
    return _scaled(1 + _exp_series(rest), exponent - halvings)


def exp2(value: Value) -> Value:
    """2 to a power."""
    reach = by_precision(value, 150, 1076)
    count, exponent = nearest_integer(value := capped(value, -reach, reach))
    return _scaled(1 + _exp_series((value - count) * math.log(2)), exponent)


def expm1(value: Value) -> Value:
    """exp(value) - 1."""
    exponent, rest = _in_octaves(capped(value, -40, by_precision(value, 89, 710)))
    half = _power_of_two(exponent - 1, value.dtype)
    return select(abs(value) < 1e-20, value, 2 * (half * _exp_series(rest) + (half - 0.5)))


def _log_parts(value: Value) -> tuple[Value, Value, Value, Value]:
    """For a value (1 + f) 2**e with 1 + f near 1: e, f, s = f / (2 + f), and log(1 + f) / s - 2."""
    digits, bits = np.finfo(value.dtype).nmant, bits_of(value)
    exponent = bits - bits_of(constant(0.5**0.5, value.dtype)) >> digits
    excess = bitcast(bits - (exponent << digits), value.dtype) - 1
    ratio = excess / (2 + excess)
    square, terms = ratio * ratio, [2 / k for k in range(3, by_precision(value, 13, 25), 2)]
    count = convert(convert(exponent, np.dtype(np.int32)), value.dtype)
    return count, excess, ratio, square * polynomial(square, terms)


def _log_or_limit(value: Value, usual: Value) -> Value:
    unusual = select(equal(value, 0), -np.inf, select(value < 0, np.nan, value))
    return select((value > 0) & (value < np.inf), usual, unusual)


def log(value: Value, extra: Any = 0) -> Value:
    """log(value) + extra, for an extra that is far smaller."""
    count, excess, ratio, series = _log_parts(value)
    small = count * _LOG_TWO_LOW + extra if isinstance(extra, Value) else count * _LOG_TWO_LOW
    usual = count * _LOG_TWO_HIGH + (excess + (small - ratio * (excess - series)))
    return _log_or_limit(value, usual)


def log1p(value: Value) -> Value:
    """log(1 + value)."""
    rounded = 1 + value
    return select(equal(value, 0), value, log(rounded, (value - (rounded - 1)) / rounded))


def _long_log(value: Value) -> tuple[Value, Value]:
    """The logarithm as a sum of two floats, which holds about seven more bits than one."""
    count, excess, ratio, series = _log_parts(value)
    bottom = 2 + excess
    ratio_low = (fma(-ratio, bottom, excess) - ratio * ((2 - bottom) + excess)) / bottom
    octaves, tail = count * _LOG_TWO_HIGH, count * _LOG_TWO_LOW + ratio * series
    tail += 2 * ratio_low * (1 + ratio * ratio)
    head = octaves + 2 * ratio
    high = head + tail
    return _log_or_limit(value, high), ((octaves - head) + 2 * ratio) + ((head - high) + tail)


def power(base: Value, exponent: Value) -> Value:
    """A power, with the special cases of C's pow."""
    if known(exponent) in (-1, 0, 1, 2):
        return integer_power(base, int(known(exponent)))
    high, low = _long_log(abs(base))
    product = exponent * high
    size = exp(product, fma(exponent, high, -product) + exponent * low)
    size = select(equal(abs(base), 1) & ~is_nan(exponent), 1, size)
    whole = equal(unary("floor", exponent), exponent)
    odd = whole & ~equal(2 * unary("floor", exponent / 2), exponent)
    found = select(odd, with_sign(size, base), size)
    found = select((base < 0) & (base > -np.inf) & ~whole, np.nan, found)
    return select(equal(exponent, 0) | equal(base, 1), 1, found)


def cbrt(value: Value) -> Value:
    """The cube root: a first one from the logarithm, and a step of Newton's method."""
    size = abs(value)
    root = exp(log(size) * (1 / 3))
    root -= (root - size / (root * root)) * (1 / 3)
    return select((size > 0) & (size < np.inf), with_sign(root, value), value)


def sinh(value: Value) -> Value:
    """The hyperbolic sine."""
    size = abs(value)
    grown = expm1(size)
    return with_sign(
        select(size > 20, exp(size, halvings=1), (grown + grown / (grown + 1)) / 2), value
    )


def cosh(value: Value) -> Value:
    """The hyperbolic cosine."""
    half = exp(abs(value), halvings=1)
    return half + 0.25 / half


def tanh(value: Value) -> Value:
    """The hyperbolic tangent."""
    exponent, rest = _in_octaves(2 * capped(abs(value), -np.inf, 20))
    scale = _power_of_two(exponent, value.dtype)
    grown = scale * _exp_series(rest) + (scale - 1)
    return with_sign(grown / (grown + 2), value)


def _log1p_or_doubled(size: Value, excess: Value) -> Value:
    """log(1 + excess), which is log(2 size) where the size's square would overflow."""
    large = size > 1e9
    return log1p(select(large, size, excess)) + select(large, constant(math.log(2), size.dtype), 0)


def asinh(value: Value) -> Value:
    """The inverse hyperbolic sine."""
    size, square = abs(value), value * value
    excess = size + square / (1 + unary("sqrt", 1 + square))
    return with_sign(_log1p_or_doubled(size - 1, excess), value)


def acosh(value: Value) -> Value:
    """The inverse hyperbolic cosine."""
    over = value - 1
    found = _log1p_or_doubled(over, over + unary("sqrt", over * (value + 1)))
    return select(over < 0, np.nan, found)


def atanh(value: Value) -> Value:
    """The inverse hyperbolic tangent."""
    size = abs(value)
    return with_sign(log1p(2 * size / (1 - size)) / 2, value)
