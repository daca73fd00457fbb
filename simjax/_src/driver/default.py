"""Which search a user gets who names no solver. The rules are ours."""

import math
from typing import Any

import numpy as np

from simjax import solvers
from simjax._src.driver.integers import OnIntegers, suits_integers
from simjax._src.driver.local_and_wide import AMPLE_CALLS, LocalAndWide, verdict_by_code
from simjax._src.driver.piloted import Piloted
from simjax._src.driver.relay import Relay
from simjax._src.driver.strategy import OneSolver, Strategy
from simjax._src.driver.until_noise import UntilNoise
from simjax._src.gradients.validity import Verdict
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.problem import Problem, flattened
from simjax._src.solvers.base import Solver, checked_budget, fewest_calls, suits
from simjax._src.solvers.evolution.cma import MOST_FOR_FULL
from simjax._src.solvers.gradient_based import NarrowDifferences
from simjax._src.solvers.response_surface.trust_region import MOST_FOR_INTERACTIONS
from simjax._src.util.editions import edition

_FEWEST_LOCAL_STEPS = 5
_FEW_CALLS, _MOST_FOR_KRIGING = 500, 10  # a budget, and coordinates
_MANY_DECISIONS = 12  # under constraints
_FEWEST_FOR_A_PILOT = 40  # calls for each coordinate, and for three more
_FEWEST_FOR_DIFFERENCES, _CALLS_FOR_DIFFERENCES = 6, 100  # coordinates, and calls for each
_QUASI_NEWTON_SHARE = 0.4


def default_strategy(problem: Problem, budget: Any) -> Strategy:
    """The search that suits the problem and the budget, once that is checked."""
    if edition() == 1:
        return _usual(problem, budget)
    return _by_lagrangian(problem, budget) or _piloted(_usual(problem, budget))


def _piloted(usual: Strategy) -> Strategy:
    problem, flat = usual.problem, usual.flat
    budget, size = usual.budget, flat.size
    evolution = solvers.CMAES(surrogate=size <= MOST_FOR_FULL)
    if budget < _FEWEST_FOR_A_PILOT * (size + 3) or not suits(evolution, flat, budget // 2):
        return usual
    verdict = Verdict.MISSING if flat.region else verdict_by_code(flat)
    if verdict == Verdict.PROVEN:
        return usual
    continuous = quiet = None
    unpaired = _alone(problem, budget, evolution, "common keys do not cancel the noise")
    if verdict == Verdict.MISSING and _may_be_quiet(flat):
        quiet = _alone(problem, budget, evolution, "the model has no gradient, and shows no noise")
    is_tight = _CALLS_FOR_DIFFERENCES <= budget / size < AMPLE_CALLS
    if flat.region is None and size >= _FEWEST_FOR_DIFFERENCES and is_tight:
        continuous = _by_differences(problem, budget)
    return Piloted(problem, budget, (usual, continuous, unpaired, quiet))


def _alone(problem: Problem, budget: Any, solver: Solver, why: str) -> Strategy:
    budget = checked_budget(solver, flattened(problem), budget)
    return OneSolver(problem, budget, solver, f"{solver.name!r} was chosen because {why}.")


def _may_be_quiet(flat: FlatProblem) -> bool:
    return bool(flat.program.callbacks) or not flat.program.uses_key


def _by_lagrangian(problem: Problem, budget: Any) -> Strategy | None:
    flat, solver, other = (
        flattened(problem),
        solvers.AugmentedLagrangian(),
        solvers.ConstrainedSAA(),
    )
    has_limits, is_linear = flat.formulation.constraints, flat.region and len(flat.region.limits)
    if not (has_limits or is_linear) or not suits(solver, flat, budget):
        return None
    if flat.size >= _MANY_DECISIONS:
        return _alone(problem, budget, solver, "there are many decisions under constraints")
    if has_limits and not suits(other, flat, budget):
        return _alone(problem, budget, solver, "the budget is too small for 'constrained-saa'")
    if has_limits and _may_be_quiet(flat):
        return UntilNoise(problem, checked_budget(solver, flat, budget), fewest_calls(other, flat))
    return None


def _by_differences(problem: Problem, budget: int) -> Strategy:
    estimator = NarrowDifferences()
    first, second = solvers.QuasiNewton(estimator=estimator), solvers.SA(estimator=estimator)
    why = "the paths showed no jumps, so narrow differences give their gradients"
    return Relay(problem, budget, first, second, _QUASI_NEWTON_SHARE, why)


def _usual(problem: Problem, budget: Any) -> Strategy:
    """For few decisions under constraints, and where common keys cancel noise."""
    flat = flattened(problem)
    if not flat.formulation.is_plain:
        why = "it takes risk objectives and all constraints"
        return _alone(problem, budget, solvers.ConstrainedSAA(), why)
    budget = checked_budget(least_needy(flat), flat, budget)
    if suits_integers(flat, budget):
        return OnIntegers(problem, budget)
    if flat.region is not None:
        why = "it keeps to constraints and integers"
        return _alone(problem, budget, _within_constraints(flat, budget), why)
    if _suits_kriging(flat, budget):
        return _alone(problem, budget, solvers.Bayesian(), "the budget is small")
    valid = verdict_by_code(flat) == Verdict.PROVEN
    local = solvers.QuasiNewton() if valid else solvers.TrustRegion()
    if budget < _FEWEST_LOCAL_STEPS * fewest_calls(local, flat, pilot=False):
        why = "the budget is too small to learn the curvature"
    elif not valid and flat.size > MOST_FOR_INTERACTIONS:
        why = "the paths may break, and x is too long for a quadratic model"
    else:
        return LocalAndWide(problem, budget)
    return _alone(problem, budget, solvers.SA(), why)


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
