"""Queues that need no event list, since each customer's times follow from earlier customers'."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.events.declarations import as_count, most_of
from simjax._src.events.schedule import check_single
from simjax._src.events.tables import is_traced
from simjax._src.model.causes import cause
from simjax._src.util.arrays import plain_array
from simjax._src.util.checks import refuse_dates


def _times(name: str, times: Any, axes: int, form: str) -> Array:
    refuse_dates(name, times)
    times = plain_array(name, times)
    if times.ndim != axes or times.size == 0:
        raise ValueError(f"{name} must have {form}, not the shape {times.shape}.")
    if not is_traced(times) and (times < 0).any():
        raise ValueError(f"{name} holds a negative time, {times.min():g}. Give times of 0 or more.")
    words = f"A time in {name} was negative. Use a law that is not, or sj.random.truncated."
    cause({words: times < 0})
    return _nan_if_negative(jnp.asarray(times, float))


@jax.jit  # under a name by which the analysis of gradients knows that it is continuous
def _nan_if_negative(times: Array) -> Array:
    return times * jnp.where(times < 0, jnp.nan, 1)


def _check_lengths(gaps: Array, services: Array) -> None:
    if len(gaps) != len(services):
        raise ValueError(f"There are {len(gaps)} gaps but {len(services)} services. Give as many.")


def waits(gaps: Any, services: Any, *, servers: Any = 1, max_servers: int | None = None) -> Array:
    """Each customer's wait at one first-come, first-served station that starts empty.

    Choose it over `network` where it applies: it is far faster, and continuous, so IPA needs no
    test. Sources: Lindley (1952); Kiefer and Wolfowitz (1955) for several servers.

    Args:
        gaps: For each customer, the time since the previous arrival.
        services: Each customer's service time.
        servers: How many there are. If that depends on x, give `max_servers`; beyond it, the
            waits are NaN.

    Returns:
        An array with each customer's time in the queue.

    Example:
        >>> import simjax as sj
        >>> print(sj.events.waits([0, 1, 1, 1], [5, 3, 2, 1], servers=2))
        [0. 0. 2. 2.]
    """
    form = "one time for each customer"
    gaps, services = _times("gaps", gaps, 1, form), _times("services", services, 1, form)
    _check_lengths(gaps, services)
    check_single("servers", servers)
    most = most_of("servers", servers, "max_servers", max_servers, 1)

    def serve(backlogs: Array, customer: tuple[Array, Array]) -> tuple[Array, Array]:
        """`backlogs` holds each server's work, in rising order."""
        backlogs = jnp.maximum(backlogs - customer[0], 0)
        new = backlogs[:1] + customer[1]
        if most > 1:  # insert it among the others
            others = backlogs[1:]
            new = jnp.maximum(jnp.append(0, others), jnp.append(jnp.minimum(others, new), new))
        return new, backlogs[0]

    if not is_traced(servers):
        return lax.scan(serve, jnp.zeros(most), (gaps, services))[1]
    count = as_count(servers)
    found = lax.scan(serve, jnp.where(np.arange(most) < count, 0.0, jnp.inf), (gaps, services))[1]
    return found * jnp.where((count >= 1) & (count <= most), 1, jnp.nan)


class Flow(NamedTuple):
    """For each job: the time since the previous one left the line, and its own time in the line."""

    departure_gaps: Array
    flow_times: Array


def line(
    services: Any, *, buffers: Any = None, gaps: Any = None, max_buffer: int | None = None
) -> Flow:
    """Jobs through single servers in series, which start empty and block after service.

    Choose it over `network` for a production line: it is far faster, and continuous in the times.
    Source: the recursion for departures in Buzacott and Shanthikumar (1993).

    Args:
        services: A row for each job, with its time at each station.
        buffers: The waiting places before each station but the first; None for any number. If they
            depend on x, give `max_buffer`; beyond it, the results are NaN.
        gaps: For each job, the time since the previous arrival. By default the first station never
            runs out of jobs, and a job's time in the line starts with its service.

    Returns:
        `departure_gaps` and `flow_times`, with one entry for each job. The throughput is
        `1 / departure_gaps.mean()`.

    Example:
        >>> import simjax as sj
        >>> print(sj.events.line([[1, 4], [1, 1], [3, 1]], buffers=[0]).departure_gaps)
        [5. 1. 3.]
    """
    services = _times("services", services, 2, "a row for each job and a column for each station")
    stations, depth, sound = services.shape[1], 1, np.True_
    if gaps is not None:
        _check_lengths(gaps := _times("gaps", gaps, 1, "one time for each job"), services)
    if buffers is not None:
        traced = is_traced(buffers) or (np.iterable(buffers) and any(map(is_traced, buffers)))
        buffers = plain_array("buffers", buffers)
        if buffers.shape != (stations - 1,):
            raise ValueError(
                f"buffers must list {stations - 1} sizes, not the shape {buffers.shape}."
            )
        depth += most_of("buffers", buffers, "max_buffer", max_buffer, 0) if buffers.size else 0
        buffers = as_count(buffers) if traced else buffers.astype(int)
        sound = ((buffers >= 0) & (buffers < depth)).all()

    def advance(departures: list[Array], job: tuple) -> tuple[list[Array], Flow]:
        """Each station's latest departures, newest first, counted from the previous job's entry."""
        times, gap = job
        entry = departures[0][0] if gap is None else gap
        left, later = entry, []
        for station, own in enumerate(departures):
            left = jnp.maximum(left, own[0]) + times[station]
            if buffers is not None and station + 1 < stations:
                room = jnp.where(np.arange(depth) == buffers[station], departures[station + 1], 0)
                left = jnp.maximum(left, room.sum())
            later.append(jnp.append(left, own[:-1]) - entry)
        return later, Flow(left - departures[-1][0], left - entry)

    empty = [jnp.zeros(depth if station else 1) for station in range(stations)]
    flow = lax.scan(advance, empty, (services, gaps))[1]
    return Flow(*(each * jnp.where(sound, 1, jnp.nan) for each in flow))
