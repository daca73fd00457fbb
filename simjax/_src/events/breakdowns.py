"""Servers that fail, as part of a network's processes.

Such servers have numbers, and each station has a stack of its idle ones. A server that wears only
at work keeps its time to the next failure, which its customer runs down. One that wears all the
time is a process, which puts off the end of a service, or takes the server away while it is idle.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from simjax._src.events.blueprint import OUTSIDE, staffs
from simjax._src.events.processes.layout import rounded
from simjax._src.events.processes.shared import Variable
from simjax._src.events.stations import Agent, Stations, column, entry
from simjax._src.events.tables import get, integer

_UNDRAWN = -1.0  # in place of a time to failure
_BUSY, _AWAY = -1, -2  # in place of a place in a stack
_NEGATIVE = "drew a negative time to a failure, or NaN. Check the law of the uptime"


class Wear:
    """The servers of a network that has breakdowns."""

    def __init__(self, stations: Stations) -> None:
        self.stations, self.plans = stations, stations.plans
        sizes = np.array([each.most_servers for each in self.plans])
        self.homes = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)
        self.firsts, numbers = (
            (np.cumsum(sizes) - sizes).tolist(),
            np.arange(sizes.sum(), dtype=np.int32),
        )
        self.always = numbers[[self.plans[each].wears_idle for each in self.homes]]
        self.hired = integer(column([rounded(staffs(each).max()) for each in self.plans]))
        self.stacks, self.heights = (
            Variable(numbers, name="stacks"),
            Variable(self.hired, name="heights"),
        )
        self.places = Variable(numbers, name="places in stacks")
        self.uptimes = Variable(np.full(len(numbers), _UNDRAWN), name="uptimes")
        self.ends = Variable(np.zeros(len(numbers)), name="ends of work")
        self.is_down = Variable(np.zeros(len(numbers), bool), name="down")
        # For each station: servers that are down with a customer, and without one.
        self.stopped, self.away = (
            Variable(np.zeros(len(sizes), np.int32), name=x) for x in ("stopped", "away")
        )

    def _take(self, p: Agent, station: Any, server: Any = None) -> Any:
        """Take a server out of its station's stack: by default, that on top."""
        p.add(self.heights[station], -1)
        top = p.read(self.stacks[entry(self.firsts, station) + p.read(self.heights[station])])
        if server is not None:
            place = p.read(self.places[server])
            p.write(self.stacks[place], top)
            p.write(self.places[top], place)
        p.write(self.places[top if server is None else server], _BUSY)
        return top

    def _put_back(self, p: Agent, station: Any, server: Any) -> None:
        place = entry(self.firsts, station) + p.read(self.heights[station])
        p.write(self.stacks[place], server)
        p.write(self.places[server], place)
        p.add(self.heights[station], 1)

    def _send_away(self, p: Agent, station: Any, server: Any, count: int = 1) -> None:
        """Or, with a count of -1, bring it back."""
        desk = self.stations.desks[station]
        if count > 0:
            p.write(self.places[server], _AWAY)
        p.add(self.away[station], count)
        p.resize(desk, p.capacity(desk) - count)

    def service(self, p: Agent, station: Any, work: Any, move_on: Callable[..., Any]) -> Any:
        """A service, with any repairs that fall within it."""
        server = self._take(p, station)
        if any(each.uptime != OUTSIDE and not each.wears_idle for each in self.plans):
            work = self._work_to_the_last_failure(p, station, server, work)
        p.write(self.ends[server], p.now + work)
        p.wait(work)
        if not len(self.always):
            return move_on(lambda: self._put_back(p, station, server))
        end = self.ends[server]
        lax.while_loop(lambda _: p.now < p.read(end), lambda _: p.wait(p.read(end) - p.now), None)
        steps = (
            lambda: self._send_away(p, station, server),
            lambda: self._put_back(p, station, server),
        )
        return move_on(lambda: lax.cond(p.read(self.is_down[server]), *steps))

    def _work_to_the_last_failure(self, p: Agent, station: Any, server: Any, work: Any) -> Any:
        """It returns the work that is then left."""
        uptimes = [OUTSIDE if each.wears_idle else each.uptime for each in self.plans]

        def fail(carry: tuple[Any, Any]) -> tuple[Any, Any]:
            work, uptime = carry
            with p.when(uptime >= 0):
                p.wait(uptime)
                p.add(self.stopped[station], 1)
                p.wait(self.stations.drawn(p, [each.repair for each in self.plans], station))
                p.add(self.stopped[station], -1)
            following = self.stations.drawn(p, uptimes, station)
            p.insist(following >= 0, _NEGATIVE)
            return work - jnp.maximum(uptime, 0), p.widened(following)

        start = p.widened(work), p.read(self.uptimes[server])
        work, uptime = lax.while_loop(lambda carry: carry[0] > carry[1], fail, start)
        p.write(self.uptimes[server], jnp.maximum(uptime - work, 0))
        return work

    def server(self, p: Agent) -> None:
        """The life of one that wears all the time."""
        server = get(self.always, p.number)
        station = get(self.homes, server)
        desk = self.stations.desks[station]

        def is_idle() -> Any:
            return p.read(self.places[server]) >= 0

        def cycle() -> None:
            p.wait(self.stations.drawn(p, [each.uptime for each in self.plans], station))
            # One who has just been given a server must first pick it.
            lax.while_loop(
                lambda _: is_idle() & (p.in_use(desk) >= p.capacity(desk)),
                lambda _: p.wait(0),
                None,
            )
            repair = self.stations.drawn(p, [each.repair for each in self.plans], station)
            p.write(self.is_down[server], True)
            with p.when(stops := p.now < p.read(self.ends[server])):
                p.write(self.ends[server], p.read(self.ends[server]) + repair)
                p.add(self.stopped[station], 1)
            with p.when(is_idle()):
                self._take(p, station, server)
                self._send_away(p, station, server)
            p.wait(repair)
            p.write(self.is_down[server], False)
            p.add(self.stopped[station], -integer(stops))
            with p.when(p.read(self.places[server]) == _AWAY):
                self._put_back(p, station, server)
                self._send_away(p, station, server, -1)

        with p.when(server - entry(self.firsts, station) < get(self.hired, station)):
            p.forever(cycle)
