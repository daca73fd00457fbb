"""Equinox's `error_if`, which Diffrax also uses, as a NaN in the replication that fails it.

Left as it is, its callback would keep a model from kernels, and from running side by side.
"""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr
from simjax._src.jaxpr.rewrite import Site, bodies, rewrite


def _raises(equation: Equation) -> bool:
    """Whether the equation is the branch that leads to Equinox's error."""
    inner = internals.opened(bodies(equation)[-1]).eqns if equation.primitive.name == "cond" else []
    return any(internals.callback_module(each) == "equinox._errors" for each in inner)


def _checks(jaxpr: Jaxpr, site: Site = ()) -> Iterator[Site]:
    for place, equation in enumerate(internals.opened(jaxpr).eqns):
        if _raises(equation):
            yield *site, place
        for which, body in enumerate(bodies(equation)):
            yield from _checks(body, (*site, place, which))


class _Passing:
    """A handler whose state says whether a check has failed."""

    def __init__(self, checks: set[Site]) -> None:
        self.checks = checks

    def opens(self, site: Site) -> bool:
        return any(each[:-2] == site for each in self.checks)

    def wants(self, equation: Equation, site: Site) -> bool:
        return site in self.checks

    def handle(self, failed: Array, equation: Equation, site: Site, operands: list) -> tuple:
        passed = bodies(equation)[0]
        outputs = internals.evaluate(passed, internals.constants(passed), operands[1:])
        return failed | jnp.any(operands[0] != 0), outputs


@jax.jit
def _nan_if_failed(failed: Array, *outputs: Array) -> list[Array]:
    nan_or_neutral = jnp.where(failed, jnp.nan, 0)
    return [each * (1 + nan_or_neutral) + nan_or_neutral for each in outputs]


def is_verdict(equation: Equation) -> bool:
    """Whether the equation passes on its later operands, or NaN if its first holds."""
    return equation.params.get("name") == "_nan_if_failed"


def as_nan(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Array]:
    """The jaxpr's outputs as floats, which are NaN if a check fails."""
    failed, outputs = rewrite(jaxpr, _Passing(set(_checks(jaxpr))), np.False_, inputs)
    return _nan_if_failed(failed, *outputs)


def has_checks(jaxpr: Jaxpr) -> bool:
    """Whether `as_nan` would change anything."""
    return "equinox" in sys.modules and next(_checks(jaxpr), None) is not None
