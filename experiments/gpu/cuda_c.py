"""queue.cu, compiled by nvcc and launched through the driver."""

import ctypes
import subprocess
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

from experiments.speed.models import CUSTOMERS

_BLOCK, _MOST_BLOCKS = 256, 4096


def queue(mean_service: float) -> Callable[[int, int], np.ndarray]:
    """A function from a seed and n to the means and the standard errors, as for any peer."""
    command = ["nvcc", "-O3", "-arch=sm_75", "-ptx", "-o", "/dev/stdout"]
    source = Path(__file__).with_name("queue.cu")
    ptx = subprocess.run([*command, source], check=True, stdout=subprocess.PIPE).stdout
    driver = ctypes.CDLL("libcuda.so.1")

    def call(name: str, *arguments: object) -> None:
        if status := driver[name](*arguments):
            raise RuntimeError(f"{name} failed with the status {status}.")

    context, module, kernel, sums = (ctypes.c_void_p() for _ in range(4))
    call(
        "cuDevicePrimaryCtxRetain", ctypes.byref(context), jax.local_devices()[0].local_hardware_id
    )
    call("cuCtxPushCurrent_v2", context)
    call("cuModuleLoadData", ctypes.byref(module), ptx)
    call("cuModuleGetFunction", ctypes.byref(kernel), module, b"queue")
    call("cuMemAlloc_v2", ctypes.byref(sums), size := ctypes.c_size_t(32))
    call("cuCtxPopCurrent_v2", ctypes.byref(ctypes.c_void_p()))

    def run(seed: int, n: int) -> np.ndarray:
        values = [ctypes.c_float(mean_service), *map(ctypes.c_uint32, (CUSTOMERS, seed, n)), sums]
        parameters = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        blocks, found = min(-(-n // _BLOCK), _MOST_BLOCKS), np.empty((2, 2))
        call("cuCtxPushCurrent_v2", context)
        call("cuMemsetD8_v2", sums, 0, size)
        call("cuLaunchKernel", kernel, blocks, 1, 1, _BLOCK, 1, 1, 0, None, parameters, None)
        call("cuMemcpyDtoH_v2", ctypes.c_void_p(found.ctypes.data), sums, size)
        call("cuCtxPopCurrent_v2", ctypes.byref(ctypes.c_void_p()))
        mean, square = found / n
        return np.array([mean, np.sqrt((square - mean**2) / (n - 1))])

    return run
