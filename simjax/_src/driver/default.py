"""Which search a user gets who names no solver. The rules are ours."""

import math
from typing import Any

import numpy as np

from simjax import solvers
from simjax._src.driver.integers import OnIntegers, suits_integers
from simjax._src.driver.staged import Gradient, Staged
from simjax._src.driver.strategy import OneSolver, Route
from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Solver
from simjax._src.solvers.response_surface.trust_region import MOST_FOR_INTERACTIONS

_FEWEST_LOCAL_STEPS = 5
_FEW_CALLS, _MOST_FOR_KRIGING = 500, 10  # a budget, and coordinates


def default_route(problem: Problem, budget: Any) -> Route:
    """The search that suits the problem and the budget, once that is checked."""
    if not problem._demands.is_plain:
        solver = solvers.ConstrainedSAA()
        why = f"{solver.name!r} was chosen because it takes risk objectives and all constraints."
        return OneSolver(problem, solver._checked_budget(problem, budget), solver, why)
    budget = least_needy(problem)._checked_budget(problem, budget)
    if suits_integers(problem, budget):
        return OnIntegers(problem, budget)
    if problem._region is not None:
        why = "'ce' was chosen because it keeps to constraints and whole numbers."
        return OneSolver(problem, budget, _within_constraints(problem, budget), why)
    staged, size = Staged(problem, budget), len(problem._start)
    if _suits_kriging(problem, budget):
        why = "'bayesian' was chosen because the budget is small."
        return OneSolver(problem, budget, solvers.Bayesian(), why)
    valid = staged.blank_findings().gradient == Gradient.PROVEN
    local = solvers.QuasiNewton() if valid else solvers.TrustRegion()
    if budget < _FEWEST_LOCAL_STEPS * local._least_budget(problem):
        why = "the budget is too small to learn the curvature"
    elif not valid and size > MOST_FOR_INTERACTIONS:
        why = "the paths may break, and x is too long for a quadratic model"
    else:
        return staged
    return OneSolver(problem, budget, solvers.SA(), f"'sa' was chosen because {why}.")


def least_needy(problem: Problem) -> Solver:
    """The solver that the default falls back on when the budget is small."""
    return solvers.SA() if problem._region is None else solvers.CE()


def _suits_kriging(problem: Problem, budget: int) -> bool:
    size, bounded = problem._free_size, problem._is_bounded
    small = solvers.Bayesian()._fewest_calls(problem) <= budget <= _FEW_CALLS
    return bool(bounded and small and 0 < size <= _MOST_FOR_KRIGING)


def _within_constraints(problem: Problem, budget: int) -> Solver:
    """CE. Where x is continuous and the budget small, fewer iterations leave each less noisy."""
    iterations = max(round(math.sqrt(budget) / 5), 10)
    hasty = solvers.CE(iterations=iterations)
    suits = iterations < 40 and budget >= 2 * hasty._least_budget(problem)
    return hasty if suits and not np.any(problem._region.units) else solvers.CE()  # type: ignore[union-attr]
