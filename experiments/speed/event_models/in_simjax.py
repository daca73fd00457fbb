"""The models in simjax."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import simjax as sj
from experiments.speed.event_models import sizes
from simjax.events import Arrivals, Process, Resource, Schedule, Source, Station

_MANY = 10**6


def _span(servers: int) -> dict:
    until = sizes.CUSTOMERS / sizes.LOAD / servers
    return {"until": until, "warmup": until / 10, "max_events": _MANY}


def queue(servers: int, service: Array, key: Array) -> Array:
    """The mean wait of M/M/c, as processes."""
    desk = Resource(servers)

    def customer(p: Process) -> None:
        came = p.now
        with p.use(desk):
            p.record("wait", p.now - came)
            p.wait(sj.random.exponential(p.key(), service))

    source = Source(customer, sizes.LOAD * servers)
    return sj.events.processes(key, source, **_span(servers)).means["wait"]


def queue_network(servers: int, service: Array, key: Array) -> Array:
    """The same as a network."""
    desk = Station(lambda key: sj.random.exponential(key, service), servers=servers)
    customers = Arrivals("desk", sizes.LOAD * servers)
    return sj.events.network(key, {"desk": desk}, customers, **_span(servers))["desk"]["wait"]


def queue_handlers(servers: int, service: Array, key: Array) -> Array:
    """The same from handlers, by Little's law."""

    def arrive(present: Array, clocks: dict, event: sj.events.Event) -> tuple:
        gap_key, service_key = jax.random.split(event.key)
        own, time = clocks["departure"], sj.random.exponential(service_key, service)
        free = (jnp.arange(servers) == own.argmax()) & (present < servers)
        gap = sj.random.exponential(gap_key, 1 / sizes.LOAD / servers)
        return present + 1, {"arrival": gap, "departure": jnp.where(free, time, own)}

    def depart(present: Array, clocks: dict, event: sj.events.Event) -> tuple:
        time = jnp.where(present > servers, sj.random.exponential(event.key, service), jnp.inf)
        return present - 1, clocks | {"departure": clocks["departure"].at[event.index].set(time)}

    return sj.events.run(
        key,
        state=0,
        clocks={"arrival": 0.0, "departure": jnp.full(servers, jnp.inf)},
        handlers={"arrival": arrive, "departure": depart},
        observe=lambda present: jnp.maximum(present - servers, 0) / sizes.LOAD / servers,
        **_span(servers),
    ).averages


def call_centre(scale: Array, key: Array) -> Array:
    """The share of callers who hang up."""
    agents = Resource(Schedule(sizes.SHIFTS, sizes.AGENTS))

    def caller(p: Process) -> None:
        with p.use(agents, patience=sj.random.exponential(p.key(), sizes.PATIENCE)) as served:
            p.wait(scale * sj.random.lognormal(p.key(), *sizes.TALK))
        p.record("hung up", ~served)

    calls = Source(caller, Schedule(sizes.SHIFTS, sizes.CALLS))
    return sj.events.processes(key, calls, until=sizes.DAY, max_events=_MANY).means["hung up"]


def emergency_department(scale: Array, key: Array) -> Array:
    """The mean stay of those who are seen."""
    nurses, beds = Resource(sizes.NURSES), Resource(sizes.BEDS)
    doctors, analysers = Resource(sizes.DOCTORS), Resource(sizes.ANALYSERS)

    def patient(p: Process) -> None:
        came, acuity = p.now, sj.random.categorical(p.key(), jnp.array(sizes.ACUITIES))
        with p.use(nurses):
            p.wait(sj.random.triangular(p.key(), *sizes.TRIAGE))
        with p.use(beds, priority=acuity, patience=jnp.where(acuity == 2, sizes.LONGEST_WAIT, 1e9)):
            with p.use(doctors, priority=acuity):
                p.wait(scale * sj.random.lognormal(p.key(), *sizes.EXAMINATION))
            with p.when(sj.random.bernoulli(p.key(), sizes.TESTED)):
                with p.use(analysers):
                    p.wait(sj.random.exponential(p.key(), sizes.TEST))
                with p.use(doctors, priority=acuity):
                    p.wait(sj.random.uniform(p.key(), *sizes.REVIEW))
            p.record("stay", p.now - came)

    patients = Source(patient, sizes.PATIENTS)
    return sj.events.processes(key, patients, until=sizes.WEEK, max_events=_MANY).means["stay"]


