"""A bound on how far a decision is from optimal."""

import dataclasses
from typing import Any

import numpy as np
from jax import Array
from scipy import special

from simjax._src.engine.devices import hosted
from simjax._src.inference.batches import Solved, flat_around, on_host, side_by_side, suits_vmap
from simjax._src.inference.prices import prices_of
from simjax._src.model.program import pilot_key
from simjax._src.problem.constraints.stochastic import Aim, Mode
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.problem import Problem, check_on_host, feasible_point, flattened
from simjax._src.problem.risk import Expectation
from simjax._src.stats.estimate import NEEDS_TWO, Estimate, mean_of
from simjax._src.stats.samples import integer_part
from simjax._src.util import formatting
from simjax._src.util.checks import as_integer, number_in, warn
from simjax._src.util.keys import as_key
from simjax.constraints import Chance

_TELLING_SHARE = 0.25  # of the bound: starts that end further apart than this disagree
_MOST_IN_A_CHECK = 100_000


@dataclasses.dataclass(frozen=True, repr=False)
class Gap:
    """The answer of `sj.optimality_gap`.

    Attributes:
        bound: With the confidence `level`, no feasible decision is better than x by more.
        level: That confidence.
        optimum: A bound on the optimal value, with the same confidence: a lower one, or an upper
            one in a problem that maximises.
        estimate: The mean of the batches' gaps, which overstates the true one.
        method: "multiple replications", "Lagrangian" or "order statistic".
        doubts: Sentences on why the bound may be wrong; empty if there is no sign of that.
        replications: The model calls that it took.

    Example:
        >>> import simjax as sj
        >>> sj.optimality_gap(sj.problems.get("depot"), [0.5, 0.5], 0, n=100).doubts
        ()
    """

    bound: float
    level: float
    optimum: float
    estimate: Estimate
    method: str
    doubts: tuple[str, ...]
    replications: int

    def __repr__(self) -> str:
        bound = f"at most {self.bound:.4g}, with {100 * self.level:g}% confidence"
        rows = [("gap", bound), ("optimum", f"no better than {self.optimum:.6g}")]
        rows.append(("method", f"{self.method}, from {self.replications:,} replications"))
        return formatting.table(rows + [("doubt", each) for each in self.doubts])


@hosted
def optimality_gap(
    problem: Problem,
    x: Any,
    key: Any,
    *,
    n: int = 1000,
    batches: int = 30,
    level: float = 0.95,
    starts: int = 3,
) -> Gap:
    """Bound how much better than `x` any feasible decision can be.

    Each batch is a sample of its own, whose problem is solved; on average, the best that it finds
    beats `x` there by more than the true optimum does. Choose it to learn whether more search is
    worth the work. The optimizers are local, so where starts disagree, a search is cut short or
    paths jump, the bound has `doubts`, and a warning gives them.

    Constraints on outputs are moved into the objective, at prices from a separate sample. A lone
    `Chance` with an objective that is not random is kept, and an order statistic of the batches'
    optima is the bound. Source: Fu's handbook, sections 9.2.1 and 9.2.2.

    Args:
        problem: Any problem.
        x: The candidate, shaped like `problem.x0`.
        key: A JAX key or an integer seed, which played no part in finding `x`.
        n: Replications in a batch. More make the bound tighter.
        batches: How many. Under about 20, the confidence is doubtful.
        level: The confidence, one-sided.
        starts: Searches for each batch: one from `x`, and the rest from random points.

    Returns:
        A `Gap`, with the `bound` in the objective's units, and any `doubts` about it.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key)) ** 2 / 2  # 0.125 worse at 0.5 than at 0
        >>> print(f"{sj.optimality_gap(sj.Problem(loss, 3.0), 0.5, 0, n=1000).bound:.1f}")
        0.1
    """
    check_on_host("optimality_gap", problem)
    point, key, level = (
        feasible_point(problem, "x", x),
        as_key(key),
        number_in("level", level, 0.5, 1),
    )
    n, batches = as_integer("n", n, 2), as_integer("batches", batches, 2, NEEDS_TWO)
    sizes = n, batches, as_integer("starts", starts, 1)
    flat, calls = flat_around(problem, point, key)
    constraints, diagnostics, rank = flat.formulation.constraints, [], None
    method = "Lagrangian" if constraints else "multiple replications"
    if suits_vmap(flat):
        solved = side_by_side(flat, key, *sizes)
    elif not constraints:
        solved = on_host(flat, key, *sizes, Aim())
    else:
        count = min(n * batches, _MOST_IN_A_CHECK)
        value, _, reports, _ = flattened(problem).evaluator.judge(
            point, pilot_key(key, 2), count, 0.999
        )
        diagnostics += [
            f"x breaks {each.constraint}." for each in reports if each.verdict == "broken"
        ]
        chances = [each for each in constraints if isinstance(each, Chance)]
        if chances and len(constraints) == 1 and value.stderr == 0:
            method, rank = "order statistic", _rank(chances[0], n, batches, level)
            solved = on_host(flat, key, *sizes, Aim(Mode.EXACT))
        else:
            solved = _with_prices(flat, key, sizes, Aim(Mode.VALUES if chances else Mode.SMOOTH))
        calls += count

    least = np.fmin.reduce(solved.least, 1)
    with np.errstate(invalid="ignore"):
        # If x was the best in every batch, another batch might still find a better decision.
        estimate = mean_of(solved.at_candidate - least, (0.0, np.ptp(solved.at_candidate)))
        bound, optimum = estimate.ci(2 * level - 1)[1], mean_of(least, 0.0).ci(2 * level - 1)[0]
    if rank is not None:
        optimum = np.sort(np.nan_to_num(least, nan=-np.inf, posinf=np.inf))[rank - 1]
        bound = solved.at_candidate.mean() - optimum
    bound = float(np.maximum(bound, 0))
    diagnostics += _diagnostics(flat, solved, bound, rank is None)
    if diagnostics:
        warn(f"The bound on the optimality gap is doubtful. {' '.join(diagnostics)}")
    optimum, calls = float(flat.objective.sign * optimum), calls + solved.calls
    return Gap(bound, level, optimum, estimate, method, tuple(diagnostics), calls)


