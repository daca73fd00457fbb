"""Sobol indices: the shares of an output's variance that are due to each entry of x."""

from typing import Any

import numpy as np

from simjax._src.engine.devices import hosted
from simjax._src.engine.host import Mixer
from simjax._src.model.bounds import flat_bounds
from simjax._src.model.objective import flat_objective
from simjax._src.model.program import pilot_key
from simjax._src.stats.estimate import Estimate, mean_of, reshaped
from simjax._src.util.checks import as_integer, refuse_tracing
from simjax._src.util.keys import as_words, numpy_generator


@hosted
def sobol_indices(
    model: Any, x: Any, key: Any, *, n: int, bounds: Any, objective: str | None = None
) -> Estimate:
    """Estimate how much of an output's variance each entry of x explains, as x ranges over a box.

    The entries are independent and uniform between their bounds, and the model's own noise is one
    more factor. Choose it over `scenarios` with `ranges` when factors may interact. Sources: Sobol
    (1993); the estimators that Saltelli et al. (2010) recommend.

    Args:
        model: A pure function `model(x, key)`.
        x: A decision, which gives the shape. Its entries without bounds stay as they are.
        key: A JAX key or an integer seed.
        n: The sample size. The model runs n times for each entry that varies, and 3n more.
        bounds: The box, as for `Problem`.
        objective: The output, if the model returns a dict.

    Returns:
        An `Estimate` of a dict. "first" is what each entry explains alone, and "total" is that with
        all its interactions; both are shaped like x. "noise" is the total index of the key.

    Example:
        >>> import simjax as sj
        >>> def model(x, key):
        ...     return 2 * x["a"] + x["b"] + sj.random.uniform(key)
        >>> found = sj.sobol_indices(model, {"a": 0.5, "b": 0.5}, 0, n=10**5, bounds=(0, 1))
        >>> print(f"{found.mean['total']['a']:.1f} {found.mean['noise']:.1f}")
        0.7 0.2
    """
    refuse_tracing("sobol_indices")
    n, (own, point) = as_integer("n", n, 10), flat_objective(model, "x", x, objective)
    layout, (low, high) = own.layout, flat_bounds(bounds, "x", point, own.layout)
    if (is_open := np.isinf(low) != np.isinf(high)).any():
        raise ValueError(f"{layout.names()[is_open.argmax()]} has one bound. Give both or neither.")
    varies = np.isfinite(low) & (low < high)
    if not varies.any():
        raise ValueError("bounds leave no entry of x to vary. Give (low, high) for some.")
    ends = np.where(varies, [low, high], point)
    first, second = numpy_generator(pilot_key(key, 0)).uniform(ends[0], ends[1], (2, n, len(point)))

    def values(points: np.ndarray, stream: int) -> np.ndarray:
        decisions, rows = layout.unravel(points.astype(point.dtype)), np.arange(n)
        found = Mixer(own.model, decisions, as_words(key), own.output)(
            rows, stream + 0 * rows, rows
        )
        if not (is_finite := np.isfinite(found)).all():
            where = layout.unravel(points[is_finite.argmin()])
            raise ValueError(f"The model is not finite at x={where}. Narrow the bounds.")
        return found

    base, other = values(first, 0), values(second, 1)
    centre, squares = (base + other).mean() / 2, (base - other) ** 2 / 2
    if not squares.any():
        raise ValueError("The output never varied, so it has no variance to share out.")

    def share(terms: np.ndarray) -> np.ndarray:
        """Values whose mean is the share, and has about its error."""
        ratio = terms.mean() / squares.mean()
        return ratio + (terms - ratio * squares) / squares.mean()

    alone, total = np.zeros((2, n, len(point)))
    for place in np.flatnonzero(varies):
        change = values(np.where(np.arange(len(point)) == place, second, first), 0) - base
        alone[:, place], total[:, place] = share((other - centre) * change), share(change**2 / 2)
    table = np.c_[alone, total, share((values(first, 1) - base) ** 2 / 2)]
    room = np.r_[varies, varies, own.model.program.uses_key] * squares.max() / squares.mean()

    def shaped(row: np.ndarray) -> dict[str, Any]:
        by_entry = dict(
            zip(("first", "total"), map(layout.shown, row[:-1].reshape(2, -1)), strict=True)
        )
        return by_entry | {"noise": row[-1]}

    return reshaped(mean_of(table, (0.0, room)), shaped)
