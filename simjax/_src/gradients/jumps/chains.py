"""Proving that one side of a comparison is monotone in a draw, and solving for that draw."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from simjax._src.gradients.jumps.marks import law_of
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr, names

_MOST_STEPS = 12
_ROUNDING = 4  # units in the last place, for each step
_SELECTING = names("reshape rev slice split squeeze transpose unstack")
_ADDING = names("add sub cumsum")


def _where_positive(function: Callable[[Array], Array], least: float = 0) -> Callable[..., tuple]:
    return lambda target: (function(jnp.where(target > least, target, 1)), 1, target > least)


def _unscaled(target: Array, factor: Array) -> tuple:
    return target / jnp.where(factor == 0, 1, factor), jnp.sign(factor), factor != 0


# By primitive and operand: from the output and the other operand to that operand, whether the
# output rises (1) or falls (-1) with it, and whether the output can be reached.
_INVERSES: dict[tuple[str, int], Callable[..., tuple]] = {
    ("sub", 0): lambda target, other: (target + other, 1, True),
    ("sub", 1): lambda target, other: (other - target, -1, True),
    ("div", 0): lambda target, other: (target * other, jnp.sign(other), other != 0),
    ("neg", 0): lambda target: (-target, -1, True),
    ("exp", 0): _where_positive(jnp.log),
    ("expm1", 0): _where_positive(jnp.log1p, -1),
    ("sqrt", 0): _where_positive(jnp.square),
    ("log", 0): lambda target: (jnp.exp(jnp.minimum(target, 80)), 1, True),
    ("log1p", 0): lambda target: (jnp.expm1(jnp.minimum(target, 80)), 1, True),
    ("broadcast_in_dim", 0): lambda target: (target, 1, True),
    ("convert_element_type", 0): lambda target: (target, 1, True),
    ("cumsum", 0): lambda target, earlier: (target - earlier, 1, True),
}
for _side in 0, 1:
    _INVERSES["add", _side] = lambda target, other: (target - other, 1, True)
    _INVERSES["mul", _side] = _unscaled
    _INVERSES["max", _side] = lambda target, other: (target, 1, target >= other)
    _INVERSES["min", _side] = lambda target, other: (target, 1, target <= other)


class Chain(NamedTuple):
    """How a value follows from a draw. The numbers are places of equations in one body."""

    source: int
    selections: tuple[tuple[Equation, int], ...] = ()  # that take some draws, and by which output
    steps: tuple[tuple[int, Equation, int], ...] = ()  # each monotone in that operand; last first


class Tracker:
    """Finds chains in one body."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.equations = internals.opened(jaxpr).eqns
        self.makers = {
            id(output): (place, number)
            for place, equation in enumerate(self.equations)
            for number, output in enumerate(equation.outvars)
        }

    def chain(self, value: Any, threshold: Any, end: int) -> Chain | None:
        """One from the latest draw that reaches the comparison at `end` in this way alone."""
        for found in sorted(self._candidates(value, _MOST_STEPS), key=lambda each: -each.source):
            others = [
                operand
                for _, equation, side in found.steps
                for number, operand in enumerate(equation.invars)
                if number != side
            ]
            draw = self.equations[found.source].outvars[0]
            alone = self.reach({id(draw)}).isdisjoint(map(id, [threshold, *others]))
            if alone and not any(map(_branches, self.equations[found.source : end])):
                return found
        return None

    def reach(self, origins: set[int]) -> set[int]:
        """The ids of the variables that depend on those with these ids."""
        reached = set(origins)
        for equation in self.equations:
            if not reached.isdisjoint(map(id, equation.invars)):
                reached.update(map(id, equation.outvars))
        return reached

    def _candidates(self, value: Any, depth: int) -> Iterator[Chain]:
        if id(value) not in self.makers or not depth or not _is_real(value):
            return
        place, output = self.makers[id(value)]
        equation = self.equations[place]
        name = equation.primitive.name
        if law_of(equation):
            yield Chain(place)
        if name in _SELECTING:
            for found in self._candidates(equation.invars[0], depth - 1):
                if not found.steps:
                    yield found._replace(selections=(*found.selections, (equation, output)))
        for side, operand in enumerate(equation.invars):
            if (name, side) in _INVERSES and (name != "broadcast_in_dim" or not operand.aval.shape):
                for found in self._candidates(operand, depth - 1):
                    if name != "cumsum" or _is_one_to_one(found, operand.aval.shape):
                        yield found._replace(steps=((place, equation, side), *found.steps))


def _is_real(value: Any) -> bool:
    return jnp.issubdtype(value.aval.dtype, jnp.floating)


def _is_one_to_one(chain: Chain, shape: tuple[int, ...]) -> bool:
    """Whether each entry follows from a draw of its own, and from no other."""
    return all(
        equation.invars[side].aval.shape == shape and equation.primitive.name != "cumsum"
        for _, equation, side in chain.steps
    )


def _branches(equation: Equation) -> bool:
    inner = (
        each for body in internals.inner_jaxprs(equation) for each in internals.all_equations(body)
    )
    return any(each.primitive.name in ("while", "cond") for each in [equation, *inner])


class Root(NamedTuple):
    """Where a draw would bring a chain's value to a threshold."""

    value: Array
    rising: Any  # 1 if a larger draw gives a larger value, else -1
    exists: Any
    slack: Array  # a distance from the root that rounding cannot cross


def solved(chain: Chain, threshold: Any, operands: Mapping[int, list]) -> Root:
    """The root, from the operands that each step had."""
    target = jnp.asarray(threshold)
    exists, rising, unit = jnp.isfinite(target), 1, _ROUNDING * jnp.finfo(target.dtype).eps
    target = jnp.where(exists, target, 0)
    slack = unit * abs(target)
    for place, equation, side in chain.steps:
        name, own = equation.primitive.name, operands[place]
        others = [jnp.asarray(each) for number, each in enumerate(own) if number != side]
        if name == "cumsum":
            others = [internals.apply(equation, own)[0] - own[0]]
        if name not in ("max", "min"):
            exists &= jnp.isfinite(others[0]) if others else True
            others = [jnp.where(exists, each, 1) for each in others]
        before, direction, reached = _INVERSES[name, side](target, *others)
        slack = abs(_INVERSES[name, side](target + slack, *others)[0] - before)
        slack += unit * (abs(before) + (abs(others[0]) if name in _ADDING else name == "exp"))
        target, rising, exists = before, rising * direction, exists & reached
    return Root(target, lax.stop_gradient(rising), exists, lax.stop_gradient(slack))


def selected(chain: Chain, array: Array) -> Array:
    """The entries of an array like the draw that the chain takes."""
    for equation, output in chain.selections:
        array = internals.apply(equation, [array])[output]
    return array
