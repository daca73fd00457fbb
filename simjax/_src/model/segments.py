"""Long scans in segments, so that reverse mode stores about the square root of their length."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr
from simjax._src.jaxpr.rewrite import Site, rewrite

_SHORTEST = 64
_MOST_STORED = 2**20  # numbers that a scan may compute in one replication and still keep whole


def _is_long(equation: Equation) -> bool:
    if equation.primitive.name != "scan" or equation.params["length"] < _SHORTEST:
        return False
    steps = internals.all_equations(equation.params["jaxpr"])
    numbers = sum(internals.element_count(each.outvars) for each in steps)
    return equation.params["length"] * numbers > _MOST_STORED


def has_long_scan(jaxpr: Jaxpr) -> bool:
    """Whether `in_segments` would change anything."""
    return any(map(_is_long, internals.all_equations(jaxpr)))


def in_segments(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, whose long scans are recomputed a segment at a time in reverse mode."""

    def run(*arguments: Any) -> Any:
        jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
        _, outputs = rewrite(jaxpr, _Segmenter(), (), jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run


class _Segmenter:
    def opens(self, site: Site) -> bool:
        return False

    def wants(self, equation: Equation, site: Site) -> bool:
        return _is_long(equation)

    def handle(self, state: Any, equation: Equation, site: Site, operands: list) -> tuple:
        fixed, carry, rows = internals.scan_operands(equation, operands)
        length, reverse, carried = equation.params["length"], equation.params["reverse"], len(carry)
        size = math.isqrt(length)
        count, rest = divmod(length, size)

        def step(carry: list, row: list) -> tuple[list, list]:
            _, outputs = rewrite(equation.params["jaxpr"], self, (), [*fixed, *carry, *row])
            return outputs[:carried], outputs[carried:]

        def segments(carry: list) -> tuple[list, list]:
            def segment(carry: list, part: list) -> tuple[list, list]:
                return lax.scan(step, carry, part, size, reverse)

            parts = [each[: count * size].reshape(count, size, *each.shape[1:]) for each in rows]
            again = jax.checkpoint(segment, prevent_cse=False)
            carry, stacked = lax.scan(again, carry, parts, count, reverse)
            return carry, [each.reshape(count * size, *each.shape[2:]) for each in stacked]

        def remainder(carry: list) -> tuple[list, list]:
            return lax.scan(step, carry, [each[count * size :] for each in rows], rest, reverse)

        pieces = []
        for part in [segments, remainder][: 2 if rest else 1][:: -1 if reverse else 1]:
            carry, stacked = part(carry)
            pieces.append(stacked)
        in_order = zip(*pieces[:: -1 if reverse else 1], strict=True)
        return state, [*carry, *map(jnp.concatenate, in_order)]
