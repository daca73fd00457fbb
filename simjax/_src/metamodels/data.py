"""What a metamodel is fitted to: from arrays, or from a model."""

import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simjax._src.engine.devices import hosted
from simjax._src.gradients.gradient import gradient
from simjax._src.model.layout import Layout
from simjax._src.model.objective import flat_objective
from simjax._src.model.program import replication_key
from simjax._src.problem.evaluator import Evaluator
from simjax._src.util.checks import as_integer, finite_numbers, true_or_false
from simjax._src.util.keys import as_key


def _leaves(tree: Any) -> tuple[list, Any]:
    if isinstance(tree, list) and tree and all(isinstance(each, dict) for each in tree):
        tree = {name: [each.get(name) for each in tree] for name in tree[0]}
    return jax.tree.flatten(tree, is_leaf=lambda each: isinstance(each, list))


def table_of(points: Any) -> tuple[np.ndarray, Layout]:
    """Stacked decisions as rows, and the layout of one."""
    leaves, structure = _leaves(points)
    leaves = [finite_numbers("points", leaf) for leaf in leaves]
    lengths = {len(leaf) if leaf.size and leaf.ndim else 0 for leaf in leaves}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError("points must be an array with a row for each point, or a dict of such.")
    layout = Layout(structure, tuple(leaf.shape[1:] for leaf in leaves))
    return np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves]), layout


def flat_like(name: str, x: Any, layout: Layout) -> Any:
    """One decision or stacked ones, with each on the last axis."""
    leaves, structure = _leaves(x)
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(x))
    leaves = [jnp.asarray(leaf, float) if traced else finite_numbers(name, leaf) for leaf in leaves]
    shapes = [leaf.shape for leaf in leaves]
    front = shapes[0][: max(len(shapes[0]) - len(layout.shapes[0]), 0)] if shapes else ()
    if structure != layout.structure or shapes != [front + each for each in layout.shapes]:
        wanted = layout.structure.unflatten(layout.shapes)
        raise ValueError(f"{name} has the shapes {shapes}. Give points of the shape {wanted}.")
    module: Any = jnp if traced else np
    return module.concatenate([leaf.reshape(*front, -1) for leaf in leaves], -1)


class Data:
    """Points with their outputs, for any metamodel. `observe` makes one from a model.

    Args:
        points: An array with a row for each point, or a dict of such arrays. A metamodel then takes
            decisions that are shaped like one row. Points may repeat.
        values: One for each point, or a row of replications for each.
        variances: Of those values, if there is one for each point and they are known.
        gradients: An estimate at each point, shaped like `points`.
        gradient_variances: Of those estimates, in the same shape, or one number for all.
        common_keys: Whether the replications in each column of `values` share their randomness.
        independent_gradients: Say that the gradients were nonetheless estimated on keys of their
            own. A fit needs that, so with `common_keys` it takes gradients only on your word.

    Example:
        >>> import simjax as sj
        >>> data = sj.metamodels.Data([0, 1, 2], [[1, 3], [2, 2], [5, 7]])
        >>> print(data.means, data.variances)
        [2. 2. 6.] [1. 0. 1.]
    """

    def __init__(
        self,
        points: Any,
        values: Any,
        *,
        variances: Any = None,
        gradients: Any = None,
        gradient_variances: Any = None,
        common_keys: bool = False,
        independent_gradients: bool = False,
    ) -> None:
        self._points, self._layout = table_of(points)
        count, values = len(self._points), finite_numbers("values", values)
        if values.ndim not in (1, 2) or len(values) != count or not values.size:
            raise ValueError(
                f"values has the shape {values.shape}. Give one, or one row, for each of the "
                f"{count} points."
            )
        self._values = values.reshape(count, -1)
        repeats = self._values.shape[1]
        self._common = true_or_false("common_keys", common_keys) and repeats > 1
        self._variances = (
            None if variances is None else _variances("variances", variances, (count,))
        )
        if repeats > 1:
            if variances is not None:
                raise ValueError(
                    "values has replications, which give the variances. Leave those out."
                )
            self._variances = (self._values - self._values[:, :1]).var(1, ddof=1) / repeats
        self._gradients = self._gradient_variances = None
        if gradients is not None:
            if self._common and not true_or_false("independent_gradients", independent_gradients):
                raise ValueError(
                    "gradients that share their keys would make a fit's intervals too narrow. With "
                    "common_keys=True, estimate each on keys of its own and pass "
                    "independent_gradients=True; or use sj.metamodels.observe, which does."
                )
            self._gradients = flat_like("gradients", gradients, self._layout)
            if self._gradients.shape != self._points.shape:
                raise ValueError(f"gradients must have a row for each of the {count} points.")
        if (given := gradient_variances) is not None:
            given = (
                given
                if np.isscalar(given)
                else flat_like("gradient_variances", given, self._layout)
            )
            self._gradient_variances = _variances("gradient_variances", given, self._points.shape)

    @property
    def points(self) -> Any:
        """The points, stacked."""
        return self._layout.unravel(self._points.copy())

    @property
    def means(self) -> np.ndarray:
        """Each point's mean."""
        return self._values.mean(1)

    @property
    def variances(self) -> np.ndarray | None:
        """The variances of those means, if they are known."""
        return None if self._variances is None else self._variances.copy()

    def _covariance(self) -> Any:
        """That of the means; None if it is not known."""
        if self._common:
            return np.atleast_2d(np.cov(self._values)) / self._values.shape[1]
        return None if self._variances is None else np.diag(self._variances)

    def _gradients_for(self, method: str) -> np.ndarray:
        if self._gradients is None:
            raise ValueError(f"{method} needs gradients. Give them to Data, or to observe as True.")
        return self._gradients

    def __repr__(self) -> str:
        count, repeats = self._values.shape
        figures = ", with gradients" * (self._gradients is not None)
        return (
            f"Data({count} points, {self._layout.size} coordinates, {repeats} values each{figures})"
        )


