"""Compiling with XLA, such that the code of old models does not pile up."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax

from simjax._src.analysis.fingerprint import afresh, fingerprint
from simjax._src.compiler import runtime
from simjax._src.engine import devices, foreign, interrupts
from simjax._src.engine.bodies import asked_backend, chosen, general_obstacle, merged
from simjax._src.engine.caches import Cache
from simjax._src.engine.model import Program, StandIn, generalized, programs_in
from simjax._src.engine.python_code import users_code
from simjax._src.util import internals
from simjax._src.util.internals import is_tracing

# A search's code takes megabytes, and hundreds of the memory maps that a process may have.
_by_program, _others, _retraced = Cache(16), Cache(128), Cache(16)


def code_of(program: Program) -> Cache:
    """Where to keep compiled code that belongs to a program."""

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


def split_static(
    arguments: Sequence[Any], static_argnums: int | Sequence[int]
) -> tuple[Hashable, list, Callable[[list], list]]:
    """The static arguments as a key, the others, and a function that puts the first among those."""
    static = (static_argnums,) if isinstance(static_argnums, int) else static_argnums
    flags = [place in static for place in range(len(arguments))]
    fixed, others = chosen(arguments, flags), chosen(arguments, [not flag for flag in flags])
    return (*fixed, *map(type, fixed)), others, functools.partial(merged, flags, fixed)


def finished(run: Callable[[], Any]) -> Any:
    """The result of XLA's code on a CPU, whose kernels Ctrl-C stops meanwhile."""
    with runtime.attending():
        return interrupts.resumed(lambda: jax.block_until_ready(run()))


def retraced(
    function: Callable[..., Any], static_argnums: int | Sequence[int] = ()
) -> Callable[..., Any]:
    """Like `compiled`, for a function that calls a user's code other than through a `Model`.

    If its arguments hold any, it is traced on every call, as a model is.
    """
    as_it_was = compiled(function, static_argnums)

    def call(*arguments: Any) -> Any:
        if not users_code(arguments):
            return as_it_was(*arguments)
        _, dynamic, joined = split_static(arguments, static_argnums)
        leaves, structure = jax.tree.flatten(dynamic)

        def of_leaves(*leaves: Any) -> Any:
            return function(*joined(jax.tree.unflatten(structure, leaves)))

        with afresh():
            jaxpr, shapes = jax.make_jaxpr(of_leaves, return_shape=True)(*leaves)
            name = fingerprint(jaxpr), asked_backend()
        evaluate = functools.partial(internals.evaluate, jaxpr, internals.constants(jaxpr))
        if is_tracing():
            found = evaluate(leaves)
        else:
            run = functools.partial(_retraced.get(name, lambda: jax.jit(evaluate)), leaves)
            found = finished(run) if devices.on_cpu() and not general_obstacle() else run()
        return jax.tree.unflatten(jax.tree.structure(shapes), found)

    return call


def compiled(
    function: Callable[..., Any], static_argnums: int | Sequence[int] = ()
) -> Callable[..., Any]:
    """`jax.jit`, whose code is freed with its model, and which raises a simulator's own errors."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        programs = programs_in(arguments)
        if any(isinstance(each, StandIn) for each in programs):
            return function(*arguments)
        fixed, dynamic, joined = split_static(arguments, static_argnums)
        guests = {guest for each in programs for guest in each.guests}
        if programs and programs[0].general and not is_tracing():
            programs = programs_in(dynamic := generalized(dynamic, programs[0]))
        leaves, structure = jax.tree.flatten(dynamic)

        def of_leaves(leaves: list) -> Any:
            return function(*joined(jax.tree.unflatten(structure, leaves)))

        of_leaves.__name__ = function.__name__
        cache = code_of(programs[0]) if programs else _others
        name = function, asked_backend(), fixed, structure
        run = functools.partial(cache.get(name, lambda: _jitted(of_leaves)), leaves)
        if is_tracing():
            return run()
        if guests:
            return foreign.attend(guests, run)
        return finished(run) if devices.on_cpu() and not general_obstacle() else run()

    return call
