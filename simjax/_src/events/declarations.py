"""What a queueing network is declared from."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.events.queues import USUAL_WAITING
from simjax._src.events.schedule import Schedule, check_single
from simjax._src.events.tables import is_traced
from simjax._src.util.checks import as_integer, number_in

# A function from a key to a time, such as `lambda key: sj.random.gamma(key, 2.0, 0.5)`.
Time = Callable[[Array], Any]


def check_time(name: str, law: Any) -> None:
    """Refuse what is not a law of a time, or a dict of them."""
    for each in law.values() if isinstance(law, Mapping) else [law]:
        if not callable(each):
            raise TypeError(
                f"{name} must be a function from a key to a time, such as "
                f"lambda key: sj.random.exponential(key, 2.0), not {each!r}."
            )


def check_rate(rate: Any, max_rate: Any) -> None:
    """Refuse a rate that is not a number, a schedule of numbers, or a function with its bound."""
    if callable(rate) != (max_rate is not None):
        raise TypeError("Give max_rate, a bound on the rate, just if rate is a function.")
    least = rate.values.min(0) if isinstance(rate, Schedule) else rate
    for name, value in {"rate": least, "max_rate": max_rate}.items():
        if not (value is None or callable(value)):
            check_single(name, value)
            if not is_traced(value):
                number_in(name, value, 0, ends="[)")


def most_of(name: str, value: Any, limit_name: str, limit: Any, least: int) -> int:
    """The size of the arrays that hold up to `value` things, which may be a decision."""
    if not is_traced(value):
        return max(as_integer(name, each, least) for each in np.ravel(value))
    if limit is None:
        raise TypeError(
            f"{name} depends on x or on data, so give {limit_name}, the most that it can be."
        )
    return as_integer(limit_name, limit, least)


def as_count(value: Any) -> Array:
    """A number of servers or places, rounded."""
    return jnp.round(jnp.asarray(value, float)).astype(int)


@dataclasses.dataclass(frozen=True)
class Breakdowns:
    """Each of a station's servers fails and is repaired; its customer then goes on where it was.

    Args:
        uptime: The law of the time to a failure.
        repair: The law of the time to repair it.
        while_idle: Whether the time to a failure also runs while the server is idle or blocked.

    Example:
        >>> import simjax as sj
        >>> wear = sj.events.Breakdowns(lambda key: sj.random.weibull(key, 2, 50), lambda _: 4.0)
    """

    uptime: Time
    repair: Time
    while_idle: bool = False

    def __post_init__(self) -> None:
        for name in "uptime", "repair":
            check_time(name, getattr(self, name))


@dataclasses.dataclass(frozen=True)
class Station:
    """Servers with one queue, served by priority and then in order of arrival, with no preemption.

    Args:
        service: The law of a service time; or a dict of them, by class of customer.
        servers: How many there are, which may be `np.inf`, or a `Schedule` of that. When a shift
            ends, those who are serving finish first.
        buffer: How many customers may wait; None for any number. A customer from outside who finds
            it full is lost. One from another station holds its server there until there is room.
        routes: Where customers go next: a station's name, or a dict of probabilities by station,
            whose remainder leaves the network; or a dict of such dicts, by class.
        patience: The law of how long a customer waits before leaving the network; or a dict of
            them, by class.
        breakdowns: How its servers fail.
        target: The wait that counts as good, for the service level.
        max_servers: The most that `servers` can be, if that depends on x.
        capacity: How many may wait, if `buffer` is None or depends on x, before the run is reported
            to have outgrown its arrays. By default, such stations share room for 1,000 or more.

    Example:
        >>> import simjax as sj
        >>> desk = sj.events.Station(sj.random.exponential, servers=3, routes={"office": 0.2})
    """

    service: Time | Mapping[str, Time]
    _: dataclasses.KW_ONLY
    servers: Any = 1
    buffer: Any = None
    routes: str | Mapping[str, Any] | None = None
    patience: Time | Mapping[str, Time] | None = None
    breakdowns: Breakdowns | None = None
    target: Any = 0.0
    max_servers: int | None = None
    capacity: int | None = None

    def __post_init__(self) -> None:
        check_time("service", self.service)
        if self.patience is not None:
            check_time("patience", self.patience)
        if not isinstance(self.breakdowns, Breakdowns | None):
            raise TypeError(f"breakdowns must be an sj.events.Breakdowns, not {self.breakdowns!r}.")
        if not isinstance(self.routes, str | Mapping | None):
            raise TypeError(f"routes must be a station's name or a dict, not {self.routes!r}.")
        for name in "servers", "buffer", "target":
            check_single(name, self._staff.max(0) if name == "servers" else getattr(self, name))
        if isinstance(self.servers, Schedule) and self.breakdowns and self.breakdowns.while_idle:
            raise TypeError(
                "A Station with a Schedule cannot tell which of its idle servers are on duty and "
                "may fail. Leave while_idle out, or use sj.events.processes."
            )
        self._sizes()

    @property
    def _staff(self) -> Any:
        """Each number of servers that it has."""
        if isinstance(self.servers, Schedule):
            return self.servers.values
        check_single("servers", self.servers)
        return self.servers[None] if is_traced(self.servers) else np.array([self.servers])

    def _sizes(self) -> tuple[int, int | None]:
        """The most servers, and the most customers who wait, if that is given."""
        staff = self._staff.max()
        if not is_traced(staff) and staff == np.inf:
            staff = USUAL_WAITING if self.max_servers is None else self.max_servers
        servers = most_of("servers", staff, "max_servers", self.max_servers, 1)
        if self.capacity is None and (self.buffer is None or is_traced(self.buffer)):
            return servers, None
        if self.buffer is None:
            return servers, as_integer("capacity", self.capacity, 0)
        waiting = most_of("buffer", self.buffer, "capacity", self.capacity, 0)
        return servers, waiting + servers * bool(self.breakdowns and self.breakdowns.while_idle)


@dataclasses.dataclass(frozen=True)
class Arrivals:
    """Customers of one class who come to a station from outside.

    Args:
        station: The station's name.
        rate: The rate of a Poisson process: a number, a `Schedule`, or a function of the time.
        gaps: In place of a rate, the law of the time between arrivals.
        max_rate: With a rate that is a function, a bound on it. Arrivals at this rate are thinned
            (Lewis and Shedler 1979), and each counts as an event.
        name: The customers' class.
        priority: An integer; lower ones are served first.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> calls = sj.events.Arrivals("desk", lambda time: 2 + jnp.sin(time), max_rate=3.0)
    """

    station: str
    rate: Any = None
    _: dataclasses.KW_ONLY
    gaps: Time | None = None
    max_rate: Any = None
    name: str = "customer"
    priority: int = 0

    def __post_init__(self) -> None:
        if (self.rate is None) == (self.gaps is None):
            raise TypeError(
                "Give Arrivals either a rate or gaps, the law of the time between them."
            )
        check_rate(self.rate, self.max_rate)
        if self.gaps is not None:
            check_time("gaps", self.gaps)
        as_integer("priority", self.priority, -(2**31))
