"""A sample that grows until its intervals are narrow enough."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.host import collect, summarize
from simjax._src.engine.summary import Summary, warn_of_flagged
from simjax._src.jaxpr.private import is_tracing
from simjax._src.stats.estimate import Estimate, flattened
from simjax._src.stats.quantiles import sample_quantiles
from simjax._src.util.checks import warn
from simjax._src.util.labels import row_names

_FIRST_STAGE, _MOST_GROWTH = 2048, 8
_ENOUGH_WITHOUT_VARIANCE = 2**20


class Sample:
    """The replications run so far, and the estimate that they give."""

    def __init__(self, task: Partial, key: Array, shares: Any, chunk_size: int | None) -> None:
        self.task, self.key, self.shares, self.chunk_size = task, key, shares, chunk_size
        self.summary: Summary | None = None
        self.not_finite: Any = np.zeros(0, bool)

    def grown_to(self, n: int) -> Estimate:
        if self.shares is not None:
            return self._quantiles(n)
        done = 0 if self.summary is None else self.summary.n
        more = summarize(self.task, self.key, n - done, start=done, chunk_size=self.chunk_size)
        self.summary = more if self.summary is None else self.summary.joined(more)
        return self.summary.estimate(self.task)

    def _quantiles(self, n: int) -> Estimate:
        outputs = collect(self.task, self.key, n, chunk_size=self.chunk_size)
        not_finite = (
            ~(abs(leaf) < np.inf).reshape(n, -1).all(1) for leaf in jax.tree.leaves(outputs)
        )
        self.not_finite = sum(not_finite) > 0
        return sample_quantiles(outputs, self.shares, self.not_finite.sum())

    def warn_of_nonfinite(self, why: Callable[[int], str]) -> None:
        if self.summary is not None:
            self.summary.warn_of_nonfinite(why=why)
        warn_of_flagged(self.not_finite, why)


def to_precision(
    sample: Sample, most: int, absolute: float, relative: float, level: float
) -> Estimate:
    if is_tracing():
        raise TypeError("A precision cannot be pursued under jit, vmap or grad. Give a fixed n.")

    n = min(_FIRST_STAGE, most)
    while True:
        found = sample.grown_to(n)
        if found.nonfinite:
            return found
        mean, (low, high) = flattened(found.mean), map(flattened, found.ci(level))
        widths, allowed = (
            np.maximum(mean - low, high - mean),
            np.maximum(absolute, relative * abs(mean)),
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            excesses = np.where(widths > 0, widths / allowed, 0)
        # No sample is enough for an output that never varies, and has no bound or no size.
        is_open = np.isinf(excesses) & (flattened(found.stderr) == 0) & (sample.shares is None)
        excess = float(excesses[~is_open | (n < _ENOUGH_WITHOUT_VARIANCE)].max(initial=0))
        if excess > 1 and n < most:
            n = min(most, math.ceil(n * min(_MOST_GROWTH, 1.05 * excess**2)))
            continue
        if is_open.any():
            name = row_names(found.mean, "the output")[is_open.argmax()]
            warn(f"The precision was not reached: {name} never varied in {n:,} replications.")
        elif excess > 1:
            warn(
                f"The precision was not reached in {n:,} replications: the interval is "
                f"{excess:.3g} times too wide. It needs up to n={n * excess**2:.2g}."
            )
        return found
