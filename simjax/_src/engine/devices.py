"""Where replications run: this process's devices and cores."""

import collections
import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar, cast

import jax

from simjax._src.engine import interrupts
from simjax._src.engine.allowances import cores, host_bytes
from simjax._src.jaxpr.internals import x64_enabled
from simjax._src.jaxpr.private import is_tracing
from simjax._src.util.forks import refuse_forked

Device = Any
_BYTES_FOR_AN_ENTRY = 256  # in the sums of two pieces, the figures and the result


Function = TypeVar("Function", bound=Callable[..., Any])

# While a call is hosted, JAX's default device is the host. This then holds the user's own, or None.
_hosting: contextvars.ContextVar[tuple[Device] | None] = contextvars.ContextVar(
    "hosting", default=None
)


def _default() -> Device | None:
    chosen = getattr(jax.config, "jax_default_device", None)
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str) else chosen


def pinned() -> Device | None:
    """The device that the user chose with `jax.default_device`, which keeps a call to itself."""
    return (_hosting.get() or (_default(),))[0]


def local() -> list[Device]:
    """The devices of this process that share a call's replications."""
    chosen = pinned()
    return [chosen] if chosen else jax.local_devices()


def current() -> Device:
    """The device on which JAX's operations run now."""
    return _default() or jax.local_devices()[0]


@functools.cache
def _first_of(backend: str) -> Device | None:
    try:
        return jax.local_devices(backend=backend)[0]
    except RuntimeError:
        return None


def host() -> Device | None:
    """The CPU, unless the user has kept JAX from it."""
    return _first_of("cpu")


def local_gpu() -> Device | None:
    """One of NVIDIA's, if there is any: the user's, or else the first."""
    first = _first_of("cuda")
    return local()[0] if first is not None and local()[0].platform == first.platform else first


def accelerators() -> tuple[Device, ...]:
    """The devices to which a hosted call offloads."""
    return tuple(local()) if _hosting.get() else ()


def brought_home(leaves: list) -> list:
    """For code that is traced for the host: arrays that were put on a GPU would take it there."""
    if jax.default_backend() == "cpu" or current().platform != "cpu" or is_tracing():
        return leaves
    return [
        jax.device_put(each, current())
        if isinstance(each, jax.Array) and next(iter(each.devices())).platform != "cpu"
        else each
        for each in leaves
    ]


@contextlib.contextmanager
def pinned_to(device: Device | None, *, hosted: bool = False) -> Iterator[None]:
    """A context as if the user had chosen this device, or none."""
    token = _hosting.set((device,) if hosted else None)
    try:
        with jax.default_device(host() if hosted else device):
            yield
    finally:
        _hosting.reset(token)


def hosted(function: Function) -> Function:
    """A public function whose own small algebra stays on the host, where there is a GPU."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        refuse_forked()
        if current().platform == "cpu" or is_tracing() or host() is None:
            return function(*arguments, **options)
        with pinned_to(pinned(), hosted=True):
            return function(*arguments, **options)

    return cast(Function, call)


def kept_to(device: Device) -> contextlib.AbstractContextManager:
    """A context that keeps a job on one device, out of the calls that devices and hosts share."""
    own = device if jax.device_count() > 1 else pinned()
    return pinned_to(own, hosted=bool(accelerators()))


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
    if current().platform == "cpu":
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
    wide, stop = x64_enabled(), stop or threading.Event()
    placed = functools.partial(pinned_to, pinned(), hosted=bool(accelerators()))

    def run_alike(place: int) -> Any:
        with jax.enable_x64(wide), placed(), interrupts.until(stop):
            return run(jobs[place], devices[place % len(devices)])

    def oldest() -> Any:
        pending[0].result()  # it counts as pending while it is waited for
        return pending.popleft().result()

    pending: collections.deque[Future] = collections.deque()
    pool = ThreadPoolExecutor(len(devices))
    try:
        for place in range(len(jobs)):
            pending.append(pool.submit(contextvars.copy_context().run, run_alike, place))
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


def check_room(what: str, entries: int) -> None:
    """Refuse an estimate of so many entries if it could not be held."""
    if (needed := entries * _BYTES_FOR_AN_ENTRY) > (available := host_bytes() // 2):
        raise ValueError(
            f"{what} is too large: its {entries:,} entries need about {needed / 1e9:,.1f} GB, and "
            f"half of this process's memory is {available / 1e9:,.1f} GB. Ask for a part of it."
        )
