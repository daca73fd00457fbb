"""Uniform points of a problem's feasible region, for users and for restarts."""

from typing import Any

import jax
import numpy as np
from jax import Array

from simjax._src.engine.linking import linked
from simjax._src.problem.problem import Problem, check_problem
from simjax._src.solvers.random_search import walks
from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.space import Space
from simjax._src.util.checks import whole_number
from simjax._src.util.keys import as_key


def feasible_points(problem: Problem, key: Any, *, n: int, steps: int | None = None) -> Any:
    """Draw decisions uniformly from a problem's bounds, linear constraints and whole numbers.

    In a box the draws are exact. Under constraints each is the end of its own hit-and-run chain.
    Choose it for starting points, or to survey an objective. Source: Smith (1984).

    Args:
        problem: Its bounds must be finite.
        key: A JAX key or an integer seed.
        n: How many. They are stacked on a first axis.
        steps: Of each chain: by default 10 d² + 20 for d coordinates. Raise it for a thin region.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def cost(x, key):
        ...     return x @ sj.random.normal(key, shape=3)
        >>> within = [sj.constraints.Linear([1, 1, 1], at_most=1)]
        >>> simplex = sj.Problem(cost, jnp.zeros(3), (0, 1), constraints=within)
        >>> print(f"{sj.solvers.parts.feasible_points(simplex, 0, n=10_000).mean():.2f}")
        0.25
    """
    check_problem(problem)
    if not problem._is_bounded:
        raise ValueError("problem has an infinite bound, so no law is uniform. Give finite bounds.")
    size = len(problem._start)
    steps = whole_number("steps", 10 * size**2 + 20 if steps is None else steps, 1)
    return problem._flat.layout.unravel(scattered(problem, key, whole_number("n", n, 1), steps))


def scattered(problem: Problem, key: Any, count: int, steps: int | None = None) -> np.ndarray:
    """Flat uniform points, in a window around x0 where a bound is infinite."""
    low, high = walks.windowed(Space.of(problem, np.ones_like(problem._start)), problem._start)[2:4]
    scale = np.ldexp(np.ones_like(problem._start), np.frexp(np.asarray(high - low))[1])
    space = Space.of(problem, scale)._replace(low=low / scale, high=high / scale)
    keys = jax.random.split(as_key(key), count)
    return np.asarray(_scattered(space, Directions.of(space), keys, steps)) * scale


def _scattered_traced(space: Space, directions: Directions, keys: Array, steps: int) -> Array:
    return jax.vmap(lambda key: walks.anywhere(space, directions, key, steps))(keys)


_scattered = linked(_scattered_traced, static_argnums=3)
