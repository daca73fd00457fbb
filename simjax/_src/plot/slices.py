"""Slices of an objective and of a metamodel."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from simjax._src.engine.devices import hosted
from simjax._src.metamodels.data import flat_like
from simjax._src.metamodels.flat import FlatFit
from simjax._src.plot.axes import BAND, axes_of, drawn_in, literal, objective_label
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.problem import Problem, check_problem, flattened, point_in_bounds
from simjax._src.stats.estimate import NEEDS_TWO, critical_value
from simjax._src.util.checks import as_integer, one_of
from simjax._src.util.keys import as_words
from simjax.metamodels import Surface


@hosted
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
        along: One coordinate or two: places in the flattened x, or names such as "price".
        through: The decision that fixes the other coordinates, and is marked. By default, x0.
        limits: `(low, high)` for each coordinate shown. By default its bounds; where one is
            infinite, as far from the decision as that is from zero.
        points: How many on each axis: 41 for a line and 25 for a map by default.
        n: Replications at each point.
        ax: The axes to draw on.

    Returns:
        The matplotlib axes.

    Example:
        >>> import simjax as sj
        >>> sj.plot.objective(sj.problems.get("depot"), 0, along=(0, 1), points=5).get_ylabel()
        'x[1]'
    """
    check_problem(problem)
    centre = point_in_bounds(problem, "through", problem.x0 if through is None else through)
    flat = flattened(problem)
    layout = flat.layout
    places, n = _places(along, layout.names()), as_integer("n", n, 2, NEEDS_TWO)
    points = as_integer("points", (41, 25)[len(places) - 1] if points is None else points, 2)
    ticks = _ticks(flat, centre, places, limits, points)
    grid = np.tile(centre.astype(flat.start.dtype), (*map(len, ticks), 1))
    grid[..., places] = np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
    ax, (mean, stderr) = axes_of(ax), _read_grid(flat, grid, key, n)

    names = [literal(_label(layout.names()[place])) for place in places]
    goal, reach = objective_label(problem.maximize), critical_value(0.95, n) * stderr
    seen = mean[np.isfinite(mean)]
    if not len(seen):
        ax.set_title("No feasible point of this slice has a finite value")
        return ax
    # The better three quarters of the values set the range, so that a pole does not flatten them.
    bulk = np.quantile(seen, [0.25, 1] if problem.maximize else [0, 0.75])
    least, most = drawn_in(bulk, seen.min(), seen.max())
    if len(places) == 1:
        ax.plot(ticks[0], mean, color="C0")
        ax.fill_between(ticks[0], mean - reach, mean + reach, color="C0", **BAND)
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


def surface(
    fit: Surface,
    *,
    along: int | str | Sequence[int | str] | None = None,
    through: Any = None,
    ax: Any = None,
) -> Any:
    """A slice of a metamodel over its data's range: a line with its 95% band, or a map.

    Args:
        fit: From `sj.metamodels`.
        along: One coordinate or two, as for `objective`. By default, the first two.
        through: The decision that fixes the others. By default, the middle of the data.
        ax: The axes to draw on.

    Returns:
        The matplotlib axes.

    Example:
        >>> import simjax as sj
        >>> data = sj.metamodels.Data([0, 1, 2, 3], [3, 1, 1, 4])
        >>> sj.plot.surface(sj.metamodels.Polynomial(data, degree=2)).get_ylabel()
        'Prediction'
    """
    if not isinstance(fit, Surface):
        raise TypeError(f"fit must be a metamodel from sj.metamodels, not {fit!r}.")
    flat = FlatFit(fit)
    layout, points = flat.layout, flat.points
    places = _places([0, 1][: layout.size] if along is None else along, layout.names())
    centre = flat.centre if through is None else flat_like("through", through, layout)
    ticks = np.linspace(points.min(0), points.max(0), (201, 61)[len(places) - 1]).T[places]
    grid = np.tile(centre, (*map(len, ticks), 1))
    grid[..., places] = np.stack(np.meshgrid(*ticks, indexing="ij"), -1)
    ax, found = axes_of(ax), fit.predict(layout.unravel(grid))
    (low, high), names = found.ci(), [literal(_label(layout.names()[place])) for place in places]
    if len(places) == 1:
        ax.plot(ticks[0], found.mean, color="C0")
        ax.fill_between(ticks[0], low, high, color="C0", **BAND)
        on_the_line = np.isclose(np.delete(points, places, 1), np.delete(centre, places)).all(1)
        ax.plot(points[on_the_line, places[0]], fit.data.means[on_the_line], "o", color="C3")
        ax.set(xlabel=names[0], ylabel="Prediction")
        return ax
    ax.figure.colorbar(ax.contourf(*ticks, found.mean.T, 20), ax=ax, label="Prediction")
    ax.plot(*points.T[places], "o", color="C3", markeredgecolor="white", clip_on=False)
    ax.set(xlabel=names[0], ylabel=names[1])
    if np.isfinite(reach := np.median(high - found.mean)):
        ax.set_title(f"95% intervals reach about ±{float(f'{reach:.2g}'):g}")
    return ax


def _label(name: str) -> str:
    """price for x['price'], and stock[2] for x['stock'][2]."""
    return re.sub(r"^x\['(\w+)'\]", r"\1", name)


def _places(along: Any, names: list[str]) -> list[int]:
    full = {_label(name): name for name in names}
    places = [
        names.index(one_of("coordinate", full.get(each, each), names))
        if isinstance(each, str)
        else as_integer("along", each, 0)
        for each in (along if isinstance(along, list | tuple) else [along])
    ]
    if not 1 <= len(set(places)) == len(places) <= 2 or max(places) >= len(names):
        raise ValueError(f"along is {along!r}. Give one or two places from 0 to {len(names) - 1}.")
    return places


def _ticks(
    flat: FlatProblem, centre: np.ndarray, places: list[int], limits: Any, points: int
) -> list[np.ndarray]:
    box = np.array([flat.low, flat.high], float).T[places]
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
    integral = [flat.region is not None and flat.region.units[each] > 0 for each in places]
    lines = np.linspace(ends[:, 0], ends[:, 1], points).T
    return [
        np.unique(np.round(line)) if w else line for line, w in zip(lines, integral, strict=True)
    ]


def _read_grid(flat: FlatProblem, grid: np.ndarray, key: Any, n: int) -> np.ndarray:
    """Each point's mean and standard error, on a first axis; NaN where it is infeasible."""
    found, words = np.full((2, *grid.shape[:-1]), np.nan), as_words(key)
    for index in np.ndindex(grid.shape[:-1]):
        if flat.region is None or flat.region.holds(grid[index]):
            value, _, reports, _ = flat.evaluator.judge(grid[index], words, n)
            if all(each.verdict != "broken" for each in reports):
                found[:, *index] = value.mean, value.stderr
    return found
