"""Tracing an event loop for the jump estimator, which must be told of each decision that can jump.

The estimator takes no notice of the machinery's other comparisons.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from simjax._src.events import wide
from simjax._src.events.tables import branch, is_traced, real, where
from simjax._src.events.wide import Wide
from simjax._src.gradients.jumps import markers

_has_random_data = contextvars.ContextVar[bool | None]("has_random_data", default=None)


@contextlib.contextmanager
def watched(has_random_data: bool) -> Iterator[None]:
    """A context for such a trace, of a loop that may be given numbers that were drawn outside."""
    token = _has_random_data.set(has_random_data)
    try:
        yield
    finally:
        _has_random_data.reset(token)


def is_watched() -> bool:
    """Whether the trace is for the jump estimator."""
    return _has_random_data.get() is not None


def may_be_random(given: Any) -> bool:
    """Whether a number that the loop did not draw may have been drawn outside it."""
    return bool(_has_random_data.get()) and is_traced(given)


def difference(first: Wide, second: Wide) -> Any:
    """The nearest float to the first less the second; 0 within their slack."""
    is_finite = jnp.isfinite(first.high) & jnp.isfinite(second.high)
    highs = (where(is_finite, each.high, real(0)) for each in (first, second))
    found = where(is_finite, next(highs) - next(highs) + (first.low - second.low), real(np.inf))
    return where(wide.compare(wide.still(first), wide.still(second))[1], real(0), found)


def decided(flag: Any, margin: Callable[[], Any], outcome: Any) -> Any:
    """The outcome, which is declared as that of a threshold where the flag holds."""
    if not is_watched():
        return outcome
    return branch(flag, lambda own: markers.threshold(margin(), own), jnp.asarray(outcome))


def crossing(flag: Any, kind: int, gap: Callable[[], Any], scale: Any = 1.0) -> Any:
    """`markers.crossing` for one gap, where the flag holds; and else 0."""
    return branch(flag, lambda _: markers.crossing(kind, gap(), scale), jnp.int32(0))


def excused(value: Wide) -> Wide:
    """The value; but 0 if a replay has made it negative."""
    if not (is_watched() and is_traced(value.high)):
        return value
    return wide.either(markers.replaying() & (value.high < 0), wide.exact(0), value)


def just_beside(date: Wide, side: Any, slack: Any) -> Wide:
    """A date that is barely after this one, or before it, beyond any doubt from rounding."""
    doubt = wide.larger(date.slack, real(0)) + wide.larger(slack, real(0))
    return wide.add(date, wide.exact(side * (4 * doubt + 64 * wide.epsilon() ** 2 * date.high)))
