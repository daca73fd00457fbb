"""How far a comparison, a rounding or an argmax is from its other outcome, and what that is."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from simjax._src.gradients.jumps.markers import threshold_p
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, names

COMPARISONS = names("ge gt le lt")
_ROUNDINGS = names("ceil convert_element_type floor round")
_RANKINGS = names("argmax argmin")
_ROUNDING = 4  # units in the last place, within which two margins are one


class Margin(NamedTuple):
    """For each entry of an equation's output."""

    value: Array  # it changes sign where the outcome changes
    other: Any  # the outcome on the other side
    tolerance: Any
    widest: float = jnp.inf  # the reach of a kernel that meets no further jump


def has_margin(equation: Equation) -> bool:
    """Whether `margin_of` takes the equation, given a real operand."""
    name = equation.primitive.name
    if name == "convert_element_type":
        return jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.integer)
    return name in COMPARISONS | _ROUNDINGS | _RANKINGS or name in ("sign", threshold_p.name)


def between(one: Any, other: Any, outcome: Any = None) -> Margin:
    """The margin by which one value exceeds another."""
    difference = jnp.subtract(one, other)
    size = lax.stop_gradient(jnp.abs(one) + jnp.abs(other))
    return Margin(difference, outcome, _ROUNDING * jnp.finfo(difference.dtype).eps * size)


def margin_of(equation: Equation, operands: list, outcome: Array) -> Margin:
    """That of an equation which gave this outcome."""
    name, value = equation.primitive.name, jnp.asarray(operands[0])
    if name in COMPARISONS:
        return between(value, operands[1], ~outcome)
    if equation.primitive is threshold_p:
        return between(value, 0, ~outcome)
    if name == "sign":
        return between(value, 0, -outcome)
    if name in _ROUNDINGS:
        still = lax.stop_gradient(value)
        edge = jnp.floor(still) + 0.5 if name == "round" else jnp.round(still)
        (other,) = internals.apply(equation, [edge - jnp.sign(still - edge) / 4])
        return between(value, edge, other)._replace(widest=0.5)
    (axis,), merits = equation.params["axes"], value if name == "argmax" else -value
    places = lax.broadcasted_iota(outcome.dtype, value.shape, axis)
    is_first = places == jnp.expand_dims(outcome, axis)
    second = jnp.where(is_first, -jnp.inf, merits).argmax(axis).astype(outcome.dtype)
    ends = jnp.maximum(outcome, second), jnp.minimum(outcome, second)  # the same from either side
    one, other = (
        jnp.where(places == jnp.expand_dims(end, axis), merits, 0).sum(axis) for end in ends
    )
    return between(one, other, second)
