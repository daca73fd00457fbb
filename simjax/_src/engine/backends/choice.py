"""The one place that chooses how replications run."""

import contextlib
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from simjax._src.compiler.ir import Unsupported
from simjax._src.engine import devices, tuning
from simjax._src.engine.backends import cpu, cuda, python, xla
from simjax._src.engine.backends.base import Backend
from simjax._src.engine.bodies import asked_backend
from simjax._src.engine.plan import work_of
from simjax._src.engine.primitives import Call, operands_of, results_of

_CPU_KERNEL = cpu.CPUKernel()
_MOST_NUMBERS = 2**30  # in one of a kernel's arrays, whose places have 32 bits


class Choice(NamedTuple):
    """A back end, and why no other was chosen."""

    backend: Backend
    refusal: Unsupported | None = None
    is_on_host: bool = False  # although the user's device is another

    def placed(self) -> contextlib.AbstractContextManager:
        """The context in which Python calls the back end."""
        return devices.pinned_to(devices.host() if self.is_on_host else devices.pinned())


def backend_for(
    call: Call, platform: str, n: int | None = None, operands: Sequence[Any] | None = None
) -> Choice:
    """The back end for a call on devices of this platform.

    A call from Python gives its `n` replications and its operands, and may stay on the host.
    """
    if n is not None and platform != "cpu" and devices.host() is not None:
        if not call.body.is_pure:  # each of its calls of Python would cross the bus
            return backend_for(call, "cpu")._replace(is_on_host=True)
        if n < fewest_for_a_gpu(call, has_kernel=True):
            backend, refusal, _ = backend_for(call, "cpu")
            if n < fewest_for_a_gpu(call, backend.is_kernel):
                return Choice(backend, refusal or Unsupported("its light work"), True)
    if call.body.calls_python:
        return Choice(python.PYTHON, _CPU_KERNEL.refusal(call))
    kernel, otherwise = (
        (_CPU_KERNEL, xla.ON_A_CPU) if platform == "cpu" else (cuda.KERNEL, xla.ON_A_GPU)
    )
    if platform != "cpu" and devices.local_gpu() is None:
        refusal = Unsupported("a device that is not NVIDIA's")
    elif not call.body.is_pure:
        refusal = _CPU_KERNEL.refusal(call) or Unsupported("its side effects")
    else:
        refusal = (n is None and _size_refusal(call)) or kernel.refusal(call, operands)
    return Choice(otherwise, refusal) if refusal else Choice(kernel)


def fewest_for_a_gpu(call: Call, has_kernel: bool) -> int:
    """The replications from which the call leaves the host."""
    if asked_backend() == cuda.KERNEL.name:
        return 0
    return tuning.fewest_for_a_gpu(work_of(call.body), has_kernel)


def _size_refusal(call: Call) -> Unsupported | None:
    largest = max((math.prod(x.shape) for x in (*operands_of(call), *results_of(call))), default=0)
    if math.prod(call.grid) == 0 or largest >= _MOST_NUMBERS:
        return Unsupported("the size of its arrays")
    return None
