"""Python simulators inside compiled code, and getting their exceptions out whole.

XLA would turn an exception into text. So while simjax waits for a call, a simulator that fails
keeps its exception and answers NaN from then on; the exception is raised when the call returns.
"""

import contextlib
import contextvars
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

_guests: contextvars.ContextVar[list["Guest"] | None] = contextvars.ContextVar("g", default=None)


class Simulator:
    """A model that is nothing but a call of Python."""


class Guest:
    """One simulator's standing with the engine.

    `as_data` is the simulator as a model that differs from all others in its data alone.
    """

    def __init__(self, function: Any, as_data: Any) -> None:
        self.function, self.as_data = function, as_data
        self.failure: BaseException | None = None
        self.attended = False
        self.turn = threading.RLock()  # held for a whole compiled call

    def sign_in(self) -> None:
        """Say that the model being traced calls this simulator."""
        listed = _guests.get()
        if listed is not None:
            listed.append(self)

    def guarded(self, simulate: Callable[[], np.ndarray], count: int) -> np.ndarray:
        """`simulate()`, or `count` NaNs if it fails or has failed during this call."""
        try:
            if self.failure is None:
                return simulate()
        except BaseException as error:
            if not self.attended:  # under the user's own jit
                raise
            self.failure = self.failure or error
        return np.full(count, np.nan)


@contextlib.contextmanager
def guest_list() -> Iterator[list[Guest]]:
    """A list of the simulators that sign in within."""
    listed: list[Guest] = []
    token = _guests.set(listed)
    try:
        yield listed
    finally:
        _guests.reset(token)


def attend(guests: Iterable[Guest], call: Callable[[], Any]) -> Any:
    """The finished result of a compiled call, or the exception of a simulator in it."""
    ordered, result = sorted(guests, key=id), None
    with contextlib.ExitStack() as stack:
        for guest in ordered:
            stack.enter_context(guest.turn)
            guest.attended = True
        try:
            result = call()
            jax.block_until_ready(result)
            for guest in ordered:
                if guest.failure is not None:
                    raise guest.failure
        except KeyboardInterrupt as interruption:
            for guest in ordered:
                guest.failure = interruption
            jax.block_until_ready(result)
            raise
        finally:
            for guest in ordered:
                guest.attended, guest.failure = False, None
    return result
