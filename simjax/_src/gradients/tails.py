"""Sensitivities of order statistics, quantiles and conditional value at risk."""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.devices import hosted
from simjax._src.gradients.gradient import gradient
from simjax._src.model.kept import keeping_all_but_reals
from simjax._src.model.objective import flat_objective
from simjax._src.model.program import pilot_key
from simjax._src.stats.estimate import Estimate
from simjax._src.stats.intervals import Tails, has_two_values
from simjax._src.util.arrays import numpy_for
from simjax._src.util.checks import as_integer, number_in

_FEWEST_BATCHES, _FEWEST_IN_TAIL = 4, 8


def _only_first_moves(x: Any, size: int) -> tuple[Any, Any]:
    """x with its derivative multiplied by `size`, and x with none."""
    still = jax.lax.stop_gradient(x)
    return jax.tree.map(lambda moving, fixed: fixed + size * (moving - fixed), x, still), still


def _ranked_sum(
    model: Any,
    weights: Array,
    x: Any,
    key: Array,
    *,
    size: int,
    objective: str | None,
    one_index: bool = False,
) -> Array:
    """A weighted sum of the sorted outputs of `size` replications."""

    def output(x: Any, key: Array) -> Array:
        outputs = model(x, key)
        return jnp.reshape(outputs if objective is None else outputs[objective], ()) * 1.0

    keys = jax.random.split(key, size)
    if one_index:
        moving, still = _only_first_moves(x, size)
        values = jnp.append(output(moving, keys[0]), jax.vmap(output, (None, 0))(still, keys[1:]))
    else:
        values = jax.vmap(output, (None, 0))(x, keys)
    return (weights * jnp.sort(values)).sum()


def _batch_model(model: Any, weights: np.ndarray, **options: Any) -> Partial:
    return Partial(functools.partial(_ranked_sum, size=len(weights), **options), model, weights)


@hosted
def order_statistic(
    model: Any, *, rank: int, size: int, objective: str | None = None, one_index: bool = False
) -> Any:
    """A model whose output is the `rank`-th smallest, from 1, of `size` replications of `model`.

    Give it to `sj.gradient` for the order statistic's sensitivity by any method. With `one_index`,
    only the first replication is differentiated and its effect is multiplied by `size`: the mean is
    the same, and weak derivatives need far fewer reruns. Source: Fu's handbook, section 5.4.

    Returns:
        A model, which takes `(x, key)` like any other.

    Example:
        >>> import simjax as sj
        >>> def lifetime(mean, key):
        ...     return sj.random.exponential(key, mean)
        >>> ninth = sj.gradients.order_statistic(lifetime, rank=9, size=10)
        >>> print(f"{sj.gradient(ninth, 1.0, 0, n=100_000).mean:.1f}")
        1.9
    """
    size, rank = as_integer("size", size, 1), as_integer("rank", rank, 1)
    if rank > size:
        raise ValueError(f"rank={rank} is beyond size={size}. Ranks run from 1 to size.")
    weights = (np.arange(1, size + 1) == rank).astype(float)
    return _batch_model(model, weights, objective=objective, one_index=one_index)


def _by_batches(
    weigh: Any, model: Any, x: Any, key: Any, probability: Any, n: Any, batch: Any, options: dict
) -> Estimate:
    probability, n = number_in("probability", probability, 0, 1), as_integer("n", n, 2)
    fewest = math.ceil(1 / min(probability, 1 - probability) - 1e-9)
    if batch is None:
        least = _FEWEST_BATCHES * _FEWEST_IN_TAIL * fewest
        as_integer("n", n, least, " to reach this tail in every batch")
        batch = n // max(int(math.sqrt(n / fewest) / 2), _FEWEST_BATCHES)
    batch = as_integer("batch", batch, fewest, " to reach this tail")
    as_integer("n", n, 2 * batch, " for two batches")
    objective = options.pop("objective", None)
    x = keeping_all_but_reals(x)
    flat_objective(model, "x", x, objective)  # for its errors, which name the user's own model

    def at(size: int, key: Any, options: dict) -> Estimate:
        # How far into each replication's share of the sorted batch the probability has come.
        reached = np.clip(np.round(probability * size, 9) - np.arange(size), 0, 1)
        own = _batch_model(model, weigh(reached), objective=objective)
        return gradient(own, x, key, n=n // size, **options)

    found = at(batch, key, options)
    # The bias falls as one over the batch, so another size shows it.
    other = batch // 4 if batch >= 4 * fewest else batch * min(4, n // batch // 2)
    if other == batch:
        return found
    second = at(other, pilot_key(key, 0), options | {"method": found.method, "covariance": False})

    def with_bias(mean: Any, stderr: Any, other_mean: Any, other_stderr: Any) -> Any:
        square = (mean - other_mean) ** 2 - stderr**2 - other_stderr**2
        return (stderr**2 + numpy_for(square).maximum(square, 0) / (1 - batch / other) ** 2) ** 0.5

    figures = found.mean, found.stderr, second.mean, second.stderr
    return dataclasses.replace(found, stderr=jax.tree.map(with_bias, *figures))


@hosted
def quantile(
    model: Any,
    x: Any,
    key: Any,
    *,
    probability: float,
    n: int,
    batch: int | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the gradient of a quantile of the model's output, such as a value at risk.

    The derivative of one sample quantile does not converge, however large the sample. So the `n`
    replications are cut into batches, and the batch quantiles' derivatives are averaged; the
    result's `n` counts batches. The bias falls as 1 / `batch`. By default that is 2√(n / q), for a
    tail of probability q, which leaves little. A second run, with batches of another size, puts
    what is left into the standard error. Other options go to `sj.gradient`. Source: Fu's handbook,
    section 5.4. The default is ours.

    Returns:
        An `Estimate` of the gradient, shaped like `x`.

    Example:
        >>> import simjax as sj
        >>> def loss(mean, key):
        ...     return sj.random.exponential(key, mean)
        >>> print(f"{sj.gradients.quantile(loss, 1.0, 0, probability=0.9, n=10**6).mean:.1f}")
        2.3
    """

    def weigh(reached: np.ndarray) -> np.ndarray:
        return (np.arange(len(reached)) == np.flatnonzero(reached)[-1]).astype(float)

    found = _by_batches(weigh, model, x, key, probability, n, batch, options)
    if found.tails is None:
        return found

    def widened(stderr: Any, *shape: Any) -> Any:
        """Batches that fall on two steps of a discrete law show that either may be the quantile."""
        return stderr * found.n ** (has_two_values(Tails(*shape)) / 2)

    return dataclasses.replace(found, stderr=jax.tree.map(widened, found.stderr, *found.tails[:2]))


@hosted
def cvar(
    model: Any,
    x: Any,
    key: Any,
    *,
    probability: float,
    n: int,
    batch: int | None = None,
    **options: Any,
) -> Estimate:
    """Estimate the gradient of the conditional value at risk: the mean output above a quantile.

    Choose it over `quantile` when the size of the worst outcomes matters; it is also more precise.
    The batches and options are those of `quantile`. Source: Fu's handbook, section 11.2, for the
    measure; the batching is ours.

    Returns:
        An `Estimate` of the gradient, shaped like `x`.

    Example:
        >>> import simjax as sj
        >>> def loss(mean, key):
        ...     return sj.random.exponential(key, mean)
        >>> print(f"{sj.gradients.cvar(loss, 1.0, 0, probability=0.9, n=10**6).mean:.1f}")
        3.3
    """
    return _by_batches(
        lambda reached: (1 - reached) / (1 - reached).sum(),
        model,
        x,
        key,
        probability,
        n,
        batch,
        options,
    )
