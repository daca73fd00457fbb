"""Sines, cosines, tangents and their inverses, for any argument."""

import functools
import math
from fractions import Fraction

import numpy as np

from simjax._src.compiler.functions.arithmetic import is_nan, polynomial, with_sign
from simjax._src.compiler.functions.elementary import by_precision, nearest_integer
from simjax._src.compiler.ir import FLOAT64, INT32
from simjax._src.compiler.statements import cell, load, store, table, when
from simjax._src.compiler.values import (
    Value,
    bitcast,
    bits_of,
    clamp,
    constant,
    convert,
    equal,
    fma,
    select,
    unary,
)

_BITS = 1300  # of pi, which the largest float64 needs


@functools.cache
def _half_pi() -> Fraction:
    """By Machin's formula."""

    def arccot(number: int) -> int:
        return sum(
            (-1) ** k * (2**_BITS // number ** (2 * k + 1) // (2 * k + 1)) for k in range(280)
        )

    return Fraction(8 * arccot(5) - 2 * arccot(239), 2**_BITS)


def _in_floats(number: Fraction, dtype: np.dtype, count: int) -> list[float]:
    """Floats whose sum is ever nearer to the number."""
    head = float(dtype.type(number))
    return [head, *_in_floats(number - Fraction(head), dtype, count - 1)] if count else []


@functools.cache
def _quarter_turns() -> np.ndarray:
    """For each exponent of a float64 from 1 up, the angle of its last bit in quarters, modulo 4."""
    rows, inverse = [], int(2**_BITS / _half_pi())
    for exponent in range(-52, 1024 - 52):
        bits = (inverse >> _BITS - 200 - exponent) % 2**202
        head, middle, tail = bits >> 150, bits >> 98 & 2**52 - 1, bits & 2**98 - 1
        rows.append([head / 2**50, middle / 2**102, tail / 2**200])
    return np.array(rows)


def _far_reduced(value: Value) -> tuple[Value, Value]:
    """`_reduced` for a large value, by the idea of Payne and Hanek (1983)."""
    bits, rows = bits_of(convert(value, FLOAT64)), table(_quarter_turns())
    row = 3 * convert(clamp((bits >> 52 & 2047) - 1023, 0, 1023), INT32)
    digits = bitcast(bits & ~(2047 << 52) | 1075 << 52, FLOAT64)  # as an integer
    head, middle, tail = (load(rows, row + k) for k in range(3))
    first, second = fma(digits, head, 0), fma(digits, middle, 0)
    first_low, second_low = fma(digits, head, -first), fma(digits, middle, -second)
    first -= 4 * unary("roundeven", first / 4)
    count, quarter = nearest_integer(first + first_low + second)
    rest = (((first - count) + first_low) + second) + (second_low + digits * tail)
    rest = select(abs(value) < np.inf, convert(rest * (math.pi / 2), value.dtype), np.nan)
    return convert(quarter, bits_of(value).dtype), rest


def _reduced(value: Value) -> tuple[Value, Value]:
    """The nearest number of quarter turns, modulo 4 at least, and the angle that is left."""
    (count, quarter), rest = nearest_integer(value * (2 / math.pi)), value
    for part in _in_floats(_half_pi(), value.dtype, 3):
        rest = fma(count, -part, rest)
    cells = cell(quarter), cell(rest)
    with when(abs(value) > by_precision(value, 1e4, 1e8)):
        for each, found in zip(cells, _far_reduced(value), strict=True):
            store(each, 0, found)
    return load(cells[0]), load(cells[1])


def sine_and_cosine(angle: Value) -> tuple[Value, Value]:
    """For an angle of up to an eighth of a turn."""
    square, last = angle * angle, by_precision(angle, 11, 19)
    odd, even = (
        polynomial(square, [(-1) ** (k // 2) / math.factorial(k) for k in range(first, last, 2)])
        for first in (3, 2)
    )
    return angle + angle * square * odd, 1 + square * even


def _sine(quarter: Value, rest: Value) -> Value:
    found = select(equal(quarter & 1, 0), *sine_and_cosine(rest))
    return select(equal(quarter & 2, 0), found, -found)


def sin(value: Value) -> Value:
    """The sine."""
    return select(equal(value, 0), value, _sine(*_reduced(value)))


def cos(value: Value) -> Value:
    """The cosine."""
    quarter, rest = _reduced(value)
    return _sine(quarter + 1, rest)


def tan(value: Value) -> Value:
    """The tangent."""
    quarter, rest = _reduced(value)
    (sine, cosine), even = sine_and_cosine(rest), equal(quarter & 1, 0)
    return select(equal(value, 0), value, select(even, sine, -cosine) / select(even, cosine, sine))


def atan2(rise: Value, run: Value) -> Value:
    """The angle of a point, with the special cases of C's atan2."""
    steep = abs(rise) > abs(run)
    low, high = select(steep, abs(run), abs(rise)), select(steep, abs(rise), abs(run))
    slope = select(equal(high, 0), 0, select(equal(low, high), 1, low / high))
    far = slope > math.tan(math.pi / 8)  # then it is measured from the diagonal
    near = select(far, (slope - 1) / (slope + 1), slope)
    terms = [(-1) ** (k // 2) / k for k in range(3, by_precision(rise, 19, 43), 2)]
    angle = near + near * (near * near) * polynomial(near * near, terms)
    eighths = select(far, 1, select(steep, 2, constant(0, rise.dtype)))
    backwards = bits_of(run) < 0
    eighths, angle = (
        select(backwards, 4 - eighths, eighths),
        select(steep ^ backwards, -angle, angle),
    )
    head, tail = _in_floats(_half_pi() / 2, rise.dtype, 2)
    found = with_sign(fma(eighths, head, angle + eighths * tail), rise)
    return select(is_nan(rise) | is_nan(run), np.nan, found)


def atan(value: Value) -> Value:
    """The inverse tangent."""
    return atan2(value, constant(1, value.dtype))


def asin(value: Value) -> Value:
    """The inverse sine."""
    return atan2(value, unary("sqrt", (1 - value) * (1 + value)))


def acos(value: Value) -> Value:
    """The inverse cosine."""
    return atan2(unary("sqrt", (1 - value) * (1 + value)), value)
