"""Boxes that partition the bounds. A cell is its low corner stacked on its high one."""

import jax.numpy as jnp
from jax import Array

from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.random_search import walks
from simjax._src.solvers.random_search.directions import Directions


def whole_cell(flat: FlatProblem) -> Array:
    """The bounds."""
    return jnp.stack([flat.low, flat.high])


def halves(flat: FlatProblem, cell: Array) -> Array:
    """A cell's two parts, cut across the side that is widest relative to the bounds."""
    (low, high), units = cell, walks.units_of(flat)
    widest = jnp.where(high > low, (high - low + units) / (flat.high - flat.low + units), 0)
    cut = (jnp.arange(len(low)) == widest.argmax()) & (high > low)
    middle = low + (high - low) / 2
    middle = middle if flat.region is None else flat.region.rounded(middle, by=jnp.floor)
    return jnp.array(
        [[low, jnp.where(cut, middle, high)], [jnp.where(cut, middle + units, low), high]]
    )


def shares(flat: FlatProblem, cells: Array) -> Array:
    """Each cell's share of the bounds' volume."""
    units, width = walks.units_of(flat), flat.high - flat.low
    return jnp.where(width > 0, (cells[:, 1] - cells[:, 0] + units) / (width + units), 1).prod(1)


def can_split(cells: Array) -> Array:
    """Whether each cell is more than a point."""
    return (cells[..., 0, :] < cells[..., 1, :]).any(-1)


def contains(cells: Array, point: Array) -> Array:
    """Whether each cell holds the point."""
    return ((cells[..., 0, :] <= point) & (point <= cells[..., 1, :])).all(-1)


def drawn_in(
    flat: FlatProblem, directions: Directions, cell: Array, key: Array
) -> tuple[Array, Array]:
    """A uniform point of a cell, and whether a feasible one was found."""
    inner = flat._replace(low=cell[0], high=cell[1])
    point = walks.anywhere(inner, directions, key)
    return point, inner.holds(point)
