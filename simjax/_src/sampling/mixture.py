"""A mixture of laws for a model's normal scores, with a part for each way to a rare outcome.

The parts are fitted by cross-entropy (Rubinstein 1999; Kurtz and Song 2013). Three more are always
there (Hesterberg 1995). The model's own law bounds the weights. One that widens every score, and
one that widens a single score, reach ways that the pilots have missed.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from simjax import random

OWN_SHARE, _WIDE_SHARE, _SINGLE_SHARE = 0.02, 0.06, 0.06
_EXPLORING = 3.0  # times the last two, in a pilot
_PARTS = 8
_MOST_ROUNDS, _FINAL_ROUNDS = 30, 3
_ELITE_SHARE, _FEWEST_HITS, _MOST_HITS = 0.1, 20, 4000
_WIDENING, _WIDEST = 1.5, 7.0
_LEAST_GAIN = 0.15  # in the logarithm of the second moment, for which a part is added
_STEPS = 6  # of expectation and maximisation


class Mixture(NamedTuple):
    """Parts of independent normal scores. A normal draw's shift is an exponential tilt.

    The last two parts are the model's own law and the wide one. One more share is for a single
    score, at random, with the spread `reach`.
    """

    shifts: Any  # by part and score
    spreads: Any
    shares: Any
    reach: Any

    @classmethod
    def of(cls, parts: tuple, radius: float, exploring: float = 1.0) -> "Mixture":
        """The fitted parts with the safe ones, which look about as far out as the `radius`."""
        shifts, spreads, shares = parts
        size, spare = shifts.shape[1], np.zeros(_PARTS - len(shifts))
        safe = np.array([OWN_SHARE, exploring * _WIDE_SHARE, exploring * _SINGLE_SHARE])
        return cls(
            np.vstack([shifts, np.zeros((len(spare) + 2, size))]),
            np.r_[spreads, spare + 1, 1, (1 + radius**2 / max(size, 1)) ** 0.5],
            np.r_[(1 - safe.sum()) * np.asarray(shares) / np.sum(shares), spare, safe],
            np.asarray((1 + radius**2) ** 0.5),
        )

    def log_ratios(self, scores: Any) -> Any:
        """By part, on a last axis: the log of its share of the density, over the model's."""
        module: Any = jnp if isinstance(scores, jax.Array) else np
        size, half = scores.shape[-1], scores**2 / 2
        noise = (scores[..., None, :] - self.shifts) / self.spreads[:, None]
        parts = (half[..., None, :] - noise**2 / 2).sum(-1) - size * module.log(self.spreads)
        gains = half * (1 - self.reach**-2)
        top = gains.max(-1, keepdims=True, initial=0)
        single = top + module.log(module.exp(gains - top).mean(-1, keepdims=True) / self.reach)
        with np.errstate(divide="ignore"):
            return module.concatenate([parts, single], -1) + module.log(self.shares)

    def draw(self, key: Array) -> tuple[Array, Array]:
        """Scores, and the log of their likelihood ratio."""
        keys, size = jax.random.split(key, 3), self.shifts.shape[1]
        if not size:
            return jnp.zeros(0, self.reach.dtype), jnp.zeros((), self.reach.dtype)
        part = random.categorical(keys[0], self.shares)
        is_single = (part == _PARTS + 2) & (jnp.arange(size) == random.integers(keys[1], 0, size))
        part = jnp.where(part == _PARTS + 2, _PARTS, part)
        shift, spread = jnp.asarray(self.shifts)[part], jnp.asarray(self.spreads)[part]
        scores = shift + jnp.where(is_single, self.reach, spread) * random.normal(
            keys[2], 0 * shift
        )
        return scores, -jax.nn.logsumexp(self.log_ratios(scores))


# A mixture and a round's number, to the outputs, scores and log weights of a pilot.
Pilot = Callable[[Mixture, int], tuple[np.ndarray, np.ndarray, np.ndarray]]


