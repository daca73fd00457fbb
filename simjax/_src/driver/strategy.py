"""A search as a series of legs, each run by one solver."""

import abc
import copy
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Phase, Solver, State

DEFAULT_NAME = "auto"  # of the default


class Leg(NamedTuple):
    """Where one solver's part of a search set out from."""

    number: Any
    start: Any
    spent: Any  # model calls before it


class Turn(NamedTuple):
    """What a route decided between legs."""

    number: int | None  # of the next leg; None if the search is over
    point: np.ndarray  # that leg's start, or the answer
    calls: int  # that deciding took
    findings: Any = None  # arrays that the route wants back; a checkpoint keeps them


def from_point(problem: Problem, start: Any) -> Problem:
    """The problem with another flat start."""
    moved = copy.copy(problem)
    moved._start = start
    return moved


@dataclasses.dataclass(frozen=True)
class Route(abc.ABC):
    """The rules that say which solver runs next. A route holds no state."""

    problem: Problem
    budget: int

    @property
    @abc.abstractmethod
    def name(self) -> str:
        """What to call the search."""

    @property
    def options(self) -> Any:
        """What else a checkpoint must match."""
        return None

    def blank_findings(self) -> Any:
        """The findings before the search begins."""
        return None

    def begin(self, key: Array) -> Turn:
        """The first leg."""
        return Turn(0, self.problem._start, 0)

    def incumbent(self, leg: Leg, findings: Any) -> np.ndarray | None:
        """An earlier answer that stays the recommendation while this leg runs."""
        return None

    def noted(self, leg: Leg, findings: Any, state: State, path: np.ndarray) -> Any:
        """The findings, with what they keep of a finished leg and of the answers along its way."""
        return findings

    def phase(self, findings: Any, state: State) -> Phase:
        """How the search ended, if this was its last leg."""
        return Phase(int(state.phase))

    @property
    def has_details(self) -> bool:
        """Whether the last leg's details speak for the whole search."""
        return True

    @abc.abstractmethod
    def stage(self, leg: Leg, findings: Any) -> tuple[Solver, int]:
        """The leg's solver and its budget."""

    @abc.abstractmethod
    def onward(self, leg: Leg, findings: Any, state: State, end: np.ndarray, key: Array) -> Turn:
        """What follows a leg that recommended `end`."""

    @abc.abstractmethod
    def account(self, leg: Leg, findings: Any, state: State) -> tuple[str, str]:
        """The name of the solver behind the answer, and what was chosen and why, in words."""


@dataclasses.dataclass(frozen=True)
class OneSolver(Route):
    """One leg, and a second if the first's answer fails its solver's review."""

    solver: Solver
    why: str = ""

    @property
    def name(self) -> str:
        return self.solver.name

    @property
    def options(self) -> Solver:
        return self.solver

    def stage(self, leg: Leg, findings: Any) -> tuple[Solver, int]:
        solver = self.solver._second_try() if leg.number else self.solver
        return solver, self.budget - int(leg.spent)

    def onward(self, leg: Leg, findings: Any, state: State, end: np.ndarray, key: Array) -> Turn:
        if leg.number or state.phase == Phase.FAILED:
            return Turn(None, end, 0)
        calls, again = self.solver._review(self.problem, state, key)
        return Turn(1 if again else None, end, calls)

    def account(self, leg: Leg, findings: Any, state: State) -> tuple[str, str]:
        return self.name, f"{self.why} {self.stage(leg, findings)[0]._note(state)}".strip()