def _with_prices(flat: FlatProblem, key: Array, sizes: tuple[int, int, int], aim: Aim) -> Solved:
    n, batches, _ = sizes
    prices, calls = prices_of(flat, pilot_key(key, 3), n * max(batches // 4, 1), aim)
    solved = on_host(flat, key, *sizes, aim, prices)
    return solved._replace(calls=solved.calls + calls)


def _rank(chance: Chance, n: int, batches: int, level: float) -> int:
    """The highest rank among the batches' optima that is at most the true one, at this level."""
    risk = 1 - chance.probability
    admits_optimum = special.bdtr(integer_part(risk * n), n, risk)
    rank = int((special.bdtr(np.arange(batches), batches, admits_optimum) <= 1 - level).sum())
    if not rank:
        needed = int(np.ceil(np.log(1 - level) / np.log1p(-admits_optimum)))
        raise ValueError(f"batches={batches} is too few for {chance!r}. Use {needed} or more.")
    return rank


def _diagnostics(flat: FlatProblem, solved: Solved, bound: float, averaged: bool) -> list[str]:
    least, diagnostics = solved.least, []
    if not_finite := (np.isnan(least).all(1) | np.isnan(solved.at_candidate)).sum():
        return [f"The model was not finite at x in {not_finite} of {len(least)} batches."]
    best = np.nanargmin(least, 1)
    lowest = least[np.arange(len(least)), best]
    rounding = 64 * np.finfo(flat.start.dtype).eps * np.abs(lowest)
    with np.errstate(invalid="ignore"):
        apart = np.isfinite(least) & (
            least - lowest[:, None] > (_TELLING_SHARE * bound + rounding[:, None])
        )
    if (count := (apart & solved.converged).any(1).sum()) > len(least) / 10:
        diagnostics.append(
            f"Starts ended at different optima in {count} of {len(least)} batches, so a better one "
            "may have been missed: raise starts."
        )
    if (count := (~solved.converged.any(1)).sum()) > len(least) / 10:
        diagnostics.append(
            f"The search was cut short in {count} of {len(least)} batches: give tighter bounds."
        )
    if not solved.gradients:
        diagnostics.append(
            "Without valid gradients, the search finds only a rough local optimum of each sample."
        )
    if averaged and not isinstance(flat.formulation.goal, Expectation):
        diagnostics.append(
            "A sample's measure of risk is biased, by an amount that falls as n grows."
        )
    return diagnostics
