"""Fifteen awkward problems with exact objectives. Common keys cancel the noise of none."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize, stats

import simjax as sj


class Case(NamedTuple):
    """A model to minimise, with its exact objective and a point where that is least."""

    model: Callable[[Array, Array], Array]
    exact: Callable[[np.ndarray], float]
    best: Any
    start: Any
    bounds: Any = None

    def problem(self) -> sj.Problem:
        """The problem, as a user would state it."""
        return sj.Problem(self.model, np.array(self.start, float), self.bounds)

    def gap_left(self, x: Any) -> float:
        """The share of the starting gap that is left at x."""
        at, start, best = (self.exact(np.array(each, float)) for each in (x, self.start, self.best))
        return (at - best) / (start - best)


def _mean_distance(offset: np.ndarray) -> np.ndarray:
    """E |offset - Z| for a standard normal Z."""
    return offset * (2 * stats.norm.cdf(offset) - 1) + 2 * stats.norm.pdf(offset)


def _least(function: Callable[[float], float], low: float, high: float) -> float:
    return optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-9}).x


def tiny() -> Case:
    """x of order 1e-4, with no bounds."""
    weights = np.array([1.0, 4.0, 9.0])
    return Case(
        lambda x, key: (weights * (1e4 * x - sj.random.normal(key, 1.0, shape=3)) ** 2).sum(),
        lambda x: (weights * (1e4 * x - 1) ** 2).sum(),
        [1e-4] * 3,
        [4e-4, -2e-4, 0.0],
    )


def huge() -> Case:
    """Two newsvendors with demands of order 1e6, started near zero."""
    means = np.array([1e6, 3e6])
    return Case(
        lambda x, key: (x - 4 * jnp.minimum(x, sj.random.exponential(key, means))).sum(),
        lambda x: (x + 4 * means * np.expm1(-x / means)).sum(),
        means * np.log(4),
        [100.0, 100.0],
        (0.0, np.inf),
    )


def loose() -> Case:
    """Kinks, in bounds 100,000 times too wide."""
    centre = np.array([2.0, -3.0, 0.5, 7.0])
    return Case(
        lambda x, key: jnp.abs(x - sj.random.normal(key, centre)).sum(),
        lambda x: _mean_distance(x - centre).sum(),
        centre,
        [0.0] * 4,
        (-1e6, 1e6),
    )


def on_a_bound() -> Case:
    """An optimum with three of six coordinates on a bound."""
    centre = np.array([-1.0, 0.3, 2.0, 0.6, -0.2, 0.9])
    return Case(
        lambda x, key: ((x - sj.random.normal(key, centre)) ** 2).sum(),
        lambda x: ((x - centre) ** 2).sum(),
        centre.clip(0, 1),
        [0.5] * 6,
        (0.0, 1.0),
    )


def prices() -> Case:
    """Three prices. IPA sees only the sales that are made, and would raise them for ever."""
    means = np.array([1.0, 5.0, 20.0])
    return Case(
        lambda x, key: -(x / means * (sj.random.exponential(key, means) > x)).sum(),
        lambda x: -(x / means * np.exp(-x / means)).sum(),
        means,
        [0.2, 15.0, 3.0],
        (0.0, np.inf),
    )


def target() -> Case:
    """The chance of missing a target, which is flat over nearly all the box."""
    centre = np.array([6.0, -3.0])

    def exact(x: np.ndarray) -> float:
        return -np.prod(stats.norm.cdf(x - centre + 1) - stats.norm.cdf(x - centre - 1))

    return Case(
        lambda x, key: jnp.abs(x - sj.random.normal(key, centre)).max() > 1,
        exact,
        centre,
        [-8.0, 8.0],
        (-10.0, 10.0),
    )


def rastrigin() -> Case:
    """1,331 basins in three coordinates, each of which is set with an error."""

    def model(x: Array, key: Array) -> Array:
        actual = sj.random.normal(key, x - 1, 0.1)
        return (actual**2 - 10 * jnp.cos(2 * np.pi * actual)).sum()

    height = 10 * np.exp(-2 * (0.1 * np.pi) ** 2)
    return Case(
        model,
        lambda x: ((x - 1) ** 2 - height * np.cos(2 * np.pi * (x - 1))).sum(),
        [1.0] * 3,
        [-3.0, 4.0, -4.0],
        (-5.0, 5.0),
    )


def heavy_tails() -> Case:
    """Slopes with Student's noise of 2.5 degrees of freedom, which has no third moment."""

    def model(x: Array, key: Array) -> Array:
        normal_key, gamma_key = jax.random.split(key)
        spread = jax.lax.rsqrt(sj.random.gamma(gamma_key, 1.25, scale=0.8, shape=4))
        return ((x - 2) ** 2 + 5 * x * sj.random.normal(normal_key, 0.0, spread)).sum()

    return Case(model, lambda x: ((x - 2) ** 2).sum(), [2.0] * 4, [0.0] * 4, (-10.0, 10.0))


