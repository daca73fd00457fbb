"""Processes as blocks of straight code, between which they branch and pause."""

import dataclasses
from collections.abc import Callable, Hashable, Iterator
from typing import Any


@dataclasses.dataclass(eq=False)
class Local:
    """A value of which each process has its own. Any other operand is the same for all of them."""

    shape: tuple[int, ...]
    dtype: Any


@dataclasses.dataclass(eq=False)
class Instruction:
    """Arithmetic, if it has a `function`; a "move" of each input to an output; or an action."""

    name: str
    inputs: dict[Any, Any]
    outputs: list[Local]
    function: Callable[..., list] | None = None
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    form: Hashable = None  # equal for those that do the same to their inputs
    is_pure: bool = False  # so that it can go if nothing reads it
    is_plain: bool = False  # so that it is cheap and harmless on any values
    is_costly: bool = False  # so that it is worth sharing with unlike blocks


@dataclasses.dataclass(eq=False)
class Block:
    """Code that ends by going to `exits[choice]`, or that ends its process if it has none.

    Its last action may pause: "maybe", or always, until a time ("timed") or until "served".
    """

    code: list[Instruction] = dataclasses.field(default_factory=list)
    exits: list["Block"] = dataclasses.field(default_factory=list)
    choice: Any = 0
    pause: str | None = None

    @property
    def hops(self) -> bool:
        """Whether it ends by letting all that is booked for now go first."""
        return bool(self.code) and self.code[-1].name == "hop"

    @property
    def next_at_once(self) -> list["Block"]:
        """The blocks to which it may go with no pause."""
        return self.exits if self.pause in (None, "maybe") else []


def locals_among(operands: Any) -> Iterator[Local]:
    """Those of the operands that each process has its own of."""
    return (each for each in operands if isinstance(each, Local))
