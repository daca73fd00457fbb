"""A user's process in terms of the machinery's own actions, with its times and amounts wide.

A `with` block that may be skipped becomes a branch, a patience becomes a timer that races the
request, and a wait that can be preempted becomes a loop.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from simjax._src.events import wide
from simjax._src.events.processes import basics
from simjax._src.events.processes.basics import insist
from simjax._src.events.processes.layout import REQUESTS, Layout, most_of, rounded
from simjax._src.events.processes.scopes import Scoped, ScriptKinds
from simjax._src.events.processes.script import COUNT, FLAG, Action, act, own_actions, reals
from simjax._src.events.staging import Traced
from simjax._src.events.tables import choose, integer, is_traced, real
from simjax._src.events.wide import Wide
from simjax._src.events.widening import Kind, narrow, widened
from simjax._src.jaxpr.internals import Jaxpr
from simjax._src.util.keys import key_words, keys_from

_DONE = {"put": "puts", "get": "gets", "wait_for": "wakes"}


class Request(NamedTuple):
    """What a process has asked of a thing."""

    thing: int
    queue: Any
    amount: Wide  # by which it changes the level
    depth: int  # of its node: 0, unless the thing is preemptive
    is_counted: bool  # whether what each process holds is kept track of

    def operands(self, layout: Layout) -> dict[str, Any]:
        """Those of its actions. A resource of single units serves one at a time."""
        serves_all = layout.things[self.thing].kind != "Resource" or self.thing in layout.varying
        own = {"queue": self.queue, "depth": np.int32(self.depth), "serves_all": serves_all}
        return own | self.amount._asdict()


def lowered(layout: Layout, kinds: ScriptKinds, script: int) -> Traced:
    """A script as a function of its source's key words, its number and its own arguments."""
    name, code = layout.model.scripts[script]
    is_shift = any(each.is_shift and each.script == script for each in layout.model.flows)

    def live(first: Any, second: Any, number: Any, *inputs: Any) -> None:
        life = Life(layout, kinds, name, (first, second), number)
        if is_shift:
            life.run(code.jaxpr, inputs, code.constants)
        else:
            life.live(code.jaxpr, code.constants, inputs)

    return Traced.of(live, np.uint32(0), np.uint32(0), np.int32(0), *code.shapes)


