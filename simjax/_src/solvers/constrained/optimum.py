"""The optimum of a sample problem, by whichever optimizer suits it."""

import numpy as np

from simjax._src.problem.constraints.stochastic import Aim, NoGradient
from simjax._src.solvers.constrained.linear_steps import by_linear_steps
from simjax._src.solvers.constrained.program import Answer, Program, Spent
from simjax._src.solvers.constrained.quadratic_steps import by_slsqp


def usual_evaluations(size: int, gradients: bool) -> int:
    """At about how many points an optimizer runs the sample, from a fair start."""
    return 16 + 2 * min(size, 40) if gradients else 8 * (2 * size + 1)


def optimum(program: Program, point: np.ndarray, aim: Aim, radius: float = 1.0) -> Answer | None:
    """The optimum near a point; None if the model is not finite there, or may not be run.

    `radius` is how far off it may be, in the domain's lengths.
    """
    try:
        if program.gradients:
            try:
                return by_slsqp(program, point, aim)
            except NoGradient:
                program.forgo_gradients()
        return by_linear_steps(program, point, aim, radius)
    except Spent:
        return None


def worst_constraint(answer: Answer) -> int:
    """The number of the constraint that an answer misses by the most, for its noise."""
    limits = answer.values_at.limits
    sizes = limits.spreads + np.abs(limits.values) + 1e-300
    return int(answer.values_at.owners[(limits.values / sizes).argmax()])
