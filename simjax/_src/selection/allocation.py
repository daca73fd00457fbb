"""Where the next replications should go: Fu's handbook, sections 3.3 and 3.4.

A rule takes beliefs whose variances are positive, and gives each alternative's part of a batch.
"""

import numpy as np
from scipy import special

from simjax._src.selection.plan import Request
from simjax._src.selection.posterior import Beliefs, log_t_density, log_t_loss, normal_loss
from simjax._src.selection.stopping import economics

_TIE = 1e-6  # of the standard error: the least gap that a share is computed from


def towards(shares: np.ndarray, counts: np.ndarray, batch: int) -> np.ndarray:
    """The batch, split so that those who get any end up in proportion to their shares."""
    open_to = shares > 0
    while True:
        own = np.where(open_to, shares, 0)
        parts = (batch + counts[open_to].sum()) * own / own.sum() - counts
        if (parts[open_to] >= 0).all():
            return np.where(open_to, parts, 0)
        open_to &= parts > 0


def in_integers(parts: np.ndarray, batch: int) -> np.ndarray:
    """The parts rounded to the same sum, the largest remainders upwards."""
    floor = np.floor(parts).astype(np.int64)
    floor[np.argsort(floor - parts, kind="stable")[: batch - floor.sum()]] += 1
    return floor


def _all_to(scores: np.ndarray, batch: int) -> np.ndarray:
    return batch * (np.arange(scores.shape[-1]) == scores.argmax(-1, keepdims=True))


def equal(beliefs: Beliefs, batch: int, asked: Request) -> np.ndarray:
    """Level the counts."""
    return towards(np.ones(len(beliefs.counts)), beliefs.counts, batch)


def ocba_shares(beliefs: Beliefs) -> np.ndarray:
    """The shares of a large budget that make a correct choice likeliest, on the last axis."""
    leads = _all_to(beliefs.means, 1) > 0
    gaps = beliefs.means.max(-1, keepdims=True) - beliefs.means
    shares = np.where(leads, 0, beliefs.variances / (gaps**2 + _TIE**2 * beliefs.errors))
    rest = (shares**2 / beliefs.variances).sum(-1, keepdims=True)
    shares = np.where(leads, np.sqrt(beliefs.variances * rest), shares)
    return shares / shares.sum(-1, keepdims=True)


def top_shares(beliefs: Beliefs, top: int) -> np.ndarray:
    """The same for finding the best `top`, which a line parts from the rest."""
    edge = np.argsort(-beliefs.means, kind="stable")[top - 1 : top + 1]
    line = np.average(beliefs.means[edge], weights=beliefs.errors[edge] ** -0.5)
    shares = beliefs.variances / ((beliefs.means - line) ** 2 + _TIE**2 * beliefs.errors)
    return shares / shares.sum()


def ocba(beliefs: Beliefs, batch: int, asked: Request) -> np.ndarray:
    """Move the counts towards OCBA's shares."""
    shares = ocba_shares(beliefs) if asked.top == 1 else top_shares(beliefs, asked.top)
    return towards(shares, beliefs.counts, batch)


def most_starving(beliefs: Beliefs, batch: int, asked: Request) -> np.ndarray:
    """All to the one that is furthest below its share."""
    total = beliefs.counts.sum(-1, keepdims=True) + batch
    return _all_to(total * ocba_shares(beliefs) - beliefs.counts, batch)


def loss_reductions(beliefs: Beliefs, batch: int) -> tuple[float, np.ndarray]:
    """The estimated opportunity cost, and how much of it a batch for each one would remove."""
    best, others = beliefs.rivals()
    gaps, now = beliefs.means[best] - beliefs.means[others], beliefs.errors
    then = beliefs.variances / (beliefs.counts + batch)

    def losses(errors: np.ndarray) -> np.ndarray:
        return np.sqrt(errors) * normal_loss(gaps / np.sqrt(errors))

    present, removed = losses(now[best] + now[others]), np.zeros(len(now))
    removed[others] = present - losses(now[best] + then[others])
    removed[best] = (present - losses(then[best] + now[others])).sum()
    return present.sum(), removed


def opportunity_cost(beliefs: Beliefs, batch: int, asked: Request) -> np.ndarray:
    """All to the one that lowers the opportunity cost most; once that is nil, as OCBA would."""
    removed = loss_reductions(beliefs, batch)[1]
    return _all_to(removed, batch) if removed.max() > 0 else most_starving(beliefs, batch, asked)


def linear_loss(beliefs: Beliefs, batch: int, asked: Request) -> np.ndarray:
    """Chick and Inoue's (2001) split, which minimises a bound on the opportunity cost."""
    (best, others), open_to = beliefs.rivals(), np.ones(len(beliefs.means), bool)
    gaps, error, freedom = beliefs.contrasts(best, others)
    while open_to.sum() > 1:
        if not open_to[best]:  # its mean will not move
            error, freedom = np.sqrt(beliefs.errors[others]), beliefs.counts[others] - 1
        scores, worth = gaps / error, np.full(len(open_to), -np.inf)
        own = np.log((freedom + scores**2) / (freedom - 1) / error) + log_t_density(scores, freedom)
        worth[others] = np.where(open_to[others], own, -np.inf)
        worth[best] = np.logaddexp.reduce(worth) if open_to[best] else -np.inf
        shares = special.softmax((worth + np.log(beliefs.variances)) / 2)
        parts = (batch + beliefs.counts[open_to].sum()) * shares - beliefs.counts
        if (parts[open_to] >= 0).all():
            return np.where(open_to, parts, 0)
        open_to &= parts > 0
    return batch * open_to


def log_information(beliefs: Beliefs, batch: int) -> np.ndarray:
    """The log of what a batch for each one would add to the chosen mean, on average."""
    moves = np.sqrt(beliefs.errors * batch / (beliefs.counts + batch))
    return np.log(moves) + log_t_loss(_distances(beliefs) / moves, beliefs.counts - 1)


def knowledge_gradient(beliefs: Beliefs, batch: int, asked: Request) -> np.ndarray:
    """All to the one whose batch is worth most."""
    return _all_to(log_information(beliefs, batch), batch)


def _distances(beliefs: Beliefs) -> np.ndarray:
    """From each mean to the best of the others."""
    second, first = np.partition(beliefs.means, -2)[-2:]
    return np.where(beliefs.means == first, first - second, first - beliefs.means)


def depths(beliefs: Beliefs, cost: float) -> np.ndarray:
    """How far each lies inside the region where sampling pays, in its own standard units."""
    unit, margin = economics(beliefs.variances, cost, beliefs.counts)
    return margin - _distances(beliefs) / unit


def economic(beliefs: Beliefs, batch: int, asked: Request) -> np.ndarray:
    """All to the one that lies deepest inside."""
    return _all_to(depths(beliefs, asked.cost), batch)
