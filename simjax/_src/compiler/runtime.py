"""Kernels in this process: loading them, calling them, finding them for XLA, and freeing them.

`runtime.c` is the native half. XLA's code names a kernel by a digest and not by its address, so
that code can be cached on disk, and a kernel that is gone gives an error and not a crash.
"""

import contextlib
import ctypes
import functools
import math
import os
import secrets
import threading
import time
import weakref
from collections.abc import Callable, Iterator, Sequence
from importlib import resources
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simjax._src.compiler import target

HANDLER = "simjax_kernel"
_INTERRUPTED = "A simjax kernel was interrupted"
_ANY_NUMBER = np.int32(2**31 - 1)
_SECONDS_OF_GRACE = 0.35  # up to twice this passes before a kernel in a user's own code is stopped

# Threads count numbers below the smallest normal one as zero, as XLA's do.
_X86_MODE = """
declare void @llvm.x86.sse.stmxcsr(ptr)
declare void @llvm.x86.sse.ldmxcsr(ptr)
define private i64 @mode() {
  %held = alloca i64
  store i64 0, ptr %held
  call void @llvm.x86.sse.stmxcsr(ptr %held)
  %mode = load i64, ptr %held
  ret i64 %mode
}
define private void @set_mode(i64 %mode) {
  %held = alloca i64
  store i64 %mode, ptr %held
  call void @llvm.x86.sse.ldmxcsr(ptr %held)
  ret void
}"""
_ARM_MODE = """
declare i64 @llvm.aarch64.get.fpcr()
declare void @llvm.aarch64.set.fpcr(i64)
define private i64 @mode() {
  %mode = call i64 @llvm.aarch64.get.fpcr()
  ret i64 %mode
}
define private void @set_mode(i64 %mode) {
  call void @llvm.aarch64.set.fpcr(i64 %mode)
  ret void
}"""
_FLUSH = """
define private i64 @flush_subnormals() {{
  %mode = call i64 @mode()
  %flushing = or i64 %mode, {}
  call void @set_mode(i64 %flushing)
  ret i64 %mode
}}"""
_FROM_PYTHON = {
    "simjax_malloc": "PyMem_RawMalloc",
    "simjax_free": "PyMem_RawFree",
    "simjax_acquire": "PyThread_acquire_lock",
    "simjax_release": "PyThread_release_lock",
    "simjax_getsig": "PyOS_getsig",
    "simjax_setsig": "PyOS_setsig",
}


_Offload = ctypes.CFUNCTYPE(
    None,
    ctypes.POINTER(ctypes.c_void_p),
    ctypes.POINTER(ctypes.c_int64),
    ctypes.c_int64,
    ctypes.POINTER(ctypes.c_int32),
)


class Interrupted(Exception):
    """A kernel that Python called was stopped before its end."""


class Record(ctypes.Structure):
    """The Kernel of `runtime.c`."""

    _fields_ = tuple(
        (name, ctypes.c_uint64)
        for name in [
            "digest",
            "following",
            "run",
            "finish",
            "constants",
            "memory",
            "partial",
            "grain",
            "pieces",
            "helpers",
            "offload",
            "least_offloaded",
        ]
    )


def source(own: target.Target) -> str:
    """The runtime's text for a processor."""
    mode = _X86_MODE + _FLUSH.format(0x8040) if own.is_x86 else _ARM_MODE + _FLUSH.format(2**24)
    return resources.files(__package__).joinpath("runtime.ll").read_text() + mode


def _address(function: Any) -> int | None:
    return ctypes.cast(function, ctypes.c_void_p).value


def _python(name: str, result: Any, *operands: Any) -> Any:
    return ctypes.PYFUNCTYPE(result, *operands)((name, ctypes.pythonapi))


