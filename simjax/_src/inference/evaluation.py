"""A given decision's objective, and tests of its feasibility."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from simjax._src.engine.devices import hosted
from simjax._src.engine.summary import warn_of_nonfinite
from simjax._src.problem.problem import Problem, check_on_host, feasible_point, flattened
from simjax._src.stats.estimate import NEEDS_TWO, Estimate
from simjax._src.stats.intervals import share_bounds
from simjax._src.util.checks import as_integer, number_in
from simjax.constraints import Report


class Evaluation(NamedTuple):
    """A decision's objective, and a report on each of its constraints on the outputs."""

    value: Estimate
    constraints: tuple[Report, ...]

    @property
    def feasible(self) -> bool:
        """Whether the sample shows every constraint to be met."""
        return all(each.verdict == "met" for each in self.constraints)


@hosted
def evaluate(problem: Problem, x: Any, key: Any, *, n: int, level: float = 0.95) -> Evaluation:
    """Estimate a problem's objective at a decision, and test its constraints there.

    Choose it to judge a decision that came from elsewhere, on a key that played no part in finding
    it. An infeasible one is called `feasible` with a chance of at most `1 - level`: exactly so for
    a `Chance`, and for large `n` otherwise. Source: Fu's handbook, section 9.2.

    Returns:
        An `Evaluation`, with the objective's estimate and a report on each constraint.

    Example:
        >>> import simjax as sj
        >>> def stock(order, key):
        ...     return {"cost": order, "short": sj.random.uniform(key) - order}
        >>> fill = sj.constraints.Chance("short", at_most=0, probability=0.9)
        >>> problem = sj.Problem(stock, 0.5, objective="cost", constraints=[fill])
        >>> [sj.inference.evaluate(problem, x, 0, n=10_000).feasible for x in (0.88, 0.92)]
        [False, True]
    """
    check_on_host("evaluate", problem)
    point, n = feasible_point(problem, "x", x), as_integer("n", n, 2, NEEDS_TWO)
    value, first, reports, _ = flattened(problem).evaluator.judge(
        point, key, n, number_in("level", level, 0.5, 1)
    )
    if value.nonfinite:
        warn_of_nonfinite(value.nonfinite, n, first, "output")
    return Evaluation(value, reports)


def violation_bound(violations: int, n: int, *, level: float = 0.95, exact: bool = True) -> float:
    """An upper bound on a probability, from how many of `n` replications broke a limit.

    Choose it when you hold only the count. With `exact=False` it is the normal approximation, which
    gives 0 for no violations, however few the replications. Source: Fu's handbook, section 9.2.2.

    Returns:
        The bound, between 0 and 1.

    >>> import simjax as sj
    >>> print(f"{sj.inference.violation_bound(0, 100):.4f}")
    0.0295
    """
    violations = as_integer("violations", violations, 0)
    n, level = as_integer("n", n, max(violations, 1)), number_in("level", level, 0, 1)
    if exact:
        return float(share_bounds(np.array(violations), n, 1 - level)[1])
    share = violations / n
    return float(share + special.ndtri(level) * math.sqrt(share * (1 - share) / n))
