"""Errors that wait until JAX asks for a derivative which cannot be right."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching

from simjax._src.jaxpr import internals


def _refuse_transpose(cotangent: Any, change: Any, *, message: str) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None]
    raise TypeError(message)


def _nan(change: Any, *, message: str) -> list:
    return [change * jnp.nan]


_refused_p = Primitive("simjax_refused")
_refused_p.multiple_results = True
_refused_p.def_impl(_nan)
_refused_p.def_abstract_eval(lambda change, message: [change])
internals.lower_as(_refused_p, _nan)
ad.deflinear2(_refused_p, lambda cotangents, *x, **y: _refuse_transpose(*cotangents, *x, **y))
batching.primitive_batchers[_refused_p] = lambda x, axes, **y: (_refused_p.bind(*x, **y), axes)


def refused(changes: Any, message: str) -> Array:
    """A derivative along the changes that is an error if reverse mode needs it, and else NaN."""
    return _refused_p.bind(sum(map(jnp.sum, changes)), message=message)[0]


def only_once(x: list, message: str) -> list:
    """x, inside the rule of a derivative that must not be differentiated again."""
    return [_once(each, message) if isinstance(each, jax.core.Tracer) else each for each in x]


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def _once(value: Array, message: str) -> Array:
    return value


@_once.defjvp
def _refuse_second_derivative(message: str, given: tuple, changes: tuple) -> tuple:
    raise TypeError(message)


def refuse_if(flag: Array, message: str) -> Array:
    """Raise if the flag holds: now, or else when the traced code runs. It returns 0, or NaN."""

    def check(holds: Any) -> None:
        if holds:
            raise TypeError(message)

    if isinstance(flag, jax.core.Tracer):
        jax.lax.cond(flag, lambda: jax.debug.callback(check, flag), lambda: None)
    else:
        check(flag)
    return jnp.where(flag, jnp.nan, 0)