class _Runtime:
    """The loaded runtime, of which there is one."""

    def __init__(self) -> None:
        symbols = {own: _address(ctypes.pythonapi[name]) for own, name in _FROM_PYTHON.items()}
        pause = (
            ctypes.CDLL("kernel32").SwitchToThread
            if os.name == "nt"
            else ctypes.CDLL(None).sched_yield
        )
        self.engine = target.host().load(
            source(target.host()), False, {**symbols, "simjax_yield": _address(pause)}
        )
        # Threads and the signal handler run this code until the process is gone.
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(self))
        find, pointer = self.engine.get_global_value_address, ctypes.c_void_p
        self.lists = (ctypes.c_uint64 * 256).from_address(find("kernels"))
        self.calls, self.newest_helper = (
            ctypes.c_uint64.from_address(find(x)) for x in ("calls", "helpers")
        )
        self.signals, self.old_signals, self.attended = (
            ctypes.c_uint32.from_address(find(x)) for x in ("signals", "old_signals", "attended")
        )
        threading.Thread(target=self._age_signals, name="simjax signals", daemon=True).start()
        self.start = ctypes.CFUNCTYPE(ctypes.c_int, pointer, pointer, pointer)(find("start"))
        self.watch_signals = ctypes.CFUNCTYPE(None)(find("watch_signals"))
        self.interrupt = ctypes.CFUNCTYPE(None)(find("interrupt"))
        self.helpers: list[Any] = []
        self.lock = threading.RLock()
        self.released: list[tuple[Record, Any]] = []  # by the collector, at any moment
        self.unlisted: list[Any] = []
        self.raised: list[BaseException] = []  # by an offload, for the call that it stopped

    def register(self, name: str, function: str, platform: str) -> str | None:
        """Give XLA one of the handlers; or say why it refuses, as it will one that is too old."""
        handler = ctypes.CFUNCTYPE(None)(self.engine.get_function_address(function))
        try:
            jax.ffi.register_ffi_target(name, jax.ffi.pycapsule(handler), platform=platform)
        except jax.errors.JaxRuntimeError as error:
            return f"XLA's refusal of our handler ({error})"
        return None

    @functools.cached_property
    def refusal(self) -> str | None:
        """Why XLA cannot call kernels on a CPU, if it cannot."""
        return self.register(HANDLER, "handle", "cpu")

    def _age_signals(self) -> None:
        while True:
            count = self.signals.value
            time.sleep(_SECONDS_OF_GRACE)
            self.old_signals.value = count

    def start_helpers(self, count: int) -> None:
        """Have at least so many threads beside the caller's."""
        pointer = ctypes.c_void_p
        with self.lock:
            while len(self.helpers) < count:
                lock = _python("PyThread_allocate_lock", pointer)()
                _python("PyThread_acquire_lock", ctypes.c_int, pointer, ctypes.c_int)(lock, 1)
                self.helpers.append(
                    helper := (ctypes.c_uint64 * 3)(lock, 0, self.newest_helper.value)
                )
                self.newest_helper.value = ctypes.addressof(helper)
                start = _python("PyThread_start_new_thread", ctypes.c_ulong, pointer, pointer)
                start(self.engine.get_function_address("help"), self.newest_helper.value)

    def enter(self, record: Record) -> None:
        """Let XLA find a kernel, and free those that nothing holds any longer."""
        with self.lock:
            record.following = self.lists[record.digest % 256]
            self.lists[record.digest % 256] = ctypes.addressof(record)
            self.sweep()

    def sweep(self) -> None:
        """Take released kernels off their lists, and free them once no call can be in them."""
        with self.lock:
            while self.released:
                self.unlisted.append(self.released.pop())
                record = self.unlisted[-1][0]
                link = ctypes.c_uint64.from_buffer(self.lists, 8 * (record.digest % 256))
                while link.value != ctypes.addressof(record):
                    link = ctypes.c_uint64.from_address(link.value + Record.following.offset)
                link.value = record.following
            if not self.calls.value:
                self.unlisted.clear()


_starting = threading.Lock()
_started = functools.cache(_Runtime)


def loaded() -> _Runtime:
    """The runtime, which is compiled when it is first needed."""
    with _starting:
        return _started()


