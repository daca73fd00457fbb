"""Sample quantiles, with intervals that hold for any law."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from simjax._src.stats.estimate import STATIC, Estimate
from simjax._src.util.checks import number_in


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class QuantileEstimate(Estimate):
    """Sample quantiles. It keeps the sorted outputs, replications last, for exact intervals."""

    probability: Any = dataclasses.field(default=0.5, metadata=STATIC)
    ordered: Any = None

    def ci(self, level: float = 0.95) -> tuple[Any, Any]:
        """An interval between two order statistics, which holds for any law.

        An end is infinite where the sample is too small to bound the quantile on that side.
        """
        ranks = _covering_ranks(self.n, self.probability, number_in("level", level, 0, 1))
        return (
            jax.tree.map(lambda each: _order_statistic(each, ranks[0]), self.ordered),
            jax.tree.map(lambda each: _order_statistic(each, ranks[1]), self.ordered),
        )


def _covering_ranks(n: int, probability: Any, level: float) -> tuple[np.ndarray, np.ndarray]:
    """Ranks, from 1, that miss the quantile with probability at most (1 - level) / 2 each."""
    tail = (1 - level) / 2
    return scipy.stats.binom.ppf(tail, n, probability), scipy.stats.binom.isf(
        tail, n, probability
    ) + 1


def _order_statistic(ordered: Any, rank: np.ndarray) -> Any:
    """The entries of the given ranks: minus infinity at rank 0 and infinity past the last."""
    n = ordered.shape[-1]
    beyond = np.where(rank < 1, -np.inf, np.where(rank > n, np.inf, 0.0))
    picked = ordered[..., np.clip(rank, 1, n).astype(int) - 1] + beyond
    return picked.transpose(-1, *range(picked.ndim - 1)) if np.ndim(rank) else picked


def _moving_with_neighbours(ordered: Any, rank: np.ndarray) -> Any:
    """The order statistics, with the mean derivative of those near each (Liu and Hong 2009).

    That of one alone does not converge.
    """
    found, n = _order_statistic(ordered, rank), ordered.shape[-1]
    if not isinstance(ordered, jax.core.Tracer):
        return found
    reach = np.floor(np.minimum(rank - 1, n - rank).clip(0) ** 0.75)[..., None]
    weights = (abs(np.arange(1, n + 1) - rank[..., None]) <= reach) / (2 * reach + 1)
    still = jax.lax.stop_gradient(ordered)
    zeros = jnp.inner(weights.astype(ordered.dtype), ordered - still, precision="highest")
    return jax.lax.stop_gradient(found) + zeros


def sample_quantiles(outputs: Any, probability: Any, nonfinite: Any) -> QuantileEstimate:
    """Quantiles of outputs stacked on their first axis; several are stacked likewise.

    The standard error is the slope of the sorted sample across its 95% interval, times the
    standard deviation of the quantile's rank (Siddiqui 1960).
    """
    n = len(jax.tree.leaves(outputs)[0])
    shares = np.asarray(probability, float)
    rank = np.ceil(shares * n * (1 - 1e-14))  # 0.07 * 100 rounds to just over 7
    low, high = _covering_ranks(n, shares, 0.95)
    low, high = np.clip(low, 1, n - 1), np.clip(high, 2, n)
    per_rank = np.sqrt(n * shares * (1 - shares)) / (high - low)

    def order(values: Any) -> Any:
        module: Any = np if isinstance(values, np.ndarray) else jnp
        values = module.moveaxis(values.astype(module.promote_types(values.dtype, "f4")), 0, -1)
        not_finite = ~module.isfinite(values).all(-1, keepdims=True)
        return module.where(not_finite, np.nan, module.sort(values))

    def error(ordered: Any) -> Any:
        top, bottom = (_order_statistic(ordered, each) for each in (high, low))
        return (top - bottom) * per_rank.reshape(shares.shape + (1,) * (ordered.ndim - 1))

    ordered = jax.tree.map(order, outputs)
    return QuantileEstimate(
        mean=jax.tree.map(lambda each: _moving_with_neighbours(each, rank), ordered),
        stderr=jax.tree.map(error, ordered),
        n=n,
        nonfinite=nonfinite,
        probability=probability,
        ordered=ordered,
    )
