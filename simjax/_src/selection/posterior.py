"""What the samples say of the true means, with no prior: Fu's handbook, sections 3.2 and 3.4."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

_LEVELS = special.ndtr(np.linspace(-6, 6, 385))
_MOST_GRIDS = 8
_NEGLIGIBLE = 1e-9


class Beliefs(NamedTuple):
    """Each true mean has Student's law around its sample mean. Larger is better."""

    means: np.ndarray
    variances: np.ndarray
    counts: np.ndarray

    def floored(self) -> "Beliefs":
        """With variances of zero made tiny, so that every ratio exists."""
        typical = self.variances.max(-1, keepdims=True)
        typical = np.where(typical > 0, typical, np.ptp(self.means, -1, keepdims=True) ** 2)
        least = 1e-24 * np.where(typical > 0, typical, 1)
        return self._replace(variances=np.maximum(self.variances, least))

    @property
    def errors(self) -> np.ndarray:
        """The squared standard errors."""
        return self.variances / self.counts

    def contrasts(self, one: int, others: np.ndarray) -> tuple[np.ndarray, ...]:
        """One's lead over others, its standard error, and Welch's degrees of freedom."""
        errors = self.errors
        both = errors[one] + errors[others]
        share = errors[one] / both
        freedom = 1 / (
            share**2 / (self.counts[one] - 1) + (1 - share) ** 2 / (self.counts[others] - 1)
        )
        return self.means[one] - self.means[others], np.sqrt(both), freedom

    def rivals(self) -> tuple[int, np.ndarray]:
        """The leader, and all the others."""
        best = int(self.means.argmax())
        return best, np.flatnonzero(np.arange(len(self.means)) != best)


def log_t_density(score: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """Of Student's law."""
    constant = special.betaln(freedom / 2, 0.5) + np.log(freedom) / 2
    return -(freedom + 1) / 2 * np.log1p(score**2 / freedom) - constant


def log_t_loss(score: np.ndarray, freedom: np.ndarray) -> np.ndarray:
    """The log of the mean of (T - score)⁺, for a score of at least 0."""
    leading = np.log((freedom + score**2) / (freedom - 1)) + log_t_density(score, freedom)
    with np.errstate(all="ignore"):
        taken = score * special.stdtr(freedom, -score) / np.exp(leading)
    # Far out the two terms underflow, and their ratio has a limit.
    far = (freedom - 1) * score**2 / (freedom * (score**2 + 1))
    return leading + np.log1p(-np.where(leading > -600, taken, far).clip(0, 1 - 1e-15))


def normal_loss(score: np.ndarray) -> np.ndarray:
    """The mean of (Z - score)⁺."""
    return np.exp(-(score**2) / 2) / math.sqrt(2 * math.pi) - score * special.ndtr(-score)


def least_chance(beliefs: Beliefs, delta: float = 0.0) -> float:
    """Slepian's lower bound on the chance that the leader is within `delta` of the best."""
    lead, error, freedom = beliefs.contrasts(*beliefs.rivals())
    return float(special.stdtr(freedom, (lead + delta) / error).prod())


def most_loss(beliefs: Beliefs) -> float:
    """Bonferroni's upper bound on how far, on average, the leader falls short of the best."""
    lead, error, freedom = beliefs.contrasts(*beliefs.rivals())
    return float(error @ np.exp(log_t_loss(lead / error, freedom)))


def of_the_best(beliefs: Beliefs) -> tuple[np.ndarray, float]:
    """Each alternative's chance of being the best, and the best's expected value, by quadrature."""
    top, freedom = beliefs.means.max(), beliefs.counts - 1
    centres, spreads = beliefs.means - top, np.sqrt(beliefs.errors)
    reach = -special.stdtrit(freedom, _NEGLIGIBLE) * spreads
    live = np.flatnonzero(centres + reach >= (centres - reach).max())
    # The grid resolves the likeliest winners, and the narrowest and widest laws.
    likely = live[np.argsort(-(centres + 2 * spreads)[live])[:_MOST_GRIDS]]
    shown = [*likely, centres.argmax(), live[spreads[live].argmin()], live[reach[live].argmax()]]
    grid = np.unique(
        [centres[i] + spreads[i] * special.stdtrit(freedom[i], _LEVELS) for i in shown]
    )

    def log_below(one: Any) -> np.ndarray:
        return np.log(special.stdtr(freedom[one], (grid - centres[one]) / spreads[one]) + 1e-300)

    total = sum(map(log_below, live), np.zeros_like(grid))
    masses, rises = np.diff(np.exp(total)), np.diff(total)
    # The best falls in a cell as each alternative does, in proportion to its hazard there.
    each, chances = masses / np.where(rises > 0, rises, np.inf), np.zeros(len(centres))
    chances[live] = [np.diff(log_below(one)) @ each for one in live]
    beyond = np.trapezoid(np.exp(log_below(int(centres.argmax()))) - np.exp(total), grid)
    return chances / chances.sum(), top + beyond
