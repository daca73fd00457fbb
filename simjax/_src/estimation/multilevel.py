"""Multilevel Monte Carlo."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.devices import hosted
from simjax._src.engine.host import summarize
from simjax._src.engine.plan import plan_of
from simjax._src.gradients.gradient import gradient as gradient_of
from simjax._src.model.key_clashes import tied_on_purpose
from simjax._src.model.layout import Layout, ravel
from simjax._src.model.program import Model, as_arrays, replication_key, trace
from simjax._src.stats.estimate import (
    Estimate,
    Method,
    critical_value,
    flattened,
    reshaped,
    stacked,
)
from simjax._src.stats.intervals import Tails
from simjax._src.util.checks import as_integer, number_in, refuse_tracing, true_or_false, warn

_FIRST_LEVELS, _FIRST_SAMPLE = 3, 2048
_MOST_REPLICATIONS = 10**9
_SLOWEST_DECAY, _FASTEST_DECAY = 2**-0.5, 0.25  # of the corrections, from level to level


@hosted
def multilevel(
    model: Callable[[Any, Array, int], tuple[Any, Any]],
    x: Any,
    key: Any,
    *,
    precision: float,
    gradient: bool = False,
    most_levels: int = 12,
) -> Estimate:
    """Estimate the limit of a model's mean, or of its gradient, as a discretization is refined.

    It adds up the mean at a coarse level and the corrections from each level to the next, which
    vary little and so need few replications. Choose it for a differential equation or a nested
    simulation, where a fine grid is costly. Levels are added until the bias that is left, which is
    extrapolated and is part of the standard error, is small. `method.reason` lists each level's
    replications. Source: Giles (2008). The costs are counted from the model's code, which is ours.

    Args:
        model: `model(x, key, level)` returns the output at this level and at the one before, from
            the same randomness. `level` is a Python integer; at 0 the second output is not used.
        x: The decision.
        key: A JAX key or an integer seed.
        precision: The half width of the 95% interval, for every entry.
        gradient: Estimate the gradient in x of a scalar output, by `sj.gradient` at each level.
        most_levels: If the bias is still too large with so many, there is a warning.

    Returns:
        An `Estimate` of the limit.

    Example:
        >>> import simjax as sj
        >>> def grown(rate, key, level):  # compound interest, paid 2 ** level times
        ...     shocked = rate * sj.random.uniform(key)
        ...     return [(1 + shocked / steps) ** steps for steps in (2**level, 2**level / 2)]
        >>> print(f"{sj.multilevel(grown, 1.0, 0, precision=0.002).mean:.2f}")
        1.72
    """
    refuse_tracing("multilevel")
    allowed = number_in("precision", precision, 0) / critical_value(0.95, 10**6)
    most_levels, x = as_integer("most_levels", most_levels, _FIRST_LEVELS), as_arrays("x", x)
    run = _gradient if true_or_false("gradient", gradient) else _mean
    x = ravel("x", x)[1].unravel(ravel("x", x)[0]) if gradient else x
    corrections, costs, found = list[Any](), list[float](), list[Estimate]()

    def sample(level: int, n: int) -> Estimate:
        return run(corrections[level], x, replication_key(key, level), n)

    for level in range(most_levels):
        corrections.append(Partial(functools.partial(_correction, level), model))
        costs.append(plan_of(Partial(Model.__call__, trace(corrections[-1], x), x)).work)
        found.append(sample(level, _FIRST_SAMPLE))
        if level + 1 < _FIRST_LEVELS:
            continue
        for number, n in enumerate(_sizes(found, costs, allowed / 2**0.5)):
            found[number] = sample(number, n) if n > found[number].n else found[number]
        if not (bias := _bias(found)).max() > allowed / 2**0.5:
            break
    else:
        warn(
            f"The precision was not reached: with {most_levels} levels the bias may still be "
            f"{bias.max():.2g}, which the interval allows for. Raise most_levels."
        )

    shaped = Layout.of(found[0].mean).unravel
    mean = sum(flattened(each.mean) for each in found)
    stderr = np.sqrt(sum(flattened(each.stderr) ** 2 for each in found) + bias**2)
    counts = [each.n for each in found]
    how = Method("multilevel", f"Replications by level: {', '.join(f'{n:,}' for n in counts)}.")
    tails, nonfinite = _tails(found, stderr), sum(each.nonfinite for each in found)
    return reshaped(Estimate(mean, stderr, sum(counts), nonfinite, how, tails=tails), shaped)


def _tails(found: list[Estimate], stderr: np.ndarray) -> Tails:
    """Those of the levels' sum, as if it were a mean of all their replications."""
    own, counts = stacked(found), np.array([[each.n] for each in found])
    assert own.tails is not None
    shares = own.stderr / np.where(stderr > 0, stderr, np.inf)
    skewness = (shares**3 * own.tails.skewness * (counts.sum() / counts) ** 0.5).sum(0)
    # A level that never varied has no bound of its own, but is not taken to outdo the others.
    sizes = np.where(stderr > 0, (own.stderr * counts**0.5).max(0), np.inf)
    rooms = ((np.minimum(each, sizes) * counts.sum() / counts).max(0) for each in own.tails[2:])
    return Tails.skewed(skewness, *rooms)


def _correction(level: int, model: Callable[..., Any], x: Any, key: Array) -> Any:
    pair = model(x, key, level)
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError("model must return two outputs: at its level, and at the one before.")
    fine, coarse = pair[0], tied_on_purpose(pair[1]) if level else None
    return jax.tree.map(lambda one, other: 1.0 * one - other, fine, coarse) if level else fine


def _mean(model: Any, x: Any, key: Array, n: int) -> Estimate:
    found = summarize(task := Partial(Model.__call__, trace(model, x), x), key, n)
    found.warn_of_nonfinite()
    return found.estimate(task)


def _gradient(model: Any, x: Any, key: Array, n: int) -> Estimate:
    return gradient_of(model, x, key, n=n)


def _sizes(found: list[Estimate], costs: list[float], error: float) -> list[int]:
    """The cheapest replications for this standard error, with a tenth to spare."""
    spreads = np.nan_to_num([flattened(each.stderr).max() * each.n**0.5 for each in found])
    sizes = 1.1 * spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs)) / error**2
    if sizes.max() > _MOST_REPLICATIONS:
        raise ValueError(f"precision needs {sizes.max():.2g} replications at one level. Raise it.")
    return list(map(math.ceil, sizes))


def _bias(found: list[Estimate]) -> np.ndarray:
    """The sum of the corrections beyond the last level, if they go on falling as they have."""
    sizes = np.array([abs(flattened(each.mean)) for each in found[1:]])
    logs = np.log(np.nan_to_num(sizes.max(1)) + np.finfo(float).tiny)
    decay = np.exp(np.polyfit(range(len(logs)), logs, 1)[0])
    decay = np.clip(decay, _FASTEST_DECAY, _SLOWEST_DECAY)
    return np.maximum(sizes[-1], decay * sizes[-2]) * decay / (1 - decay)
