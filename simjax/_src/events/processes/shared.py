"""What processes share, and where they come from."""

import contextvars
import dataclasses
import inspect
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from simjax._src.events.declarations import Time, check_rate, check_time
from simjax._src.events.processes.description import Thing
from simjax._src.events.schedule import Schedule, as_numbers, check_single, in_order
from simjax._src.events.tables import is_traced
from simjax._src.util.checks import as_integer, true_or_false

_births = itertools.count()
is_inside_a_process = contextvars.ContextVar("is_inside_a_process", default=False)


class Shared:
    """Something that exists once in a run, or an array of such things."""

    _shape: tuple[int, ...] = ()

    def __init__(self, name: str | None) -> None:
        if is_inside_a_process.get():
            raise TypeError(
                f"A {type(self).__name__} was made inside a process, but each process would not "
                "get its own. Make it before sj.events.processes; for several, as an array."
            )
        if not isinstance(name, str | None):
            raise TypeError(f"name must be a string, not {name!r}.")
        self.name, self._birth = name, next(_births)

    def _described(self, name: str) -> Thing:
        return Thing("Signal", name, ())

    def __getitem__(self, index: Any) -> "Member":
        if not self._shape:
            raise TypeError(
                f"This {type(self).__name__} is a single one. For several, make it from an array."
            )
        check_single("The index", index)
        if not jnp.issubdtype(jnp.result_type(index), jnp.integer):
            raise TypeError(f"The index of a {type(self).__name__} must be an integer.")
        if not is_traced(index):
            if not -self._shape[0] <= index < self._shape[0]:
                raise IndexError(f"The index {index} is outside this array of {self._shape[0]}.")
            index = int(index) % self._shape[0]
        return Member(self, index)


class Member(NamedTuple):
    """One of an array of shared things."""

    whole: Shared
    place: Any