def _variances(name: str, given: Any, shape: tuple) -> np.ndarray:
    found = finite_numbers(name, given)
    if found.shape not in ((), shape) or (found < 0).any():
        raise ValueError(f"{name} must be one number or one for each value, and none negative.")
    return np.broadcast_to(found, shape)


@hosted
def observe(
    model: Any,
    points: Any,
    key: Any,
    *,
    n: int,
    objective: str | None = None,
    gradients: Any = False,
    bounds: Any = None,
    common_keys: bool = False,
) -> Data:
    """Simulate a model at each point of a design.

    Args:
        model: A pure function `model(x, key)`.
        points: An array with a row for each decision, or a dict of such arrays.
        key: A JAX key or an integer seed.
        n: Replications at each point.
        objective: The output to take, if the model returns a dict.
        gradients: True for `sj.gradient` at each point, on `n` more replications; or its `method`.
        bounds: `(low, high)`, outside which differences must not run the model.
        common_keys: Give all points' values the same keys. That sharpens their differences, but
            not their level. Each gradient has keys of its own, so that their errors are
            independent.

    Returns:
        A `Data`, which any metamodel takes.

    Example:
        >>> import simjax as sj
        >>> def cost(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> sj.metamodels.observe(cost, [0.0, 2.0, 4.0], 0, n=50, gradients=True)
        Data(3 points, 1 coordinates, 50 values each, with gradients)
    """
    (rows, layout), key = table_of(points), as_key(key)
    n, common = (
        as_integer("n", n, 2 if gradients else 1),
        true_or_false("common_keys", common_keys),
    )
    values, figures = [], []
    for place, row in enumerate(rows):
        own, x = replication_key(key, place), layout.unravel(row)
        shared = replication_key(key, 0) if common else own
        flat, point = flat_objective(model, "points", x, objective)
        values.append(Evaluator(flat).replications(point, replication_key(shared, 0), n))
        if not np.isfinite(values[-1]).all():
            raise ValueError(f"The model gave NaN or infinity at point {place}, {x}. Leave it out.")
        if gradients is not False:
            method = "auto" if gradients is True else gradients
            options = {"method": method, "bounds": bounds, "objective": objective}
            found = gradient(model, x, replication_key(own, 1), n=n, **options)
            figures.append(
                [flat_like("gradient", each, layout) for each in (found.mean, found.stderr)]
            )
    if not figures:
        return Data(points, values, common_keys=common)
    means, errors = map(layout.unravel, np.swapaxes(figures, 0, 1))
    variances = jax.tree.map(operator.mul, errors, errors)
    gradient_data = {"gradients": means, "gradient_variances": variances}
    return Data(points, values, **gradient_data, common_keys=common, independent_gradients=True)
