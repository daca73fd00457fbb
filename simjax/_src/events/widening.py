"""The pass that keeps wide whatever a user's code makes of times and amounts.

Sums, differences, remainders, choices and comparisons keep all the digits. Any other operation
gets the nearest float. The pass also follows what was drawn at random, which has no rounding.
"""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax._src.events import watching, wide
from simjax._src.events.tables import real
from simjax._src.events.wide import Wide
from simjax._src.gradients.jumps.markers import threshold
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr, names
from simjax._src.jaxpr.names import REMAINDER
from simjax._src.jaxpr.rewrite import bodies
from simjax._src.jaxpr.walk import Analysis, Place

_DRAWS = names("simjax_draw bitcast_convert_type random_gamma")
_ROUNDINGS = names("floor ceil round sign")
_REARRANGING = names(
    """
    broadcast_in_dim concatenate convert_element_type copy dynamic_slice dynamic_update_slice gather
    reshape rev scatter select_n slice split squeeze stack stop_gradient transpose unstack
    """
)


class Kind(enum.IntEnum):
    """How a float came to be. One that may be of several kinds counts as the last of them."""

    GIVEN = 0
    DRAWN = 1
    WIDE = 2


class Drawn(NamedTuple):
    """A float that depends on a continuous draw."""

    value: Any


def kind_of(value: Any) -> Kind:
    """The kind of one of the pass's values."""
    return Kind.WIDE if isinstance(value, Wide) else Kind(isinstance(value, Drawn))


def narrow(value: Any) -> Any:
    """The nearest plain value."""
    return value[0] if isinstance(value, Wide | Drawn) else value


def widened(value: Any) -> Wide:
    """The value as a wide number, whose parts have one shape."""
    found = wide.exact(value.value) if isinstance(value, Drawn) else wide.given(value)
    shape = np.shape(found.high)
    return Wide._make(x if np.shape(x) == shape else jnp.broadcast_to(x, shape) for x in found)


def as_kind(value: Any, kind: Kind) -> Any:
    """The value as one of this kind."""
    if kind is Kind.WIDE:
        return widened(value)
    return Drawn(narrow(value)) if kind is Kind.DRAWN else narrow(value)


def as_kinds(values: Sequence[Any], kinds: Sequence[Kind]) -> list:
    """`as_kind` for each."""
    return [as_kind(*pair) for pair in zip(values, kinds, strict=False)]


def snapped(value: Any) -> Any:
    """The value; but 0 if it is wide, and is so within its slack."""
    if not isinstance(value, Wide):
        return value
    zero = wide.exact(value.high - wide.still(value.high))
    return wide.either(wide.compare(value, wide.exact(0))[1], zero, value)


def duration_of(value: Any, now: Wide | None) -> Wide:
    """A duration for `wide.later`, whose slack is what it adds to that of the time."""
    found = widened(snapped(value))
    if isinstance(value, Wide):
        assert now is not None
        return found._replace(slack=wide.larger(found.slack - now.slack, real(0)))
    return found._replace(slack=real(-np.inf)) if isinstance(value, Drawn) else found


def _is_real(atom: Any) -> bool:
    return getattr(atom.aval, "dtype", None) == real(0).dtype


def _rule(equation: Equation) -> Callable[..., Any] | None:
    """What computes the equation on wide numbers, if anything does."""
    name = equation.primitive.name
    if name in _REARRANGING and equation.params.get("update_jaxpr") is None:
        return _rearranged if _is_real(equation.outvars[0]) else None
    return _RULES.get(name)


class Kinds(Analysis[Kind]):
    """The kind of each variable. A constant may be a kind, and stand for a value of it."""

    def constant(self, value: Any) -> Kind:
        return value if isinstance(value, Kind) else Kind.GIVEN

    def either(self, cases: Sequence[Kind]) -> Kind:
        return max(cases)

    def decided_by(self, choice: Kind, fact: Kind) -> Kind:
        return fact

    def is_opened(self, equation: Equation) -> bool:
        """Whether wide numbers go into the equation's bodies."""
        return (
            bool(bodies(equation)) and equation.primitive.name not in internals.CUSTOM_DERIVATIVES
        )

    def outputs(self, equation: Equation, inputs: list[Kind], place: Place) -> list[Kind]:
        name = equation.primitive.name
        if self.is_opened(equation):
            return self.through(equation, inputs, place)
        if Kind.WIDE in inputs and _rule(equation):
            kind = Kind.WIDE
        else:
            inner = (x for body in bodies(equation) for x in internals.all_equations(body))
            draws = any(each.primitive.name in _DRAWS for each in (equation, *inner))
            kind = Kind(draws or (Kind.DRAWN in inputs and name not in _ROUNDINGS))
        return [kind if _is_real(each) else Kind.GIVEN for each in equation.outvars]


