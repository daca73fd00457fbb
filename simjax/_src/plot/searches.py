"""Pictures of a search, a study, a Pareto front and a bandit's regret."""

import operator
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from simjax._src.comparison.result import Comparison, Curve
from simjax._src.driver.result import Result
from simjax._src.plot.axes import (
    BAND,
    axes_of,
    check_kind,
    drawn_in,
    error_bars,
    literal,
    objective_label,
)
from simjax._src.problem.problem import Problem, check_on_host, flattened, point_in_bounds
from simjax._src.stats.estimate import NEEDS_TWO
from simjax._src.util.checks import as_integer, one_of
from simjax._src.util.keys import as_words
from simjax.objectives import Front
from simjax.sequential import Regret

_LINE_STYLES = ("-", "--", "-.", ":")
_COLOURS = 10
_MOST_RERUN = 40


def progress(
    result: Result, problem: Problem | None = None, *, key: Any = 0, n: int = 1000, ax: Any = None
) -> Any:
    """Draw how one search's recommendation improved along its budget, with 95% intervals.

    Given the `problem`, it runs up to 40 recommendations on the same `n` fresh replications.
    Without, it runs nothing, and shows what the search saw when it made each recommendation; for a
    population, that is its median candidate. Values far outside the bulk are cut off.

    Returns:
        The axes.

    Example:
        >>> import simjax as sj
        >>> problem = sj.problems.get("depot")
        >>> result = sj.solve(problem, 0, solver="sa", budget=1000)
        >>> sj.plot.progress(result, problem).get_xlabel()
        'Model calls'
    """
    check_kind("result", result, Result, "sj.solve")
    label = "The recommendation" + ", as the search saw it" * (problem is None)
    calls, value, stderr = _as_seen(result) if problem is None else _rerun(result, problem, key, n)
    ax, reach = axes_of(ax), 1.96 * np.nan_to_num(stderr)
    ax.plot(calls, value, ".-", color="C0", markersize=3, linewidth=1, label=label)
    ax.fill_between(calls, value - reach, value + reach, color="C0", **BAND)
    mean, (down, up) = result.value.mean, np.nan_to_num(error_bars(result.value)[:, 0])
    low, high = mean - down, mean + up
    if np.isfinite(mean):
        ax.axhline(mean, color="C1", label="The answer, on fresh replications")
        ax.axhspan(low, high, color="C1", **BAND)
    seen = value[np.isfinite(value)]
    if len(seen) and np.isfinite(mean):
        bulk = np.r_[np.quantile(seen, [0.1, 0.9]), np.median(seen[:3]), low, high]
        ax.set_ylim(drawn_in(bulk, *ax.get_ylim()))
    title = literal(f"Solver: {result.solver}; status: {result.status}")
    ax.set(xlabel="Model calls", ylabel="Objective", title=title)
    ax.legend()
    return ax


def _as_seen(result: Result) -> tuple[np.ndarray, ...]:
    """While a later stage explores and the recommendation stands, so does its value."""
    calls, x, value, stderr = result.history
    points = np.hstack([np.reshape(leaf, (len(calls), -1)) for leaf in jax.tree.leaves(x)])
    is_new = np.r_[True, (np.diff(points, axis=0) != 0).any(1) | np.isnan(value[:-1])]
    rows = np.maximum.accumulate(np.arange(len(calls)) * is_new)
    return calls, value[rows], stderr[rows]


def _rerun(result: Result, problem: Problem, key: Any, n: int) -> tuple[np.ndarray, ...]:
    check_on_host("progress", problem)
    n, (calls, x, _, _) = as_integer("n", n, 2, NEEDS_TWO), result.history
    rows = np.unique(np.linspace(0, len(calls) - 1, _MOST_RERUN).round().astype(int))
    decisions = (jax.tree.map(operator.itemgetter(row), x) for row in rows)
    points = [point_in_bounds(problem, "result.x", each) for each in decisions]
    found = [flattened(problem).evaluator.judge(each, as_words(key), n).value for each in points]
    return calls[rows], *np.array([(each.mean, each.stderr) for each in found]).T


def _problem_label(study: Comparison, problem: str | None) -> str:
    check_kind("study", study, Comparison, "sj.compare")
    if problem is None and len(study.problems) > 1:
        raise ValueError(f"The study has several problems. Name one of {list(study.problems)}.")
    return one_of(
        "problem", next(iter(study.problems)) if problem is None else problem, study.problems
    )


def _bands(ax: Any, positions: np.ndarray, named: dict[str, Curve]) -> None:
    lines = []
    for place, (mean, low, high) in enumerate(named.values()):
        style = {"color": f"C{place % _COLOURS}", "linestyle": _LINE_STYLES[place % 4]}
        lines += ax.plot(positions, mean, **style)
        ax.fill_between(positions, low, high, color=style["color"], **BAND)
    # Labels are set afterwards, because a legend may drop one that starts with an underscore.
    for text, label in zip(ax.legend(lines, ["."] * len(lines)).texts, named, strict=True):
        text.set_text(literal(label))


