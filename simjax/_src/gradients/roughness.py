"""Whether a steep curve or a pole in a model's code breaks its paths, as seen inside JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.host import collect
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation
from simjax._src.jaxpr.rewrite import Site
from simjax._src.model.program import Model

_ENTRIES = 8  # that are looked at, of each array
_FEWEST, _MOST = 2**10, 2**14  # replications
_NEAR_AN_END, _NEAR_ZERO = 0.02, 10.0
_DIVISORS = {"div": 1, "rsqrt": 0, "integer_pow": 0}  # which operand is


class _Looker:
    """Its state has, for each site, some entries of the last operand, output and divisor there."""

    def __init__(self, sites: frozenset[Site]) -> None:
        self.places = {site: place for place, site in enumerate(sorted(sites))}

    def opens(self, site: Site) -> bool:
        return any(each[: len(site)] == site for each in self.places)

    def wants(self, equation: Equation, site: Site) -> bool:
        return site in self.places

    def handle(self, state: list, equation: Equation, site: Site, operands: list) -> tuple:
        outputs, name = internals.apply(equation, operands), equation.primitive.name
        divisor = operands[_DIVISORS[name]] if name in _DIVISORS else 1.0
        divisor = jnp.sqrt(divisor) if name == "rsqrt" else divisor
        size = np.size(outputs[0])
        given = sum(each for each in operands if np.shape(each) in ((), np.shape(outputs[0])))
        given = np.inf if name == "div" else given
        rows = [
            jnp.broadcast_to(x, np.shape(outputs[0])).ravel() for x in (given, outputs[0], divisor)
        ]
        found = jnp.stack(rows)[:, np.arange(_ENTRIES) * size // _ENTRIES].astype(state[0].dtype)
        return [found if k == self.places[site] else x for k, x in enumerate(state)], outputs


def _seen(sites: Any, model: Model, x: Any, key: Array) -> Array:
    first = [jnp.full((3, _ENTRIES), np.nan, float)] * len(sites.value)
    return jnp.concatenate(model.handled(_Looker(sites.value), first, x, key)[0], 1)


def is_rough(sites: Any, model: Model, x: Any, key: Array, n: int) -> Array:
    """Whether, at one of the `Fixed` sites, a divisor nears 0 or an output is all but a step."""
    count = int(np.clip(n, _FEWEST, _MOST))
    task = Partial(_seen, sites, model, jax.lax.stop_gradient(x))
    given, outputs, divisors = jnp.unstack(jnp.asarray(collect(task, key, count)), axis=1)

    def shares(rows: Array) -> Array:
        return (rows - (least := jnp.nanmin(rows, 0))) / (jnp.nanmax(rows, 0) - least)

    def between(rows: Array, end: float) -> Array:
        return ((shares(rows) > end) & (shares(rows) < 1 - end)).sum(0)

    ends = jnp.minimum(
        (shares(outputs) <= _NEAR_AN_END).sum(0), (shares(outputs) >= 1 - _NEAR_AN_END).sum(0)
    )
    # Two values come from discrete noise as well. But a quotient's operands level off with it.
    is_continuous = (between(given, 0) > 8) | jnp.isinf(given).any(0)
    is_step = (ends > 1) & (between(outputs, _NEAR_AN_END) < 8) & is_continuous
    least, usual = (x(abs(divisors), 0) for x in (jnp.nanmin, jnp.nanmedian))
    return (is_step | ((least > 0) & (least < _NEAR_ZERO / count * usual))).any()
