"""What one more simulation is worth, given beliefs about a set of points. Less is better."""

import numpy as np
from scipy import special

from simjax._src.selection.posterior import normal_loss

_EDGES = special.ndtri(np.r_[0, special.ndtr(np.linspace(-4, 4, 33)), 1])
_CHANCES = np.diff(special.ndtr(_EDGES))
_SCORES = -np.diff(np.exp(-(_EDGES**2) / 2)) / np.sqrt(2 * np.pi) / _CHANCES  # each slice's mean


def expected_improvement(
    means: np.ndarray, variances: np.ndarray, noise: float, best: float
) -> np.ndarray:
    """That on `best`, less where noise would drown what is left to learn (Huang et al. 2006)."""
    spreads = np.sqrt(variances.clip(1e-300))
    gains = spreads * normal_loss(((means - best) / spreads).clip(-1e6, 1e6))
    return gains * (1 - np.sqrt(noise / (noise + spreads**2)))


def knowledge_gradient(means: np.ndarray, covariance: np.ndarray, noise: float) -> np.ndarray:
    """The expected fall in the least mean, from observing each point (Frazier et al. 2009)."""
    shifts = covariance / np.sqrt(np.diag(covariance).clip(1e-300) + noise)[:, None]
    excess = means - means.min()
    return -_CHANCES @ [(excess + score * shifts).min(1) for score in _SCORES]


def chosen(
    acquisition: str, means: np.ndarray, covariance: np.ndarray, noise: float, count: int
) -> list[int]:
    """The places of a batch. Each is picked as if the earlier ones had come out as expected."""
    places = []
    for _ in range(count):
        if acquisition == "knowledge-gradient":
            worth = knowledge_gradient(means, covariance, noise)
        else:
            worth = expected_improvement(means, np.diag(covariance), noise, means.min())
        places.append(place := int(worth.argmax()))
        own = covariance[place]
        covariance = covariance - np.outer(own, own) / max(own[place] + noise, 1e-300)
    return places
