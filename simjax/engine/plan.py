"""How many replications to run side by side, judged from the computation's jaxpr."""

import functools
import math
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from simjax import _jaxpr
from simjax._fusing import may_be_native
from simjax._keys import THREEFRY
from simjax.engine import devices
from simjax.engine.layout import Layout
from simjax.engine.model import abstract

# A callable pytree. It maps a vector of keys to a pytree of floats, replications on the last axis.
Task = Callable[[Array], Any]

# A task is traced with this many keys. It is prime, so an array whose size it divides is one that
# grows with the chunk, and not data that all replications share.
_MARKER = 1021
_ARRAYS_ALIVE = 3  # a chunk's memory, over the most that any one operation touches
_ASSUMED_LOOP_LENGTH = 32
_OPERATIONS_PER_DRAW = 16
_DRAWS = frozenset({"simjax_draw", "simjax_noise", "simjax_threefry", "random_bits"})
_BLOCKS_PER_RUN = 128

# These keep a chunk's loop from being one native function, so that each operation is a call.
_NEEDS_RUNTIME = re.compile("callback|cholesky|conv_|dot_general|ffi|fft|scatter|solve|sort|top_k")


class _Limits(NamedTuple):
    """What suits a kind of device."""

    cache: float  # the footprint of a chunk that is worked on quickly
    fewest_lanes: int  # under this, the vector units idle whatever the cache holds
    most_lanes: int
    memory: float  # the largest footprint of a chunk
    block_work: tuple[int, int]  # for each host call: its cost vanishes, and Ctrl-C is felt


_NATIVE_LIMITS = _Limits(2**19, 64, 2**8, 2**27.5, (2**26, 2**30))
_RUNTIME_LIMITS = _NATIVE_LIMITS._replace(cache=2**21, most_lanes=2**12)


def _limits(native: bool) -> _Limits:
    if not devices.on_cpu():
        memory = devices.memory_bytes(devices.local()[0]) / 8 / _ARRAYS_ALIVE
        return _Limits(memory, 1, 2**20, memory, (2**32, 2**35))
    return _NATIVE_LIMITS if native else _RUNTIME_LIMITS


class Plan(NamedTuple):
    """What one replication of a task needs and gives."""

    footprint: float  # the most bytes that one operation touches
    work: float  # elementary operations, roughly; unlike a timing, the same on every run
    native: bool
    on_host: bool  # whether it calls Python, which must not be made to run padding
    outputs: Layout
    dtype: Any  # that holds all the outputs

    def chunk(self, n: int, copies: int = 1) -> int:
        """The chunk for `n` replications, each run `copies` times. It takes few distinct values."""
        limits = _limits(
            self.native and copies == 1 and (may_be_native() or not _jaxpr.is_tracing())
        )
        in_cache = min(limits.cache / self.footprint, limits.most_lanes) / copies
        lanes = max(in_cache, limits.fewest_lanes // (1 if copies == 1 else 4))
        lanes = min(lanes, limits.memory / self.footprint / copies)
        return min(2 ** int(math.log2(max(lanes, 1))), 8 ** math.ceil(math.log2(max(n, 1)) / 3))

    def most_lanes(self) -> int:
        """How many replications fit in the memory that one chunk may take."""
        return max(1, int(_limits(self.native).memory / self.footprint))

    def memory(self, chunk: int) -> float:
        """About how many bytes a chunk takes."""
        return _ARRAYS_ALIVE * self.footprint * chunk

    def block(self, n: int, chunk: int) -> int:
        """The replications in each host call, for a device that runs `n`, whatever its cores."""
        least, most = _limits(self.native).block_work
        work = min(max(self.work * n / _BLOCKS_PER_RUN, least), most)
        size = min(work / self.work, 2**30)
        return chunk * max(1, math.ceil(min(size, n or size) / chunk))


def plan(task: Task) -> Plan:
    """The task's needs, computed once for each structure of task."""
    return _plan(abstract(task))


@functools.lru_cache(maxsize=1024)
def _plan(signature: Any) -> Plan:
    structure, shapes, _ = signature
    task = jax.tree.unflatten(structure, [jax.ShapeDtypeStruct(*each) for each in shapes])
    keys = jax.eval_shape(lambda: jax.random.split(jax.random.key(0, impl=THREEFRY), _MARKER))
    jaxpr, outputs = jax.make_jaxpr(lambda task, keys: task(keys), return_shape=True)(task, keys)
    equations, (leaves, tree) = list(_jaxpr.all_equations(jaxpr)), jax.tree.flatten(outputs)
    touched = (_per_replication([*each.invars, *each.outvars], in_bytes=True) for each in equations)
    return Plan(
        footprint=max(8.0, *touched),
        work=max(_work(jaxpr), 1.0),
        native=not any(_NEEDS_RUNTIME.search(each.primitive.name) for each in equations),
        on_host=any(each.primitive.name == "pure_callback" for each in equations),
        outputs=Layout(tree, tuple(leaf.shape[:-1] for leaf in leaves)),
        dtype=jnp.result_type(*leaves),
    )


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
            weight = _OPERATIONS_PER_DRAW if name in _DRAWS else 1
            total += weight * _per_replication(equation.outvars)
    return total
