"""The bootstrap test of Karush, Kuhn and Tucker's conditions: Fu's handbook, section 4.6."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.risk import Expectation
from simjax._src.solvers.response_surface.experiment import Experiment
from simjax._src.util.keys import numpy_generator
from simjax.constraints import Mean
from simjax.metamodels import fractional_factorial

_RESAMPLES = 1000
VERDICTS = ("consistent", "infeasible", "not stationary", "wrong sign")


class Optimality(NamedTuple):
    """The outcome of `kkt_test`.

    Attributes:
        verdict: "consistent" with a local optimum; or why not: "infeasible", "not stationary", or a
            multiplier of the "wrong sign".
        binding: For each entry of each constraint, whether its slack could be 0.
        multipliers: Theirs; 0 where one does not bind.
        residual: The part of the loss's flat gradient that those and the bounds do not explain.
    """

    verdict: str
    binding: np.ndarray
    multipliers: np.ndarray
    residual: np.ndarray


def check_means_only(who: str, flat: FlatProblem) -> None:
    """Refuse what is not a mean, within bounds and limits on means."""
    formulation = flat.formulation
    means = all(isinstance(each, Mean) for each in formulation.constraints)
    if not (means and isinstance(formulation.goal, Expectation) and flat.region is None):
        raise ValueError(
            f"{who} takes only bounds and Mean constraints, on a continuous x and with no risk "
            "objective. Use 'constrained-saa' and sj.optimality_gap."
        )


def loss_and_slacks(
    experiment: Experiment, points: Any, n: int, stream: int | None = None
) -> np.ndarray:
    """By point and replication: the loss, and then each constraint's slack."""
    rows, formulation = experiment.run(points, n, stream=stream), experiment.flat.formulation
    table = rows.reshape(-1, rows.shape[-1], 1).copy()
    table[:, 0] *= experiment.flat.objective.sign
    slacks = formulation.slacks(formulation.by_output(table))
    return np.hstack([rows[..., 0].reshape(-1, 1), *slacks]).reshape(*rows.shape[:2], -1)


def explained(goal: np.ndarray, binding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The multipliers with which the binding rows come nearest to the goal, and what is left."""
    multipliers = (goal[..., None, :] @ np.linalg.pinv(binding))[..., 0, :]
    return multipliers, goal - (multipliers[..., None] * binding).sum(-2)


def most_negative_share(risk: float) -> float:
    """The share of resamples with a negative multiplier beyond which its sign is rejected."""
    return 0.5 + special.ndtri(1 - risk) * math.sqrt(0.25 / _RESAMPLES)


def tested(
    experiment: Experiment, point: np.ndarray, radius: Any, n: int, risk: float
) -> Optimality:
    """Test a point of the free coordinates, on independent keys."""
    here = loss_and_slacks(experiment, [point], n)[0, :, 1:]
    margins = (
        special.stdtrit(n - 1, 1 - risk / 2 / max(here.shape[1], 1)) * here.std(0, ddof=1) / n**0.5
    )
    binding, size = here.mean(0) <= margins, len(point)
    middle, reach = experiment.around(point, radius)
    design = fractional_factorial(size, resolution=4)
    rows = loss_and_slacks(experiment, middle + reach * design, n)[..., np.r_[True, binding]]
    if not (np.isfinite(rows).all() and np.isfinite(here).all()):
        return Optimality("infeasible", binding, 0.0 * binding, np.full(size, np.nan))
    gradients = np.einsum("pro,pc->roc", rows, design) / len(design)  # for each replication
    sizes, axes = np.linalg.eigh(np.atleast_2d(np.cov(gradients.reshape(n, -1).T)) / n)
    generator = numpy_generator(experiment.key)
    scatter = generator.standard_normal((_RESAMPLES, len(sizes))) * np.sqrt(sizes.clip(0)) @ axes.T
    scatter *= np.sqrt((n - 1) / generator.chisquare(n - 1, (_RESAMPLES, 1)))
    draws = gradients.mean(0) + np.vstack([0 * scatter[:1], scatter]).reshape(
        -1, *gradients.shape[1:]
    )

    walls = np.vstack(
        [np.eye(size)[point <= experiment.low], -np.eye(size)[point >= experiment.high]]
    )
    normals = np.concatenate([draws[:, 1:], np.broadcast_to(walls, (len(draws), *walls.shape))], 1)
    prices, residuals = explained(draws[:, 0], normals)
    ends = np.quantile(residuals[1:], [risk / 2 / size, 1 - risk / 2 / size], 0)
    rounding = 1e-6 * np.abs(draws[0, 0]).max()
    faults = [
        (here.mean(0) < -margins).any(),
        ((ends[0] > rounding) | (ends[1] < -rounding)).any(),
        (prices[1:] < 0).any(1).mean() > most_negative_share(risk),
    ]
    multipliers = np.zeros(len(binding))
    multipliers[binding] = prices[0, : binding.sum()]
    verdict = VERDICTS[1 + faults.index(True) if any(faults) else 0]
    return Optimality(verdict, binding, multipliers, residuals[0] / reach)
