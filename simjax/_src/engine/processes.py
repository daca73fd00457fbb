"""What the processes of a run on several hosts tell each other. With one, nothing is sent."""

import functools
import hashlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from simjax._src.engine import devices

_MOST_COMPARED_BYTES = 2**20  # of each array


def count() -> int:
    """How many processes share a call."""
    return 1 if not jax.distributed.is_initialized() or devices.pinned() else jax.process_count()


def number() -> int:
    """This process's place among them. The first shows progress and keeps the files."""
    return jax.process_index() if count() > 1 else 0


def meeting_devices() -> list[devices.Device]:
    """Those of all processes on which they meet: their CPUs, since little crosses between them."""
    return jax.devices(None if devices.host() is None else "cpu")


@functools.cache
def _exchange() -> tuple[NamedSharding, Callable[..., Any]]:
    """A row for each process, and a function that gives every process all the rows."""
    one_each = {device.process_index: device for device in meeting_devices()}
    mesh = Mesh(np.array([one_each[each] for each in sorted(one_each)]), "process")
    whole = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("process")), whole


def gathered(array: np.ndarray) -> np.ndarray:
    """Every process's array, stacked. They travel as bytes, so float64 stays whole."""
    if count() == 1:
        return array[None]
    shared, whole = _exchange()
    sent = np.frombuffer(array.tobytes(), np.uint8)[None]
    own = jax.device_put(sent, next(iter(shared.addressable_devices)))
    parts = jax.make_array_from_single_device_arrays((count(), sent.size), shared, [own])
    received = np.asarray(whole(parts).addressable_data(0))
    return np.frombuffer(received.tobytes(), array.dtype).reshape(count(), *array.shape)


def of_first(value: int) -> int:
    """The first process's value."""
    return int(gathered(np.array(value, np.int64))[0])


def read_by_first(read: Callable[[], bytes | None]) -> bytes | None:
    """What `read` gives in the first process. If it fails there, all processes fail."""
    if count() == 1:
        return read()
    missing, failed = -1, -2
    try:
        content = read() if number() == 0 else None
    except Exception:
        of_first(failed)
        raise
    size = of_first(missing if content is None else len(content))
    if size == failed:
        raise RuntimeError("The first process could not read the file; its error says why.")
    if size <= 0:
        return None if size == missing else b""
    return gathered(np.frombuffer(content or bytes(size), np.uint8))[0].tobytes()


def check_same(arguments: Any) -> None:
    """Refuse a call whose arguments, a pytree, differ between processes."""
    if count() == 1:
        return
    digest = hashlib.blake2b(digest_size=16)
    for leaf in jax.tree.leaves(arguments):
        is_key = jax.dtypes.issubdtype(getattr(leaf, "dtype", int), jax.dtypes.prng_key)
        numbers = np.ravel(np.asarray(jax.random.key_data(leaf) if is_key else leaf))
        digest.update(numbers[:: 1 + numbers.nbytes // _MOST_COMPARED_BYTES].tobytes())
    digests = gathered(np.frombuffer(digest.digest(), np.uint8))
    if (digests != digests[0]).any():
        raise ValueError(
            "The processes made this call with different arguments, but they share one run. Give "
            "each the same model, data, x, key and sizes; or, for a run of its own in each, call "
            "inside `with jax.default_device(jax.local_devices()[0])`."
        )
