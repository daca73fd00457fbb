"""Pictures of a search, a study and an objective. Each draws on matplotlib axes and returns them.

They need matplotlib, which the `plot` extra installs. Without `ax`, each makes a new figure.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from simjax._checks import one_of, whole_number
from simjax._keys import as_words
from simjax.comparison._result import Comparison, Curve
from simjax.driver.result import Result
from simjax.engine.bounds import check_order
from simjax.engine.layout import ravel
from simjax.estimation import NEEDS_TWO
from simjax.objectives import Front
from simjax.problem import Problem, check_problem
from simjax.stats import critical_value

__all__ = ["curves", "final_values", "front", "objective", "progress", "solvability"]

_BAND = {"alpha": 0.2, "linewidth": 0}
_LINE_STYLES = ("-", "--", "-.", ":")
_COLOURS = 10
_OUTLYING = 2  # times the span of the bulk of the values: what lies further out is cut off


def _need_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from None


def _axes(ax: Any) -> Any:
    if ax is None:
        _need_matplotlib()
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not hasattr(ax, "fill_between"):
        raise TypeError(f"ax must be matplotlib axes, as from plt.subplots(), not {ax!r}.")
    return ax


def _literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def _check(name: str, value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be what {source} returns, not a {type(value).__name__}.")


def _limits(bulk: np.ndarray, bottom: float, top: float) -> tuple[float, float]:
    """`bottom` and `top`, drawn in if they lie far outside the bulk."""
    margin = _OUTLYING * np.ptp(bulk) or np.inf
    return max(bottom, bulk.min() - margin), min(top, bulk.max() + margin)


def progress(result: Result, *, ax: Any = None) -> Any:
    """One search: what its steps saw along the budget, and the answer's value, with 95% intervals.

    A step sees the objective where it samples, which for a population is its median candidate.
    Values far outside the bulk are cut off. `curves` shows the recommendations' own values.

    Example:
        >>> import simjax as sj
        >>> result = sj.solve(sj.problems.get("depot"), 0, solver="sa", budget=1000)
        >>> sj.plot.progress(result).get_xlabel()
        'Model calls'
    """
    _check("result", result, Result, "sj.solve")
    ax, (calls, _, value, stderr) = _axes(ax), result.history
    reach = 1.96 * np.nan_to_num(stderr)
    ax.plot(calls, value, ".-", color="C0", markersize=3, linewidth=1, label="Seen by the steps")
    ax.fill_between(calls, value - reach, value + reach, color="C0", **_BAND)
    mean, (low, high) = result.value.mean, result.value.ci()
    if np.isfinite(mean):
        ax.axhline(mean, color="C1", label="The answer, on fresh replications")
        ax.axhspan(low, high, color="C1", **_BAND)
    seen = value[np.isfinite(value)]
    if len(seen) and np.isfinite(mean):
        bulk = np.r_[np.quantile(seen, [0.1, 0.9]), np.median(seen[:3]), low, high]
        ax.set_ylim(_limits(bulk, *ax.get_ylim()))
    title = _literal(f"Solver: {result.solver}; status: {result.status}")
    ax.set(xlabel="Model calls", ylabel="Objective", title=title)
    ax.legend()
    return ax


def _problem_label(study: Comparison, problem: str | None) -> str:
    _check("study", study, Comparison, "sj.compare")
    if problem is None and len(study.problems) > 1:
        raise ValueError(f"The study has several problems. Name one of {list(study.problems)}.")
    return one_of(
        "problem", next(iter(study.problems)) if problem is None else problem, study.problems
    )


def _objective_label(maximize: bool) -> str:
    return f"Objective ({'higher' if maximize else 'lower'} is better)"


def _bands(ax: Any, positions: np.ndarray, named: dict[str, Curve]) -> None:
    lines = []
    for place, (mean, low, high) in enumerate(named.values()):
        style = {"color": f"C{place % _COLOURS}", "linestyle": _LINE_STYLES[place % 4]}
        lines += ax.plot(positions, mean, **style)
        ax.fill_between(positions, low, high, color=style["color"], **_BAND)
    # Labels are set afterwards, because a legend may drop one that starts with an underscore.
    for text, label in zip(ax.legend(lines, ["."] * len(lines)).texts, named, strict=True):
        text.set_text(_literal(label))


def curves(
    study: Comparison, problem: str | None = None, *, level: float = 0.95, ax: Any = None
) -> Any:
    """Each solver's mean value along the budget, with a bootstrap band, on one problem.

    Example:
        >>> import simjax as sj
        >>> study = sj.compare(["depot"], ["sa", "spsa"], 0, runs=4, budget=1000)
        >>> len(sj.plot.curves(study).lines)
        2
    """
    label = _problem_label(study, problem)
    named = {each: study.curve(label, each, level=level) for each in study.solvers}
    ax, setup = _axes(ax), study.problems[label]
    _bands(ax, study.fractions * setup.budget, named)
    ax.set(xlabel="Model calls", ylabel=_objective_label(setup.maximize), title=_literal(label))
    return ax


def solvability(
    study: Comparison, *, tolerance: float = 0.1, level: float = 0.95, ax: Any = None
) -> Any:
    """Each solver's share of solved runs along the budget, as `Comparison.solvability` defines it.

    Choose it to compare solvers over problems whose objectives have different units.

    Example:
        >>> import simjax as sj
        >>> study = sj.compare(["depot"], ["sa", "spsa"], 0, runs=4, budget=1000)
        >>> sj.plot.solvability(study).get_title()
        'At most 10% of the gap left'
    """
    _check("study", study, Comparison, "sj.compare")
    named = {s: study.solvability(s, tolerance=tolerance, level=level) for s in study.solvers}
    ax = _axes(ax)
    _bands(ax, study.fractions, named)
    title = f"At most {100 * tolerance:g}% of the gap left"
    ax.set(xlabel="Share of the budget", ylabel="Share of runs", ylim=(-0.03, 1.03), title=title)
    return ax


def final_values(
    study: Comparison, problem: str | None = None, *, level: float = 0.95, ax: Any = None
) -> Any:
    """Every run's final value as a dot, and each solver's mean with its interval.

    The dots hold their evaluations' noise too.

    Example:
        >>> import simjax as sj
        >>> study = sj.compare(["depot"], ["sa", "spsa"], 0, runs=4, budget=1000)
        >>> [label.get_text() for label in sj.plot.final_values(study).get_yticklabels()]
        ['sa', 'spsa']
    """
    label = _problem_label(study, problem)
    rows = [row for row in study.table(level=level) if row.problem == label]
    ax, names = _axes(ax), []
    for place, row in enumerate(rows):
        heights = place + np.linspace(-0.3, 0.05, study.runs)
        values = study.values(label, row.solver)[:, -1]
        ax.scatter(values, heights, 14, f"C{place % _COLOURS}", alpha=0.6, linewidths=0)
        ax.plot([row.low, row.high], [place + 0.2] * 2, "k-", row.mean, place + 0.2, "k|")
        names.append(_literal(row.solver) + (f"\n({row.failed} failed)" if row.failed else ""))
    ax.set_yticks(range(len(rows)), names)
    goal = _objective_label(study.problems[label].maximize)
    ax.set(xlabel=goal, ylim=(len(rows) - 0.5, -0.5), title=_literal(label))
    return ax


def objective(
    problem: Problem,
    key: Any,
    *,
    along: int | str | Sequence[int | str] = 0,
    through: Any = None,
    limits: Any = None,
    points: int | None = None,
    n: int = 1000,
    ax: Any = None,
) -> Any:
    """A slice of the objective: a line with its 95% band, or a map over two coordinates.

    All points run on the same keys, so the picture is smoother than its errors suggest. Points that
    break a constraint are left blank, and values far worse than the rest are cut off.

    Args:
        problem: Whose objective to show.
        key: A JAX key or an integer seed.
        along: One coordinate or two: places in the flattened x, or names such as "x['price']".
        through: The decision that fixes the other coordinates, and is marked. By default, x0.
        limits: `(low, high)` for each coordinate shown. By default its bounds; where one is
            infinite, as far from the decision as that is from zero.
        points: How many on each axis: 41 for a line and 25 for a map by default.
        n: Replications at each point.
        ax: The axes to draw on.

    Example:
        >>> import simjax as sj
        >>> sj.plot.objective(sj.problems.get("depot"), 0, along=(0, 1), points=5).get_ylabel()
        'x[1]'
    """
    check_problem(problem)
    centre, layout = ravel("through", problem.x0 if through is None else through)
    if layout != problem._flat.layout:
        raise ValueError(f"through is {through!r}. Give it the shape of x0, {problem.x0!r}.")
    check_order(problem._low, problem._high, "through", centre, layout)
    places, n = _places(along, layout.names()), whole_number("n", n, 2, NEEDS_TWO)
    points = whole_number("points", (41, 25)[len(places) - 1] if points is None else points, 2)
    ticks = _ticks(problem, centre, places, limits, points)
    grid = np.tile(centre.astype(problem._start.dtype), (*map(len, ticks), 1))
    grid[..., places] = np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
    ax, (mean, stderr) = _axes(ax), _read_grid(problem, grid, key, n)

    names = [_literal(layout.names()[place]) for place in places]
    goal, reach = _objective_label(problem.maximize), critical_value(0.95, n) * stderr
    seen = mean[np.isfinite(mean)]
    if not len(seen):
        ax.set_title("No feasible point of this slice has a finite value")
        return ax
    # The better three quarters of the values set the range, so that a pole does not flatten them.
    bulk = np.quantile(seen, [0.25, 1] if problem.maximize else [0, 0.75])
    least, most = _limits(bulk, seen.min(), seen.max())
    if len(places) == 1:
        ax.plot(ticks[0], mean, color="C0")
        ax.fill_between(ticks[0], mean - reach, mean + reach, color="C0", **_BAND)
        ax.axvline(centre[places[0]], color="C3", linestyle=":")
        if (least, most) != (seen.min(), seen.max()):
            ax.set_ylim(least - (most - least) / 20, most + (most - least) / 20)
        ax.set(xlabel=names[0], ylabel=goal)
        return ax
    colours = "viridis" if problem.maximize else "viridis_r"
    image = ax.pcolormesh(*ticks, mean.T, shading="nearest", cmap=colours, vmin=least, vmax=most)
    ax.set_title(f"95% intervals reach about ±{float(f'{np.nanmedian(reach):.2g}'):g}")
    levels = np.unique(np.quantile(seen, np.linspace(0.03, 0.97, 9)))
    if len(levels) > 1 and min(mean.shape) > 1:
        ax.contour(*ticks, mean.T, levels, colors="black", linewidths=0.4, linestyles="solid")
    cut = "max" if most < seen.max() else "min" if least > seen.min() else "neither"
    ax.figure.colorbar(image, ax=ax, label=goal, extend=cut)
    ax.plot(*centre[places], "o", color="C3", markeredgecolor="white")
    ax.set(xlabel=names[0], ylabel=names[1])
    return ax


def _places(along: Any, names: list[str]) -> list[int]:
    places = [
        names.index(one_of("coordinate", each, names))
        if isinstance(each, str)
        else whole_number("along", each, 0)
        for each in (along if isinstance(along, list | tuple) else [along])
    ]
    if not 1 <= len(set(places)) == len(places) <= 2 or max(places) >= len(names):
        raise ValueError(f"along is {along!r}. Give one or two places from 0 to {len(names) - 1}.")
    return places


def _ticks(
    problem: Problem, centre: np.ndarray, places: list[int], limits: Any, points: int
) -> list[np.ndarray]:
    box = np.array([problem._low, problem._high], float).T[places]
    reach = np.where(centre == 0, 1, np.abs(centre))[places, None] * [-1, 1]
    ends = np.where(np.isfinite(box), box, centre[places, None] + reach)
    if limits is not None:
        asked = np.asarray(limits, float)
        ends = asked.reshape(-1, 2) if asked.size == box.size else np.full_like(box, np.nan)
        inside = (box[:, 0] <= ends[:, 0].astype(centre.dtype)) & (
            ends[:, 1].astype(centre.dtype) <= box[:, 1]
        )
        if not (np.isfinite(ends).all() and (inside & (ends[:, 0] < ends[:, 1])).all()):
            raise ValueError(
                f"limits is {limits!r}. Give (low, high) for each axis, within {box.tolist()}."
            )
    whole = [problem._region is not None and problem._region.units[each] > 0 for each in places]
    lines = np.linspace(ends[:, 0], ends[:, 1], points).T
    return [np.unique(np.round(line)) if w else line for line, w in zip(lines, whole, strict=True)]


def _read_grid(problem: Problem, grid: np.ndarray, key: Any, n: int) -> np.ndarray:
    """Each point's mean and standard error, on a first axis; NaN where it is infeasible."""
    found, words = np.full((2, *grid.shape[:-1]), np.nan), as_words(key)
    for index in np.ndindex(grid.shape[:-1]):
        if problem._region is None or problem._region.holds(grid[index]):
            value, _, reports = problem._judge(grid[index], words, n)
            if all(each.verdict != "broken" for each in reports):
                found[:, *index] = value.mean, value.stderr
    return found


def front(found: Front, *, objectives: Sequence[str] | None = None, ax: Any = None) -> Any:
    """A Pareto front, with 95% intervals in both directions.

    `objectives` names the two to show; by default the first two.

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
    _check("found", found, Front, "sj.objectives.pareto_front")
    names = list(found.objectives)[:2] if objectives is None else objectives
    if isinstance(names, str) or len(names) != 2:
        raise ValueError(f"objectives must name two of {list(found.objectives)}, not {names!r}.")
    across, up = (found.values[one_of("objective", name, found.objectives)] for name in names)
    ax, reaches = _axes(ax), [each.ci()[1] - each.mean for each in (up, across)]
    ax.errorbar(across.mean, up.mean, *reaches, fmt="o", capsize=2, markersize=4)
    better = {"min": "lower", "max": "higher"}
    labels = [_literal(f"{name} ({better[found.objectives[name]]} is better)") for name in names]
    ax.set(xlabel=labels[0], ylabel=labels[1], title="Pareto front")
    return ax