def _stretch(seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows that turn 20 coordinates, and lengths that give a condition number of 1,000."""
    return stats.ortho_group.rvs(20, random_state=seed), np.geomspace(1, 1000, 20) ** 0.5


def _valley(rounded: bool) -> Case:
    transition, lengths = _stretch(0)
    matrix = lengths[:, None] * transition

    def model(x: Array, key: Array) -> Array:
        noise_key, dither_key = jax.random.split(key)
        value = (sj.random.normal(noise_key, (matrix * (x - 1)).sum(1)) ** 2).sum()
        return jnp.floor(value + sj.random.uniform(dither_key)) if rounded else value

    # Each of the valley's directions holds the same share of the gap.
    start = 1 + np.linalg.solve(matrix, np.full(20, 3.0))
    return Case(model, lambda x: ((matrix @ (x - 1)) ** 2).sum(), np.ones(20), start)


def valley() -> Case:
    """Condition number 1,000 in 20 coordinates, off the axes."""
    return _valley(False)


def stepped_valley() -> Case:
    """The same valley with its output rounded at random, so that IPA gives zero."""
    return _valley(True)


def mixed_units() -> Case:
    """Lopsided losses in units of 1e-4, 1 and 1e6, with no bounds."""
    units = np.array([1e-4, 1.0, 1e6])

    def model(x: Array, key: Array) -> Array:
        miss = x / units - sj.random.normal(key, 2.0, 0.5, shape=3)
        return (jnp.exp(miss) - miss).sum()

    def exact(x: np.ndarray) -> float:
        return (np.exp(x / units - 1.875) - x / units).sum()

    return Case(model, exact, 1.875 * units, np.array([-1.0, 4.0, 0.0]) * units)


def penalties() -> Case:
    """Four capacities with a fixed penalty for falling short, one too expensive to be worth any."""
    fines, sizes = np.array([10.0, 20.0, 6.0, 0.5]), np.array([1.0, 30.0, 0.01, 4.0])

    def model(x: Array, key: Array) -> Array:
        return (x / sizes + fines * (sj.random.exponential(key, sizes) > x)).sum()

    def exact(x: np.ndarray) -> float:
        return (x / sizes + fines * np.exp(-x / sizes)).sum()

    return Case(model, exact, sizes * np.log(fines).clip(0), sizes * [6, 0.5, 5, 2], (0.0, np.inf))


def wells() -> Case:
    """Styblinski and Tang's 32 basins in five coordinates, started in the worst."""

    def model(x: Array, key: Array) -> Array:
        actual = sj.random.normal(key, x, 0.3)
        return (actual**4 - 16 * actual**2 + 5 * actual).sum()

    def exact(x: Any) -> float:
        return np.sum(x**4 + (6 * 0.3**2 - 16) * x**2 + 5 * x)

    return Case(model, exact, [_least(exact, -5, 0)] * 5, [3.0] * 5, (-5.0, 5.0))


def mesa() -> Case:
    """A dip in a plateau, under Pareto noise of index 2.2 that multiplies and tilts it."""
    centre = np.array([-4.0, 5.0, 2.0])

    def model(x: Array, key: Array) -> Array:
        first, second = jnp.exp(sj.random.exponential(key, 1 / 2.2, shape=2)) * 1.2 / 2.2
        return first * jnp.minimum(((x - centre) ** 2).sum(), 16) + (second - 1) * x.sum()

    return Case(
        model,
        lambda x: min(((x - centre) ** 2).sum(), 16),
        centre,
        [6.0, -6.0, -6.0],
        (-10.0, 10.0),
    )


def kinked_valley() -> Case:
    """Absolute errors whose mean has condition number 1,000 in 20 coordinates, in loose bounds."""
    transition, lengths = _stretch(1)
    matrix = lengths[:, None] * transition
    return Case(
        lambda x, key: jnp.abs(sj.random.normal(key, (matrix * (x + 2)).sum(1))).sum(),
        lambda x: _mean_distance(matrix @ (x + 2)).sum(),
        np.full(20, -2.0),
        np.linalg.solve(matrix, np.full(20, 4.0)) - 2,
        (-1e4, 1e4),
    )


# The default's rules and constants were chosen on the first group alone.
TUNED_ON = [
    tiny, huge, loose, on_a_bound, prices, target, rastrigin, heavy_tails, valley, stepped_valley,
]  # fmt: skip
HELD_OUT = [mixed_units, penalties, wells, mesa, kinked_valley]
