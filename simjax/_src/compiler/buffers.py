"""Planning buffers: the copies that can go, what lives in registers, and where the rest lies."""

import collections
from typing import NamedTuple

from simjax._src.compiler.arrays import SMALL
from simjax._src.compiler.ir import (
    KEY,
    Block,
    Buffer,
    Call,
    For,
    Node,
    Statement,
    Store,
    blocks_of,
    walk,
)

_MOST_IN_REGISTERS = 32  # entries of a buffer whose every index is a constant
_ALIGNMENT = 64


def _access(statement: Statement) -> tuple[Buffer, Node] | None:
    """The buffer and the index of a load or a store."""
    if isinstance(statement, Store):
        return statement.buffer, statement.index
    is_load = isinstance(statement, Node) and statement.op == "load"
    return (statement.attribute, statement.args[0]) if is_load else None  # type: ignore[union-attr]


def _accesses(statement: Statement) -> dict[Buffer, list[Statement]]:
    found = collections.defaultdict(list)
    for inner in walk([statement]):
        if access := _access(inner):
            found[access[0]].append(inner)
    return found


def remove_copies(block: Block) -> None:
    """Where a buffer is filled only to be copied into a loop's state, fill that state instead."""
    for inner in (each for statement in block.statements for each in blocks_of(statement)):
        remove_copies(inner)
    copies = [each for each in block.statements if isinstance(each, For) and each.copies]
    touched = {each: _accesses(each) for each in block.statements} if copies else {}
    for copy in copies:
        assert copy.copies is not None
        (target, source), end = copy.copies, block.statements.index(copy)
        users = [place for place, each in enumerate(block.statements) if source in touched[each]]
        if source.block is not block or source.is_passed or len(users) < 2 or users[-1] != end:
            continue
        first, *between = block.statements[users[0] : end]
        if any(target in touched[each] for each in between):
            continue
        if not _reads_first(first, touched[first].get(target, []), touched[first][source]):
            continue
        for each in first, *between:
            for access in touched[each].pop(source, ()):
                setattr(access, "buffer" if isinstance(access, Store) else "attribute", target)
                touched[each][target].append(access)
        block.statements.remove(copy)


def _reads_first(loop: Statement, old: list[Statement], new: list[Statement]) -> bool:
    """Whether each trip reads only those old entries that it goes on to write."""
    if not old:
        return True
    if not all(isinstance(each, Node) for each in old) or not all(
        isinstance(s, Store) for s in new
    ):
        return False
    blocks = (block for each in walk([loop]) for block in blocks_of(each))
    places = next(
        (
            {each: k for k, each in enumerate(b.statements)}
            for b in blocks
            if new[0] in b.statements
        ),
        {},
    )
    if not all(each in places for each in (*old, *new)):
        return False
    written = {each.index for each in new}  # type: ignore[union-attr]
    in_step = all(each.args[0] in written for each in old)  # type: ignore[union-attr]
    return in_step and max(map(places.__getitem__, old)) < min(map(places.__getitem__, new))


def reuse_loads(block: Block) -> None:
    """Where an entry was just loaded or stored, use that value. It saves most on gathers."""
    held: dict[Buffer, dict[Node, Node]] = collections.defaultdict(dict)
    kept = []
    for statement in block.statements:
        if access := _access(statement):
            entries, index = held[access[0]], access[1]
            if isinstance(statement, Store):
                # In a lane that is idle the value is not stored, but nor does it matter there.
                held[access[0]] = {index: statement.value} if access[0].block else {}
            elif index in entries:
                assert isinstance(statement, Node)
                statement.op, statement.args = "bitcast", (entries[index],)
                continue
            else:
                entries[index] = statement  # type: ignore[assignment]
        for inner in blocks_of(statement):
            reuse_loads(inner)
            for store in (each for each in walk(inner.statements) if isinstance(each, Store)):
                held.pop(store.buffer, None)
        kept.append(statement)
    block.statements = kept


class Storage(NamedTuple):
    """Where a program's local buffers are."""

    registers: list[Buffer]
    lifetimes: dict[Buffer, tuple[int, int]]  # of those in memory, in statements from the start


def find_storage(root: Block) -> Storage:
    """A buffer lives from the first to the last statement of its block that touches it."""
    lifetimes: dict[Buffer, tuple[int, int]] = {}
    indexed: set[Buffer] = set()
    clock = 0

    def visit(block: Block, *last: Block) -> set[Buffer]:
        """The outer buffers that a block touches. A loop's body counts as the last of its test."""
        nonlocal clock
        outer = set()
        for part in *block.statements, *last:
            start, clock, touched = clock, clock + 1, set()
            if isinstance(part, Block):
                touched = visit(part)
            elif blocks_of(part):
                touched = visit(*blocks_of(part))
            elif isinstance(part, Call):
                touched = set(part.buffers)
            elif access := _access(part):
                touched = {access[0]}
                indexed.update(access[:1] if access[1].op != "constant" else ())
            for buffer in touched:
                if buffer.block is block:
                    lifetimes[buffer] = lifetimes.get(buffer, (start,))[0], clock
                elif buffer.block is not None:
                    outer.add(buffer)
        return outer

    visit(root)
    order = dict.fromkeys(found[0] for each in walk(root.statements) if (found := _access(each)))
    calls = (each for each in walk(root.statements) if isinstance(each, Call))
    in_memory = {x: lifetimes[x] for call in calls for x in call.buffers if x.block is not None}
    registers = []
    for buffer in (each for each in order if each.block is not None and not each.is_passed):
        small = SMALL * (2 if buffer.dtype == KEY else 1)
        if buffer.size <= (small if buffer in indexed else _MOST_IN_REGISTERS):
            registers.append(buffer)
        else:
            in_memory[buffer] = lifetimes[buffer]
    return Storage(registers, in_memory)


def entry_bytes(buffer: Buffer) -> int:
    """The size of one entry, which for keys is a word."""
    return 4 if buffer.dtype == KEY else buffer.dtype.itemsize


def lay_out(storage: Storage, varying: set, lanes: int) -> tuple[dict[Buffer, int], int]:
    """Each buffer's offset in a thread's memory, and the size of that memory.

    Buffers that are never alive together share their place. One that varies is interleaved by
    lane, and has a spare last row, into which idle lanes scatter.
    """
    offsets: dict[Buffer, int] = {}
    taken: list[tuple[int, int, int]] = []  # from, to, and until when
    total = 0
    for buffer, (born, dies) in sorted(storage.lifetimes.items(), key=lambda item: item[1]):
        size = entry_bytes(buffer) * (
            (buffer.size + 1) * lanes if buffer in varying else buffer.size
        )
        size, offset = -(-size // _ALIGNMENT) * _ALIGNMENT, 0
        taken = sorted(each for each in taken if each[2] > born)
        for start, end, _ in taken:
            if offset + size <= start:
                break
            offset = end
        offsets[buffer], total = offset, max(total, offset + size)
        taken.append((offset, offset + size, dies))
    return offsets, total
