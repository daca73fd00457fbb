"""Laws for importance sampling, on the normal scores of a model's draws; and how each is tuned."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array
from jax.scipy.special import ndtri

from simjax import random

_MOST_ROUNDS = 30
_FINAL_ROUNDS = 3
_ELITE_SHARE = 0.1
_FEWEST_HITS = 20
_WIDENING, _WIDEST = 1.5, 7.0
_EDGES = np.linspace(-6, 6, 129)  # of the additive form's bins; the outermost are open
_LEAST_BASE = 0.01  # of the marginal effects' total, so that no region goes unsampled


class Shifted(NamedTuple):
    """Independent normal scores with one spread. A normal draw's shift is an exponential tilt."""

    shift: Any
    spread: Any

    def draw(self, key: Array) -> tuple[Array, Array]:
        """Scores, and the log of their likelihood ratio."""
        noise = random.normal(key, jnp.zeros_like(self.shift))
        scores = self.shift + self.spread * noise
        return scores, ((noise - scores) * (noise + scores) / 2 + jnp.log(self.spread)).sum()


# A proposal and a round's number, to the outputs, scores and log weights of a pilot.
Pilot = Callable[[Shifted, int], tuple[np.ndarray, np.ndarray, np.ndarray]]


def tuned_shift(
    pilot: Pilot, start: Shifted, threshold: float | None, by_variance: bool
) -> Shifted:
    """The shift of least cross-entropy to the ideal law, or of least variance.

    The spread is the ideal law's, but at least 1, which keeps the weights' variance finite. A
    rare event is approached through easier thresholds, or without one, by wider scores.
    """
    proposal, best, final_rounds = start, start, 0
    for number in range(_MOST_ROUNDS):
        # Pilots look wider, where the dimension allows, to keep all ways to the event in sight.
        proposal = proposal._replace(spread=np.maximum(proposal.spread, 1 + 2 / len(start.shift)))
        outputs, scores, log_weights = pilot(proposal, number)
        sizes = (
            np.nan_to_num(np.abs(outputs), posinf=0) if threshold is None else outputs > threshold
        )
        arrived = np.count_nonzero(sizes) >= _FEWEST_HITS
        if not arrived and threshold is not None:
            cut = np.quantile(np.nan_to_num(outputs), 1 - _ELITE_SHARE)
            sizes = outputs > cut
        if np.count_nonzero(sizes) < _FEWEST_HITS:
            proposal = proposal._replace(spread=proposal.spread * _WIDENING)
            if proposal.spread > _WIDEST:
                break
            continue
        hit, final_rounds = sizes > 0, final_rounds + int(arrived)
        logs, last = np.log(sizes[hit].astype(float)), final_rounds == _FINAL_ROUNDS
        shift, spread = _weighted_fit(scores[hit], logs + log_weights[hit])
        if by_variance and last:
            shift = _least_variance(scores[hit], 2 * logs + log_weights[hit], shift, spread)
        proposal = best = Shifted(
            *(np.asarray(each, start.shift.dtype) for each in (shift, spread))
        )
        if last:
            break
    return best


def _weighted_fit(scores: np.ndarray, log_weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean, shrunk by the share of its length that noise explains; and the spread."""
    weights = scipy.special.softmax(log_weights)
    mean = weights @ scores
    noise = (weights**2 @ (scores - mean) ** 2).sum()
    shift = mean * max(1 - noise / max(mean @ mean, 1e-30), 0)
    return shift, max((weights @ (scores - shift) ** 2).mean() ** 0.5, 1)


def _least_variance(
    scores: np.ndarray, logs: np.ndarray, start: np.ndarray, spread: float
) -> np.ndarray:
    def log_second_moment(shift: np.ndarray) -> tuple[float, np.ndarray]:
        noise = (scores - shift) / spread
        terms = logs + (noise**2 - scores**2).sum(1) / 2
        return scipy.special.logsumexp(terms), -scipy.special.softmax(terms) @ noise / spread

    return scipy.optimize.minimize(log_second_moment, start, jac=True, method="L-BFGS-B").x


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
