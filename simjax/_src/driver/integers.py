"""The default search where every coordinate is integer. All its rules are ours."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array

from simjax import solvers
from simjax._src.driver.strategy import DEFAULT_NAME, Stage, Strategy, Transition
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.base import Solver, fewest_calls
from simjax._src.solvers.state import State

_WIDE, _LOCAL = range(2)
_WIDE_CALLS = 1000  # for each coordinate, from which a wide search earns its share
_WIDE_SHARE = 0.5
_MOST_COORDINATES = 200  # a look at all neighbours costs the cube of their number


def suits_integers(flat: FlatProblem, budget: int) -> bool:
    """Whether all of x is integer, and the budget allows a local search of its lattice."""
    integral = flat.region is not None and flat.region.units.all()
    integral = integral and flat.size <= _MOST_COORDINATES
    return bool(integral) and budget >= 4 * fewest_calls(solvers.RSPLINE(), flat)


@dataclasses.dataclass(frozen=True)
class OnIntegers(Strategy):
    """A wide search if the budget allows, and a local one from its answer."""

    @property
    def name(self) -> str:
        return DEFAULT_NAME

    @property
    def _is_wide(self) -> bool:
        return self.budget >= _WIDE_CALLS * self.flat.size

    def begin(self, key: Array) -> Transition:
        return Transition(_WIDE if self._is_wide else _LOCAL, self.flat.start, 0)

    def solver_for(self, stage: Stage, findings: Any) -> tuple[Solver, int]:
        if stage.number == _WIDE:
            return solvers.CE(), int(_WIDE_SHARE * self.budget)
        left = self.budget - int(stage.spent)
        if not self._is_wide:
            return solvers.RSPLINE(), left
        # A small first sample would lead away from what the wide search has found.
        return solvers.RSPLINE(replications=max(left // (100 * len(stage.start)), 1)), left

    def after(
        self, stage: Stage, findings: Any, state: State, end: np.ndarray, key: Array
    ) -> Transition:
        return Transition(_LOCAL if stage.number == _WIDE else None, end, 0)

    def account(self, stage: Stage, findings: Any, state: State) -> tuple[str, str]:
        told = "'r-spline' was chosen because all of x is integer."
        if self._is_wide:
            return "r-spline", f"{told} It set out from the answer of a wide search by 'ce'."
        return (
            "r-spline",
            f"{told} The optimum is local: the budget is too small for a wide search.",
        )
