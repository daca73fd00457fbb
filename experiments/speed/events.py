"""Event models against SimPy and Ciw, on one core."""

import functools
import random
from collections.abc import Callable, Iterator
from typing import Any

import ciw
import jax
import jax.numpy as jnp
import numpy as np
import simpy

import simjax as sj
from experiments.timing import interleaved, print_head, print_row

_UNTIL = 1000.0
# Each station's servers and mean service time. Customers arrive at rate 1 and visit them in turn.
_SYSTEMS = {"M/M/3": [(3, 2.0)], "Three stations in series": [(1, 0.6), (2, 1.3), (1, 0.5)]}


def _declared(stations: tuple, scale: jax.Array, key: jax.Array) -> jax.Array:
    names = [*map(str, range(len(stations))), None]
    declared = {
        name: sj.events.Station(
            functools.partial(sj.random.exponential, mean=scale * mean),
            servers=servers,
            routes=ahead,
        )
        for name, ahead, (servers, mean) in zip(names, names[1:], stations, strict=False)
    }
    found = sj.events.network(
        key, declared, sj.events.Arrivals("0", 1.0), until=_UNTIL, max_events=10**4
    )
    return sum(each["present"] for each in found.values())


def _handled(stations: tuple, scale: jax.Array, key: jax.Array) -> jax.Array:
    def enter(place: int, present: list, clocks: dict, key: jax.Array) -> None:
        (servers, mean), own = stations[place], clocks[str(place)]
        free = (jnp.arange(servers) == own.argmax()) & (present[place] < servers)
        clocks[str(place)] = jnp.where(free, sj.random.exponential(key, scale * mean), own)
        present[place] += 1

    def arrive(present: list, clocks: dict, event: sj.events.Event) -> tuple:
        gap_key, service_key = jax.random.split(event.key)
        clocks["arrival"] = sj.random.exponential(gap_key)
        enter(0, present, clocks, service_key)
        return present, clocks

    def finish(place: int, present: list, clocks: dict, event: sj.events.Event) -> tuple:
        (servers, mean), (own_key, ahead_key) = stations[place], jax.random.split(event.key)
        present[place] -= 1
        service = jnp.where(
            present[place] >= servers, sj.random.exponential(own_key, scale * mean), jnp.inf
        )
        clocks[str(place)] = clocks[str(place)].at[event.index].set(service)
        if place + 1 < len(stations):
            enter(place + 1, present, clocks, ahead_key)
        return present, clocks

    places = range(len(stations))
    return sj.events.run(
        key,
        state=[0] * len(stations),
        clocks={"arrival": sj.random.exponential(key)}
        | {str(i): jnp.full(stations[i][0], jnp.inf) for i in places},
        handlers={"arrival": arrive} | {str(i): functools.partial(finish, i) for i in places},
        until=_UNTIL,
        max_events=10**4,
        observe=sum,
    ).averages


def _simpy(stations: tuple, seed: int) -> float:
    world, draw, changes = simpy.Environment(), random.Random(seed).expovariate, [0.0]
    desks = [(simpy.Resource(world, servers), 1 / mean) for servers, mean in stations]

    def customer() -> Iterator:
        changes[0] += _UNTIL - world.now
        for desk, rate in desks:
            with desk.request() as transition:
                yield transition
                yield world.timeout(draw(rate))
        changes[0] -= _UNTIL - world.now

    def source() -> Iterator:
        while True:
            yield world.timeout(draw(1.0))
            world.process(customer())

    world.process(source())
    world.run(_UNTIL)
    return changes[0] / _UNTIL


def _ciw(stations: tuple, seed: int) -> float:
    ciw.seed(seed)
    simulation = ciw.Simulation(
        ciw.create_network(
            arrival_distributions=[ciw.dists.Exponential(1.0)] + [None] * (len(stations) - 1),
            service_distributions=[ciw.dists.Exponential(1 / mean) for _, mean in stations],
            number_of_servers=[servers for servers, _ in stations],
            routing=np.eye(len(stations), k=1).tolist(),
        )
    )
    simulation.simulate_until_max_time(_UNTIL)
    visits = sum(each.exit_date - each.arrival_date for each in simulation.get_all_records())
    staying = sum(
        _UNTIL - each.arrival_date
        for node in simulation.transitive_nodes
        for each in node.all_individuals
    )
    return (visits + staying) / _UNTIL


def _ours(model: Callable, n: int, seed: int) -> tuple[Any, Any]:
    found = sj.estimate(model, 1.0, seed, n=n)
    return found.mean, found.stderr


def _theirs(run: Callable[[int], float], n: int, seed: int) -> tuple[Any, Any]:
    values = [run(seed * n + each) for each in range(n)]
    return np.mean(values), np.std(values, ddof=1) / n**0.5


def report(rounds: int, shrink: int) -> None:
    """Time the mean number present. An event is an arrival or an end of service."""
    columns = ["System", "run", "network", "SimPy", "Ciw", "SimPy / network", "Ciw / network"]
    columns += ["Tracing run, ms", "Tracing network, ms"]
    print_head("Event models on one core: ns an event", columns)
    for label, stations in _SYSTEMS.items():
        ways = [
            (_ours, _handled, 2**16 // shrink),
            (_ours, _declared, 2**16 // shrink),
            (_theirs, _simpy, 12),
            (_theirs, _ciw, 12),
        ]
        runs = {
            way: functools.partial(timed, functools.partial(way, tuple(stations)), n)
            for timed, way, n in ways
        }
        (mean, stderr), *others = (run(0) for run in runs.values())
        if not all(abs(mean - other) <= 4 * np.hypot(stderr, error) for other, error in others):
            raise RuntimeError(f"On {label}, {mean} disagrees with one of {others}.")
        small = {
            (way, 2): functools.partial(_ours, runs[way].args[0], 2)
            for way in (_handled, _declared)
        }
        taken = interleaved(runs | small, rounds)
        for way, n in small:
            taken[way] -= taken[way, n]
        each = [taken[way] / n / (_UNTIL * (1 + len(stations))) * 1e9 for _, way, n in ways]
        print_row(
            label,
            *each,
            each[2] / each[1],
            each[3] / each[1],
            *(1e3 * taken[name] for name in small),
        )
