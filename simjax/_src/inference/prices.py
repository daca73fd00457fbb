"""Lagrange multipliers, from a sample's optimum. Any that are not negative give a true bound."""

from typing import Any

import numpy as np
import scipy

from simjax._src.problem.constraints.stochastic import Aim, Mode
from simjax._src.solvers.constrained.optimum import optimum, usual_evaluations
from simjax._src.solvers.constrained.program import Prices, Program, has_slopes
from simjax._src.solvers.space import Space

_PATIENCE = 4
_NEAR = 1e-3  # in the domain's lengths


def prices_of(space: Space, key: Any, n: int, aim: Aim) -> tuple[Prices, int]:
    """The prices that best balance the objective's slope at the optimum; and the model calls."""
    slopes = has_slopes(space) and aim.mode != Mode.VALUES
    n = min(n, space.demands.most_replications(len(space.start)))
    program = Program(
        space, key, n, slopes, _PATIENCE * usual_evaluations(len(space.start), slopes)
    )
    domain = program.domain
    if (answer := optimum(program, domain.start, aim, 0.25)) is None:
        return Prices([], np.zeros(0)), program.calls
    point, goal, limits, _ = answer.reading
    lengths, whole = domain.lengths(point), domain.units
    walls = np.vstack([domain.matrix, np.eye(len(point)), -np.eye(len(point))])
    room = np.r_[domain.limits - domain.matrix @ point, domain.high - point, point - domain.low]
    touched = room <= _NEAR * np.linalg.norm(walls * lengths, axis=1)
    reach = np.abs(limits.slopes) @ np.maximum(_NEAR * lengths, whole)
    binding = limits.values >= -reach - limits.spreads / n**0.5
    normals = np.vstack([limits.slopes[binding], walls[touched]]) * lengths
    prices = np.zeros(len(binding))
    if binding.any():
        steepest = goal.slopes[goal.values.argmax()] * lengths
        prices[binding] = scipy.optimize.nnls(normals.T, -steepest)[0][: binding.sum()]
    return Prices(program.statistics, prices), program.calls
