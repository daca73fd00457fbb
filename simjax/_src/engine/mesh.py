"""Devices that run one compiled program together, and share its replications between them."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from simjax._src.engine import chunks, devices, processes, traced
from simjax._src.engine.plan import Plan, Task, plan_of
from simjax._src.jaxpr import private

_AXIS = "simjax_mesh"
_WORK_PER_CORE = 2**20  # in a step: a tenth of a millisecond, which outweighs the cores' meeting


def assemble(calls: int, plan: Plan) -> Mesh | None:
    """The mesh for steps of so many model calls, if they need one.

    Kernels have their own threads, and a hosted step reaches this process's GPUs by itself.
    """
    backend = traced.backend_of(plan)
    visible: Sequence[Any] = (
        processes.meeting_devices() if processes.count() > 1 else devices.local()
    )
    if backend.counts_every_call or (visible[0].platform != "cpu" and processes.count() == 1):
        return None
    if len(visible) == 1 and not backend.is_kernel:
        wanted = min(devices.cores(), int(calls * plan.work / _WORK_PER_CORE))
        visible = _core_devices(devices.cores())[:wanted] if wanted > 1 else visible
    return Mesh(np.array(visible), (_AXIS,)) if len(visible) > 1 else None


@functools.cache
def _core_devices(count: int) -> Sequence[devices.Device]:
    return private.cpu_devices(count)


def together(function: Callable[..., Any], mesh: Mesh | None) -> Callable[..., Any]:
    """The function run by each device on the same arguments, to the same result."""
    if mesh is None:
        return function
    whole = PartitionSpec()
    return jax.shard_map(function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def handed_to(mesh: Mesh | None, tree: Any) -> Any:
    """A pytree of arrays, without typed keys, copied to each device."""
    if mesh is None:
        return tree
    everywhere = NamedSharding(mesh, PartitionSpec())
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, everywhere, lambda _: leaf),
        jax.tree.map(np.asarray, tree),
    )


def taken_back(tree: Any) -> Any:
    """A result of `together`, in NumPy."""
    return jax.device_get(
        jax.tree.map(
            lambda leaf: leaf.addressable_data(0) if isinstance(leaf, Array) else leaf, tree
        )
    )


def size() -> int:
    """How many devices run the code that is being traced."""
    try:
        return lax.axis_size(_AXIS)
    except NameError:
        return 1


def moments(task: Task, key: Array, n: Any, chunk: int) -> chunks.Moments:
    """`traced.moments`, with a share of the replications for each device."""
    if size() == 1:
        return traced.moments(task, key, n, chunk)
    places = jnp.arange(size())
    counts = n // size() + (places < n % size())
    starts, own = n // size() * places + jnp.minimum(places, n % size()), lax.axis_index(_AXIS)
    found = traced.flat_moments(task, key, counts[own], chunk, chunks.index(starts[own]))
    return chunks.pooled(_from_all(found), counts, starts).shaped(plan_of(task).outputs)


def rows_shared(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function(rows)`, which maps each row to a row, with the rows dealt out among the devices."""
    if size() == 1:
        return function(rows)
    count = len(jax.tree.leaves(rows)[0])
    each = -(-count // size())
    own = jnp.minimum(lax.axis_index(_AXIS) + size() * jnp.arange(each), count - 1)
    found = _from_all(function(jax.tree.map(lambda leaf: leaf[own], rows)))
    return jax.tree.map(
        lambda leaf: leaf.swapaxes(0, 1).reshape(-1, *leaf.shape[2:])[:count], found
    )


def _from_all(tree: Any) -> Any:
    """Each device's pytree, stacked. It travels as one array, so that devices meet only once."""
    leaves, structure = jax.tree.flatten(tree)
    words = [leaf.ravel().view(jnp.uint32) for leaf in leaves]
    received = lax.all_gather(jnp.concatenate(words), _AXIS)
    parts = jnp.split(received, np.cumsum([len(each) for each in words[:-1]]), axis=1)
    return jax.tree.unflatten(
        structure,
        (
            part.view(leaf.dtype).reshape(size(), *leaf.shape)
            for part, leaf in zip(parts, leaves, strict=True)
        ),
    )
