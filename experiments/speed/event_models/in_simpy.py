"""The models in SimPy. Each function runs one replication."""

import random
from collections.abc import Callable, Iterator

import numpy as np
import simpy

from experiments.speed.event_models import sizes


def _arrivals(world: simpy.Environment, life: Callable, gap: Callable[[], float]) -> Iterator:
    while True:
        yield world.timeout(gap())
        world.process(life())


def queue(servers: int, draw: random.Random) -> float:
    """The mean wait of M/M/c."""
    world, waits, until = simpy.Environment(), [], sizes.CUSTOMERS / sizes.LOAD / servers
    desk = simpy.Resource(world, servers)

    def customer() -> Iterator:
        came = world.now
        with desk.request() as request:
            yield request
            if world.now > until / 10:
                waits.append(world.now - came)
            yield world.timeout(draw.expovariate(1))

    world.process(_arrivals(world, customer, lambda: draw.expovariate(sizes.LOAD * servers)))
    world.run(until)
    return float(np.mean(waits))


def call_centre(draw: random.Random) -> float:
    """The share of callers who hang up. Agents who are off duty are held by the first in line."""
    world, hung_up, most = simpy.Environment(), [], max(sizes.AGENTS)
    agents = simpy.PriorityResource(world, most)

    def caller() -> Iterator:
        with agents.request() as request:
            yield request | world.timeout(draw.expovariate(1 / sizes.PATIENCE))
            if served := request.triggered:
                yield world.timeout(draw.lognormvariate(*sizes.TALK))
        hung_up.append(not served)

    def off_duty(end: float) -> Iterator:
        with agents.request(priority=-1) as request:
            yield request | world.timeout(end - world.now)
            yield world.timeout(max(end - world.now, 0))

    def shifts() -> Iterator:
        ends = *sizes.SHIFTS[1:], sizes.DAY
        for end, staff, rate in zip(ends, sizes.AGENTS, sizes.CALLS, strict=True):
            for _ in range(most - staff):
                world.process(off_duty(end))
            while world.now + (gap := draw.expovariate(rate)) < end:
                yield world.timeout(gap)
                world.process(caller())
            yield world.timeout(end - world.now)

    world.process(shifts())
    world.run(sizes.DAY)
    return float(np.mean(hung_up))


def emergency_department(draw: random.Random) -> float:
    """The mean stay of those who are seen."""
    world, stays = simpy.Environment(), []
    nurses, analysers = (simpy.Resource(world, each) for each in (sizes.NURSES, sizes.ANALYSERS))
    beds, doctors = (simpy.PriorityResource(world, each) for each in (sizes.BEDS, sizes.DOCTORS))
    low, mode, high = sizes.TRIAGE

    def patient() -> Iterator:
        came, (acuity,) = world.now, draw.choices(range(3), sizes.ACUITIES)
        with nurses.request() as request:
            yield request
            yield world.timeout(draw.triangular(low, high, mode))
        with beds.request(acuity) as bed:
            yield bed | world.timeout(sizes.LONGEST_WAIT) if acuity == 2 else bed
            if not bed.triggered:
                return
            with doctors.request(acuity) as request:
                yield request
                yield world.timeout(draw.lognormvariate(*sizes.EXAMINATION))
            if draw.random() < sizes.TESTED:
                with analysers.request() as request:
                    yield request
                    yield world.timeout(draw.expovariate(1 / sizes.TEST))
                with doctors.request(acuity) as request:
                    yield request
                    yield world.timeout(draw.uniform(*sizes.REVIEW))
            stays.append(world.now - came)

    world.process(_arrivals(world, patient, lambda: draw.expovariate(sizes.PATIENTS)))
    world.run(sizes.WEEK)
    return float(np.mean(stays))


def job_shop(draw: random.Random) -> float:
    """The mean time in the shop."""
    world, stays, routes = simpy.Environment(), [], sizes.ROUTES.tolist()
    machines = [simpy.Resource(world) for _ in range(sizes.MACHINES)]

    def job() -> Iterator:
        came = world.now
        for machine in draw.choice(routes):
            with machines[machine].request() as request:
                yield request
                yield world.timeout(draw.gammavariate(2, 0.5))
        stays.append(world.now - came)

    world.process(_arrivals(world, job, lambda: draw.expovariate(sizes.JOBS)))
    world.run(sizes.MONTH)
    return float(np.mean(stays))


def urgent_care(draw: random.Random) -> float:
    """How many leave before it closes."""
    world, waits, stays = simpy.Environment(), [], []
    rooms = {name: simpy.Resource(world, count) for name, count in sizes.ROOMS.items()}
    rates = (sizes.HOURLY / 60).tolist()

    def visit(room: str, time: float | None = None) -> Iterator:
        since = world.now
        with rooms[room].request() as request:
            yield request
            waits.append(world.now - since)
            yield world.timeout(time or draw.lognormvariate(*sizes.LOGNORMAL[room]))

    def patient() -> Iterator:
        came = world.now
        yield from visit("triage", draw.expovariate(1 / sizes.MEAN_TRIAGE))
        if draw.random() < sizes.TRAUMA:
            yield from visit("trauma", draw.expovariate(1 / sizes.MEAN_TRAUMA))
            yield from visit("trauma cubicle")
        else:
            yield from visit("registration")
            yield from visit("examination", max(draw.gauss(*sizes.EXAMINED), sizes.LEAST_EXAMINED))
            if draw.random() < sizes.TREATED:
                yield from visit("cubicle")
        stays.append(world.now - came)

    def arrivals() -> Iterator:
        for hour, rate in enumerate([*rates, rates[0]]):
            while world.now + (gap := draw.expovariate(rate)) < 60 * (hour + 1):
                yield world.timeout(gap)
                world.process(patient())
            yield world.timeout(60 * (hour + 1) - world.now)

    world.process(arrivals())
    world.run(sizes.OPEN)
    return len(stays)
