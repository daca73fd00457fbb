"""The solver for a user who names none."""

from simjax import solvers
from simjax.gradients._choice import path_facts
from simjax.problem import Problem

_MOST_FOR_POPULATION = 10  # coordinates


def default_solver(problem: Problem) -> tuple[solvers.Solver, str]:
    """A solver that suits the problem, and why."""
    if problem._region is not None:
        return solvers.CE(), "'ce' was chosen because it keeps to constraints and whole numbers."
    if not path_facts(problem._flat, problem._low).jumps:
        return (
            solvers.SA(),
            "'sa' was chosen because gradients are cheap; it finds a local optimum.",
        )
    if problem._flat.layout.size <= _MOST_FOR_POPULATION:
        return solvers.CE(), "'ce' was chosen because the output may jump, and x is short."
    return solvers.SA(), "'sa' was chosen because x is long; it finds a local optimum."