class Life(Scoped):
    """Lowers one process."""

    def __init__(
        self, layout: Layout, kinds: ScriptKinds, name: str, words: Any, number: Any
    ) -> None:
        super().__init__(kinds)
        self.layout, self.name, self.words, self.number = layout, name, words, number
        self.variables, self.joins = kinds.variables, False
        self.requests: list[Request] = []  # of the `with` blocks around this point

    def live(
        self, jaxpr: Jaxpr, constants: Any, inputs: Sequence[Any] = (), parent: Any = None
    ) -> None:
        """The whole life of a process that is not a change of shift."""
        self.joins = any(each.name == "join" for each in own_actions(jaxpr))
        is_inside = self.layout.model.span.finishes and not basics.is_endless(jaxpr)
        act("begin", {"number": self.number, "is_inside": is_inside}, **self._as_logged())
        self.note("starts")
        self.run(jaxpr, inputs, constants)
        if self.joins:  # its slot must outlast its children, which report to it
            act("join", {}, pause="maybe")
        self.note("ends")
        if self.layout.acquires:
            act("empty_handed", {}, words=self.name)
        if is_inside:
            act("leave", {})
        if parent is not None:
            act("hop", {}, pause="maybe")
            act("report", {"parent": parent})

    def _as_logged(self) -> dict[str, Any]:
        return {"process": self.name} if self.layout.model.log_rows else {}

    def note(
        self, what: str, queue: Any = -1, value: Any = np.nan, flag: Any = True, **label: str
    ) -> None:
        """Add a row to the log, if one is kept."""
        if self.layout.model.log_rows:
            row = {"queue": integer(queue), "value": real(narrow(value)), "when": flag}
            act("note", row, what=(what, label.get("label", "")))

    def action(self, action: Action, operands: dict[str, Any]) -> list:
        if action.name in REQUESTS:
            return [self._request(action.name, **operands, **action.options)]
        found = getattr(self, f"_{action.name}")(**operands, **action.options)
        return [] if found is None else [found]

    def _member(self, thing: int, index: Any) -> Any:
        """An index into an array of shared things, which is checked."""
        if not is_traced(index):
            return integer(index)
        own = self.layout.things[thing]
        words = f"used an index outside 0 to {own.shape[0] - 1} for {own.name!r}"
        kept = lax.clamp(np.int32(0), index, np.int32(own.shape[0] - 1))
        insist(kept == index, f"{words}. Check how it is chosen")
        return kept

    def _account(self, thing: int, index: Any) -> Any:
        first, member = np.int32(self.layout.firsts[thing]), self._member(thing, index)
        return first + member if first else member

    # Looking.

    def _now(self) -> Wide:
        return basics.now()

    def _number(self) -> Any:
        return self.number

    def _slot(self) -> Any:
        return act("slot", {}, [COUNT])[0]

    def _key(self) -> Any:
        given = {"first": self.words[0], "second": self.words[1], "number": self.number}
        return keys_from(act("key", given, [((), np.dtype(np.uint32))] * 2))

    def _widen(self, value: Any) -> Wide:
        return widened(value)

    def _look(self, thing: int, table: str, index: Any = None) -> Any:
        shape = self.layout.things[thing].shape if index is None else ()
        if shape:
            found = act("look", {}, [reals(shape)] * 3, table=table, thing=thing)
        else:
            account = self._account(thing, 0 if index is None else index)
            found = act("look", {"account": account}, [reals()] * 3, table=table)
        return Wide(*found) if table == "levels" and self.layout.is_wide else found[0]

    def _read(self, thing: int, index: Any = None) -> Any:
        own, kind = self.layout.things[thing], self.variables[thing]
        place = {} if index is None else {"index": self._member(thing, index)}
        parts = [(own.shape[len(place) :], own.level.dtype)] * (3 if kind is Kind.WIDE else 1)
        found = act("read", place, parts, thing=thing)
        return Wide(*found) if kind is Kind.WIDE else found[0]

    # Doing.

    def _write(self, thing: int, value: Any, index: Any = None) -> None:
        place = {} if index is None else {"index": self._member(thing, index)}
        parts = (
            widened(value)._asdict()
            if self.variables[thing] is Kind.WIDE
            else {"high": narrow(value)}
        )
        act("write", place | parts, thing=thing)

    def _record(self, value: Any, where: Any, label: str, shape: tuple, index: Any = None) -> None:
        given = {"value": real(narrow(value)), "where": where}
        if label in self.layout.labels:
            act("record", given | {"index": np.int32(self.layout.labels[label])}, label=None)
        else:
            act("record", given | ({} if index is None else {"index": index}), label=label)
        if not shape:
            self.note("records", value=value, flag=where, label=label)

    def _insist(self, holds: Any, words: str) -> None:
        insist(holds, words)

    def _wait(self, duration: Any, restart: bool) -> None:
        held = [self.layout.things[each.thing].name for each in self.requests]
        words = (
            f"had a {self.name!r} wait for a negative time or for NaN"
            f"{f' while it held {held[-1]!r}' if held else ''}. Draw the time from a law that is "
            "never negative, or use jnp.maximum(time, 0)"
        )
        self.note("waits", value=duration)
        given, duration = duration, basics.as_duration(self.layout, duration, words)
        if any(each.depth for each in self.requests):
            basics.wait_unless_preempted(self.layout, duration, restart)
        else:
            basics.wait(duration, given)

    def _start(self, jaxpr: Jaxpr, child: str, **constants: Any) -> None:
        parent = self._slot() if self.joins else None
        life = Life(self.layout, self.script_kinds, child, key_words(self._key()), self.number)
        values = [constants[f"c{k}"] for k in range(len(constants))]
        code = Traced.of(lambda: life.live(jaxpr, values, parent=parent))
        given = {str(k): each for k, each in enumerate(code.constants)}
        act("start", given, jaxpr=code.jaxpr, reports=self.joins)

    def _join(self) -> None:
        act("join", {}, pause="maybe")

    def _signal(self, thing: int, count: Any) -> None:
        count, name = real(narrow(count)), self.layout.things[thing].name
        insist(count >= 0, f"gave {name!r} to a negative number, or NaN. Check its count")
        act("signal", {"queue": self._account(thing, 0), "count": count}, pause="maybe")

    def _resize(self, thing: int, index: Any, capacity: Any) -> None:
        given = {"queue": self._account(thing, index), "capacity": rounded(narrow(capacity))}
        act("resize", given, pause="maybe")

    def _asked(self, verb: str, thing: int, index: Any, units: Any, counted: bool) -> Request:
        layout, amount = self.layout, basics.as_amount(units)
        queue = self._account(thing, index) + np.int32(layout.stocks * (verb == "put"))
        depth = layout.things[thing].preemptive * (1 + sum(x.depth > 0 for x in self.requests))
        layout.depth = max(layout.depth, depth)
        amount = amount.negated() if verb in ("get", "wait_for") else amount
        return Request(thing, queue, amount, depth, counted)

    def _request(
        self,
        verb: str,
        thing: int,
        index: Any,
        units: Any,
        priority: Any,
        patience: Any = None,
        counted: bool = False,
    ) -> Any:
        layout, own, priority = self.layout, self.layout.things[thing], real(narrow(priority))
        words = f"asked {own.name!r} for a negative amount, or with a NaN or negative patience"
        words += ". Check them"
        units = basics.not_negative(units, words)
        insist(priority == priority, words)
        if own.capacity is not None and patience is None and thing in layout.varying:
            most = most_of(own).row(index)
            fits = ~wide.compare(most, widened(units))[0] | (most.high == 0)
            excess = f"asked for more of {own.name!r} than its capacity"
            insist(fits, f"{excess}, and would wait forever. Raise that")
        if own.kind == "Resource" and (counted or verb == "use"):
            layout.nests.setdefault(thing, set()).update(each.thing for each in self.requests)
        request = self._asked(verb, thing, index, units, counted)
        given = request.operands(layout) | {"priority": priority, "pauses": patience is None}
        if patience is None:
            act("request", given, [FLAG], pause="served")
            served: Any = np.True_
        else:
            served = self._raced(request, given, patience, words)
        self.note(_DONE.get(verb, "takes"), request.queue, units, served)
        if verb == "use":
            self.requests.append(request)
        return served

    def _raced(self, request: Request, given: dict[str, Any], patience: Any, words: str) -> Any:
        """As SimPy's `yield request | timeout`, which goes on one booking after either."""
        kind, own = self.layout.things[request.thing].kind, request.operands(self.layout)
        timer = basics.as_duration(self.layout, patience, words)
        (at_once,) = act("request", given, [FLAG], pause="maybe")
        timer = timer._replace(high=choose(at_once, real(np.inf), timer.high))
        basics.wait(timer, patience, "served")
        (in_time,) = act("wake", own | {"leaves": kind == "Signal"}, [FLAG])
        act("hop", {}, pause="maybe")
        served = in_time
        if kind != "Signal":
            given = own | {"is_late": ~in_time, "gives_back": kind == "Resource"}
            served = ~act("withdraw", given, [FLAG])[0]
        self.note("gives up", request.queue, abs(request.amount.high), ~served)
        return served

    def release_last(self) -> None:
        self._give_back(self.requests.pop())

    def _release(self, thing: int, index: Any, units: Any, counted: bool) -> None:
        words = (
            f"released more of {self.layout.things[thing].name!r} than it held. Acquire it first"
        )
        self._give_back(
            self._asked("use", thing, index, basics.not_negative(units, words), counted), words
        )

    def _give_back(self, request: Request, words: str = "") -> None:
        given = request.operands(self.layout) | {"is_checked": request.is_counted}
        act("release", given, words=words)
        self.note("releases", request.queue, request.amount.high)

    def _seize(self, thing: int, index: Any) -> None:
        act("seize", {"queue": self._account(thing, index)})
