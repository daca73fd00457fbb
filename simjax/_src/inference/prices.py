"""Lagrange multipliers, from a sample's optimum. Any that are not negative give a true bound."""

from typing import Any

import numpy as np
import scipy

from simjax._src.problem.constraints.stochastic import Aim, Mode
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.constrained.optimum import optimum, usual_evaluations
from simjax._src.solvers.constrained.program import Prices, Program, has_gradients

_PATIENCE = 4
_NEAR = 1e-3  # in the domain's lengths


def prices_of(flat: FlatProblem, key: Any, n: int, aim: Aim) -> tuple[Prices, int]:
    """The prices that best balance the objective's gradient at the optimum; and the model calls."""
    gradients = has_gradients(flat) and aim.mode != Mode.VALUES
    n = min(n, flat.formulation.most_replications(len(flat.start)))
    program = Program(
        flat, key, n, gradients, _PATIENCE * usual_evaluations(len(flat.start), gradients)
    )
    domain = program.domain
    if (answer := optimum(program, domain.start, aim, 0.25)) is None:
        return Prices([], np.zeros(0)), program.calls
    point, goal, limits, _ = answer.values_at
    lengths, units = domain.lengths(point), domain.units
    walls = np.vstack([domain.matrix, np.eye(len(point)), -np.eye(len(point))])
    room = np.r_[domain.limits - domain.matrix @ point, domain.high - point, point - domain.low]
    touched = room <= _NEAR * np.linalg.norm(walls * lengths, axis=1)
    reach = np.abs(limits.gradients) @ np.maximum(_NEAR * lengths, units)
    binding = limits.values >= -reach - limits.spreads / n**0.5
    normals = np.vstack([limits.gradients[binding], walls[touched]]) * lengths
    prices = np.zeros(len(binding))
    if binding.any():
        steepest = goal.gradients[goal.values.argmax()] * lengths
        prices[binding] = scipy.optimize.nnls(normals.T, -steepest)[0][: binding.sum()]
    return Prices(program.statistics, prices), program.calls
