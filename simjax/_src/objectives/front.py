"""The Pareto front, by a series of searches."""

import dataclasses
import itertools
import operator
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from simjax._src.driver.result import Status
from simjax._src.driver.solve import solve
from simjax._src.engine.devices import hosted
from simjax._src.estimation.means import estimate
from simjax._src.model.program import replication_key
from simjax._src.objectives.scalar import minimising, output_names
from simjax._src.problem.problem import Problem, check_on_host
from simjax._src.stats.estimate import NEEDS_TWO, Estimate, reshaped, stacked
from simjax._src.util import formatting, tables
from simjax._src.util.checks import as_integer, one_of
from simjax._src.util.keys import as_key
from simjax.constraints import Mean

_RANGING_SHARE = 50  # one part of the budget in so many finds the objectives' ranges


def non_dominated(values: Any) -> np.ndarray:
    """Which rows no other row beats: by being no larger in any column, and smaller in one.

    Choose it to filter decisions that you have already evaluated. Negate a column that should be
    large. Source: Fu's handbook, section 10.4.2.

    Returns:
        An array with a bool for each row.

    >>> import simjax as sj
    >>> sj.objectives.non_dominated([[1, 3], [2, 2], [2, 3]]).tolist()
    [True, True, False]
    """
    values = np.asarray(values, float)
    if values.ndim != 2 or np.isnan(values).any():
        raise ValueError("values must be a table with a row for each decision, and no NaN.")
    beaten = [((values <= row).all(1) & (values < row).any(1)).any() for row in values]
    return ~np.array(beaten, bool)


@dataclasses.dataclass(frozen=True, eq=False)
class Front(tables.Tabular):
    """The outcome of `pareto_front` or `pareto_set`. It prints, and `sj.plot.front` draws it.

    Attributes:
        x: The decisions, from the best in the first objective to the worst.
        values: For each objective, an `Estimate` with an entry for each decision, from fresh keys.
        objectives: "min" or "max" for each.
        replications: The model calls of the searches.
        subset: After `pareto_set`, the decisions' places among the alternatives.
    """

    x: tuple[Any, ...]
    values: dict[str, Estimate]
    objectives: dict[str, str]
    replications: int
    subset: tuple[int, ...] = ()

    _index = "x"

    def _columns(self, level: float) -> tables.Columns:
        columns: dict[str, Any] = {"x": [formatting.numbers(each) for each in self.x]}
        for name, found in self.values.items():
            low, high = found.ci(level)
            columns |= {f"{name} mean": found.mean, f"{name} low": low, f"{name} high": high}
        return columns

    def __str__(self) -> str:
        cells = [["x", *(f"{name} ({way})" for name, way in self.objectives.items())]]
        for place, x in enumerate(self.x):
            found = [(each.mean[place], each.stderr[place]) for each in self.values.values()]
            cells.append([formatting.numbers(x), *itertools.starmap(formatting.with_errors, found)])
        return "\n".join(formatting.columns(cells, "<" + ">" * len(self.values)))


