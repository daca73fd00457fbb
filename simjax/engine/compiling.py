"""Compiling with XLA, such that the code of old models does not pile up."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from simjax._jaxpr import is_tracing
from simjax.engine import devices, foreign, interrupts
from simjax.engine.bodies import asked_backend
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
        programs, name = programs_in(arguments), (function, asked_backend())
        if programs:
            jitted = _code_of(programs[0]).get(name, fresh)
        else:
            fixed = jax.tree.structure(arguments), *(arguments[place] for place in static)
            jitted = _others.get((name, fixed), fresh)
        if is_tracing():
            return jitted(*arguments)
        if guests := {guest for each in programs for guest in each.guests}:
            return foreign.attend(guests, lambda: jitted(*arguments))
        if not devices.on_cpu():
            return jitted(*arguments)
        return interrupts.resumed(lambda: jax.block_until_ready(jitted(*arguments)))

    return call