class Widener:
    """Runs a jaxpr on values that may be `Wide` or `Drawn`."""

    def __init__(self, kinds: Kinds) -> None:
        self.kinds = kinds

    def run(self, jaxpr: Jaxpr, inputs: Sequence[Any], constants: Any = None) -> list:
        """The jaxpr's outputs."""
        return internals.interpret(jaxpr, inputs, self.equation, given=constants)

    def must_open(self, equation: Equation) -> bool:
        """Whether to follow the equation's bodies, even if it is given nothing wide."""
        return False

    def equation(self, _: int, equation: Equation, operands: list) -> list:
        """An equation's outputs."""
        given = list(map(kind_of, operands))
        kinds = self.kinds.outputs(equation, given, Place())
        if watching.is_watched() and Kind.WIDE in given and _is_modulo(equation):
            found = _with_wrapping(_modulo, equation, *operands)
        elif self.kinds.is_opened(equation) and (Kind.WIDE in given or self.must_open(equation)):
            enter = getattr(self, f"_{equation.primitive.name}", self._call)
            found = enter(equation, operands, kinds)
        elif Kind.WIDE in given and (rule := _rule(equation)):
            watch = _WATCHED.get(equation.primitive.name) if watching.is_watched() else None
            found = watch(rule, equation, *operands) if watch else rule(equation, *operands)
        else:
            found = internals.apply(equation, list(map(narrow, operands)))
        return as_kinds(found, kinds)

    def _call(self, equation: Equation, operands: list, kinds: list[Kind]) -> list:
        return self.run(bodies(equation)[0], operands)

    def _cond(self, equation: Equation, operands: list, kinds: list[Kind]) -> list:
        def branch(body: Jaxpr) -> list:
            return as_kinds(self.run(body, operands[1:]), kinds)

        return lax.switch(operands[0], [functools.partial(branch, x) for x in bodies(equation)])

    def _while(self, equation: Equation, operands: list, kinds: list[Kind]) -> list:
        for_test, for_body, start = internals.while_operands(equation, operands)
        test, body = bodies(equation)
        return lax.while_loop(
            lambda carry: self.run(test, [*for_test, *carry])[0],
            lambda carry: as_kinds(self.run(body, [*for_body, *carry]), kinds),
            as_kinds(start, kinds),
        )

    def _scan(self, equation: Equation, operands: list, kinds: list[Kind]) -> list:
        fixed, start, rows = internals.scan_operands(equation, operands)

        def step(carry: list, row: list) -> tuple[list, list]:
            found = as_kinds(self.run(bodies(equation)[0], [*fixed, *carry, *row]), kinds)
            return found[: len(start)], found[len(start) :]

        last, stacked = internals.scan_like(equation, step, as_kinds(start, kinds), rows)
        return [*last, *stacked]


def _rearranged(equation: Equation, *operands: Any) -> list[Wide]:
    pairs = zip(equation.invars, operands, strict=True)
    parts = [widened(each) if _is_real(atom) else [each] * 3 for atom, each in pairs]
    found = [internals.apply(equation, own) for own in zip(*parts, strict=True)]
    return [Wide(*each) for each in zip(*found, strict=True)]


def _sum(equation: Equation, first: Any, second: Any) -> list[Wide]:
    related, second = kind_of(first) is kind_of(second), widened(second)
    second = second.negated() if equation.primitive.name == "sub" else second
    return [wide.add(widened(first), second, related=related)]


def _compared(equation: Equation, *operands: Any) -> list:
    name, (first, second) = equation.primitive.name, map(widened, operands)
    with internals.as_from(equation):  # so that a jump is found at the user's line
        is_less, is_equal = wide.compare(*((second, first) if name[0] == "g" else (first, second)))
    if name in ("eq", "ne"):
        return [is_equal if name == "eq" else ~is_equal]
    return [is_less | is_equal if name[1] == "e" else is_less]