def curves(
    study: Comparison, problem: str | None = None, *, level: float = 0.95, ax: Any = None
) -> Any:
    """Each solver's mean value along the budget, with a 95% band, on one problem.

    Returns:
        The matplotlib axes.

    Example:
        >>> import simjax as sj
        >>> study = sj.compare(["depot"], ["sa", "spsa"], 0, runs=4, budget=1000)
        >>> len(sj.plot.curves(study).lines)
        2
    """
    label = _problem_label(study, problem)
    named = {each: study.curve(label, each, level=level) for each in study.solvers}
    ax, setup = axes_of(ax), study.problems[label]
    _bands(ax, study.fractions * setup.budget, named)
    ax.set(xlabel="Model calls", ylabel=objective_label(setup.maximize), title=literal(label))
    return ax


def solvability(
    study: Comparison, *, tolerance: float = 0.1, level: float = 0.95, ax: Any = None
) -> Any:
    """Each solver's share of solved runs along the budget, as `Comparison.solvability` defines it.

    Choose it to compare solvers over problems whose objectives have different units.

    Returns:
        The matplotlib axes.

    Example:
        >>> import simjax as sj
        >>> study = sj.compare(["depot"], ["sa", "spsa"], 0, runs=4, budget=1000)
        >>> sj.plot.solvability(study).get_title()
        'At most 10% of the gap left'
    """
    check_kind("study", study, Comparison, "sj.compare")
    named = {s: study.solvability(s, tolerance=tolerance, level=level) for s in study.solvers}
    ax = axes_of(ax)
    _bands(ax, study.fractions, named)
    title = f"At most {100 * tolerance:g}% of the gap left"
    ax.set(xlabel="Share of the budget", ylabel="Share of runs", ylim=(-0.03, 1.03), title=title)
    return ax


def final_values(
    study: Comparison, problem: str | None = None, *, level: float = 0.95, ax: Any = None
) -> Any:
    """Every run's final value as a dot, and each solver's mean with its interval.

    The dots hold their evaluations' noise too.

    Returns:
        The matplotlib axes.

    Example:
        >>> import simjax as sj
        >>> study = sj.compare(["depot"], ["sa", "spsa"], 0, runs=4, budget=1000)
        >>> [label.get_text() for label in sj.plot.final_values(study).get_yticklabels()]
        ['sa', 'spsa']
    """
    label = _problem_label(study, problem)
    rows = [row for row in study.table(level=level) if row.problem == label]
    ax, names = axes_of(ax), []
    for place, row in enumerate(rows):
        heights = place + np.linspace(-0.3, 0.05, study.runs)
        values = study.values(label, row.solver)[:, -1]
        ax.scatter(values, heights, 14, f"C{place % _COLOURS}", alpha=0.6, linewidths=0)
        ax.plot([row.low, row.high], [place + 0.2] * 2, "k-", row.mean, place + 0.2, "k|")
        names.append(literal(row.solver) + (f"\n({row.failed} failed)" if row.failed else ""))
    ax.set_yticks(range(len(rows)), names)
    goal = objective_label(study.problems[label].maximize)
    ax.set(xlabel=goal, ylim=(len(rows) - 0.5, -0.5), title=literal(label))
    return ax


def front(result: Front, *, objectives: Sequence[str] | None = None, ax: Any = None) -> Any:
    """A Pareto front, with 95% intervals in both directions.

    `objectives` names the two to show; by default the first two.

    Returns:
        The matplotlib axes.

    Example:
        >>> import simjax as sj
        >>> def design(x, key):
        ...     return {"cost": x, "yield": sj.random.normal(key, x * (2 - x), 0.1)}
        >>> problem = sj.Problem(design, 0.5, (0.0, 1.0), objective="cost")
        >>> ways = {"cost": "min", "yield": "max"}
        >>> found = sj.objectives.pareto_front(problem, 0, objectives=ways, budget=90_000, points=3)
        >>> sj.plot.front(found).get_ylabel()
        'yield (higher is better)'
    """
    check_kind("result", result, Front, "sj.objectives.pareto_front")
    names = list(result.objectives)[:2] if objectives is None else objectives
    if isinstance(names, str) or len(names) != 2:
        raise ValueError(f"objectives must name two of {list(result.objectives)}, not {names!r}.")
    across, up = (result.values[one_of("objective", name, result.objectives)] for name in names)
    ax, reaches = axes_of(ax), [error_bars(each) for each in (up, across)]
    ax.errorbar(across.mean, up.mean, *reaches, fmt="o", capsize=2, markersize=4)
    better = {"min": "lower", "max": "higher"}
    labels = [literal(f"{name} ({better[result.objectives[name]]} is better)") for name in names]
    ax.set(xlabel=labels[0], ylabel=labels[1], title="Pareto front")
    return ax


def regret(*results: Regret, ax: Any = None) -> Any:
    """Bandit policies' regret over the rounds, with 95% intervals.

    Returns:
        The matplotlib axes.

    Example:
        >>> import simjax as sj
        >>> sj.plot.regret(sj.sequential.play([0.2, 0.8], 0, rounds=500, policy="ucb")).get_ylabel()
        'Regret'
    """
    for each in results or [None]:
        check_kind("each argument", each, Regret, "sj.sequential.play")
    ax = axes_of(ax)
    for each in results:
        rounds = np.arange(len(each.curve.mean)) + 1
        (line,) = ax.plot(rounds, each.curve.mean, label=each.policy)
        ax.fill_between(rounds, *each.curve.ci(), color=line.get_color(), **BAND)
    ax.set(xlabel="Rounds", ylabel="Regret")
    ax.legend()
    return ax
