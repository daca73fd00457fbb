"""The default search where every coordinate is whole. All its rules are ours."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from simjax import solvers
from simjax._src.driver.strategy import DEFAULT_NAME, Leg, Route, Turn
from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Solver, State

_WIDE, _LOCAL = range(2)
_WIDE_CALLS = 1000  # for each coordinate, from which a wide search earns its share
_WIDE_SHARE = 0.5
_MOST_COORDINATES = 200  # a look at all neighbours costs the cube of their number


def suits_integers(problem: Problem, budget: int) -> bool:
    """Whether all of x is whole, and the budget allows a local search of its lattice."""
    whole = problem._region is not None and problem._region.units.all()
    whole = whole and len(problem._start) <= _MOST_COORDINATES
    return bool(whole) and budget >= 4 * solvers.RSPLINE()._fewest_calls(problem)


@dataclasses.dataclass(frozen=True)
class OnIntegers(Route):
    """A wide search if the budget allows, and a local one from its answer."""

    @property
    def name(self) -> str:
        return DEFAULT_NAME

    @property
    def _is_wide(self) -> bool:
        return self.budget >= _WIDE_CALLS * len(self.problem._start)

    def begin(self, key: Array) -> Turn:
        return Turn(_WIDE if self._is_wide else _LOCAL, self.problem._start, 0)

    def stage(self, leg: Leg, findings: Any) -> tuple[Solver, int]:
        if leg.number == _WIDE:
            return solvers.CE(), int(_WIDE_SHARE * self.budget)
        left = self.budget - int(leg.spent)
        if not self._is_wide:
            return solvers.RSPLINE(), left
        # A small first sample would lead away from what the wide search has found.
        return solvers.RSPLINE(replications=max(left // (100 * len(leg.start)), 1)), left

    def onward(self, leg: Leg, findings: Any, state: State, end: np.ndarray, key: Array) -> Turn:
        return Turn(_LOCAL if leg.number == _WIDE else None, end, 0)

    def account(self, leg: Leg, findings: Any, state: State) -> tuple[str, str]:
        told = "'r-spline' was chosen because all of x is whole."
        if self._is_wide:
            return "r-spline", f"{told} It set out from the answer of a wide search by 'ce'."
        return (
            "r-spline",
            f"{told} The optimum is local: the budget is too small for a wide search.",
        )
