"""Finding, from a model's code alone, draws on one key whose values are then combined.

It costs no replication, so every model gets it. It passes over what is harmless or meant: draws
that are only returned side by side or chosen between, and those on a key from `jax.random.clone`.
`key_reuse` runs the model, and finds those too.
"""

import itertools
import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr
from simjax._src.jaxpr.rewrite import bodies
from simjax._src.jaxpr.walk import Analysis, Place
from simjax._src.model.source import user_line
from simjax._src.random.law import draw_p

# Those that keys are derived by. On equal operands they give equal values.
_REPEATABLE = internals.names(
    "random_split random_fold_in random_wrap random_unwrap slice squeeze unstack reshape "
    "broadcast_in_dim convert_element_type"
)
_SIDE_BY_SIDE = internals.names("concatenate stack")
_MIXING = "reduce", "dot", "cum", "arg", "sort"  # how the names start of those that combine entries


def key_operand(equation: Equation) -> int | None:
    """The place of the key, or of its first word, if the equation is a draw of ours or JAX's."""
    if equation.primitive is draw_p:
        return 0
    name = equation.primitive.name
    if name in internals.CALLS:  # a sampler of jax.random may use its key twice, harmlessly
        file = internals.defined_at(bodies(equation)[0])[1]
        if not (file.startswith(internals.JAX_FOLDER) and f"{os.sep}random" in file):
            return None
    elif name not in ("random_bits", "random_gamma"):
        return None
    keys = [jnp.issubdtype(each.aval.dtype, jax.dtypes.prng_key) for each in equation.invars]
    return keys.index(True) if any(keys) else None


class _Draw(NamedTuple):
    """One execution of a draw."""

    number: int
    line: tuple[str, int]


class _Value(NamedTuple):
    """What is known of a variable."""

    number: int  # shared only by values that are surely equal
    key: int | None  # the number of the key whose words it holds
    draws: Mapping[int, _Draw]  # that it is made from, by their keys' numbers
    tied: tuple = ()  # the lines of two draws on one key that stand side by side in it


def clashing_lines(jaxpr: Jaxpr) -> list[tuple[str, int]]:
    """The files and lines of two draws that share a key and are combined; none if no two are."""
    clashes = _Clashes()
    clashes.follow(jaxpr, [clashes.fresh({}) for _ in internals.opened(jaxpr).invars])
    return clashes.lines


class _Clashes(Analysis[_Value]):
    def __init__(self) -> None:
        self.counter = itertools.count(1)
        self.numbers: dict[Hashable, int] = {}
        self.lines: list[tuple[str, int]] = []

    def fresh(self, draws: Mapping[int, _Draw]) -> _Value:
        return _Value(next(self.counter), None, draws)

    def _number(self, recipe: Hashable) -> int:
        return self.numbers.setdefault(recipe, next(self.counter))

    def constant(self, value: Any) -> _Value:
        if np.ndim(value) or isinstance(value, jax.Array):  # which may be a key, or be traced
            return self.fresh({})
        return _Value(self._number(np.asarray(value).tobytes()), None, {})

    def either(self, cases: Sequence[_Value]) -> _Value:
        return self.fresh({})

    def decided_by(self, choice: _Value, fact: _Value) -> _Value:
        return fact  # a key that a loop passes on stays the same key

    def row(self, fact: _Value) -> _Value:
        self.lines = self.lines or list(fact.tied)
        return self.fresh(fact.draws)

    def outputs(self, equation: Equation, inputs: list[_Value], place: Place) -> list[_Value]:
        if (operand := key_operand(equation)) is not None:
            key = inputs[operand].key or inputs[operand].number
            draw = _Draw(next(self.counter), user_line(equation))
            draws = self._combined([*inputs, self.fresh({key: draw})])
            return [self.fresh(draws) for _ in equation.outvars]
        if equation.params.get("name") == "tied_on_purpose":
            return [self.fresh({}) for _ in equation.outvars]
        if not bodies(equation):
            return self._plain(equation, inputs)
        found = self.through(equation, inputs, place)
        is_choice = equation.primitive.name == "cond"
        return [self.fresh(inputs[0].draws) for _ in found] if is_choice else found

    def after_loop(self, equation: Equation, step: Any, carry: list[_Value]) -> list[_Value]:
        """Two steps show whether a step draws what the one before it did."""
        for _ in range(min(equation.params.get("length", 2), 2)):
            carry = step(carry)[: len(carry)]
        stacked = [self.fresh({}) for _ in equation.outvars[len(carry) :]]
        return [*(self.fresh(each.draws) for each in carry), *stacked]

    def _plain(self, equation: Equation, inputs: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        if name == "select_n":
            for case in inputs[1:]:
                self._combined([inputs[0], case])
            return [self.fresh(inputs[0].draws)]
        tied, lines = [each.tied for each in inputs if each.tied], self.lines
        draws = self._combined(inputs)
        if name in _SIDE_BY_SIDE:
            tied, self.lines = [*tied, tuple(self.lines) * (not lines)], lines
        elif len(tied) > (not name.startswith(_MIXING)):
            self.lines = self.lines or list(tied[0])
        own = next(filter(None, tied), ())
        if name not in _REPEATABLE:
            return [self.fresh(draws)._replace(tied=own) for _ in equation.outvars]
        recipe = name, *equation.params.items(), *(each.number for each in inputs)
        key = {"random_unwrap": inputs[0].number, "random_wrap": None}.get(name, inputs[0].key)
        places = range(len(equation.outvars))
        return [_Value(self._number((place, recipe)), key, draws, own) for place in places]

    def _combined(self, values: Sequence[_Value]) -> dict[int, _Draw]:
        found: dict[int, _Draw] = {}
        for value in values:
            for key in found.keys() & value.draws.keys():
                one, other = found[key], value.draws[key]
                if not (one.number == other.number or self.lines):
                    self.lines = sorted({one.line, other.line})
            found.update(value.draws)
        return found


@jax.jit
def tied_on_purpose(tree: Any) -> Any:
    """The pytree, whose draws may then meet others on the same keys."""
    return jax.tree.map(jnp.copy, tree)
