"""Replications of many decisions side by side, each lane with its own decision and key."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from simjax._keys import child_keys
from simjax.engine import devices, kernel
from simjax.engine.compiling import compiled
from simjax.engine.host import on_workers
from simjax.engine.lanes import across
from simjax.engine.model import Model
from simjax.engine.plan import plan

_CHUNKS = 64  # the most in a call
_WORK_PER_CALL = 2**23  # with less, a second thread costs more than it gives


def _outputs(model: Model, decisions: Any, keys: Array) -> Any:
    return across(model, decisions, keys)


def _outputs_of_first(model: Model, decisions: Any, keys: Array) -> Any:
    zeros = jnp.zeros(len(keys), int)
    return _outputs(model, jax.tree.map(lambda leaf: leaf[zeros], decisions), keys)


def _block_traced(job: tuple, orders: Array, used: Array, place: int, dtype: Any) -> Array:
    model, decisions, words = job

    def fill(number: Array, found: Array) -> Array:
        which, stream, index = orders[number]
        own = jax.tree.map(lambda leaf: leaf.at[which].get(mode="promise_in_bounds"), decisions)
        outputs = _outputs(model, own, child_keys((words[0], words[1]), stream, index))
        row = jax.tree.leaves(outputs)[place].ravel().astype(dtype)
        return lax.dynamic_update_index_in_dim(found, row, number, 0)

    empty = jnp.zeros((len(orders), orders.shape[-1]), dtype)
    return kernel.natively(lambda: lax.fori_loop(0, used, fill, empty))


_block = compiled(_block_traced, static_argnums=(3, 4))


class Mixer:
    """Runs the scalar output at `place` for decisions that are stacked on their first axis."""

    def __init__(self, model: Model, decisions: Any, words: np.ndarray, place: int) -> None:
        self._needs = plan(Partial(_outputs_of_first, model, decisions))
        self._job, self._place = jax.device_put((model, decisions, words)), place

    def __call__(self, which: np.ndarray, streams: np.ndarray, indices: np.ndarray) -> np.ndarray:
        """Each decision's output on the key of replication `stream * 2**32 + index`."""
        orders, needs = np.array([which, streams, indices], np.uint32).T, self._needs
        count, largest = len(orders), needs.chunk(2**30)
        chunk = needs.chunk(max(count, 8))
        shares = kernel.exact_cover(count, chunk) if needs.on_host else [(chunk, count)]
        calls, first = {}, 0
        for size, share in shares:
            wanted = max(-(-share // devices.cores()), _WORK_PER_CALL / needs.work)
            room = _CHUNKS if size == largest or needs.on_host else 1
            each = size * int(min(-(-wanted // size), room))
            for start in range(first, first + share, each):
                calls[start] = min(start + each, first + share), size, room
            first += share

        def run(job: tuple, start: int) -> np.ndarray:
            stop, size, room = calls[start]
            used = -(-(stop - start) // size)
            padded = np.zeros((room * size, 3), np.uint32)
            padded[: used * size] = orders[start]
            padded[: stop - start] = orders[start:stop]
            chunks = padded.reshape(room, size, 3).swapaxes(1, 2)
            found = _block(job, chunks, np.int32(used), self._place, needs.dtype)
            return np.asarray(found, float).ravel()[: stop - start]

        return np.concatenate([*on_workers(run, self._job, list(calls), needs.memory(chunk))])
