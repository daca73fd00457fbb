"""Saying why a replication was NaN.

Library code that a model calls marks each thing that can go wrong with `cause`. A mark costs
nothing when the model runs. Once a result is not finite, its first such replication is run again to
read them.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.host import collect
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation
from simjax._src.jaxpr.private import is_tracing
from simjax._src.jaxpr.rewrite import Site
from simjax._src.model.program import Model, Program, replication_key
from simjax._src.util.keys import as_key, as_words

_PREFIX = "simjax cause: "
_MOST_TOLD = 3


def cause(words: str, holds: Any) -> None:
    """Mark a condition under which some of the model's numbers are NaN, with a sentence on it."""

    def mark(flag: Array) -> Array:
        return flag

    mark.__name__ = _PREFIX + words
    if is_tracing():
        jax.jit(mark)(jnp.any(holds))


def _words(equation: Equation) -> str | None:
    name = str(equation.params.get("name", "")) if equation.primitive.name == "jit" else ""
    return name.removeprefix(_PREFIX) if name.startswith(_PREFIX) else None


class _Marks:
    """A handler whose state says which of the marks have held."""

    def opens(self, site: Site) -> bool:
        return True

    def wants(self, equation: Equation, site: Site) -> bool:
        return _words(equation) is not None

    def handle(self, held: dict, equation: Equation, site: Site, operands: list) -> tuple:
        words = _words(equation)
        return held | {words: held[words] | jnp.any(operands[0])}, operands


def _all_words(program: Program) -> list[str]:
    return list(dict.fromkeys(filter(None, map(_words, internals.all_equations(program.jaxpr)))))


def _held(model: Model, x: Any, words: Array, _: Array) -> dict[str, Array]:
    none = dict.fromkeys(_all_words(model.program), jnp.bool(False))
    return model.handled(_Marks(), none, x, as_key(words))[0]


def causes(model: Model, x: Any, key: Any) -> str:
    """What went wrong in the replication that has this key, as sentences; "" if nothing says."""
    listed = _all_words(model.program)
    if not listed or model.program.callbacks or is_tracing():
        return ""
    held = collect(Partial(_held, model, x, as_words(key)), 0, 1)
    return "".join(f" {each}" for each in [each for each in listed if held[each][0]][:_MOST_TOLD])


def causes_by_number(model: Model, x: Any, key: Any) -> Callable[[int], str]:
    """`causes` for any replication of a run on this key."""
    return lambda number: causes(model, x, replication_key(key, int(number)))
