"""What a plan works with. A plan is a function that asks for stages, each run by one solver.

It is a generator, so that `compare` can run the stages of many searches side by side. Whatever it
learns from the model goes into a journal. To resume, the plan is called again: the journal answers
up to the stage that was under way, and no pilot, race or finished stage is repeated.
"""

import dataclasses
from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jax import Array

from simjax._src.model.program import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.problem import Problem, flattened
from simjax._src.solvers.base import Solver
from simjax._src.solvers.state import Phase

Decided = TypeVar("Decided")


class Keys:
    """A run's keys: three for each stage, one for before them all, and one for after."""

    def __init__(self, key: Array) -> None:
        self.pilots, self.steps, self.after = (
            lambda number, own=own: replication_key(key, 3 * number + own) for own in range(3)
        )
        self.beginning, self.review = (replication_key(key, 2**16 + own) for own in range(2))


class Stage(NamedTuple):
    """What a plan asks for."""

    number: int  # which picks its keys
    solver: Solver
    start: np.ndarray
    budget: int
    name: str  # of the solver behind the answer, were the search to stop here
    story: str  # what was chosen and why
    tells_note: bool = False  # whether the story goes on with what the solver has to say
    incumbent: np.ndarray | None = None  # an earlier answer, which stays the recommendation
    finalists: int = 0  # how many of its best points to keep


class Ended(NamedTuple):
    """What a stage came to. Checkpoints hold its fields in order, so a new one goes last."""

    point: np.ndarray
    start: np.ndarray
    phase: int = Phase.OUT_OF_BUDGET
    is_mostly_nonfinite: bool = False
    reserve: int = 0  # the model calls that it held back for a second test of IPA
    scale: np.ndarray | None = None
    others: np.ndarray | None = None  # its next best points
    takes_any_start: bool = True
    story: str = ""


class Answer(NamedTuple):
    """What a plan returns."""

    point: np.ndarray
    name: str
    story: str
    phase: int = 0  # unless it is the last stage's


Plan = Generator[Stage, Ended, Answer]


@dataclasses.dataclass
class Journal:
    """What has been decided, by name, and the model calls so far."""

    entries: dict[str, Any] = dataclasses.field(default_factory=dict)
    spent: int = 0


@dataclasses.dataclass
class Search:
    """One search of a problem, as its plan sees it."""

    problem: Problem
    budget: int
    journal: Journal
    keys: Keys
    key: Array  # for what is decided next
    began: int = 0  # the journal's calls that are not this search's; less any held back from it
    # Where it is one of several, with a clean-up among them:
    first_number: int = 0
    start: np.ndarray | None = None  # of its first stage, in place of x0
    incumbent: np.ndarray | None = None
    finalists: int = 0
    stages: dict[int, Ended] = dataclasses.field(default_factory=dict)

    @property
    def flat(self) -> FlatProblem:
        """The problem, in the user's units."""
        return flattened(self.problem)

    @property
    def left(self) -> int:
        """The model calls that it may still make."""
        return self.budget - (self.journal.spent - self.began)

    def decided(self, name: str, decide: Callable[[], tuple[Decided, int]]) -> Decided:
        """The first result of `decide`, whose second is the model calls that it took."""
        if name not in self.journal.entries:
            self.journal.entries[name], calls = decide()
            self.journal.spent += int(calls)
        return self.journal.entries[name]

    def stage(self, stage: Stage) -> Generator[Stage, Ended, Ended]:
        """Have a stage run, unless it has been."""
        name, number = f"stage {stage.number}", self.first_number + stage.number
        if name not in self.journal.entries:
            ended = yield stage._replace(
                number=number,
                start=stage.start if self.start is None or self.stages else self.start,
                incumbent=stage.incumbent if self.incumbent is None else self.incumbent,
                finalists=self.finalists,
            )
            self.journal.entries[name] = list(ended)
        key = self.keys.after(number)
        self.key = replication_key(key, 0) if self.finalists else key
        self.stages[number] = Ended(*self.journal.entries[name])
        return self.stages[number]
