"""Compiling with the widest vectors that are safe."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from simjax._jaxpr import is_tracing
from simjax.engine.model import Model

# With 512-bit vectors, the XLA of JAX 0.10 returns garbage for these. A test compares every
# elementary function at both widths.
_MISCOMPILED = frozenset({"atan", "atan2"})


def _may_be_wide(arguments: Any) -> bool:
    if is_tracing() or jax.default_backend() != "cpu":  # only an outermost jit takes options
        return False
    nodes = jax.tree.leaves(arguments, is_leaf=lambda node: isinstance(node, Model))
    return not any(
        _MISCOMPILED & each.program.primitives for each in nodes if isinstance(each, Model)
    )


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    """`jax.jit`, with 512-bit vectors on a CPU that has them."""
    plain = jax.jit(function, **options)
    wide = jax.jit(function, compiler_options={"xla_cpu_prefer_vector_width": 512}, **options)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return (wide if _may_be_wide(arguments) else plain)(*arguments)

    return call
