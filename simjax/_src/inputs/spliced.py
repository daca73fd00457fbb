"""The data's own law, with a fitted tail beyond its largest values (Bratley, Fox and Schrage 1987).

The tail is a generalised Pareto law (Pickands 1975), which keeps the mean of what it replaces.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from simjax import random
from simjax._src.random.law import Shape
from simjax._src.util.keys import as_key

NAME = "empirical_with_tail"
PARAMETERS = "knots", "tail_share", "tail_start", "tail_mean", "tail_shape"
_MOST_KNOTS = 2048
_SHAPES = np.linspace(-0.9, 0.7, 33)
_USUAL_SHAPE, _SHAPE_SPREAD = 0.1, 0.3  # of the prior


def tail_of(ordered: np.ndarray) -> tuple[float, np.ndarray]:
    """Where the tail of some sorted values begins, and by how much each in it lies beyond that."""
    count = min(max(int(min(len(ordered) / 10, 2 * len(ordered) ** 0.5)), 5), len(ordered) // 2)
    edge = ordered[-count - 1]
    return edge, ordered[ordered > edge] - edge


def tail_posterior(
    excesses: np.ndarray, grain: float, worth: float = 1.0
) -> tuple[np.ndarray, ...]:
    """Shapes, mean excesses and their probabilities, if each excess is `worth` so much of one."""
    excesses, reach = excesses - grain / 2, 6 / (worth * len(excesses)) ** 0.5
    sizes = excesses.mean() * np.exp(np.linspace(-min(reach, 3), min(reach, 3), 41))
    shapes, means = (each.ravel() for each in np.meshgrid(_SHAPES, sizes))
    own = scipy.stats.genpareto.logpdf(excesses[:, None], shapes, 0, means * (1 - shapes))
    logs = worth * own.sum(0) - ((shapes - _USUAL_SHAPE) / _SHAPE_SPREAD) ** 2 / 2
    return shapes, means, scipy.special.softmax(logs)


def parameters_of(values: np.ndarray, grain: float) -> dict[str, Any]:
    """Its knots, which bound stretches of equal probability, and those of its tail."""
    edge, excesses = tail_of(ordered := np.sort(values))
    body = ordered[: len(ordered) - len(excesses)]
    levels = np.linspace(0, 1, min(2 * len(body), _MOST_KNOTS) + 1)
    shapes, _, chances = tail_posterior(excesses, grain) if len(excesses) else np.zeros((3, 1))
    return {
        "knots": np.quantile(body, levels, method="hazen"),
        "tail_share": len(excesses) / len(values),
        "tail_start": edge + grain / 2,
        "tail_mean": excesses.mean() - grain / 2 if len(excesses) else 1.0,
        "tail_shape": max(float(shapes @ chances), 1e-3),
    }


class Spliced:
    """It has the functions of a law of scipy's, which take those parameters."""

    @staticmethod
    def cdf(
        value: Any, knots: np.ndarray, share: float, start: float, mean: float, shape: float
    ) -> Any:
        """The probability of a draw at or below a value."""
        place = np.searchsorted(knots, value, "right").clip(1, len(knots) - 1)
        low, width = knots[place - 1], np.diff(knots)[place - 1]
        within = np.where(value >= knots[-1], 1, (value - low) / np.where(width > 0, width, np.inf))
        body = (place - 1 + within.clip(0, 1)) / (len(knots) - 1)
        return (1 - share) * body + share * scipy.stats.genpareto.cdf(
            value, shape, start, mean * (1 - shape)
        )

    @staticmethod
    def mean(knots: np.ndarray, share: float, start: float, mean: float, _: float) -> float:
        """The mean."""
        return (1 - share) * (knots[1:] + knots[:-1]).mean() / 2 + share * (start + mean)


def draw(key: Any, size: Shape, knots: Any, share: Any, start: Any, mean: Any, shape: Any) -> Array:
    """Draws from it."""
    keys, knots = jax.random.split(as_key(key)), jnp.asarray(knots)
    place = random.uniform(keys[0], shape=size) * (len(knots) - 1) / (1 - share)
    knot = jnp.minimum(place.astype(int), len(knots) - 2)
    body = knots[knot] + (place - knot) * (knots[knot + 1] - knots[knot])
    excess = mean * (1 - shape) * jnp.expm1(shape * random.exponential(keys[1], shape=size)) / shape
    return jnp.where(place < len(knots) - 1, body, start + excess)
