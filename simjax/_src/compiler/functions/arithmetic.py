"""Arithmetic with XLA's meaning for every operand: NaN, zeros, overflow and division by zero."""

from collections.abc import Sequence

import numpy as np

from simjax._src.compiler.ir import BOOL, Unsupported
from simjax._src.compiler.statements import cell, load, repeat_while, store
from simjax._src.compiler.values import (
    Value,
    as_value,
    binary,
    bitcast,
    bits_of,
    constant,
    convert,
    equal,
    fma,
    known,
    node,
    select,
    unary,
)


def is_nan(value: Value) -> Value:
    """Whether a value is NaN."""
    return ~equal(value, value)


def with_sign(size: Value, source: Value) -> Value:
    """One value's size with another's sign."""
    return node("copysign", (size, source), size.dtype)


def polynomial(point: Value, coefficients: Sequence[float]) -> Value:
    """A polynomial with its constant term first, by Horner's rule."""
    total = as_value(coefficients[-1], point.dtype)
    for coefficient in coefficients[-2::-1]:
        total = total * point + coefficient
    return total


def add(first: Value, second: Value) -> Value:
    """A sum, which for bools is "or"."""
    return first | second if first.dtype == BOOL else first + second


def accumulate(total: Value, term: Value) -> Value:
    """A step of a sum whose terms may be taken in any order."""
    return (
        node("sum_step", (total, term), total.dtype)
        if total.dtype.kind == "f"
        else add(total, term)
    )


def multiply(first: Value, second: Value) -> Value:
    """A product, which for bools is "and"."""
    return first & second if first.dtype == BOOL else first * second


def _extreme(first: Value, second: Value, largest: bool) -> Value:
    if first.dtype == BOOL:
        return first | second if largest else first & second
    if first.dtype.kind != "f":
        return binary("max" if largest else "min", first, second)
    if known(first) is not None:
        first, second = second, first
    if (number := known(second)) is not None and number == number:
        low, high = (first, second) if largest else (second, first)
        wins_ties = number == 0 and np.signbit(number) != largest
        return select(low <= high if wins_ties else low < high, second, first)
    # The two orders differ only for a NaN or for two zeros, and merging their bits settles both.
    one, other = (
        bits_of(select(b < a if largest else a < b, a, b))
        for a, b in ((first, second), (second, first))
    )
    unequal_signs = (one ^ other) & np.iinfo(one.dtype).min
    return bitcast((one | other) ^ unequal_signs if largest else one | other, first.dtype)


def maximum(first: Value, second: Value) -> Value:
    """The larger value, or NaN if either is."""
    return _extreme(first, second, True)


def minimum(first: Value, second: Value) -> Value:
    """The smaller value, or NaN if either is."""
    return _extreme(first, second, False)


def sign(value: Value) -> Value:
    """1 or -1, or the value itself if it is a zero or NaN."""
    return select(value > 0, 1, select(value < 0, -1, value))


def _awkward(bottom: Value) -> tuple[Value, Value, Value]:
    """Whether an integer divisor is 0, whether it is -1, and one that the processor takes."""
    zero = equal(bottom, 0)
    minus_one = equal(bottom, -1) if bottom.dtype.kind == "i" else constant(0, BOOL)
    return zero, minus_one, select(zero | minus_one, 1, bottom)


def divide(top: Value, bottom: Value) -> Value:
    """A quotient. An integer over zero has all its bits set."""
    if top.dtype.kind == "f":
        return top / bottom
    zero, minus_one, safe = _awkward(bottom)
    return select(zero, -1, select(minus_one, -top, _quotient(top, safe)))


def _quotient(top: Value, bottom: Value) -> Value:
    """Vector units cannot divide integers, but float64 holds those of 32 bits exactly."""
    if known(bottom) is not None or top.dtype.itemsize > 4:
        return top / bottom
    wide = np.dtype(np.float64)
    return node("convert", (convert(top, wide) / convert(bottom, wide),), top.dtype)


def remainder(top: Value, bottom: Value) -> Value:
    """What is left of the dividend, exactly and with its sign."""
    if top.dtype.kind != "f":
        zero, _, safe = _awkward(bottom)
        return select(zero, top, top - _quotient(top, safe) * safe)
    size, digits = abs(bottom), np.finfo(top.dtype).nmant
    sound = (size > 0) & (abs(top) < np.inf)
    rest = cell(select(sound, abs(top), np.nan))
    # Each round takes off a multiple of the divisor whose factor a float holds exactly.
    with repeat_while(lambda: load(rest) >= size, trips=1):
        left = load(rest)
        gap = (bits_of(left) >> digits) - (bits_of(size) >> digits) - (digits - 2)
        scaled = bitcast(bits_of(size) + (binary("max", gap, 0) << digits), top.dtype)
        left = fma(-unary("floor", left / scaled), scaled, left)
        store(rest, 0, select(left < 0, left + scaled, left))
    return with_sign(load(rest), top)


def integer_power(base: Value, exponent: int) -> Value:
    """A power by repeated squaring."""
    if exponent < 0:
        return divide(constant(1, base.dtype), integer_power(base, -exponent))
    if exponent < 2:
        return base if exponent else constant(1, base.dtype)
    rest = integer_power(base * base, exponent // 2)
    return base * rest if exponent % 2 else rest


def high_product(first: Value, second: Value) -> Value:
    """The upper half of a product of integers."""
    if first.dtype.itemsize == 8:
        raise Unsupported("the upper half of a product of 64-bit integers")
    wide = np.dtype(f"{first.dtype.kind}{2 * first.dtype.itemsize}")
    product = convert(first, wide) * convert(second, wide)
    return convert(product >> 8 * first.dtype.itemsize, first.dtype)


def _distance(value: Value, amount: Value) -> tuple[Value, Value]:
    """Whether a shift is by less than the width, and the nearest distance that is."""
    last, amount = 8 * value.dtype.itemsize - 1, bits_of(amount, "u")
    return amount <= last, binary("min", amount, last)


def shift_left(value: Value, amount: Value) -> Value:
    """A shift, which by the width or more gives 0."""
    within, distance = _distance(value, amount)
    return select(within, value << bitcast(distance, value.dtype), 0)


def shift_right_logical(value: Value, amount: Value) -> Value:
    """A shift that brings in zeros."""
    within, distance = _distance(value, amount)
    return bitcast(select(within, bits_of(value, "u") >> distance, 0), value.dtype)


def shift_right_arithmetic(value: Value, amount: Value) -> Value:
    """A shift that repeats the top bit."""
    return bitcast(bits_of(value) >> bits_of(_distance(value, amount)[1]), value.dtype)


def next_after(start: Value, goal: Value) -> Value:
    """The float beside one, in the direction of another."""
    bits, one = bits_of(start), constant(1, bits_of(start).dtype)
    moved = bitcast(bits + select(equal(start < goal, start > 0), one, -one), start.dtype)
    moved = select(equal(start, 0), with_sign(bitcast(one, start.dtype), goal), moved)
    return select(is_nan(start) | is_nan(goal), np.nan, select(equal(start, goal), goal, moved))