def _extreme(equation: Equation, *operands: Any) -> list[Wide]:
    first, second = map(widened, operands)
    gap = (first.high - second.high) + (first.low - second.low)
    is_first = (gap > 0 if equation.primitive.name == "max" else gap < 0) | jnp.isnan(first.high)
    return [wide.either(is_first, first, second)]


def _reduced(equation: Equation, value: Wide) -> list:
    """The least or the greatest, or its place. Low parts decide among equal high ones."""
    is_least, axes = equation.primitive.name.endswith("min"), equation.params["axes"]
    extreme, worst = (jnp.min, np.inf) if is_least else (jnp.max, -np.inf)
    is_near = value.high == extreme(value.high, axes, keepdims=True)
    (found,) = internals.apply(equation, [jnp.where(is_near, value.low, worst)])
    if not _is_real(equation.outvars[0]):
        return [found]
    return [Wide(extreme(value.high, axes), found, jnp.where(is_near, value.slack, 0).max(axes))]


def _whole(equation: Equation, value: Wide) -> list[Wide]:
    """The floor or the ceiling, of which a number within its slack of a whole one is its own."""
    sign = 1 if equation.primitive.name == "floor" else -1
    (high,) = internals.apply(equation, [value.high])
    (rest,) = internals.apply(equation, [(value.high - high) + value.low + sign * value.slack])
    return [wide.add(wide.exact(high), wide.exact(jnp.where(jnp.isfinite(high), rest, 0)))]


_RULES_BY_NAMES: dict[str, Callable[..., list]] = {
    "add sub": _sum,
    "eq ne lt le gt ge": _compared,
    "max min": _extreme,
    "reduce_max reduce_min argmax argmin": _reduced,
    "floor ceil": _whole,
    "neg": lambda _, value: [value.negated()],
    "abs": lambda _, value: [wide.either(value.high < 0, value.negated(), value)],
    "rem": lambda _, *operands: [wide.remainder(*map(widened, operands))],
}
_RULES = {name: rule for listed, rule in _RULES_BY_NAMES.items() for name in names(listed)}


def _with_margin(rule: Callable[..., list], equation: Equation, *operands: Any) -> list:
    pair = list(map(widened, operands))
    return [threshold(watching.difference(*pair), *rule(equation, *wide.still(pair)))]


def _beside_plain(rule: Callable[..., list], equation: Equation, *operands: Any) -> list:
    """The plain operation is left for the jump estimator to see, and decides if it is flipped."""
    plain = list(map(narrow, operands))
    (seen,), (unflipped,) = (internals.apply(equation, x) for x in (plain, wide.still(plain)))
    (found,) = rule(equation, *wide.still(list(map(widened, operands))))
    if isinstance(found, Wide):
        return [wide.either(seen != unflipped, wide.exact(seen), found)]
    return [jnp.where(seen != unflipped, seen, found)]


def _is_modulo(equation: Equation) -> bool:
    """Whether it is `%`, whose own comparisons would undo a flip."""
    name, file = internals.defined_at(bodies(equation)[0]) if bodies(equation) else ("", "")
    return name == REMAINDER and file.startswith(internals.JAX_FOLDER)


def _modulo(equation: Equation, *operands: Any) -> list[Wide]:
    value, size = map(widened, operands)
    found = wide.remainder(value, size)
    return [wide.either(found.high * size.high < 0, wide.add(found, size), found)]


def _with_wrapping(rule: Callable[..., list], equation: Equation, *operands: Any) -> list:
    (found,) = rule(equation, *operands)
    size = abs(narrow(operands[1])) * wide.still(jnp.where(found.high < 0, -1, 1))
    is_high = abs(found.high) > abs(size) / 2
    flipped = threshold(found.high - jnp.where(is_high, size, 0), is_high)
    return [wide.add(found, wide.exact(size * (real(flipped) - real(is_high))))]


# How the rules that can jump are traced for the jump estimator.
_WATCHED: dict[str, Callable[..., list]] = {
    **dict.fromkeys(names("lt le gt ge"), _with_margin),
    **dict.fromkeys(names("eq ne floor ceil argmax argmin"), _beside_plain),
    "rem": _with_wrapping,
}
