"""Steering XLA's CPU compiler: what becomes one native function, and what is computed only once.

Left alone, it runs each fused operation as a separate call, which costs more than a short vector's
arithmetic, and it copies a chain of elementwise operations into each of its readers, even across an
optimization barrier. A call that is marked as small and not to be inlined cures both. Other
platforms never see the mark.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

_ATTRIBUTES = "mhlo.frontend_attributes"
_VECTOR = 16

# By default XLA hands large sums of floats to a library, which a native function cannot call. These
# compiler options leave it only products and convolutions.
OWN_REDUCTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": (
        "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT,LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION"
    )
}
_reductions_are_own = contextvars.ContextVar("reductions_are_own", default=False)

# What XLA can emit inside one function. Anything else, such as a sort, a scatter, a matrix product
# or a callback, needs its runtime. A test compares each of these with its ordinary compilation.
NATIVE = frozenset(
    """
    abs add and bitcast_convert broadcast_in_dim case cbrt ceil clamp compare complex concatenate
    constant convert cosine count_leading_zeros divide dynamic_slice dynamic_update_slice
    exponential exponential_minus_one floor gather if imag iota is_finite log log_plus_one logistic
    maximum minimum multiply negate not or pad popcnt power real reduce reduce_window remainder
    reshape return reverse round_nearest_afz round_nearest_even rsqrt select shift_left
    shift_right_arithmetic shift_right_logical sign sine slice sqrt subtract tan tanh transpose
    while xor optimization_barrier
    bessel_i1e digamma erf erf_inv erfc lgamma next_after square
    """.split()
)


def one_kernel(compute: Callable[[], Any]) -> Any:
    """`compute()`, a pytree of arrays, stored for its readers; on a CPU, by one native function."""
    return jax.tree.map(_mark_p.bind, jax.jit(lambda: compute())())


def across_lanes(rows: Array, reduce: Callable[..., Array], combine: Callable[..., Array]) -> Array:
    """`reduce(rows, -1)`, by whole vectors first; XLA would take their lanes one at a time."""
    if rows.shape[-1] % _VECTOR or rows.size == 0:
        return reduce(rows, -1)
    vectors = reduce(rows.reshape(*rows.shape[:-1], -1, _VECTOR), -2)
    while vectors.shape[-1] > 1:
        vectors = combine(*jnp.split(vectors, 2, -1))
    return vectors[..., 0]


def any_lane(flags: Array) -> Array:
    """`jnp.any(flags)`, by whole vectors."""
    return across_lanes(flags.ravel().astype(jnp.int32), jnp.sum, jnp.add) > 0


@contextlib.contextmanager
def own_reductions() -> Iterator[None]:
    """Promise that what is lowered within will be compiled with `OWN_REDUCTIONS`."""
    token = _reductions_are_own.set(True)
    try:
        yield
    finally:
        _reductions_are_own.reset(token)


def _is_native(call: Any, functions: Any, verdicts: dict[str, bool]) -> bool:
    name = ir.FlatSymbolRefAttr(call.attributes["callee"]).value

    def allowed(operation: Any) -> bool:
        kind = operation.name.partition(".")[2]
        if kind == "call":
            return _is_native(operation, functions, verdicts)
        if kind in ("reduce", "reduce_window") and not _reductions_are_own.get():
            return not isinstance(operation.results[0].type.element_type, ir.FloatType)
        return kind in NATIVE or kind == "func"

    def visit(operation: Any) -> Any:
        verdicts[name] = allowed(operation)
        return ir.WalkResult.ADVANCE if verdicts[name] else ir.WalkResult.INTERRUPT

    if name not in verdicts:
        functions[name].operation.walk(visit)
    return verdicts[name]


def _mark_producer(context: Any, value: Any) -> list[Any]:
    call = getattr(value.owner, "operation", None)
    if call is not None and call.name == "func.call" and _ATTRIBUTES not in call.attributes:
        native = _is_native(call, context.module_context.symbol_table, {})
        marks = {"xla_cpu_small_call": "true", "inlineable": "false"} if native else {}
        call.attributes[_ATTRIBUTES] = ir.DictAttr.get(
            {name: ir.StringAttr.get(text) for name, text in marks.items()}
        )
    return [value]


# The identity, which on lowering marks the call that produced its operand.
_mark_p = Primitive("simjax_one_kernel")
_mark_p.def_impl(lambda value: value)
_mark_p.def_abstract_eval(lambda value: value)
batching.defvectorized(_mark_p)
ad.deflinear2(_mark_p, lambda cotangent, _: (cotangent,))
mlir.register_lowering(_mark_p, lambda context, value: [value], cacheable=False)
mlir.register_lowering(_mark_p, _mark_producer, platform="cpu", cacheable=False)
