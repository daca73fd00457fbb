"""Which search a user gets who names no solver. The rules are ours."""

import math
from typing import Any

import numpy as np

from simjax import solvers
from simjax._src.driver.integers import OnIntegers, suits_integers
from simjax._src.driver.local_and_wide import LocalAndWide
from simjax._src.driver.strategy import OneSolver, Strategy
from simjax._src.gradients.validity import Verdict
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.problem import Problem, flattened
from simjax._src.solvers.base import Solver, checked_budget, fewest_calls
from simjax._src.solvers.response_surface.trust_region import MOST_FOR_INTERACTIONS

_FEWEST_LOCAL_STEPS = 5
_FEW_CALLS, _MOST_FOR_KRIGING = 500, 10  # a budget, and coordinates


def default_strategy(problem: Problem, budget: Any) -> Strategy:
    """The search that suits the problem and the budget, once that is checked."""
    flat = flattened(problem)
    if not flat.formulation.is_plain:
        solver = solvers.ConstrainedSAA()
        why = f"{solver.name!r} was chosen because it takes risk objectives and all constraints."
        return OneSolver(problem, checked_budget(solver, flat, budget), solver, why)
    budget = checked_budget(least_needy(flat), flat, budget)
    if suits_integers(flat, budget):
        return OnIntegers(problem, budget)
    if flat.region is not None:
        why = "'ce' was chosen because it keeps to constraints and integers."
        return OneSolver(problem, budget, _within_constraints(flat, budget), why)
    staged, size = LocalAndWide(problem, budget), flat.size
    if _suits_kriging(flat, budget):
        why = "'bayesian' was chosen because the budget is small."
        return OneSolver(problem, budget, solvers.Bayesian(), why)
    valid = staged.blank_findings().gradient == Verdict.PROVEN
    local = solvers.QuasiNewton() if valid else solvers.TrustRegion()
    if budget < _FEWEST_LOCAL_STEPS * fewest_calls(local, flat, pilot=False):
        why = "the budget is too small to learn the curvature"
    elif not valid and size > MOST_FOR_INTERACTIONS:
        why = "the paths may break, and x is too long for a quadratic model"
    else:
        return staged
    return OneSolver(problem, budget, solvers.SA(), f"'sa' was chosen because {why}.")


def least_needy(flat: FlatProblem) -> Solver:
    """The solver that the default falls back on when the budget is small."""
    return solvers.SA() if flat.region is None else solvers.CE()


def _suits_kriging(flat: FlatProblem, budget: int) -> bool:
    size, bounded = flat.free_size, flat.is_bounded
    small = fewest_calls(solvers.Bayesian(), flat) <= budget <= _FEW_CALLS
    return bool(bounded and small and 0 < size <= _MOST_FOR_KRIGING)


def _within_constraints(flat: FlatProblem, budget: int) -> Solver:
    """CE. Where x is continuous and the budget small, fewer iterations leave each less noisy."""
    iterations = max(round(math.sqrt(budget) / 5), 10)
    hasty = solvers.CE(iterations=iterations)
    suits = iterations < 40 and budget >= 2 * fewest_calls(hasty, flat, pilot=False)
    return hasty if suits and not np.any(flat.region.units) else solvers.CE()  # type: ignore[union-attr]
