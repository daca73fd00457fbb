"""A law for the normal scores of a model whose output is nearly a sum of its draws' effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import ndtri

from simjax import random

_EDGES = np.linspace(-6, 6, 129)  # of the additive form's bins; the outermost are open
_LEAST_BASE = 0.01  # of the marginal effects' total, so that no region goes unsampled


def _bin_tails() -> np.ndarray:
    """For each bin, the normal tail areas beyond its outer and its inner edge."""
    lower = scipy.special.ndtr(np.r_[-np.inf, _EDGES[1 : len(_EDGES) // 2 + 1]])
    half = np.c_[lower[:-1], lower[1:]]
    return np.vstack([half, half[::-1]])


class Additive(NamedTuple):
    """The model's law times a base plus each score's marginal effect, as shares of the mean."""

    base: Any
    effects: Any  # a row for each score, and a column for each bin
    chances: Any  # of each effect's bin, and last of the base

    @classmethod
    def fitted(cls, outputs_at: Callable[[np.ndarray], np.ndarray], size: int) -> "Additive":
        """Sweep each score from the medians to find the base case, then again from there."""
        middles = (_EDGES[1:] + _EDGES[:-1]) / 2

        def swept(base: np.ndarray) -> np.ndarray:
            alone = np.eye(size, dtype=bool)[:, None]
            rows = [outputs_at(np.where(own, middles[:, None], base)) for own in alone]
            return np.nan_to_num(np.abs(rows), posinf=0)

        outputs = swept(middles[swept(np.zeros(size)).argmin(1)])
        effects = outputs - outputs.min(1, keepdims=True)
        masses = effects * np.diff(_bin_tails()).T
        base = max(outputs.min(), _LEAST_BASE * masses.sum()) or 1.0
        total = base + masses.sum()
        return cls(base / total, effects / total, np.append(masses, base) / total)

    def draw(self, key: Array) -> tuple[Array, Array]:
        """Scores, and the log of their likelihood ratio."""
        (size, bins), keys = self.effects.shape, jax.random.split(key, 3)
        which, own_bin = jnp.divmod(random.categorical(keys[0], self.chances), bins)
        outer, inner = jnp.asarray(_bin_tails(), self.effects.dtype)[own_bin]
        tilted = ndtri(random.uniform(keys[1], outer, inner)) * jnp.where(2 * own_bin < bins, 1, -1)
        plain, chosen = random.normal(keys[2], 0 * self.effects[:, 0]), jnp.arange(size) == which
        places = jnp.floor((plain - _EDGES[0]) / (_EDGES[1] - _EDGES[0])).astype(int)
        places = jnp.where(chosen, own_bin, places.clip(0, bins - 1))
        density = self.base + self.effects[jnp.arange(size), places].sum()
        return jnp.where(chosen, tilted, plain), -jnp.log(density)
