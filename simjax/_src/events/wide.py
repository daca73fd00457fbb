"""Times and amounts with twice a float's digits, and with a bound on what rounding has cost them.

A wide number is the sum of two floats (Dekker 1971). Its slack bounds its distance from the number
that was meant, so that 0.1 + 0.2 can equal 0.3 while no two whole numbers do. Only the high part
has a derivative.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax._src.events.tables import get, is_traced, put, real, where

_SHORT = 12  # bits of a fraction such as 0.25, which is taken to be exact
_SPLIT_ROUNDING = 2.0**-46  # of a float64 that is held as two float32
MOST_SLACK = 2.0**-10  # as a share of a step, so that a long series of steps never blurs them


class Wide(NamedTuple):
    """`high + low`, give or take `slack`. In a table, a part that is always zero may be None."""

    high: Any
    low: Any
    slack: Any

    def row(self, index: Any) -> "Wide":
        """An entry of a table."""
        return Wide._make(real(0) if each is None else get(each, index) for each in self)

    def with_row(self, index: Any, value: "Wide") -> "Wide":
        """The table with an entry replaced."""
        pairs = zip(self, value, strict=True)
        return Wide._make(None if own is None else put(own, index, new) for own, new in pairs)

    def negated(self) -> "Wide":
        """Its negative."""
        return Wide(-self.high, -self.low, self.slack)


def epsilon() -> float:
    """The spacing of floats near 1."""
    return float(np.finfo(real(0).dtype).eps)


def still(value: Any) -> Any:
    """A value, or a pytree of them, without its derivative."""
    return jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, value)


@jax.custom_jvp
def moving_as(value: Any, other: Any) -> Any:
    """The value, with the derivative of another. Unless that is taken, the other costs nothing."""
    return value


moving_as.defjvp(lambda values, changes: (moving_as(*values), changes[1]))


def exact(value: Any) -> Wide:
    """A float that is just what was meant."""
    zero = real(np.zeros(np.shape(value)))
    return Wide(real(value), zero, zero)


def _upper(value: Any, bits: int) -> Any:
    """The value with only its first bits."""
    kind = np.dtype(f"i{value.dtype.itemsize}")
    mask = kind.type(-(2 ** (np.finfo(value.dtype).nmant + 1 - bits)))
    if not is_traced(value):
        return (np.asarray(value).view(kind) & mask).view(value.dtype)
    return lax.bitcast_convert_type(lax.bitcast_convert_type(value, kind) & mask, value.dtype)


def _rounding(value: Any, share: float) -> Any:
    """That share of a float, unless it is a whole number or a short fraction."""
    value = still(value)
    whole = lax.floor(value) if is_traced(value) else np.floor(value)
    is_exact = (value == whole) | (value == _upper(value, _SHORT))
    return where(is_exact, real(0), real(share * abs(value)))


def given(value: Any) -> Wide:
    """A user's number, with all the digits that it has, and the slack of its own rounding."""
    if isinstance(value, Wide):
        return value
    if is_traced(value):
        found = exact(value)
        if jnp.issubdtype(value.dtype, jnp.integer):
            return found._replace(low=real(value - found.high.astype(value.dtype)))
        return found._replace(slack=_rounding(found.high, epsilon()))
    value = np.asarray(value)
    value = value if value.dtype.kind == "f" else value.astype(float)
    share = max(float(np.finfo(value.dtype).eps), min(epsilon(), _SPLIT_ROUNDING))
    with np.errstate(all="ignore"):
        high = real(value)
        return Wide(
            high, real(np.where(np.isfinite(high), value - high, 0)), _rounding(value, share)
        )


def _is_zero(value: Any) -> bool:
    return not is_traced(value) and not np.any(value)


def _is_finite(value: Any) -> Any:
    return lax.is_finite(value) if is_traced(value) else np.isfinite(value)


def _plus(first: Any, second: Any) -> Any:
    return second if _is_zero(first) else first if _is_zero(second) else first + second


def _error(total: Any, first: Any, second: Any) -> Any:
    """What rounding took from a sum, by Knuth's rule."""
    if _is_zero(first) or _is_zero(second):
        return real(0)
    part = total - first
    return (first - (total - part)) + (second - part)


def larger(first: Any, second: Any) -> Any:
    """`jnp.maximum`, under which constants stay constants."""
    return where(first > second, first, second)


def add(first: Wide, second: Wide, *, related: bool = False) -> Wide:
    """The sum. `related` numbers are made of the same roundings, whose slack counts once."""
    with np.errstate(invalid="ignore"):
        high = first.high + second.high
        plain, is_finite = still(high), _is_finite(high)
        error, lows = (
            _error(plain, still(first.high), still(second.high)),
            _plus(first.low, second.low),
        )
        rest = _plus(error, lows)
        lost = _plus(abs(_error(lows, first.low, second.low)), abs(_error(rest, error, lows)))
        rest, zero = where(is_finite, rest, real(0)), real(0)
        slack = (larger if related else _plus)(first.slack, second.slack)
        return Wide(
            high + rest,
            where(is_finite, rest - ((plain + rest) - plain), zero),
            where(is_finite, _plus(slack, lost), zero),
        )


def compare(first: Wide, second: Wide) -> tuple[Any, Any]:
    """Whether the first is less than the second, and whether they are equal within their slack."""
    with np.errstate(invalid="ignore"):
        gap = _plus(first.high - second.high, first.low - second.low)
        is_same = (first.high == second.high) & (first.low == second.low)
        is_equal = is_same | (abs(gap) <= _plus(first.slack, second.slack))
        return (gap < 0) & ~is_equal, is_equal


def either(flag: Any, first: Wide, second: Wide) -> Wide:
    """The first where the flag holds, and else the second."""
    return Wide._make(where(flag, *pair) for pair in zip(first, second, strict=True))


def later(date: Wide, duration: Wide) -> Wide:
    """The date after a duration. A slack of minus infinity marks one that was drawn.

    Such a date ties with no other, unless they are the same in every digit.
    """
    found = add(date, duration)
    most = larger(duration.slack, still(MOST_SLACK * duration.high))
    return found._replace(slack=where(found.slack < most, found.slack, most))


def times(count: Any, value: Wide) -> Wide:
    """A whole multiple of a finite number, from products that are not rounded."""
    count, bits = real(count), (np.finfo(real(0).dtype).nmant + 1) // 2
    (many, few), (most, rest) = (
        (upper, each - upper)
        for each in (count, value.high)
        for upper in [_upper(still(each), bits)]
    )
    found = Wide(many * most, real(0), count * value.slack)
    for part in many * rest, few * most, few * rest, count * value.low:
        found = add(found, exact(part))
    return found


def remainder(value: Wide, divisor: Wide) -> Wide:
    """`lax.rem`, which has the sign of the value."""
    is_negative, zero = value.high < 0, exact(0)
    value = either(is_negative, value.negated(), value)
    size = Wide(abs(divisor.high), real(0), divisor.slack)
    slack = value.slack + size.slack * still(value.high / size.high)
    high, low = (
        lax.rem(each, own) for each, own in [(value.high, size.high), (value.low, still(size.high))]
    )
    found = add(Wide(high, real(0), slack), exact(low))
    is_below, is_above = compare(found, zero)[0], ~compare(found, size)[0]
    found = add(found, either(is_below, size, either(is_above, size.negated(), zero)))
    found = either(
        found.high < 0, found._replace(high=found.high - still(found.high), low=real(0)), found
    )
    return either(is_negative, found.negated(), found)
