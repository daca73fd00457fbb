"""How many replications to run side by side, judged from the computation's jaxpr."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax import Array

from simjax import _jaxpr
from simjax._keys import THREEFRY
from simjax.engine.model import abstract

# A callable pytree. It maps a vector of keys to a pytree of floats, replications on the last axis.
Task = Callable[[Array], Any]

# A task is traced with this many keys. It is prime, so an array whose size it divides is one that
# grows with the chunk, and not data that all replications share.
_MARKER = 1021
_MEMORY_BYTES = 2**28
_VECTOR_LANES = 64  # fewer than this leaves the vector units idle, whatever the cache holds
_ASSUMED_LOOP_LENGTH = 32
_OPERATIONS_PER_DRAW = 16


class Plan(NamedTuple):
    """What one replication of a task needs."""

    footprint: float  # bytes in use at once
    work: float  # elementary operations, roughly; unlike a timing, the same on every run

    def chunk(self, n: int, copies: int = 1) -> int:
        """The chunk for `n` replications, each run `copies` times. It takes few distinct values."""
        cache_bytes, most = (2**21, 2**12) if jax.default_backend() == "cpu" else (2**28, 2**18)
        in_cache = min(cache_bytes / self.footprint, most) / copies
        lanes = max(in_cache, _VECTOR_LANES if copies == 1 else _VECTOR_LANES // 4)
        lanes = min(lanes, self.most_lanes() / copies)
        return min(2 ** int(math.log2(max(lanes, 1))), 8 ** math.ceil(math.log2(max(n, 1)) / 3))

    def most_lanes(self) -> int:
        """How many replications fit in the memory that one chunk may take."""
        return max(1, int(_MEMORY_BYTES / self.footprint))


def plan(task: Task) -> Plan:
    """The task's needs, computed once for each structure of task."""
    return _plan(abstract(task))


@functools.lru_cache(maxsize=1024)
def _plan(signature: Any) -> Plan:
    structure, shapes, _ = signature
    task = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each) for each in shapes])
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0, impl=THREEFRY), _MARKER))
    jaxpr = jax.make_jaxpr(lambda task, keys: task(keys))(task, keys)
    footprint = max(
        _per_replication([*equation.invars, *equation.outvars], in_bytes=True)
        for equation in _jaxpr.all_equations(jaxpr)
    )
    return Plan(max(footprint, 8.0), max(_work(jaxpr), 1.0))


def _per_replication(variables: list, *, in_bytes: bool = False) -> float:
    sizes = ((_jaxpr.element_count([each]), each.aval) for each in variables)
    return sum(
        size / _MARKER * (aval.dtype.itemsize if in_bytes else 1)
        for size, aval in sizes
        if size % _MARKER == 0
    )


def _work(jaxpr: _jaxpr.Jaxpr) -> float:
    total = 0.0
    for equation in _jaxpr.opened(jaxpr).eqns:
        name, inner = equation.primitive.name, _jaxpr.inner_jaxprs(equation)
        if inner:
            repeats = _ASSUMED_LOOP_LENGTH if name == "while" else equation.params.get("length", 1)
            total += repeats * sum(map(_work, inner))
        else:
            weight = (
                _OPERATIONS_PER_DRAW
                if name in ("simjax_draw", "simjax_noise", "random_bits")
                else 1
            )
            total += weight * _per_replication(equation.outvars)
    return total
