"""Ordering pure values, so that one chain of operations fills the waits of another.

LLVM's own scheduler orders them to save registers, which leaves the generator's rounds waiting on
each other. It is turned off.
"""

import collections
import heapq
from collections.abc import Container, Sequence

from simjax._src.compiler.ir import Block, If, Node, Store, walk

_UNITS = 3  # vector operations that a core starts in a cycle, as a rule


def _latency(value: Node) -> int:
    """In cycles, roughly."""
    if value.op in ("div", "sqrt"):
        return 12
    return 0 if value.op == "bitcast" else 4 if value.dtype.kind == "f" or value.op == "mul" else 2


def longest_chains(values: set[Node]) -> dict[Block, float]:
    """For each block, the cycles of the longest chain of its own values among these."""
    ends: dict[Node, float] = {}
    longest: dict[Block, float] = collections.defaultdict(float)
    for value in filter(values.__contains__, missing(list(values), ())):
        own = (ends.get(each, 0) for each in value.args if each.origin is value.origin)
        ends[value] = max(own, default=0) + _latency(value)
        longest[value.origin] = max(longest[value.origin], ends[value])
    return longest


def missing(goals: Sequence[Node], done: Container[Node]) -> list[Node]:
    """What must be computed for the goals, depth first, with each value after its arguments."""
    found: dict[Node, None] = {}
    waiting = [each for each in reversed(goals) if each.op != "constant"]
    while waiting:  # chains are too long for recursion
        value = waiting[-1]
        if value in done or value in found:
            waiting.pop()
            continue
        args = [x for x in value.args if x.op != "constant" and x not in done and x not in found]
        waiting += reversed(args)
        if not args:
            found[waiting.pop()] = None
    return list(found)


def shared_by_branches(block: Block, varying: Container[Node]) -> dict[If, list[Node]]:
    """For each branch that lanes take apart, the values that a later one needs too.

    Some lane takes most such branches, so these are better computed once, before the first. Draws
    from several laws with one key share their random bits so.
    """
    branches = [x for x in block.statements if isinstance(x, If) and x.flag in varying]
    if len(branches) < 2:
        return {}
    found, first = collections.defaultdict(list), dict[Node, If | None]()
    placed = {each for each in block.statements if isinstance(each, Node)}
    for branch in branches:
        goals = [
            goal
            for each in branch.body.statements
            for goal in ((each.index, each.value) if isinstance(each, Store) else ())
        ]
        inner = {each for each in walk(branch.body.statements) if isinstance(each, Node)}
        for value in missing(goals, placed):
            if value in inner or not inner.isdisjoint(value.args):
                inner.add(value)
            elif (earlier := first.setdefault(value, branch)) not in (branch, None):
                found[earlier].append(value)
                first[value] = None
    return found


def interleaved(values: list[Node], varying: Container[Node], vectors: float) -> list[Node]:
    """The same order, but for the next independent values, which move up into each wait.

    An operation on lanes is so many vector operations.
    """
    places = {value: place for place, value in enumerate(values) if value in varying}
    readers, waits = collections.defaultdict(list), [0] * len(values)
    for value, place in places.items():
        for source in filter(places.__contains__, value.args):
            readers[source].append(place)
            waits[place] += 1
    ordered = [value for value in values if value not in places]
    ready = [place for place in places.values() if not waits[place]]
    pending: list[tuple[float, int]] = []
    starts, now = [0.0] * len(values), 0.0
    while ready or pending:
        now = now if ready else max(now, pending[0][0])
        while pending and pending[0][0] <= now:
            heapq.heappush(ready, heapq.heappop(pending)[1])
        ordered.append(value := values[heapq.heappop(ready)])
        for place in readers[value]:
            starts[place], waits[place] = (
                max(starts[place], now + _latency(value)),
                waits[place] - 1,
            )
            if not waits[place]:
                heapq.heappush(pending, (starts[place], place))
        now += vectors / _UNITS
    return ordered
