"""Finding where a model's whole numbers may pass their type's range, as a count times a price can.

Those operations are checked in every replication, which is NaN if one wraps round.
"""

import enum
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr, names
from simjax._src.jaxpr.rewrite import Site, bodies
from simjax._src.jaxpr.walk import Analysis, Place
from simjax._src.model.key_clashes import key_operand
from simjax._src.random.law import draw_p

OVERFLOW = (
    "The model's whole numbers pass 2**31, and wrap round in 32 bits. Make one factor a float, as "
    "in 25_000.0 * count, or call jax.config.update('jax_enable_x64', True) first."
)
_PRODUCTS = names("mul integer_pow square dot_general reduce_prod cumprod")
_SUMS = names("add sub reduce_sum cumsum")
_SMALL = 256  # a constant, by which flags and places may be multiplied


class _Size(enum.IntEnum):
    FLAG = -1
    SMALL = 0  # places and counters
    ANY = 1  # given numbers, whose products are checked
    LARGE = 2  # counts and products, whose sums are checked too


def _is_int32(atom: Any) -> bool:
    return getattr(atom.aval, "dtype", None) == np.int32


_OF_LAWS = {"bernoulli": _Size.FLAG, "categorical": _Size.SMALL, "integers": _Size.ANY}


class _Sizes(Analysis[_Size]):
    def __init__(self) -> None:
        self.found: set[Site] = set()

    def constant(self, value: Any) -> _Size:
        is_plain = isinstance(value, int | np.ndarray | np.generic) or internals.is_typed_array(
            value
        )
        is_whole = is_plain and np.asarray(value).dtype.kind == "i"
        return _Size(int(not is_whole or np.abs(np.asarray(value)).max(initial=0) > _SMALL))

    def either(self, cases: Sequence[_Size]) -> _Size:
        return max(cases)

    def decided_by(self, choice: _Size, fact: _Size) -> _Size:
        return fact

    def outputs(self, equation: Equation, inputs: list[_Size], place: Place) -> list[_Size]:
        name, count = equation.primitive.name, len(equation.outvars)
        if key_operand(equation) is not None:
            law = equation.params["law"].name if equation.primitive is draw_p else ""
            is_whole = any(map(_is_int32, equation.outvars))
            return [_OF_LAWS.get(law, _Size.LARGE if is_whole else _Size.ANY)] * count
        if name == internals.EVENTS or name in internals.CUSTOM_DERIVATIVES:
            return [_Size.ANY] * count
        if bodies(equation):
            return self.through(equation, inputs, place)
        if not (count == 1 and _is_int32(equation.outvars[0])):
            is_flag = all(getattr(x.aval, "dtype", None) == np.bool_ for x in equation.outvars)
            return [_Size.FLAG if is_flag else _Size.ANY] * count
        size = _Size.SMALL if name in ("argmin", "argmax") else max(inputs, default=_Size.SMALL)
        if name == "convert_element_type" or (name == "mul" and _Size.FLAG in inputs):
            return [size]
        is_product = name in _PRODUCTS and (size > _Size.SMALL or name.endswith("prod"))
        if is_product or (name in _SUMS and size == _Size.LARGE):
            self.found.add(place.site)
            return [_Size.LARGE]
        return [max(size, _Size.SMALL) if name != "broadcast_in_dim" else size]


def overflow_sites(jaxpr: Jaxpr) -> frozenset[Site]:
    """The operations to check."""
    sizes = _Sizes()
    sizes.follow(jaxpr, [_Size.ANY] * len(internals.opened(jaxpr).invars))
    return frozenset(sizes.found)


def checked(equation: Equation, operands: list) -> tuple[Any, list]:
    """Whether the operation keeps within its range, and its outputs."""
    (found,) = internals.apply(equation, operands)
    options = dict(equation.params)
    options |= {each: None for each in ("preferred_element_type", "out_dtype") if each in options}
    rough = equation.primitive.bind(
        *(jnp.asarray(x).astype(np.float32) for x in operands), **options
    )
    return (abs(rough - found.astype(np.float32)) < 2.0**31).all(), [found]
