"""Which search a user gets who names no solver. The rules are ours."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from simjax import solvers
from simjax._src.driver import plans
from simjax._src.driver.local_and_wide import (
    AMPLE_CALLS,
    local_and_wide,
    shares_for,
    verdict_by_code,
)
from simjax._src.driver.pilot import Kind, measured
from simjax._src.driver.search import Plan, Search
from simjax._src.gradients.validity import Verdict
from simjax._src.model.program import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.base import Solver, checked_budget, fewest_calls, suits
from simjax._src.solvers.evolution.cma import MOST_FOR_FULL
from simjax._src.solvers.response_surface.trust_region import MOST_FOR_INTERACTIONS

_FEWEST_LOCAL_STEPS = 5
_FEW_CALLS, _MOST_FOR_KRIGING = 500, 10  # a budget, and coordinates
_MANY_DECISIONS = 12  # under constraints
_FEWEST_FOR_A_PILOT = 40  # calls for each coordinate, and for three more
_FEWEST_FOR_DIFFERENCES, _CALLS_FOR_DIFFERENCES = 6, 100  # coordinates, and calls for each
_MOST_INTEGERS = 200  # a look at all neighbours costs the cube of their number

_PLANS: dict[str, Callable[..., Plan]] = {
    "alone": plans.alone,
    "on integers": plans.on_integers,
    "by differences": plans.by_differences,
    "until noise": plans.until_noise,
    "local and wide": local_and_wide,
}
Choice = tuple[Any, ...]  # one of those names, and that plan's arguments


def default_plan(search: Search) -> Plan:
    """The plan that suits the problem and the budget, after a pilot if there is room for one."""
    was_piloted, name, *arguments = search.decided("plan", lambda: _chosen(search))
    if was_piloted:
        search.key = replication_key(search.key, 1)
    return (yield from _PLANS[name](search, *arguments))


def _chosen(search: Search) -> tuple[tuple, int]:
    options = choices(search.flat, search.budget)
    if len(options) == 1:
        return (False, *options[Kind.PAIRED]), 0
    key, tests_paths = replication_key(search.key, 0), Kind.CONTINUOUS in options
    kind, calls = measured(search.flat, key, search.budget, tests_paths)
    return (True, *options.get(kind, options[Kind.PAIRED])), calls


def choices(flat: FlatProblem, budget: Any) -> dict[Kind, Choice]:
    """The plan for each kind of model that a pilot should look for. It checks the budget."""
    if under_limits := _by_lagrangian(flat, budget):
        return {Kind.PAIRED: under_limits}
    found, size = {Kind.PAIRED: usual(flat, budget)}, flat.size
    evolution = solvers.CMAES(surrogate=size <= MOST_FOR_FULL)
    if budget < _FEWEST_FOR_A_PILOT * (size + 3) or not suits(evolution, flat, budget // 2):
        return found
    verdict = Verdict.MISSING if flat.region else verdict_by_code(flat)
    if verdict == Verdict.PROVEN:
        return found
    found[Kind.UNPAIRED] = "alone", evolution, "common keys do not cancel the noise"
    if verdict == Verdict.MISSING and flat.program.may_be_quiet:
        found[Kind.QUIET] = "alone", evolution, "the model has no gradient, and shows no noise"
    is_tight = _CALLS_FOR_DIFFERENCES <= budget / size < AMPLE_CALLS
    if flat.region is None and size >= _FEWEST_FOR_DIFFERENCES and is_tight:
        found[Kind.CONTINUOUS] = ("by differences",)
    return found


def _alone(flat: FlatProblem, budget: Any, solver: Solver, why: str) -> Choice:
    checked_budget(solver, flat, budget)
    return "alone", solver, why


def _by_lagrangian(flat: FlatProblem, budget: Any) -> Choice | None:
    solver = solvers.AugmentedLagrangian()
    has_limits, is_linear = flat.formulation.constraints, flat.region and len(flat.region.limits)
    if not (has_limits or is_linear) or not suits(solver, flat, budget):
        return None
    if flat.size >= _MANY_DECISIONS:
        return "alone", solver, "there are many decisions under constraints"
    if has_limits and not suits(solvers.ConstrainedSAA(), flat, budget):
        return "alone", solver, "the budget is too small for 'constrained-saa'"
    return ("until noise",) if has_limits and flat.program.may_be_quiet else None


def usual(flat: FlatProblem, budget: Any) -> Choice:
    """For few decisions under constraints, and where common keys cancel noise."""
    if not flat.formulation.is_plain:
        why = "it takes risk objectives and all constraints"
        return _alone(flat, budget, solvers.ConstrainedSAA(), why)
    budget = checked_budget(least_needy(flat), flat, budget)
    if flat.region is not None:
        is_lattice = flat.region.units.all() and flat.size <= _MOST_INTEGERS
        if is_lattice and budget >= 4 * fewest_calls(solvers.RSPLINE(), flat):
            return ("on integers",)
        why = "it keeps to constraints and integers"
        return _alone(flat, budget, _within_constraints(flat, budget), why)
    if _suits_kriging(flat, budget):
        return _alone(flat, budget, solvers.Bayesian(), "the budget is small")
    valid = verdict_by_code(flat) == Verdict.PROVEN
    local = solvers.QuasiNewton() if valid else solvers.TrustRegion()
    if budget < _FEWEST_LOCAL_STEPS * fewest_calls(local, flat, pilot=False):
        why = "the budget is too small to learn the curvature"
    elif not valid and flat.size > MOST_FOR_INTERACTIONS:
        why = "the paths may break, and x is too long for a quadratic model"
    else:
        return "local and wide", shares_for(flat, budget)
    return _alone(flat, budget, solvers.SA(), why)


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
