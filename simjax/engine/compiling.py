"""Compiling with XLA, such that the code of old models does not pile up."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from simjax._jaxpr import is_tracing
from simjax.engine import foreign
from simjax.engine.bodies import is_xla_forced
from simjax.engine.caches import Cache
from simjax.engine.model import Program, programs_in

# A search's code takes megabytes, and hundreds of the memory maps that a process may have.
_by_program, _others = Cache(16), Cache(128)


def _code_of(program: Program) -> Cache:
    def first() -> Cache:
        _by_program.drop(lambda owner, _: owner.is_orphan)
        return Cache(256)

    return _by_program.get(program, first)


def compiled(
    function: Callable[..., Any], static_argnums: int | Sequence[int] = ()
) -> Callable[..., Any]:
    """`jax.jit`, whose code is freed with its model, and which raises a simulator's own errors."""
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    def fresh() -> Callable[..., Any]:
        # JAX keeps what it makes of a function for as long as that function lives.
        own = functools.wraps(function)(lambda *arguments: function(*arguments))
        return jax.jit(own, static_argnums=static)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        programs, name = programs_in(arguments), (function, is_xla_forced())
        if not programs:
            fixed = jax.tree.structure(arguments), *(arguments[place] for place in static)
            return _others.get((name, fixed), fresh)(*arguments)
        jitted = _code_of(programs[0]).get(name, fresh)
        guests = {guest for each in programs for guest in each.guests}
        if guests and not is_tracing():
            return foreign.attend(guests, lambda: jitted(*arguments))
        return jitted(*arguments)

    return call