@hosted
def pareto_front(
    problem: Problem,
    key: Any,
    *,
    objectives: Mapping[str, str],
    budget: int,
    points: int = 9,
    method: str = "epsilon",
    solver: Any = None,
    evaluations: int | None = None,
) -> Front:
    """Find decisions that cannot gain in one objective without losing in another.

    It optimizes each objective alone, and then trades between those ends. A decision is dropped if
    its constraints cannot be met, or if another's fresh means dominate its own. Choose it to see a
    trade-off before you set weights. Source: Fu's handbook, sections 10.4.2 and 11.2; the spacing
    is ours.

    Args:
        problem: Its model returns a dict. Give bounds, so that each objective has an optimum.
        key: A JAX key or an integer seed.
        objectives: "min" or "max" for each of two or more outputs.
        budget: The most model calls, which the searches share.
        points: How many searches.
        method: "epsilon" optimizes the first objective within limits on the others, locally.
            "weights" takes any solver, but misses the hollows of a front.
        solver: For the searches that have no such limits.
        evaluations: Replications for each decision's values, outside the budget: by default a tenth
            of one search's.

    Returns:
        A `Front`, with the decisions and their objectives' estimates.

    Example:
        >>> import simjax as sj
        >>> def design(x, key):
        ...     return {"cost": x, "yield": sj.random.normal(key, x * (2 - x), 0.1)}
        >>> problem = sj.Problem(design, 0.5, (0.0, 1.0), objective="cost")
        >>> ways = {"cost": "min", "yield": "max"}
        >>> front = sj.objectives.pareto_front(problem, 0, objectives=ways, budget=90_000, points=3)
        >>> print(front.values["cost"].mean.round(1))
        [0.  0.3 1. ]
    """
    check_on_host("pareto_front", problem)
    key, names = as_key(key), output_names(problem, "objectives", objectives)
    if len(names) < 2:
        raise ValueError("objectives has one entry. Name two or more, or use sj.solve.")
    ways = {name: one_of("direction", objectives[name], ("min", "max")) for name in names}
    signs, size = np.array([1 if way == "min" else -1 for way in ways.values()]), len(names)
    points = as_integer("points", points, size, f" for {size} objectives")
    budget = as_integer("budget", budget, 200 * points, f" for {points} searches")
    one_of("method", method, ("epsilon", "weights"))
    ranging = budget // _RANGING_SHARE // size
    each = (budget - size * ranging) // points
    evaluations = as_integer("evaluations", evaluations or each // 10, 2, NEEDS_TWO)
    found, spent = [], size * ranging

    def search(number: int, factors: np.ndarray, limits: tuple = ()) -> Any:
        nonlocal spent
        own = minimising(problem, names, signs * factors, 0, limits)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "No point was found that meets")
            chosen, own_key = None if limits else solver, replication_key(key, 2 + number)
            result = solve(own, own_key, solver=chosen, budget=each, evaluations=2)
        spent += result.replications
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if result.status in (Status.BUDGET, Status.CONVERGED):
            found.append(result.x)
        return result.x

    def judged(decisions: list, number: int, n: int) -> Estimate:
        """With a row for each decision, and a column for each objective."""
        seen = (estimate(problem.model, x, replication_key(key, number), n=n) for x in decisions)
        return stacked([reshaped(one, lambda own: [own[name] for name in names]) for one in seen])

    ends = judged([search(*own) for own in enumerate(np.eye(size))], 0, ranging).mean
    spans = np.ptp(ends, axis=0)
    for number, shares in enumerate(_between_corners(size, points - size), size):
        if method == "weights":
            search(number, shares / np.where(spans > 0, spans, 1))
        else:
            levels = zip(names, (shares @ ends).tolist(), strict=True)
            sides = {"min": "at_most", "max": "at_least"}
            limits = [Mean(name, **{sides[ways[name]]: level}) for name, level in levels]
            search(number, np.eye(size)[0], tuple(limits[1:]))

    if not found:
        raise ValueError(
            "No search found a feasible point. Loosen the constraints, or raise budget."
        )
    table = judged(found, 1, evaluations)
    losses = np.nan_to_num(signs * table.mean, nan=np.inf)
    order = np.unique(losses, axis=0, return_index=True)[1]
    order = order[non_dominated(losses)[order]]
    values = {x: reshaped(table, operator.itemgetter((order, k))) for k, x in enumerate(names)}
    return Front(tuple(found[place] for place in order), values, ways, spent)


def _between_corners(size: int, count: int) -> np.ndarray:
    """Rows of shares that add up to 1, evenly spread."""
    cuts = np.arange(1, count + 1)[:, None] / (count + 1)
    if size > 2:
        cuts = np.c_[cuts, scipy.stats.qmc.Halton(size - 2, scramble=False).random(count + 1)[1:]]
    return np.diff(np.sort(cuts), prepend=0, append=1)