def job_shop(scale: Array, key: Array) -> Array:
    """The mean time in the shop."""
    machines = Resource(jnp.ones(sizes.MACHINES))

    def job(p: Process) -> None:
        came, kind = p.now, sj.random.categorical(p.key(), jnp.ones(sizes.KINDS) / sizes.KINDS)

        def operation(step: Array, _: None) -> None:
            with p.use(machines[jnp.asarray(sizes.ROUTES)[kind, step]]):
                p.wait(sj.random.gamma(p.key(), 2.0, scale / 2))

        lax.fori_loop(0, sizes.OPERATIONS, operation, None)
        p.record("stay", p.now - came)

    jobs = Source(job, sizes.JOBS)
    return sj.events.processes(key, jobs, until=sizes.MONTH, max_events=_MANY).means["stay"]


def _line_laws(stations: int, scale: Array) -> list:
    def law(place: int, spread: float, key: Array) -> Array:
        if place % 2:
            return sj.random.gamma(key, 2.0, scale * spread)
        return sj.random.lognormal(key, 0.1, spread)

    return [functools.partial(law, *each) for each in enumerate(sizes.spreads(stations))]


def line(stations: int, scale: Array, key: Array) -> Array:
    """The mean time in a line of unlike stations, each of which is written out."""
    desks = [Resource(2) for _ in range(stations)]

    def job(p: Process) -> None:
        came = p.now
        for desk, law in zip(desks, _line_laws(stations, scale), strict=True):
            with p.use(desk):
                p.wait(law(p.key()))
        p.record("stay", p.now - came)

    span = {"until": sizes.SERVICES / stations, "max_events": _MANY, "finish": True}
    return sj.events.processes(key, Source(job, 1.0), **span).means["stay"]


def line_network(stations: int, scale: Array, key: Array) -> Array:
    """The same as a network, by Little's law."""
    line = {
        str(k): Station(law, servers=2, routes=str(k + 1) if k + 1 < stations else None)
        for k, law in enumerate(_line_laws(stations, scale))
    }
    until, jobs = sizes.SERVICES / stations, Arrivals("0", 1.0)
    found = sj.events.network(key, line, jobs, until=until, max_events=_MANY, finish=True)
    return sum(x["present"] for x in found.values()) / found["0"]["throughput"]


def urgent_care(scale: Array, key: Array) -> Array:
    """How many leave before it closes."""
    return urgent_care_run(scale, key).counts["stay"].sum()


def urgent_care_run(scale: Array, key: Array, as_published: bool = False) -> sj.events.Run:
    """The waits at each room, and the stays of those without and with trauma.

    `as_published`, a gap has the rate of the hour in which it begins, as it has in treat-sim.
    """
    rooms = {name: Resource(count, name=name) for name, count in sizes.ROOMS.items()}

    def patient(p: Process) -> None:
        def visit(room: str, time: Array) -> None:
            since = p.now
            with p.use(rooms[room]):
                p.record(room, p.now - since)
                p.wait(time)

        def lognormal(room: str) -> None:
            visit(room, sj.random.lognormal(p.key(), *sizes.LOGNORMAL[room]))

        came, has_trauma = p.now, sj.random.bernoulli(p.key(), sizes.TRAUMA)
        p.record("came")
        visit("triage", sj.random.exponential(p.key(), scale * sizes.MEAN_TRIAGE))
        with p.when(has_trauma):
            visit("trauma", sj.random.exponential(p.key(), sizes.MEAN_TRAUMA))
            lognormal("trauma cubicle")
        with p.when(~has_trauma):
            lognormal("registration")
            visit(
                "examination",
                jnp.maximum(sj.random.normal(p.key(), *sizes.EXAMINED), sizes.LEAST_EXAMINED),
            )
            with p.when(sj.random.bernoulli(p.key(), sizes.TREATED)):
                lognormal("cubicle")
        p.record("stay", p.now - came, where=has_trauma == jnp.arange(2))

    rate = Schedule(60 * np.arange(18), sizes.HOURLY / 60, period=18 * 60)

    def arrive(p: Process) -> None:
        p.wait(sj.random.exponential(p.key(), 1 / rate.at(p.now)))
        p.start(patient)

    patients = (
        Source(lambda p: p.forever(lambda: arrive(p))) if as_published else Source(patient, rate)
    )
    return sj.events.processes(key, patients, until=sizes.OPEN, max_events=10_000)
