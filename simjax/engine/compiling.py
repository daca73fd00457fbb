"""Compiling with the options that make a CPU fast."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from simjax._fusing import NATIVE_OPTIONS, QUICK_OPTIONS, may_be_native, native_options
from simjax._jaxpr import is_tracing
from simjax.engine import devices, foreign
from simjax.engine.model import Model

# With 512-bit vectors, the XLA of JAX 0.10 returns garbage for these. A test compares every
# elementary function at both widths.
_MISCOMPILED = frozenset({"atan", "atan2"})


@functools.lru_cache(maxsize=1024)
def _traits(structure: Any) -> tuple[bool, set[foreign.Guest]]:
    """Whether the models among some arguments allow wide vectors, and the simulators they call."""
    arguments = jax.tree.unflatten(structure, [0] * structure.num_leaves)
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Model))
    programs = [each.program for each in nodes if isinstance(each, Model)]
    may_be_wide = not any(_MISCOMPILED & each.primitives for each in programs)
    return may_be_wide, {guest for each in programs for guest in each.guests}


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`; on a CPU, with 512-bit vectors if it has them, and whole loops in one function."""

    def jitted(**compiler_options: Any) -> Callable[..., Any]:
        # A function of its own, so that no two share a lowering.
        own = functools.wraps(function)(lambda *arguments: function(*arguments))
        return jax.jit(own, compiler_options=compiler_options or None, **options)

    plain, quick = jitted(), jitted(**QUICK_OPTIONS)
    narrow = jitted(**NATIVE_OPTIONS, **QUICK_OPTIONS)
    wide = jitted(**NATIVE_OPTIONS, **QUICK_OPTIONS, xla_cpu_prefer_vector_width=512)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        if is_tracing():  # only an outermost jit takes options
            return (function if may_be_native() else plain)(*arguments)
        may_be_wide, guests = _traits(jax.tree.structure(arguments))
        if guests:
            return foreign.attend(
                guests, lambda: (quick if devices.on_cpu() else plain)(*arguments)
            )
        if not devices.on_cpu():
            return plain(*arguments)
        with native_options():
            return (wide if may_be_wide else narrow)(*arguments)

    return call
