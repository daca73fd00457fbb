"""Refusing draws so close to an end of their range that rounding decides what they lead to.

With a tiny shape, a gamma draw is often below the least positive float. That is harmless in a sum,
but not in a quotient or a logarithm.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.host import collect
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation
from simjax._src.jaxpr.private import is_tracing
from simjax._src.jaxpr.rewrite import Site, bodies
from simjax._src.jaxpr.walk import Analysis, Place
from simjax._src.model.program import Model, Program
from simjax._src.model.source import is_event_machinery
from simjax._src.random.law import draw_p

_SHARE = 1e-3  # of the draws, from which their rounding is told
_SHAPES = {"gamma": 1, "weibull": 1, "beta": 2}  # how many of the first parameters are shapes
_DIVIDING = {"div": 1, "log": 0, "log1p": 0, "rsqrt": 0, "pow": 0}  # and the operand at risk
_COMPARISONS = internals.names("eq ne lt le gt ge is_finite")


class _Divisors(Analysis[frozenset[Site]]):
    """Finds the draws with shapes that reach a divisor or a logarithm with no constant added."""

    def __init__(self) -> None:
        self.found: set[Site] = set()
        self.uses: set[Site] = set()

    def constant(self, value: Any) -> frozenset[Site]:
        return frozenset()

    def either(self, cases: Sequence[frozenset[Site]]) -> frozenset[Site]:
        return frozenset[Site]().union(*cases)

    def decided_by(self, choice: frozenset[Site], fact: frozenset[Site]) -> frozenset[Site]:
        return fact

    def outputs(self, equation: Equation, inputs: list, place: Place) -> list[frozenset[Site]]:
        name = equation.primitive.name
        if equation.primitive is draw_p:
            return [frozenset([place.site] * (equation.params["law"].name in _SHAPES))]
        if bodies(equation):
            found = self.through(equation, inputs, place)
            return [frozenset()] * len(found) if name == internals.EVENTS else found  # of sums
        if name in _DIVIDING and inputs[_DIVIDING[name]] and not is_event_machinery(equation):
            self.found |= inputs[_DIVIDING[name]]
            self.uses.add(place.site)
        shifts = [x for x in equation.invars if internals.is_literal(x) and np.all(x.val > 0)]
        lifted = (name in ("add", "max") and shifts) or name in _COMPARISONS
        return [self.either([] if lifted else inputs)] * len(equation.outvars)


def _at_risk(program: Program) -> tuple[list[Site], list[Site]]:
    """Those draws, and the operations that they reach."""

    def find() -> tuple[list[Site], list[Site]]:
        divisors = _Divisors()
        divisors.follow(program.jaxpr, [frozenset()] * len(internals.opened(program.jaxpr).invars))
        return sorted(divisors.found), sorted(divisors.uses)

    return program.cache.get(_at_risk, find)


class _Worst(NamedTuple):
    """A handler whose state is the largest share of such a draw that rounds away, and its shape."""

    sites: list[Site]

    def opens(self, site: Site) -> bool:
        return True

    def wants(self, equation: Equation, site: Site) -> bool:
        return site in self.sites

    def handle(self, worst: Array, equation: Equation, site: Site, operands: list) -> tuple:
        shapes = operands[2 : 2 + _SHAPES[equation.params["law"].name]]
        info = jnp.finfo(shapes[0].dtype)
        for shape, least in zip(map(jnp.min, shapes), (info.tiny, info.epsneg), strict=False):
            own = jnp.stack([jnp.exp(np.log(least) * shape), shape]).astype(worst.dtype)
            worst = jnp.where((shape > 0) & (own[0] > worst[0]), own, worst)
        return worst, internals.apply(equation, operands)


def _worst(model: Model, x: Any, key: Array) -> Array:
    return model.handled(_Worst(_at_risk(model.program)[0]), jnp.zeros(2), x, key)[0]


class _Met(_Worst):
    """A handler whose state says whether a divisor, or a logarithm's operand, has rounded away."""

    def handle(self, met: Array, equation: Equation, site: Site, operands: list) -> tuple:
        name = equation.primitive.name
        value = operands[_DIVIDING[name]] + (name == "log1p")
        info = jnp.finfo(value.dtype)
        is_gone = (abs(value) < info.tiny / info.eps) | (value == info.epsneg)
        is_harmless = name == "pow" and operands[1] >= 1
        return met | jnp.any(is_gone & ~jnp.asarray(is_harmless)), internals.apply(
            equation, operands
        )


def _met(model: Model, x: Any, key: Array) -> Array:
    return model.handled(_Met(_at_risk(model.program)[1]), np.False_, x, key)[0]


def refuse_underflow(model: Model, x: Any) -> None:
    """Raise if the model divides by such draws, or takes their logarithms, and they underflow."""
    if is_tracing() or model.program.callbacks or not _at_risk(model.program)[0]:
        return
    share, shape = collect(Partial(_worst, model, x), 0, 1)[0]
    if share > _SHARE and collect(Partial(_met, model, x), 0, int(8 / share)).any():
        raise ValueError(
            f"{model.program.name} divides by a draw with the shape {shape:.3g}, or takes its "
            f"logarithm, but about {share:.1%} of such draws underflow to an end of their range in "
            f"{share.dtype}. Use float64, or work with logarithms from jax.random.loggamma, or "
            "draw shares with jax.random.dirichlet."
        )