def _amounts(name: str, given: Any) -> Any:
    amounts = as_numbers(name, given)
    if amounts.ndim > 1 or not amounts.size:
        raise ValueError(f"{name} must be a number or a vector, not of the shape {amounts.shape}.")
    if not is_traced(amounts) and not (amounts >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN, but it is {given!r}.")
    return amounts


class Resource(Shared):
    """Servers, beds or tools that processes take with `p.use`, and queue for while none is free.

    The queue is served by priority, and then in order of arrival. Nobody overtakes one who needs
    more units than are free. When the capacity falls, those who hold a unit finish first, unless
    the resource is preemptive.

    Args:
        capacity: The number of units, which is rounded, and may be `np.inf`; or a `Schedule` of it.
            A vector makes an array of resources, each with its own queue: `machines[i]` is one,
            and i may be traced.
        max_capacity: The most that a capacity which depends on x can be. It makes room for so many
            more processes, and a larger capacity is reported.
        preemptive: Whether a request takes the units of a holder whose priority is a higher number.
            That holder goes to the front of its equals in the queue, and its `p.wait` stands still.
        name: What results and messages call it. By default, the name of the variable that holds it.

    Example:
        >>> import simjax as sj
        >>> nurses = sj.events.Resource(sj.events.Schedule([0, 8, 16], [2, 5, 3]))
        >>> machines = sj.events.Resource([1, 1, 2], preemptive=True)
    """

    def __init__(
        self,
        capacity: Any = 1,
        *,
        max_capacity: int | None = None,
        preemptive: bool = False,
        name: str | None = None,
    ) -> None:
        super().__init__(name)
        self._shifts = capacity._timetable() if isinstance(capacity, Schedule) else None
        if self._shifts is not None:
            _amounts("capacity", self._shifts.values.min(0))
        self._levels = self._shifts.values if self._shifts else _amounts("capacity", capacity)[None]
        self._shape, self._preemptive = (
            self._levels.shape[1:],
            true_or_false("preemptive", preemptive),
        )
        self._limit = None if max_capacity is None else as_integer("max_capacity", max_capacity, 0)

    def _described(self, name: str) -> Thing:
        own = self._levels, self._shifts, self._preemptive, self._limit
        return Thing("Resource", name, self._shape, 0.0, *own)


class Stock(Shared):
    """An amount that processes add to with `p.put`, and take from with `p.get`.

    A process waits until there is enough, or enough room. Choose it for fuel, parts and buffers;
    with a `Signal`, it forms batches.

    Args:
        level: What it holds at the start. A vector makes an array of stocks.
        capacity: The most that it can hold; None for no limit.
        name: As for `Resource`.

    Example:
        >>> import simjax as sj
        >>> tank = sj.events.Stock(150.0, capacity=200.0)
    """

    def __init__(self, level: Any = 0.0, *, capacity: Any = None, name: str | None = None) -> None:
        super().__init__(name)
        self._level = _amounts("level", level)
        self._capacity: Any = None if capacity is None else _amounts("capacity", capacity)
        self._shape = np.broadcast_shapes(self._level.shape, getattr(self._capacity, "shape", ()))
        known = not (capacity is None or is_traced(self._level) or is_traced(self._capacity))
        if known and (self._level > self._capacity).any():
            raise ValueError(f"level={level!r} is above capacity={capacity!r}. Lower it.")

    def _described(self, name: str) -> Thing:
        capacity = None if self._capacity is None else self._capacity[None]
        return Thing("Stock", name, self._shape, self._level, capacity)


class Signal(Shared):
    """Something that processes wait for with `p.wait_for`, until another calls `p.signal`.

    Args:
        name: As for `Resource`.

    Example:
        >>> import simjax as sj
        >>> baked = sj.events.Signal()
    """

    def __init__(self, *, name: str | None = None) -> None:
        super().__init__(name)


class Variable(Shared):
    """A number or an array that all processes see, through `p.read` and `p.write`.

    Choose it for what SimPy keeps in an attribute, such as the product that a machine is set up
    for.

    Args:
        value: What it holds at the start, which also gives its shape and its type.
        name: As for `Resource`.

    Example:
        >>> import simjax as sj
        >>> set_up_for = sj.events.Variable(0)
    """

    def __init__(self, value: Any, *, name: str | None = None) -> None:
        super().__init__(name)
        as_numbers("value", value)
        self._value = jnp.asarray(value, jnp.asarray(value).dtype)
        self._shape = self._value.shape

    def _described(self, name: str) -> Thing:
        return Thing("Variable", name, self._shape, self._value)


@dataclasses.dataclass(frozen=True, eq=False)
class Source:
    """Where processes come from. With no options, one process starts at time 0.

    Args:
        process: The life of each: a function `process(p)` of a `Process`.
        rate: The rate of a Poisson process: a number, a `Schedule`, or a function of the time.
        gaps: In place of a rate, the law of the time before each arrival.
        times: In place of either, the times of the arrivals, in order. `p.number` tells which one a
            process is, so that it can look up the rest of its record.
        count: The most that arrive. Given alone, so many start at time 0: a closed population.
        max_rate: With a rate that is a function, a bound on it. Arrivals at this rate are thinned
            (Lewis and Shedler 1979), and each counts as an event.

    Example:
        >>> import simjax as sj
        >>> def caller(p):
        ...     p.wait(3.0)
        >>> calls = sj.events.Source(caller, sj.events.Schedule([0, 60], [2.0, 0.5]))
    """

    process: Callable[..., Any]
    rate: Any = None
    _: dataclasses.KW_ONLY
    gaps: Time | None = None
    times: Any = None
    count: Any = None
    max_rate: Any = None

    def __post_init__(self) -> None:
        check_process(self.process)
        if sum(each is not None for each in (self.rate, self.gaps, self.times)) > 1:
            raise TypeError("Give a Source only one of rate, gaps and times.")
        check_rate(self.rate, self.max_rate)
        if self.gaps is not None:
            check_time("gaps", self.gaps)
        if self.times is not None:
            object.__setattr__(self, "times", as_numbers("times", self.times))
            if self.times.ndim != 1:
                raise ValueError(f"times must be a vector, not of the shape {self.times.shape}.")
            in_order("times", self.times)
        check_single("count", self.count)
        if self.count is not None and not is_traced(self.count):
            as_integer("count", self.count, 0)
        if all(each is None for each in (self.rate, self.gaps, self.times, self.count)):
            object.__setattr__(self, "count", 1)


def check_process(process: Any) -> None:
    """Refuse what is not a plain function."""
    if inspect.isgeneratorfunction(process) or inspect.isgenerator(process):
        raise TypeError(
            "A process is a plain function, and does not yield. Write p.wait(time) in place of "
            "yield env.timeout(time), and `with p.use(resource):` in place of a request."
        )
    if not callable(process):
        raise TypeError(f"process must be a function process(p), not {process!r}.")