class Kernel:
    """Native code with its constants. Both are freed some time after this object is."""

    def __init__(self, engine: Any, constants: Sequence[np.ndarray], **fields: int) -> None:
        places = np.array([each.ctypes.data for each in constants], np.uint64)
        entries = {name: engine.get_function_address(name) for name in ("run", "finish")}
        self._enter(
            Record(constants=places.ctypes.data, **entries, **fields), engine, constants, places
        )

    def _enter(self, record: Record, *held: Any) -> None:
        self._runtime, self.record = loaded(), record
        weakref.finalize(self, self._runtime.released.append, (record, held)).atexit = False
        self._runtime.enter(record)

    def allow(self, threads: int) -> None:
        """Let calls run on up to so many threads."""
        self.record.helpers = threads - 1
        if len(self._runtime.helpers) < threads - 1:
            self._runtime.start_helpers(threads - 1)

    def __call__(self, *arrays: np.ndarray) -> None:
        """Run one row. The operands and then the results are contiguous arrays."""
        pointers = (ctypes.c_void_p * (2 * len(arrays)))(*(each.ctypes.data for each in arrays))
        strides = ctypes.addressof(pointers) + 8 * len(arrays)
        status = self._runtime.start(ctypes.addressof(self.record), pointers, strides)
        if status == 1:
            raise Interrupted
        if status:
            raise MemoryError("There is too little memory for one thread to run this model.")

    @property
    def name(self) -> np.ndarray:
        """Its digest, in two words."""
        return np.array([self.record.digest], np.uint64).view(np.uint32)


class Offloading(Kernel):
    """A kernel that hands its calls of `least` replications or more to Python.

    `run` gets a function from an array's place and its type to that array; the strides; and the
    rows. Smaller calls go to the usual kernel, which is needed unless `least` is 0.
    """

    def __init__(self, usual: Kernel | None, run: Callable[..., None], least: int) -> None:
        raised = loaded().raised

        def offload(arrays: Any, strides: Any, rows: int, status: Any) -> None:
            def array_at(place: int, like: Any) -> np.ndarray:
                size = math.prod(like.shape) * like.dtype.itemsize
                memory = (ctypes.c_char * size).from_address(arrays[place] or 0)
                return np.frombuffer(memory, like.dtype).reshape(like.shape)

            try:
                run(array_at, strides, rows)
                status[0] = 0
            except BaseException as error:
                raised.append(error)

        self._usual, self._offload = usual, _Offload(offload)
        record = Record() if usual is None else Record.from_buffer_copy(usual.record)
        record.digest, record.least_offloaded = secrets.randbits(64) | 1, least
        record.offload = _address(self._offload)
        self._enter(record)


def call(name: Any, rows: int, strides: Sequence[int], operands: Sequence, results: list) -> list:
    """In traced code: run the kernel of this name on some rows, whose arrays lie strides apart."""
    sizes = np.array([rows, *strides], np.uint64).view(np.uint32)
    header = (np if isinstance(name, np.ndarray) else jnp).concatenate([name, sizes])
    return list(jax.ffi.ffi_call(HANDLER, results)(header, *operands))


def count_signals(at_most: Any = _ANY_NUMBER) -> jax.Array:
    """In XLA's code: how often Ctrl-C has come. More than `at_most` stops that code."""
    loaded()
    call = jax.ffi.ffi_call(HANDLER, jax.ShapeDtypeStruct((), np.int32), has_side_effect=True)
    return call(np.zeros(2, np.uint32), at_most)


@contextlib.contextmanager
def attending() -> Iterator[None]:
    """A context in which Ctrl-C stops the kernels in XLA's code at once."""
    own = loaded()
    own.watch_signals()
    with own.lock:
        own.attended.value += 1
    try:
        yield
    finally:
        with own.lock:
            own.attended.value -= 1


def interrupt() -> None:
    """Stop every kernel that is running, as Ctrl-C does."""
    loaded().interrupt()


def was_interrupted(error: Exception) -> bool:
    """Whether an error, of ours or of XLA's, says that a kernel was stopped.

    If an exception in an offload stopped it, that is raised.
    """
    if not (isinstance(error, Interrupted) or _INTERRUPTED in str(error)):
        return False
    with contextlib.suppress(IndexError):
        error = loaded().raised.pop()  # type: ignore[assignment]
    if isinstance(error, Interrupted) or _INTERRUPTED in str(error):
        return True
    raise error from None
