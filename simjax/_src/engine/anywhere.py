"""A test that all the replications which run side by side answer together."""

from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jax.typing import ArrayLike


def anywhere(flag: ArrayLike) -> Array:
    """True if the flag is, and perhaps also if it is in a replication that runs alongside.

    A branch on it needs no mask in a kernel, and is really skipped under vmap.
    """
    return _anywhere_p.bind(flag)


_anywhere_p = Primitive("simjax_anywhere")
_anywhere_p.def_impl(lambda flag: flag)
_anywhere_p.def_abstract_eval(lambda flag: flag)
batching.primitive_batchers[_anywhere_p] = lambda flags, axes: (anywhere(flags[0].any()), None)
mlir.register_lowering(_anywhere_p, lambda context, flag: [flag])
