"""The order in which a turn passes through the blocks, and where each process keeps its values.

Replications run side by side, so a turn goes once through all the blocks, and each replication
takes part in those on its own path. A turn has two halves, each for one process. The first has the
blocks that follow a wait or a start, and the second has those that follow a request. So a departure
and the service that it lets begin are one turn. A process that must go back in that order goes on
in the next half that has its block.
"""

import collections
from collections.abc import Callable, Hashable, Iterable
from typing import Any

import numpy as np

from simjax._src.events.processes.blocks import Block, Local, locals_among
from simjax._src.events.processes.cutting import Code
from simjax._src.events.tables import is_traced

_DEEPEST = 10  # blocks in a row within one half, since each may need code of its own


def _finishing_order(firsts: Iterable[Block], after: Callable[[Block], Iterable[Block]]) -> list:
    """What a depth-first search finds. But for cycles, each is before those it leads to."""
    found: list[Block] = []
    seen: set[Block] = set()
    path: list[tuple[Any, Any]] = [(None, iter(firsts))]
    while path:
        following = next((each for each in path[-1][1] if each not in seen), None)
        if following is None:
            found.append(path.pop()[0])
        else:
            seen.add(following)
            path.append((following, iter(after(following))))
    return found[-2::-1]


def _started(block: Block) -> list[Block]:
    return [x.inputs["first"] for x in block.code if isinstance(x.inputs.get("first"), Block)]


class Storage:
    """Which values outlast a block, and where they are.

    A scalar that outlasts a half has a column, with a row for each process. Scalars that are never
    alive together share one. An array that outlasts a half has a table of its own.
    """

    def __init__(self, code: Code, firsts: list[Block]) -> None:
        for block in code.blocks:
            if block.exits and not (isinstance(block.choice, Local) or is_traced(block.choice)):
                block.exits, block.choice = [block.exits[int(block.choice)]], 0
        self.alive = collections.defaultdict[Block, set[Local]](set)  # at each block's start
        blocks = _finishing_order(firsts, lambda block: [*block.exits, *_started(block)])
        while any([self._spread(block) for block in reversed(blocks)]):  # noqa: C419
            pass
        for block in blocks:
            block.code = self._needed(block)[0]
        entries = [*firsts, *(x for block in blocks for x in _started(block))]
        self._shorten(blocks, set(entries))
        reached = set(_finishing_order(entries, lambda block: block.exits))
        blocks = [each for each in code.blocks if each in reached]
        self._order(blocks, entries)
        later = [b for a in blocks for b in a.exits if a.pause or (a, b) not in self.onward]
        kept = set().union(*(self.alive[block] for block in [*entries, *later]))
        self._house(blocks, kept)

    def _shorten(self, blocks: list[Block], entries: set[Block]) -> None:
        """Join each block to the only one that leads to it, and skip those that do nothing."""
        for block in (x for x in blocks if not x.hops):  # the block after a hop is its mark
            for place, following in enumerate(block.exits):
                passed = set()
                while not following.code and len(following.exits) == 1 and following not in passed:
                    passed.add(following)
                    block.exits[place] = following = following.exits[0]
        reached = _finishing_order(entries, lambda block: block.exits)
        ways_in = collections.Counter([*entries, *(x for block in reached for x in block.exits)])
        for block in blocks:
            while block.pause is None and len(block.exits) == 1 and block.exits[0] is not block:
                following = block.exits[0]
                if ways_in[following] != 1 or block not in reached:
                    break
                block.code = block.code + following.code
                block.exits, block.choice, block.pause = (
                    following.exits,
                    following.choice,
                    following.pause,
                )
                following.exits = []

    def _order(self, blocks: list[Block], entries: list[Block]) -> None:
        timed, served = ([a.exits[0] for a in blocks if a.pause == x] for x in ("timed", "served"))
        first = _finishing_order([*timed, *entries], lambda block: block.next_at_once)
        taken = set(first)
        second = _finishing_order(
            (x for x in served if x not in taken),
            lambda a: (b for b in a.next_at_once if b not in taken),
        )
        self.halves, self.onward = [first, second], set[tuple[Block, Block]]()
        for half in self.halves:
            depths, ways_in = dict[Block, int](), collections.defaultdict[Block, list](list)
            for block in half:
                depth = 1 + max((depths[each] for each in ways_in[block]), default=0)
                depths[block] = depth if depth <= _DEEPEST else 1
                self.onward.update((each, block) for each in ways_in[block] if depth <= _DEEPEST)
                for following in block.next_at_once:
                    ways_in[following].append(block)
        in_order = sorted(blocks, key=lambda block: block not in taken)
        self.numbers = {block: number for number, block in enumerate(in_order)}

    @property
    def longest_run(self) -> int:
        """The most blocks that a process passes without a timed wait, or a turn of a loop."""
        lengths: dict[Block, int] = {}
        for block in _finishing_order(self.numbers, lambda a: a.exits * (a.pause != "timed"))[::-1]:
            after = (lengths.get(each, 0) for each in block.exits * (block.pause != "timed"))
            lengths[block] = 1 + max(after, default=0)
        return max(lengths.values())

    def alive_after(self, block: Block) -> set[Local]:
        """The values that a later block may read."""
        return set().union(*(self.alive[each] for each in block.exits))

    def _needed(self, block: Block) -> tuple[list, set[Local]]:
        """The block's instructions that matter, and the values that it must be given."""
        alive, kept = self.alive_after(block) | {*locals_among([block.choice])}, []
        for each in reversed(block.code):
            if not (each.is_pure and alive.isdisjoint(each.outputs)):
                kept.append(each)
                alive.difference_update(each.outputs)
                alive.update(locals_among(each.inputs.values()))
        return kept[::-1], alive

    def _spread(self, block: Block) -> bool:
        before, self.alive[block] = self.alive[block], self._needed(block)[1]
        return before != self.alive[block]

    def _house(self, blocks: list[Block], kept: set[Local]) -> None:
        """Give a home to each value that outlasts a block: a number if it is a column's."""
        together = collections.defaultdict[Local, set](set)
        for alive in (*(self.alive[each] for each in blocks), *map(self.alive_after, blocks)):
            for each in alive:
                together[each] |= alive
        # Sets have no order, so the locals are taken in that of the code.
        ordered = [each for each in dict.fromkeys(_all_locals(blocks)) if each in together]
        self.tables = {
            each: k for k, each in enumerate(x for x in ordered if x.shape and x in kept)
        }
        self.homes: dict[Local, Hashable] = {each: each for each in ordered if each.shape}
        self.dtypes: list[Any] = []  # of the columns
        passing: list[Any] = []
        for local in (each for each in ordered if not each.shape):
            dtypes = self.dtypes if local in kept else passing
            is_small = local in kept and local.dtype in (bool, np.uint32)
            dtype, taken = np.dtype(np.int32) if is_small else local.dtype, together[local]
            taken = {self.homes.get(each) for each in taken}
            homes = [k if local in kept else ("passing", k) for k in range(len(dtypes) + 1)]
            fits = (
                x for x, own in zip(homes, dtypes, strict=False) if own == dtype and x not in taken
            )
            self.homes[local] = next(fits, homes[-1])
            dtypes += [dtype] * (self.homes[local] == homes[-1])


def _all_locals(blocks: list[Block]) -> Iterable[Local]:
    for block in blocks:
        for each in block.code:
            yield from locals_among([*each.inputs, *each.inputs.values(), *each.outputs])
        yield from locals_among([block.choice])
