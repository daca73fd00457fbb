"""How XLA compiles the two primitives: as the back end that is chosen for each use says."""

import functools
from typing import Any

from jax.extend.core import Primitive
from jax.interpreters import mlir

from simjax._src.engine import offload
from simjax._src.engine.backends import (
    draws,  # noqa: F401  (it registers lowerings)
    xla,
)
from simjax._src.engine.backends.choice import backend_for
from simjax._src.engine.primitives import Call, map_p, moments_p
from simjax._src.jaxpr import internals, private


def _lower(
    platform: str, primitive: Primitive, context: Any, *operands: Any, **options: Any
) -> Any:
    call = Call(primitive, **options)
    if private.is_export(context):
        run = (xla.FOR_EXPORT if platform == "cpu" else xla.ON_A_GPU).lowered(call)
    else:
        backend = backend_for(call, platform).backend
        run = offload.lowered(call, backend) if platform == "cpu" else backend.lowered(call)
        private.keep_with_code(context, run)
    return mlir.lower_fun(lambda *given: run(*given))(context, *operands)


def _defined(primitive: Primitive, *operands: Any, **options: Any) -> list:
    """For any other device; and for the kernel compiler, where one use lies within another."""
    return xla.ON_A_GPU.lowered(Call(primitive, **options))(*operands)


for _primitive in map_p, moments_p:
    internals.lower_as(_primitive, functools.partial(_defined, _primitive))
    for _name in "cpu", "cuda":
        mlir.register_lowering(_primitive, functools.partial(_lower, _name, _primitive), _name)
