"""One less a probability, for the probabilities whose distance from 1 is known more precisely.

`quantile(law, uniform(key, cdf(law, limit), 1))` is the usual way to truncate a law, and in float32
it would lose a far upper tail. So `cdf` and `uniform` note here how to get their results'
complements, and `quantile` asks.
"""

import weakref
from collections.abc import Callable
from typing import Any

from jax import Array

_known: dict[int, Callable[[], Any]] = {}


def noted(probability: Array, complement: Callable[[], Any]) -> Array:
    """The probability, with a way to compute its complement for as long as it lives."""
    _known[id(probability)] = complement
    weakref.finalize(probability, _known.pop, id(probability), None)
    return probability


def is_noted(probability: Any) -> bool:
    """Whether `complement_of` knows better than a subtraction."""
    return id(probability) in _known


def complement_of(probability: Any) -> Any:
    """One less the probability."""
    return _known[id(probability)]() if is_noted(probability) else 1 - probability
