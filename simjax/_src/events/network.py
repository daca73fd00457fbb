"""Running a declared queueing network."""

from collections.abc import Mapping, Sequence
from typing import Any

from simjax._src.events.blueprint import blueprint
from simjax._src.events.declarations import Arrivals, Station
from simjax._src.events.horizon import horizon
from simjax._src.events.measures import simulated
from simjax._src.events.staging import staged
from simjax._src.util.keys import as_key


def network(
    key: Any,
    stations: Mapping[str, Station],
    arrivals: Arrivals | Sequence[Arrivals],
    *,
    until: Any = None,
    max_events: int | None = None,
    events: int | None = None,
    warmup: Any = 0,
    windows: int | None = None,
    finish: bool = False,
) -> dict[str, dict[str, Any]]:
    """Run an open queueing network from empty, and give a dict of measures for each station.

    Choose it for several stations, classes, abandonment or breakdowns; for one station or a plain
    line, `waits` and `line` are faster. It is run as `sj.events.processes`, with the same order
    of events. The run's length is given as in `sj.events.run`: an arrival, an end of service or of
    patience, a failure, a repair and a change of shift are one event each. With `finish`, the doors
    close at `until`, and those inside finish. A customer whose next station is full keeps the
    server until there is room, which is known as blocking after service.

    Returns:
        A dict for each station, of these measures after the warm-up. A mean or share of nobody is
        NaN, and so is everything after a deadlock.

        - "wait", "total_wait": the mean and the sum of the waits of those who started service.
        - "queue", "present": the time averages of how many wait, and of how many are there at all.
        - "throughput": served customers who left, for each unit of time.
        - "utilization", "blocked": the shares of the servers' time spent serving, and blocked.
        - "counts": a dict of how many "arrived", "started", started "on_time", "abandoned", were
            "lost" and "departed"; and of how many are "overdue", which is still waiting past the
            station's `target` when the run ends. Give these to `sj.constraints.Ratio`.
        - "service_level": of those who started, abandoned, were lost or are overdue, the share
            who started within the target.
        - "abandoned", "lost": the shares of the same customers who did that.
        - "classes": if there are several, a dict by class of those measures that apply to one.

    Example:
        >>> import simjax as sj
        >>> def two_tills(rate, key):
        ...     tills = {"tills": sj.events.Station(sj.random.exponential, servers=2)}
        ...     shoppers = sj.events.Arrivals("tills", rate)
        ...     found = sj.events.network(key, tills, shoppers, until=2000.0, max_events=10_000)
        ...     return found["tills"]["wait"]
        >>> print(f"{sj.estimate(two_tills, 1.0, 0, n=1000).mean:.2f}")  # exactly 1/3
        0.33
    """
    span = horizon(until, events, max_events, warmup, windows, finish)
    found, faults = staged(simulated, blueprint(as_key(key), stations, arrivals, span))
    faults.tell()
    return found
