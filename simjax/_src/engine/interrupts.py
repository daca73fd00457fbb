"""Ctrl-C, for calls that are inside a kernel.

The signal stops every kernel that is running. Python then raises in the main thread. A call that is
left standing starts again, since a handler of the user's has let the signal pass or the call is on
a thread of theirs, unless it was told to give up.
"""

import _thread
import contextlib
import contextvars
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from simjax._src.compiler import runtime

Found = TypeVar("Found")

_SECONDS_BETWEEN_STOPS = 0.02

_stop: contextvars.ContextVar[threading.Event | None] = contextvars.ContextVar("stop", default=None)
_patience: contextvars.ContextVar[float | None] = contextvars.ContextVar("patience", default=None)


class OutOfTime(Exception):
    """A kernel ran for longer than `within` allows."""


@contextlib.contextmanager
def _holding(variable: contextvars.ContextVar, value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def until(stop: threading.Event) -> contextlib.AbstractContextManager:
    """A context in which a stopped kernel raises KeyboardInterrupt, once the event is set."""
    return _holding(_stop, stop)


def within(seconds: float) -> contextlib.AbstractContextManager:
    """A context in which a kernel that `run` calls raises `OutOfTime` after so long."""
    return _holding(_patience, seconds)


def resumed(call: Callable[[], Found]) -> Found:
    """`call()`, which is repeated if its kernel is stopped and nothing else comes of that."""
    while True:
        try:
            return call()
        except Exception as error:
            if not runtime.was_interrupted(error):
                raise
        if (stop := _stop.get()) is not None and stop.is_set():
            raise KeyboardInterrupt


def run(kernel: Callable[..., Found], *arrays: np.ndarray) -> Found:
    """Call a kernel from Python, or a function that waits for one."""
    if (seconds := _patience.get()) is None:
        return resumed(lambda: kernel(*arrays))
    timer = threading.Timer(seconds, runtime.interrupt)
    timer.start()
    try:
        return kernel(*arrays)
    except runtime.Interrupted:
        raise OutOfTime from None
    finally:
        timer.cancel()


@contextlib.contextmanager
def never_lost() -> Iterator[None]:
    """A context in which Ctrl-C comes again if it strikes in JAX's callback for garbage collection.

    Python drops an exception there.
    """
    usual, repeats = sys.unraisablehook, list[threading.Timer]()

    def hook(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            return usual(dropped)
        repeats.append(threading.Timer(_SECONDS_BETWEEN_STOPS, _thread.interrupt_main))
        return repeats[-1].start()

    is_main = threading.current_thread() is threading.main_thread()
    if is_main:
        sys.unraisablehook = hook
    try:
        yield
    finally:
        if is_main:
            sys.unraisablehook = usual
        for each in repeats:
            each.cancel()


def stop_kernels(are_done: Callable[[float], bool]) -> None:
    """Stop kernels, and any that start meanwhile, until `are_done(seconds_to_wait)` holds."""
    while not are_done(_SECONDS_BETWEEN_STOPS):
        runtime.interrupt()
