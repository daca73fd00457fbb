"""Compiling with XLA, such that the code of old models does not pile up."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax

from simjax._src.compiler import runtime
from simjax._src.engine import devices, interrupts
from simjax._src.engine.bodies import chosen, general_obstacle, merged, setting
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.fingerprint import afresh, fingerprint
from simjax._src.jaxpr.private import is_tracing, keeper
from simjax._src.model import callbacks
from simjax._src.model.program import StandIn, generalized, programs_in
from simjax._src.model.python_code import users_code
from simjax._src.store.memory import stored


@jax.tree_util.register_static
class _Number(int):
    """A number that `jax.jit` hands back as it was traced."""


def _jitted(function: Callable[[list], Any]) -> Callable[[list], Any]:
    """`jax.jit` of a function of leaves. JAX keeps any structure that it sees, model and all."""
    structures, kernels = [], list[Any]()

    @functools.wraps(function)
    def flat(leaves: list) -> tuple[_Number, list]:
        found, structure = jax.tree.flatten(function(leaves))
        structures.append(structure)
        return _Number(structures.index(structure)), found

    jitted = jax.jit(flat)

    def call(leaves: list) -> Any:
        token = keeper.set(kernels)
        try:
            number, found = jitted(devices.brought_home(leaves))
        finally:
            keeper.reset(token)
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
    """The result of XLA's code, whose kernels on the CPU Ctrl-C stops meanwhile."""
    if general_obstacle() and not devices.accelerators():
        return run()
    with runtime.attending():
        return interrupts.resumed(lambda: jax.block_until_ready(run()))


def _traced_anew(function: Callable[..., Any], arguments: Sequence[Any]) -> Any:
    """The function's results, by the code of an earlier call whose trace computed the same."""
    leaves, structure = jax.tree.flatten(arguments)
    with afresh():
        jaxpr, shapes = jax.make_jaxpr(
            lambda *own: function(jax.tree.unflatten(structure, own)), return_shape=True
        )(*leaves)
        owner = fingerprint(jaxpr)
    evaluate = functools.partial(internals.evaluate, jaxpr, internals.constants(jaxpr))
    if is_tracing():
        found = evaluate(leaves)
    else:
        found = finished(lambda: stored(setting(), lambda: jax.jit(evaluate), owner)(leaves))
    return jax.tree.unflatten(jax.tree.structure(shapes), found)


def compiled(
    function: Callable[..., Any],
    static_argnums: int | Sequence[int] = (),
    *,
    follows_edits: bool = False,
) -> Callable[..., Any]:
    """`jax.jit`, whose code is freed with its model, and which raises a simulator's own errors.

    One that `follows_edits` calls a user's code other than through a `Model`. If its arguments hold
    any, it is traced on every call, as a model is.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        programs = programs_in(arguments)
        if any(isinstance(each, StandIn) for each in programs):
            return function(*arguments)
        fixed, dynamic, joined = split_static(arguments, static_argnums)
        if follows_edits and users_code(arguments):
            return _traced_anew(lambda own: function(*joined(own)), dynamic)
        called = {callback for each in programs for callback in each.callbacks}
        if programs and programs[0].general and not is_tracing():
            programs = programs_in(dynamic := generalized(dynamic, programs[0]))
        leaves, structure = jax.tree.flatten(dynamic)

        def of_leaves(leaves: list) -> Any:
            return function(*joined(jax.tree.unflatten(structure, leaves)))

        of_leaves.__name__ = function.__name__
        name, owner = (function, setting(), fixed, structure), next(iter(programs), None)
        run = functools.partial(stored(name, lambda: _jitted(of_leaves), owner), leaves)
        if is_tracing():
            return run()
        return callbacks.attend(called, run) if called else finished(run)

    return call
