"""NVIDIA's driver: loading PTX on each GPU, and launching it from XLA's code.

The driver compiles PTX itself, so no toolkit is needed. XLA's code names a kernel by a digest, and
so can be cached on disk. A kernel stays loaded, since a launch or a graph may hold it at any time.
"""

import contextlib
import ctypes
import functools
import hashlib
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from simjax._src.compiler import runtime, threads
from simjax._src.compiler.ir import Unsupported

HANDLER = "simjax_launch"
BLOCK = 128  # threads
_FOR_ALL_DEVICES = 3  # host memory that is portable, and mapped
_Pointer = ctypes.c_void_p


class _Function(ctypes.Structure):
    """The Function of `runtime.c`."""

    _fields_ = tuple(
        (name, ctypes.c_uint64) for name in ("digest", "device", "context", "function", "following")
    )


class _Driver:
    """The loaded driver, of which there is one."""

    def __init__(self) -> None:
        try:
            self.library = ctypes.CDLL("libcuda.so.1")
        except OSError as error:
            raise Unsupported(f"the lack of NVIDIA's driver ({error})") from None
        self.contexts, self.functions = dict[int, Any](), dict[int, list[_Function]]()
        for device in jax.local_devices(backend="cuda"):
            handle, context = ctypes.c_int(), _Pointer()
            self.call("cuDeviceGet", ctypes.byref(handle), device.local_hardware_id)
            self.call("cuDevicePrimaryCtxRetain", ctypes.byref(context), handle)
            self.contexts[device.local_hardware_id] = context
        with self.within(context):
            shared, size = _Pointer(), ctypes.c_size_t(8)
            self.call("cuMemHostAlloc", ctypes.byref(shared), size, _FOR_ALL_DEVICES)
        # The signals so far, and those that have been dealt with. A kernel stops if they differ.
        self.signals = ctypes.cast(shared, ctypes.POINTER(ctypes.c_int32))
        self.signals[0] = self.signals[1] = 0
        find = runtime.loaded().engine.get_global_value_address
        names = "cuCtxPushCurrent_v2", "cuCtxPopCurrent_v2", "cuLaunchKernel"
        for place, name in enumerate(names):
            entry = ctypes.cast(self.library[name], _Pointer).value
            _Pointer.from_address(find("driver") + 8 * place).value = entry
        _Pointer.from_address(find("gpu_signals")).value = shared.value
        self.newest = ctypes.c_uint64.from_address(find("functions"))
        if refusal := runtime.loaded().register(HANDLER, "handle_cuda", "CUDA"):
            raise Unsupported(refusal)

    def call(self, name: str, *arguments: Any) -> None:
        if status := self.library[name](*arguments):
            text = ctypes.c_char_p(b"")
            self.library.cuGetErrorName(status, ctypes.byref(text))
            raise Unsupported(f"the driver's refusal ({name}: {(text.value or b'').decode()})")

    @contextlib.contextmanager
    def within(self, context: Any) -> Iterator[None]:
        self.call("cuCtxPushCurrent_v2", context)
        try:
            yield
        finally:
            self.call("cuCtxPopCurrent_v2", ctypes.byref(_Pointer()))

    def load(self, ptx: bytes, digest: int) -> None:
        records = []
        for device, context in self.contexts.items():
            module, function, name = _Pointer(), _Pointer(), threads.NAME.encode()
            with self.within(context):
                self.call("cuModuleLoadData", ctypes.byref(module), ptx)
                self.call("cuModuleGetFunction", ctypes.byref(function), module, name)
            records.append(_Function(digest, device, context.value, function.value))
        self.functions[digest] = records
        for record in records:
            record.following = self.newest.value
            self.newest.value = ctypes.addressof(record)


_turn, _loading = threading.Lock(), threading.Lock()
_started = functools.cache(_Driver)


def _driver() -> _Driver:
    with _turn:
        return _started()


class Kernel:
    """A kernel that is loaded on every GPU of this process. It raises if the driver refuses."""

    def __init__(self, source: threads.ThreadSource) -> None:
        ptx, self._tables = source.ptx()
        self.memory = source.memory
        self._digest = int.from_bytes(hashlib.blake2b(ptx.encode(), digest_size=8).digest()) >> 1
        with _loading:
            if self._digest not in _driver().functions:
                _driver().load(ptx.encode(), self._digest)

    def launch(self, blocks: int, operands: Sequence, results: list, stoppable: bool) -> list:
        """In traced code: run it. Ctrl-C leaves a `stoppable` launch's results unfinished."""
        scratch = jax.ShapeDtypeStruct((max(self.memory, 1), blocks * BLOCK), np.uint8)
        numbers = dict(blocks=blocks, kernel=self._digest, stoppable=stoppable, threads=BLOCK)  # noqa: C408
        attributes: Any = {name: np.int64(number) for name, number in numbers.items()}
        call = jax.ffi.ffi_call(HANDLER, [*results, scratch])
        return list(call(*operands, *self._tables, **attributes)[:-1])


@contextlib.contextmanager
def attending() -> Iterator[None]:
    """A context for stoppable launches and their wait. It raises if they may have stopped."""
    driver = _driver()
    runtime.loaded().watch_signals()
    with _turn:
        before = driver.signals[1] = driver.signals[0]
    try:
        yield
    except KeyboardInterrupt:  # the launches must end before a later call accepts the signal
        runtime.interrupt()
        for context in driver.contexts.values():
            with contextlib.suppress(Unsupported), driver.within(context):
                driver.call("cuCtxSynchronize")
        raise
    if driver.signals[0] != before:
        raise runtime.Interrupted
