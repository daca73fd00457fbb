"""Python simulators inside compiled code, and getting their exceptions out whole.

XLA would turn an exception into text. So while simjax waits for a call, a simulator that fails
keeps its exception and answers NaN from then on; the exception is raised when the call returns.
"""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TypeVar, cast

import jax
import numpy as np

_recorded: contextvars.ContextVar[list["Callback"] | None] = contextvars.ContextVar(
    "g", default=None
)
Function = TypeVar("Function", bound=Callable[..., Any])


class Simulator:
    """A model that is nothing but a call of Python. It is taken to return a number, until seen."""

    def _learn_outputs(self, x: Any) -> None:
        """Run one replication at x, unless one has shown what the simulator returns."""


def learn_outputs(model: Any, x: Any) -> None:
    """Before a model is traced for one of its named outputs."""
    if isinstance(model, Simulator) and not any(map(_is_traced, jax.tree.leaves(x))):
        model._learn_outputs(x)


def _is_traced(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


class OutputsLearnt(TypeError):
    """A simulator's first replication gave a dict, so it must be traced again."""


def retraced_for_dicts(function: Function) -> Function:
    """The function, called again if a simulator turns out to return a dict."""

    @functools.wraps(function)
    def call(*arguments: Any, **options: Any) -> Any:
        try:
            return function(*arguments, **options)
        except OutputsLearnt:
            pass
        return function(*arguments, **options)

    return cast(Function, call)


class Callback:
    """A Python simulator, as compiled code calls it.

    `as_data` is the simulator as a model that differs from all others in its data alone. `run`
    gives a weak reference to a function that takes stacked decisions and raw keys, with no JAX.
    """

    def __init__(self, function: Any, as_data: Any, run: Callable[[], Any]) -> None:
        self.function, self.as_data, self.run = function, as_data, run
        self.failure: BaseException | None = None
        self.attended = False
        self.has_drawn = False  # from its generator or a global one, as far as has been seen
        self.turn = threading.RLock()  # held for a whole compiled call

    def record(self) -> None:
        """Say that the model being traced calls this simulator."""
        listed = _recorded.get()
        if listed is not None:
            listed.append(self)

    def guarded(self, simulate: Callable[[], np.ndarray], shape: tuple) -> np.ndarray:
        """`simulate()`, or NaNs of this shape if it fails or has failed during this call."""
        try:
            if self.failure is None:
                return simulate()
        except BaseException as error:
            if not self.attended:  # under the user's own jit
                raise
            self.failure = self.failure or error
        return np.full(shape, np.nan)


@contextlib.contextmanager
def recording() -> Iterator[list[Callback]]:
    """A list of the simulators that are traced within."""
    listed: list[Callback] = []
    token = _recorded.set(listed)
    try:
        yield listed
    finally:
        _recorded.reset(token)


def attend(callbacks: Iterable[Callback], call: Callable[[], Any]) -> Any:
    """The finished result of a compiled call, or the exception of a simulator in it."""
    ordered, result = sorted(callbacks, key=id), None
    with contextlib.ExitStack() as stack:
        for callback in ordered:
            stack.enter_context(callback.turn)
            callback.attended = True
        try:
            result = call()
            jax.block_until_ready(result)
            for callback in ordered:
                if callback.failure is not None:
                    raise callback.failure
        except KeyboardInterrupt as interruption:
            for callback in ordered:
                callback.failure = interruption
            jax.block_until_ready(result)
            raise
        finally:
            for callback in ordered:
                callback.attended, callback.failure = False, None
    return result
