"""Compiling with XLA, such that the code of old models does not pile up."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax

from simjax._jaxpr import is_tracing
from simjax.compiler import runtime
from simjax.engine import devices, foreign, interrupts
from simjax.engine.bodies import asked_backend, chosen, general_obstacle, merged
from simjax.engine.caches import Cache
from simjax.engine.model import Program, programs_in

# A search's code takes megabytes, and hundreds of the memory maps that a process may have.
_by_program, _others = Cache(16), Cache(128)


def _code_of(program: Program) -> Cache:
    def first() -> Cache:
        _by_program.drop(lambda owner, _: owner.is_orphan)
        return Cache(256)

    return _by_program.get(program, first)


@jax.tree_util.register_static
class _Number(int):
    """A number that `jax.jit` hands back as it was traced."""


def _jitted(function: Callable[[list], Any]) -> Callable[[list], Any]:
    """`jax.jit` of a function of leaves. JAX keeps any structure that it sees, model and all."""
    structures = []

    @functools.wraps(function)
    def flat(leaves: list) -> tuple[_Number, list]:
        found, structure = jax.tree.flatten(function(leaves))
        structures.append(structure)
        return _Number(structures.index(structure)), found

    jitted = jax.jit(flat)

    def call(leaves: list) -> Any:
        number, found = jitted(leaves)
        return structures[number].unflatten(found)

    return call


def compiled(
    function: Callable[..., Any], static_argnums: int | Sequence[int] = ()
) -> Callable[..., Any]:
    """`jax.jit`, whose code is freed with its model, and which raises a simulator's own errors."""
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        flags = [place in static for place in range(len(arguments))]
        fixed, programs = tuple(chosen(arguments, flags)), programs_in(arguments)
        leaves, structure = jax.tree.flatten(chosen(arguments, [not flag for flag in flags]))

        def of_leaves(leaves: list) -> Any:
            return function(*merged(flags, fixed, jax.tree.unflatten(structure, leaves)))

        of_leaves.__name__ = function.__name__
        cache = _code_of(programs[0]) if programs else _others
        name = function, asked_backend(), fixed, tuple(map(type, fixed)), structure
        run = functools.partial(cache.get(name, lambda: _jitted(of_leaves)), leaves)
        if is_tracing():
            return run()
        if guests := {guest for each in programs for guest in each.guests}:
            return foreign.attend(guests, run)
        if not devices.on_cpu() or general_obstacle():
            return run()
        with runtime.attending():
            return interrupts.resumed(lambda: jax.block_until_ready(run()))

    return call
