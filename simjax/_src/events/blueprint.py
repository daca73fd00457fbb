"""A network's declarations, checked against each other, as plain data."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from simjax._src.events.declarations import Arrivals, Station
from simjax._src.events.horizon import Horizon
from simjax._src.events.processes.description import Flow, flow_of, traced_law
from simjax._src.events.schedule import Schedule, Timetable, as_number
from simjax._src.events.staging import Traced
from simjax._src.events.tables import is_traced
from simjax._src.util.checks import one_of

OUTSIDE = -1  # in place of a station's number, or of a law's
ROUNDING = 1e-6  # of a sum of probabilities


class Route(NamedTuple):
    """Where customers go next."""

    places: list[int]
    shares: list[Any]  # of which the rest leaves; none if the first place is certain


class Plan(NamedTuple):
    """One station. It names laws by their places in the network's list, with one for each class."""

    name: str
    staff: Any  # a number or a `Timetable`
    most_servers: int
    buffer: Any
    most_waiting: int | None
    target: Any
    services: list[int]
    patiences: list[int]
    routes: list[Route]
    uptime: int
    repair: int
    wears_idle: bool


class Blueprint(NamedTuple):
    """A whole network. Each flow's arguments are its station and its class."""

    key: Any
    stations: list[Plan]
    flows: list[Flow]
    laws: list[Traced]
    classes: list[str]
    ranks: list[int]  # of their priorities
    span: Horizon


def blueprint(key: Any, stations: Any, arrivals: Any, span: Horizon) -> Blueprint:
    """That of a user's declarations."""
    named = isinstance(stations, Mapping) and stations
    if not named or not all(isinstance(each, Station) for each in stations.values()):
        raise TypeError("stations must be a dict of sj.events.Station, by name.")
    sources = [arrivals] if isinstance(arrivals, Arrivals) else arrivals
    if not (
        isinstance(sources, Sequence) and sources and all(isinstance(x, Arrivals) for x in sources)
    ):
        raise TypeError("arrivals must be an sj.events.Arrivals, or a list of them.")
    priorities = {each.name: each.priority for each in sources}
    if any(priorities[each.name] != each.priority for each in sources):
        raise ValueError("Arrivals of one name must have one priority. Give each its own name.")
    reader = _Reader(list(stations), list(priorities))
    plans = [reader.plan(*each) for each in stations.items()]
    flows = [
        flow_of(0, each.rate, each.max_rate, each.gaps)._replace(
            arguments=(reader.place(each.station), reader.classes.index(each.name))
        )
        for each in sources
    ]
    ranks = np.unique(list(priorities.values()), return_inverse=True)[1].tolist()
    return Blueprint(key, plans, flows, reader.laws, reader.classes, ranks, span)


class _Reader:
    def __init__(self, names: list[str], classes: list[str]) -> None:
        self.names, self.classes = names, classes
        self.laws, self.numbers = list[Traced](), dict[int, int]()

    def place(self, station: str) -> int:
        return self.names.index(one_of("station", station, self.names))

    def law(self, function: Any) -> int:
        if function is not None and id(function) not in self.numbers:
            self.numbers[id(function)] = len(self.laws)
            self.laws.append(traced_law(function))
        return self.numbers.get(id(function), OUTSIDE)

    def plan(self, name: str, own: Station) -> Plan:
        (servers, waiting), wear = own._sizes(), own.breakdowns
        is_scheduled = isinstance(own.servers, Schedule)
        return Plan(
            name=name,
            staff=own.servers._timetable() if is_scheduled else as_number("servers", own.servers),
            most_servers=servers,
            buffer=np.inf if own.buffer is None else as_number("buffer", own.buffer),
            most_waiting=waiting,
            target=as_number("target", own.target),
            services=list(map(self.law, self.by_class("service", own.service))),
            patiences=list(map(self.law, self.by_class("patience", own.patience))),
            routes=self.routes(own.routes),
            uptime=self.law(wear and wear.uptime),
            repair=self.law(wear and wear.repair),
            wears_idle=bool(wear and wear.while_idle),
        )

    def by_class(self, what: str, given: Any) -> list:
        if not isinstance(given, Mapping):
            return [given] * len(self.classes)
        for name in given:
            one_of(f"class in {what}", name, self.classes)
        if what == "service" and (missing := set(self.classes) - set(given)):
            raise ValueError(f"service has no law for the class {missing.pop()!r}. Give it one.")
        return [given.get(name) for name in self.classes]

    def routes(self, routes: Any) -> list[Route]:
        values = routes.values() if isinstance(routes, Mapping) else []
        if any(isinstance(each, Mapping | str) for each in values):
            return [self.route(each) for each in self.by_class("routes", routes)]
        return [self.route(routes)] * len(self.classes)

    def route(self, route: Any) -> Route:
        if not route or isinstance(route, str):
            return Route([self.place(route) if route else OUTSIDE], [])
        shares = [as_number("routes", each) for each in route.values()]
        if not any(map(is_traced, shares)) and not (
            min(shares) >= 0 and sum(shares) <= 1 + ROUNDING
        ):
            raise ValueError(
                f"routes={route} must hold probabilities that add up to at most 1. What is left "
                "over leaves the network."
            )
        return Route([*map(self.place, route), OUTSIDE], shares)


def staffs(plan: Plan) -> Any:
    """Each number of servers that a station has."""
    return plan.staff.values if isinstance(plan.staff, Timetable) else plan.staff[None]
