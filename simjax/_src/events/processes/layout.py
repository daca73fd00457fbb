"""What a model's processes share, by number, and which parts of the machinery they need.

Each resource, signal and stock is an *account*, with a level, a capacity and a queue of the same
number. A resource's level is what is in use, and a signal's is how many it has yet to wake. Stocks
come last, and each has a second queue, of those who wait to put. After those come the lists of the
holders of preemptive resources, which are the first accounts; the next to be preempted is last.
"""

import graphlib
import itertools
import math
from typing import Any

import numpy as np

from simjax._src.events import wide
from simjax._src.events.processes.description import Description, Thing
from simjax._src.events.processes.script import Action, all_actions
from simjax._src.events.queues import USUAL_WAITING
from simjax._src.events.tables import is_traced, real

REQUESTS = frozenset({"use", "acquire", "get", "put", "wait_for"})
_MOST_COUNTED = 4096  # units of one resource for whose holders there is room by default
_MOST_APART = 8  # names of records that each have sums of their own
_ORDER = "Resource", "Signal", "Stock"


def _may_differ(action: Action, operand: str, value: float) -> bool:
    return operand in action.traced or dict(action.known).get(operand, value) != value


class Layout:
    """A process has a node with which to queue, and one for each depth of preemptive resources."""

    def __init__(self, model: Description) -> None:
        self.model, self.things = model, model.things
        actions = [x for script in model.scripts for x in all_actions(script.code.jaxpr)]
        done = {each.name for each in actions}
        requests = [each for each in actions if each.name in REQUESTS]
        listed = [k for k, each in enumerate(self.things) if each.kind in _ORDER]
        listed.sort(
            key=lambda k: (_ORDER.index(self.things[k].kind), not self.things[k].preemptive)
        )
        sizes = [math.prod(self.things[k].shape) for k in listed]
        self.firsts = dict(
            zip(listed, itertools.accumulate(sizes, initial=0), strict=False)
        )  # of their accounts
        self.accounts = sum(sizes)
        self.resources, self.stocks = (self._size(lambda x, k=k: x.kind == k) for k in _ORDER[::2])
        self.preemptive = self._size(lambda each: each.preemptive)
        self.holders = self.accounts + self.stocks  # the first of those lists
        self.nowhere = np.int32(self.holders + self.preemptive)  # the spare queue
        self.varying = {x.options["thing"] for x in requests if _may_differ(x, "units", 1)}
        self.has_units = bool(self.varying) or self.accounts > self.resources
        self.is_wide = bool(self.varying or self.stocks)
        self.quits = any("patience" in x.traced or "patience" in dict(x.known) for x in requests)
        self.ranks = bool(self.preemptive) or any(_may_differ(x, "priority", 0) for x in requests)
        self.joins, self.resizes, self.starts = (x in done for x in ("join", "resize", "start"))
        self.acquires = any(
            x.name in ("acquire", "release") and x.options["counted"] for x in actions
        )
        self.most_processes = model.most_processes or self._usual_room()
        self.slots = self.most_processes + len(model.flows) + 1  # a source has one for its next
        self.endless_shifts = sum(
            x.times is not None and x.times.period is not None for x in model.flows
        )
        self.records, self.labels = _records(actions)
        # What the processes are found to need as they are lowered.
        self.has_slack, self.depth, self.blocks = False, 0, 0
        self.nests: dict[int, set[int]] = {}  # what may be held while each resource is asked for

    def _size(self, counts: Any) -> int:
        return sum(math.prod(each.shape) for each in self.things if counts(each))

    def span_of(self, thing: int) -> slice:
        """Where a thing's accounts are."""
        return slice(self.firsts[thing], self.firsts[thing] + math.prod(self.things[thing].shape))

    def queue_names(self) -> list[str]:
        """What a log calls each queue."""
        names = []
        for thing in (self.things[each] for each in self.firsts):
            names += (
                [f"{thing.name}[{k}]" for k in range(*thing.shape)] if thing.shape else [thing.name]
            )
        return [*names, *(f"room in {each}" for each in names[self.accounts - self.stocks :])]

    @property
    def may_deadlock(self) -> bool:
        """Whether the resources may have no order in which all processes take them."""
        try:
            graphlib.TopologicalSorter(self.nests).prepare()
        except graphlib.CycleError:
            return True
        return self.acquires

    def _usual_room(self) -> int:
        flows = [each for each in self.model.flows if not each.is_shift]
        sizes = [each.count if each.times is None else len(each.times.times) for each in flows]
        known = [int(each) for each in sizes if each is not None and not is_traced(each)]
        holders = 0
        for each in (x for x in self.things if x.kind == "Resource"):
            if each.limit is not None:
                holders += each.limit * math.prod(each.shape)
            elif not is_traced(each.capacity):
                holders += int(np.minimum(each.capacity.max(0), _MOST_COUNTED).sum())
        at_once = [x.count for x in flows if x.rate is None and x.gaps is None and x.times is None]
        usual = USUAL_WAITING + holders + sum(int(x) for x in at_once if not is_traced(x))
        is_bounded = len(known) == len(flows) and not self.starts
        return max(min(usual, sum(known)), 1) if is_bounded else usual


def _records(actions: list[Action]) -> tuple[dict[str, tuple], dict[str, int]]:
    """The shape of what is recorded under each name; and a place for each, if they are many."""
    shapes: dict[str, tuple] = {}
    for options in (each.options for each in actions if each.name == "record"):
        if shapes.setdefault(options["label"], options["shape"]) != options["shape"]:
            raise ValueError(f"The processes record {options['label']!r} with different shapes.")
    single = [label for label, shape in shapes.items() if not shape]
    return shapes, {label: k for k, label in enumerate(single) if len(single) > _MOST_APART}


def rounded(capacity: Any) -> Any:
    """A resource's capacity as a whole number."""
    return wide.exact(capacity).high.round()


def most_of(thing: Thing) -> wide.Wide:
    """The largest capacity that each member ever has."""
    capacity = np.array([np.inf]) if thing.capacity is None else thing.capacity
    most = wide.given(rounded(capacity.max(0)) if thing.kind == "Resource" else capacity[0])
    return by_account(most, thing)


def by_account(value: wide.Wide, thing: Thing) -> wide.Wide:
    """A value for each of a thing's members, from one that may be for them all."""
    return wide.Wide._make(each + real(np.zeros(math.prod(thing.shape))) for each in value)