def tuned_mixture(pilot: Pilot, size: int, threshold: float | None, by_variance: bool) -> Mixture:
    """The mixture of least cross-entropy to the ideal law, or with shifts of least variance.

    A rare event is approached through easier thresholds, or without one, by wider scores.
    """
    parts: tuple = np.zeros((1, size)), np.ones(1), np.ones(1)
    radius, found = 2.0, list[tuple[np.ndarray, np.ndarray, np.ndarray]]()
    for number in range(_MOST_ROUNDS):
        outputs, scores, log_weights = pilot(Mixture.of(parts, radius, _EXPLORING), number)
        sizes = np.nan_to_num(abs(outputs), posinf=0) if threshold is None else outputs > threshold
        has_arrived = np.count_nonzero(sizes) >= _FEWEST_HITS
        if not has_arrived and threshold is not None:
            sizes = outputs > np.quantile(np.nan_to_num(outputs), 1 - _ELITE_SHARE)
        if np.count_nonzero(hit := sizes > 0) < _FEWEST_HITS:
            if (radius := radius * _WIDENING) > _WIDEST * size**0.5:
                break
            continue
        rows = np.flatnonzero(hit)[:_MOST_HITS]
        logs, thinning = np.log(sizes[rows].astype(float)), np.log(hit.sum() / len(rows))
        own = scores[rows], logs, log_weights[rows] + thinning
        found += [own] * int(has_arrived)
        hits = tuple(map(np.concatenate, zip(*found, strict=True))) if has_arrived else own
        parts, radius = _fitted(*hits)
        if len(found) == _FINAL_ROUNDS:
            parts = _of_least_variance(parts, radius, *hits) if by_variance else parts
            break
    return Mixture.of(parts, radius)


def _fitted(scores: np.ndarray, logs: np.ndarray, log_weights: np.ndarray) -> tuple[tuple, float]:
    """Parts for some hits, and their radius. Each new part begins at the hit that weighs most."""
    masses = scipy.special.softmax(logs + log_weights)
    parts = _maximised(scores, masses[:, None])
    outward = masses @ (scores**2).sum(1) - scores.shape[1]
    radius = max(outward, (parts[0] ** 2).sum(), 1) ** 0.5

    def squares(parts: tuple) -> np.ndarray:
        """Each hit's part in the second moment, as a logarithm."""
        ratios = Mixture.of(parts, radius).log_ratios(scores)
        return 2 * logs + log_weights - scipy.special.logsumexp(ratios, 1)

    while len(parts[0]) < _PARTS:
        before = squares(parts)
        worst = scores[before.argmax()]
        seed = worst * (abs(worst) >= min(_outlying(len(worst)), abs(worst).max()))
        trial = np.vstack([parts[0], seed]), np.r_[parts[1], 1], np.r_[parts[2], parts[2].mean()]
        for _ in range(_STEPS):
            trial = _maximised(scores, masses[:, None] * _memberships(trial, radius, scores))
        gain = scipy.special.logsumexp(before) - scipy.special.logsumexp(squares(trial))
        if gain < _LEAST_GAIN:
            break
        parts = trial
    return parts, radius


def _outlying(size: int) -> float:
    """About the largest of so many standard normals."""
    return (2 * np.log(size)) ** 0.5


def _memberships(parts: tuple, radius: float, scores: np.ndarray) -> np.ndarray:
    ratios = Mixture.of(parts, radius).log_ratios(scores)
    return scipy.special.softmax(ratios[:, : len(parts[0])], 1)


def _maximised(scores: np.ndarray, masses: np.ndarray) -> tuple:
    """For each column of masses: its shift, its spread and its share.

    A shift is the mean, shrunk by the share of its length that noise explains, but for entries that
    stand out. A spread is the ideal law's, but at least 1.
    """
    totals = masses.sum(0)
    weights, size = (masses / np.maximum(totals, 1e-300)).T, scores.shape[1]
    means, noise = weights @ scores, (weights**2).sum(1, keepdims=True)
    is_clear = abs(means) > (1 + _outlying(size)) * noise**0.5
    rest = (means**2 * ~is_clear).sum(1, keepdims=True)
    kept = (1 - noise * (~is_clear).sum(1, keepdims=True) / np.maximum(rest, 1e-30)).clip(0)
    shifts = means * np.where(is_clear, 1, kept)
    squares = weights @ (scores**2).sum(1) - (shifts * (2 * means - shifts)).sum(1)
    return shifts, np.maximum(squares / size, 1) ** 0.5, totals + 0.01 * totals.sum()


def _of_least_variance(
    parts: tuple, radius: float, scores: np.ndarray, logs: np.ndarray, log_weights: np.ndarray
) -> tuple:
    """Each part with the shift that is best for its own hits."""
    owners, shifts = _memberships(parts, radius, scores).argmax(1), parts[0].copy()
    for part in np.unique(owners):
        own, spread = scores[owners == part], parts[1][part]
        sizes = (2 * logs + log_weights)[owners == part] - (own**2).sum(1) / 2

        def log_second_moment(shift: np.ndarray) -> tuple[float, np.ndarray]:
            noise = (own - shift) / spread  # noqa: B023
            terms = sizes + (noise**2).sum(1) / 2  # noqa: B023
            return scipy.special.logsumexp(terms), -scipy.special.softmax(terms) @ noise / spread  # noqa: B023

        found = scipy.optimize.minimize(
            log_second_moment, shifts[part], jac=True, method="L-BFGS-B"
        )
        shifts[part] = found.x
    return shifts, *parts[1:]
