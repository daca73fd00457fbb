"""How large a loss may be that a sample has missed, by the model's code and by earlier samples."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from simjax._src.model.ranges import Range

_OUTLYING = 20.0  # standard deviations of the bulk
_FEW = 20  # replications, which do not show how large a loss can be


class Unseen(NamedTuple):
    """What is known of one constraint's terms beside a sample of them.

    For each row, `losses` has the size of the losses that a search has met lately, and then of
    those that were rare where it met them. `is_lenient` lets a search go on where nothing at all
    is known of a loss.
    """

    ranges: Mapping[str | None, Range]
    losses: np.ndarray
    is_lenient: bool = False

    def room(self, terms: np.ndarray, by_code: np.ndarray, assumed: np.ndarray) -> np.ndarray:
        """How far above each column's mean it may be. A lenient one has `assumed` to go on."""
        any_loss, rare_loss = self.losses
        known = np.minimum(by_code, np.where(any_loss > 0, any_loss, np.inf))
        known = np.where(np.isinf(known) & self.is_lenient, assumed, known)
        is_sparse = _carriers(terms) < min(_FEW, len(terms) / 10)
        varied = np.where(is_sparse, np.maximum(any_loss, rare_loss), rare_loss)
        return np.where(np.ptp(terms, axis=0) > 0, varied, known)


def losses_in(terms: np.ndarray) -> np.ndarray:
    """Each column's largest loss; and the same if it stands far out from the bulk, or else 0."""
    count = len(terms)
    edge = count - 1 - max(count // _FEW, 1)
    if edge < _FEW:
        return np.array([np.ptp(terms, axis=0), np.zeros(terms.shape[1])])
    ordered = np.partition(terms, edge, 0)
    bulk = ordered[: edge + 1] - ordered[edge]
    largest = (ordered[edge:] - ordered[edge]).max(0) - bulk.mean(0)
    return np.array([largest, largest * (largest > _OUTLYING * bulk.std(0))])


def remembered(losses: np.ndarray, latest: np.ndarray) -> np.ndarray:
    """Each new loss halves the weight of the old, which may be from decisions that lie far away."""
    return np.where(latest > 0, np.maximum(latest, losses / 2), losses)


def _carriers(terms: np.ndarray) -> np.ndarray:
    """About how many replications make up each column's excess over its median."""
    excess = (terms - np.median(terms, axis=0)).clip(0)
    excess /= np.maximum(excess.max(0), np.finfo(float).tiny)
    return excess.sum(0) ** 2 / np.maximum((excess**2).sum(0), 1)
