"""A network's declarations, checked against each other; and the draws that they call for."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax import random
from simjax._src.events.declarations import Arrivals, Station, as_count, is_traced
from simjax._src.util.checks import one_of

OUTSIDE = -1
_ROUNDING = 1e-6


def drawn(
    which: Array, laws: Sequence[Callable[[Array], Any] | None], key: Array, idle: Any
) -> Array:
    """A draw from `laws[which]`; or `idle` if that is None or `which` is negative.

    Only the law that is used counts towards a score or a weak derivative.
    """
    distinct = list({id(law): law for law in laws if law is not None}.values())
    branch = sum(
        (which == place) * (1 + distinct.index(law)) for place, law in enumerate(laws) if law
    )
    idle = jnp.asarray(idle, jnp.result_type(idle))
    branches = [lambda law=law: jnp.asarray(law(key), idle.dtype).reshape(()) for law in distinct]
    return lax.switch(branch, [lambda: idle, *branches]) if distinct else idle


class Blueprint:
    """Stations, sources and classes by number. Lists by class are in `classes` order."""

    def __init__(self, stations: Any, arrivals: Any) -> None:
        named = isinstance(stations, Mapping) and stations
        if not named or not all(isinstance(each, Station) for each in stations.values()):
            raise TypeError("stations must be a dict of sj.events.Station, by name.")
        self.sources: list[Arrivals] = [arrivals] if isinstance(arrivals, Arrivals) else arrivals
        listed = isinstance(self.sources, Sequence) and self.sources
        if not listed or not all(isinstance(each, Arrivals) for each in self.sources):
            raise TypeError("arrivals must be an sj.events.Arrivals, or a list of them.")
        self.names: list[str] = list(stations)
        self.stations: list[Station] = list(stations.values())
        priorities = {each.name: each.priority for each in self.sources}
        if any(priorities[each.name] != each.priority for each in self.sources):
            raise ValueError("Arrivals of one name must have one priority. Give each its own name.")
        self.classes, self.priorities = list(priorities), np.array(list(priorities.values()))
        self.entrances = np.array([self._place(each.station) for each in self.sources])
        self.source_classes = np.array([self.classes.index(each.name) for each in self.sources])

        self.services = [self._by_class("service", each.service) for each in self.stations]
        self.patiences = [self._by_class("patience", each.patience) for each in self.stations]
        self.routes = [self._routes(each.routes) for each in self.stations]
        self.most_servers, self.most_waiting = np.array([each._sizes() for each in self.stations]).T
        self.servers = jnp.stack([as_count(each.servers) for each in self.stations])
        self.room = self.servers + jnp.stack(
            [as_count(2**30 if each.buffer is None else each.buffer) for each in self.stations]
        )
        self.targets = jnp.array([each.target for each in self.stations], float)

        self.abandons = any(each.patience is not None for each in self.stations)
        self.breaks = any(each.breakdowns is not None for each in self.stations)
        self.routed = any(each.routes for each in self.stations)
        self.blocks = self.routed and any(each.buffer is not None for each in self.stations)

    def _place(self, station: str) -> int:
        return self.names.index(one_of("station", station, self.names))

    def _by_class(self, what: str, given: Any) -> list:
        if not isinstance(given, Mapping):
            return [given] * len(self.classes)
        for name in given:
            one_of(f"class in {what}", name, self.classes)
        if what == "service" and (missing := set(self.classes) - set(given)):
            raise ValueError(f"service has no law for the class {missing.pop()!r}. Give it one.")
        return [given.get(name) for name in self.classes]

    def _routes(self, routes: Any) -> list:
        values = routes.values() if isinstance(routes, Mapping) else []
        if any(isinstance(each, Mapping | str) for each in values):
            return [self._route(each) for each in self._by_class("routes", routes)]
        return [self._route(routes)] * len(self.classes)

    def _route(self, route: Any) -> Callable[[Array], Any] | None:
        """The law of the next station's number."""
        if not route:
            return None
        if isinstance(route, str):
            return functools.partial(lambda place, key: place, self._place(route))
        places, shares = [*map(self._place, route), OUTSIDE], list(route.values())
        if not any(map(is_traced, shares)) and not (
            min(shares) >= 0 and sum(shares) <= 1 + _ROUNDING
        ):
            raise ValueError(
                f"routes={route} must hold probabilities that add up to at most 1. What is left "
                "over leaves the network."
            )
        rest = 1 - sum(shares)
        chances = jnp.array([*shares, jnp.where(abs(rest) < _ROUNDING, 0, rest)], float)
        return lambda key: jnp.array(places)[random.categorical(key, chances)]

    def gap(self, source: int) -> Callable[[Array], Any]:
        """The law of the time to a source's next arrival, before any thinning."""
        arrivals = self.sources[source]
        if arrivals.gaps is not None:
            return arrivals.gaps
        rate = arrivals.max_rate if callable(arrivals.rate) else arrivals.rate
        return lambda key: jnp.where(
            rate == 0, jnp.inf, random.exponential(key, 1 / jnp.where(rate == 0, 1, rate))
        )

    def thinned(self, fired: Array, keys: Array, time: Array) -> tuple[Array, Array]:
        """Which of the sources that fired bring a customer, and whether a rate broke its bound."""
        kept, broken = [], jnp.array(False)
        for source, arrivals in enumerate(self.sources):
            kept.append(fired[source])
            if callable(arrivals.rate):
                share = arrivals.rate(time) / arrivals.max_rate
                broken |= fired[source] & ~((share >= 0) & (share <= 1 + _ROUNDING))
                toss = functools.partial(random.bernoulli, p=jnp.clip(share, 0, 1))
                kept[-1] = drawn(fired[source] - 1, [toss], keys[source], False)
        return jnp.stack(kept), broken

    def first_uptimes(self, keys: Array) -> Array:
        """Each server's time to its first failure, from a key for each."""
        return jnp.stack(
            [
                jax.vmap(each.breakdowns.uptime if each.breakdowns else lambda _: jnp.inf)(own)
                for each, own in zip(self.stations, keys, strict=True)
            ]
        ).astype(float)
