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
from jax import Array, lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.interpreters import ad, batching, mlir

from simjax import _jaxpr

_VECTOR = 16

# A native function can call neither XLA's library of reductions nor its thread pool, so it needs
# these compiler options, which only an outermost jit takes. The library keeps matrix products.
NATIVE_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": (
        "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT,LIBRARY_FUSION_TYPE_INDIVIDUAL_CONVOLUTION"
    ),
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
# The older emitter, which native functions use in any case, compiles in about 60% of the time.
# Later versions of JAX have no such option.
QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
_has_options = contextvars.ContextVar("has_options", default=False)

# What XLA can emit inside one function. Anything else, such as a sort, a scatter, a matrix product
# or a callback, needs its runtime. A test compares each of these with its ordinary compilation.
NATIVE = _jaxpr.names(
    """
    abs add and bessel_i1e bitcast_convert broadcast_in_dim case cbrt ceil clamp compare complex
    concatenate constant convert cosine count_leading_zeros digamma divide dynamic_slice
    dynamic_update_slice erf erf_inv erfc exponential exponential_minus_one floor fma gather imag
    iota is_finite lgamma log log_plus_one maximum minimum multiply negate next_after not
    optimization_barrier or pad popcnt power real reduce reduce_window remainder reshape return
    reverse round_nearest_afz round_nearest_even rsqrt select shift_left shift_right_arithmetic
    shift_right_logical sign sine slice sqrt square subtract tan tanh transpose while xor
    """
)


def one_kernel(compute: Callable[[], Any]) -> Any:
    """`compute()`, a pytree of arrays, stored for its readers; if it may be, by a native function.

    It cannot be differentiated.
    """
    closed, shapes = jax.make_jaxpr(compute, return_shape=True)()
    if closed.effects:
        outputs = jaxpr_as_fun(closed)()
    else:
        inputs = _jaxpr.constants(closed)
        outputs = _kernel_p.bind(*inputs, jaxpr=_jaxpr.taking_its_constants(closed))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def stored(values: Array) -> Array:
    """The same values, computed once even if a far larger array's operation reads them."""
    return _stored_p.bind(values)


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
def native_options() -> Iterator[None]:
    """Promise that what is traced and lowered within is compiled with `NATIVE_OPTIONS`."""
    token = _has_options.set(True)
    try:
        yield
    finally:
        _has_options.reset(token)


def may_be_native() -> bool:
    """Whether `one_kernel` can give native functions here, and not only store its results."""
    return _has_options.get()


def _is_native(call: Any, functions: Any, verdicts: dict[str, bool]) -> bool:
    name = ir.FlatSymbolRefAttr(call.attributes["callee"]).value

    def allowed(operation: Any) -> bool:
        kind = operation.name.partition(".")[2]
        if kind == "call":
            return _is_native(operation, functions, verdicts)
        return kind in NATIVE or kind == "func"

    def visit(operation: Any) -> Any:
        verdicts[name] = allowed(operation)
        return ir.WalkResult.ADVANCE if verdicts[name] else ir.WalkResult.INTERRUPT

    if name not in verdicts:
        functions[name].operation.walk(visit)
    return verdicts[name]


def _mark_producer(context: Any, value: Any) -> list[Any]:
    call = getattr(value.owner, "operation", None)
    if call is not None and call.name == "func.call":
        marks = {"inlineable": "false"}
        if may_be_native() and _is_native(call, context.module_context.symbol_table, {}):
            marks["xla_cpu_small_call"] = "true"
        call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(
            {name: ir.StringAttr.get(text) for name, text in marks.items()}
        )
    return [value]


def _identity(name: str, lowering: Callable[..., Any]) -> Primitive:
    primitive = Primitive(name)
    primitive.def_abstract_eval(lambda value: value)
    mlir.register_lowering(primitive, lowering, cacheable=False)
    return primitive


_mark_p = _identity("simjax_mark", _mark_producer)
_keep_p = _identity("simjax_keep", lambda context, value: [value])


def _inline(*inputs: Any, jaxpr: _jaxpr.Jaxpr) -> list:
    return jaxpr_as_fun(jaxpr)(*inputs)


def _marked_call(*inputs: Any, jaxpr: _jaxpr.Jaxpr) -> list:
    # XLA aborts on a native function with a parameter that it has simplified away. So each is also
    # returned, and a barrier hides those that are constants.
    def kernel(*inputs: Any) -> tuple[list, list]:
        outputs = _inline(*inputs, jaxpr=jaxpr)
        return list(map(_keep_p.bind, outputs)), list(map(_keep_p.bind, inputs))

    (first, *others), _ = jax.jit(kernel)(*lax.optimization_barrier(inputs))
    return [_mark_p.bind(first), *others]


def _batch(inputs: Any, axes: Any, *, jaxpr: _jaxpr.Jaxpr) -> tuple[list, list]:
    outputs = one_kernel(lambda: jax.vmap(jaxpr_as_fun(jaxpr), tuple(axes))(*inputs))
    return outputs, [0] * len(outputs)


_kernel_p = Primitive("simjax_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(_inline)
_kernel_p.def_abstract_eval(lambda *inputs, jaxpr: jaxpr.out_avals)
batching.primitive_batchers[_kernel_p] = _batch
mlir.register_lowering(_kernel_p, mlir.lower_fun(_inline))
mlir.register_lowering(_kernel_p, mlir.lower_fun(_marked_call), platform="cpu")


def _store(values: Array) -> Array:
    return one_kernel(lambda: values)


_stored_p = _identity("simjax_stored", mlir.lower_fun(_store, multiple_results=False))
_stored_p.def_impl(lambda values: values)
ad.deflinear2(_stored_p, lambda cotangent, _: [cotangent])
batching.defvectorized(_stored_p)
