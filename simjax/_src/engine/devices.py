"""Where replications run: this process's devices and cores."""

import collections
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any

import jax

from simjax._src.engine import interrupts
from simjax._src.engine.allowances import cores, host_bytes
from simjax._src.util.internals import is_wide

Device = Any


def pinned() -> Device | None:
    """The device that the user chose with `jax.default_device`, which keeps a call to itself."""
    chosen = getattr(jax.config, "jax_default_device", None)
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def kept_to(device: Device) -> Any:
    """A context that keeps a job on one device, out of the calls that devices and hosts share."""
    return jax.default_device(device if jax.device_count() > 1 else pinned())


def local() -> list[Device]:
    """The devices of this process that share a call's replications."""
    chosen = pinned()
    return [chosen] if chosen else jax.local_devices()


def on_cpu() -> bool:
    """Whether replications run on a CPU."""
    chosen = pinned()
    return (chosen.platform if chosen else jax.default_backend()) == "cpu"


@functools.cache
def memory_bytes(device: Device) -> int:
    """The device's memory, or a modest guess if it does not tell."""
    if device.platform == "cpu":
        return host_bytes()
    return (device.memory_stats() or {}).get("bytes_limit", 2**33)


def threads(bytes_each: float) -> int:
    """How many threads a call on the CPU gets: one for each core, as memory allows."""
    return max(1, min(cores(), int(host_bytes() / 2 / max(bytes_each, 1))))


def workers(bytes_each: float) -> list[Device]:
    """A device for each host thread. On a CPU that is one thread a core, as memory allows."""
    devices = local()
    count = 2 * len(devices)  # one call runs while the next is prepared
    if on_cpu():
        count = max(len(devices), threads(bytes_each))
    return [devices[place % len(devices)] for place in range(count)]


def in_order(
    run: Callable[[Any, Device], Any],
    jobs: Sequence[Any],
    devices: Sequence[Device],
    stop: threading.Event | None = None,
) -> Iterator[Any]:
    """`run(job, device)` for each job in order, with a thread for each entry of `devices`.

    `stop` is set before the jobs under way are waited for, so that long ones can give up.
    """
    devices = devices[: len(jobs)]
    if len(devices) < 2:
        yield from (run(job, devices[0]) for job in jobs)
        return
    # JAX's context managers hold for one thread only.
    wide, chosen, stop = is_wide(), pinned(), stop or threading.Event()

    def run_alike(place: int) -> Any:
        with jax.enable_x64(wide), jax.default_device(chosen), interrupts.until(stop):
            return run(jobs[place], devices[place % len(devices)])

    def oldest() -> Any:
        pending[0].result()  # it counts as pending while it is waited for
        return pending.popleft().result()

    pending: collections.deque[Future] = collections.deque()
    pool = ThreadPoolExecutor(len(devices))
    try:
        for place in range(len(jobs)):
            pending.append(pool.submit(run_alike, place))
            if len(pending) > 2 * len(devices):
                yield oldest()
        while pending:
            yield oldest()
    except KeyboardInterrupt:
        stop.set()
        running = [each for each in pending if not each.cancel()]
        interrupts.stop_kernels(lambda seconds: not wait(running, seconds).not_done)
        raise
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
