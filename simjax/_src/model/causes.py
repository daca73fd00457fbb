"""Saying why a replication was NaN.

Library code that a model calls marks each thing that can go wrong. A mark costs nothing when the
model runs. Once a result is not finite, its first such replication is run again to read them.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.host import collect
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr
from simjax._src.jaxpr.private import is_tracing
from simjax._src.jaxpr.rewrite import Site
from simjax._src.model.overflow import OVERFLOW
from simjax._src.model.program import Model, Ordinary, replication_key
from simjax._src.util.keys import as_key, as_words

_PREFIX, _BETWEEN = "simjax cause: ", "\x1f"
_MOST_TOLD = 3


def _marked(sentences: list[str], values: list) -> list:
    def mark(*values: Array) -> list:
        return list(map(jnp.copy, values))  # what it only passed on would bypass it

    mark.__name__ = _PREFIX + _BETWEEN.join(sentences)
    return jax.jit(mark)(*values) if values and is_tracing() else values


def cause(conditions: Mapping[str, Any]) -> None:
    """Mark conditions under which the model's numbers are NaN, by a sentence on each."""
    _marked(list(conditions), list(conditions.values()))


def nan_because(trees: Mapping[str, Any]) -> list:
    """The pytrees of floats, each with a sentence that is told if its NaN reaches an output."""
    values, structure = jax.tree.flatten(list(trees.values()))
    sentences = [words for words, tree in trees.items() for _ in jax.tree.leaves(tree)]
    return jax.tree.unflatten(structure, _marked(sentences, values))


def _sentences(equation: Equation) -> list[str]:
    name = str(equation.params.get("name", "")) if equation.primitive.name == "jit" else ""
    return name.removeprefix(_PREFIX).split(_BETWEEN) if name.startswith(_PREFIX) else []


class _Marks:
    """A handler whose state says which marks have held. It replaces the NaN of those `mended`."""

    def __init__(self, mended: dict[str, Array]) -> None:
        self.mended = mended

    def opens(self, site: Site) -> bool:
        return True

    def wants(self, equation: Equation, site: Site) -> bool:
        return bool(_sentences(equation))

    def handle(self, held: dict, equation: Equation, site: Site, operands: list) -> tuple:
        held, outputs = dict(held), []
        for words, value in zip(_sentences(equation), operands, strict=True):
            is_flag = jnp.result_type(value).kind == "b"
            held[words] |= jnp.any(value if is_flag else jnp.isnan(value))
            outputs.append(
                value if is_flag else jnp.where(self.mended[words] & jnp.isnan(value), 1, value)
            )
        return held, outputs


def marks_in(jaxpr: Jaxpr) -> dict[str, bool]:
    """Each sentence, and whether it marks a condition."""
    return {
        words: atom.aval.dtype == bool
        for equation in internals.all_equations(jaxpr)
        for words, atom in zip(_sentences(equation), equation.invars, strict=False)
    }


def _held(model: Model, x: Any, words: Array, mended: Array, _: Array) -> tuple[Array, Array]:
    """Which of the marks held, and how many outputs were not finite."""
    listed = list(marks_in(model.program.jaxpr))
    marks, none = _Marks(dict(zip(listed, mended, strict=True))), dict.fromkeys(listed, np.False_)
    held, outputs = model.handled(marks, none, x, as_key(words))
    count = sum((~jnp.isfinite(each)).sum() for each in jax.tree.leaves(outputs))
    return jnp.stack([held[each] for each in listed]), jnp.asarray(count)


def _wraps(model: Model, x: Any, words: Array, _: Array) -> Array:
    """Whether the replication fails only once its whole numbers are checked."""
    handlers = Ordinary(), Ordinary(model.program.overflow_sites)
    plain, checked = (model.handled(each, np.True_, x, as_key(words))[0] for each in handlers)
    return jnp.logical_and(plain, ~checked)


def causes(model: Model, x: Any, key: Any) -> str:
    """What went wrong in the replication that has this key, as sentences; "" if nothing says."""
    marks = marks_in(model.program.jaxpr)
    if model.program.callbacks or is_tracing():
        return ""
    if model.program.overflow_sites and collect(Partial(_wraps, model, x, as_words(key)), 0, 1)[0]:
        return f" {OVERFLOW}"
    if not marks:
        return ""

    def mending_all_but(place: int) -> tuple:
        mended = np.arange(len(marks)) != place
        held, count = collect(Partial(_held, model, x, as_words(key), mended), 0, 1)
        return held[0], count[0]

    (held, least), told = mending_all_but(-1), list[str]()
    for place, (words, is_condition) in enumerate(marks.items()):
        is_wanted = held[place] and len(told) < _MOST_TOLD
        if is_wanted and (is_condition or mending_all_but(place)[1] > least):
            told.append(f" {words}")
    return "".join(told)


def causes_by_number(model: Model, x: Any, key: Any) -> Callable[[int], str]:
    """`causes` for any replication of a run on this key. It raises if whole numbers overflow."""

    def why(number: int) -> str:
        if OVERFLOW in (found := causes(model, x, replication_key(key, int(number)))):
            raise ValueError(OVERFLOW)
        return found

    return why
