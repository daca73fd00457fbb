"""What a step learns from running the model, and the sizes that it is compiled for."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp


class NonfiniteRuns(NamedTuple):
    """Replications that were not finite: how many, and the point and key of the first."""

    count: Any
    point: Any
    key: Any  # as raw key data, so that a checkpoint can hold it


@jax.tree_util.register_static
class Usual(int):
    """About how many replications a point gets: a part of a state that is compiled in."""


class Means(NamedTuple):
    """A task's mean over some replications at one point, with its standard error."""

    mean: Any
    stderr: Any
    nonfinite: NonfiniteRuns


def pooled_nonfinite(runs: NonfiniteRuns, counted: Any = True) -> NonfiniteRuns:
    """The total count and the first case, from the runs of the rows that are `counted`."""
    counts = jnp.where(counted, runs.count, 0)
    first = jnp.argmax(counts > 0)
    return NonfiniteRuns(counts.sum(dtype=jnp.int32), runs.point[first], runs.key[first])


def round_size(n: float) -> int:
    """A round number a little above `n`, so that like budgets share their compiled code."""
    n = max(n, 1) * (1.12 if n > 16 else 1)  # the search also gets what the pilot left unspent
    power = 2 ** math.ceil(math.log2(n))
    grain = min(power, max(power // 8, 16))
    return grain * math.ceil(n / grain)
