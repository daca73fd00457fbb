"""Nested sample average approximation, for (s, S) policies."""

import dataclasses
from typing import NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.jaxpr.private import is_tracing
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import Usual, pooled_nonfinite, round_size
from simjax._src.solvers.base import Solver, Traits
from simjax._src.solvers.state import Outcome
from simjax._src.util.arrays import choose
from simjax._src.util.checks import settle_count
from simjax._src.util.keys import as_key

_GOLDEN = (3 - 5**0.5) / 2
_STEPS = 16  # which narrow S to under a thousandth of its range
_GAPS = (8, 128)


class Brackets(NamedTuple):
    """For each gap S - s, a golden section search in S, in the user's units."""

    key: Array  # of the sample, as raw key data
    size: Array  # of the sample
    gaps: Array
    low: Array
    high: Array
    level: Array  # the best S so far
    value: Array  # there
    best: Array  # the best point of all
    steps: Array
    usual: Usual


def _is_policy(flat: FlatProblem) -> bool:
    low, high, region = flat.low, flat.high, flat.region
    if region is not None:
        orders = (region.matrix.sum(1) == 0) & (region.matrix[:, 0] > 0) & (region.limits >= 0)
        if region.units.any() or not orders.all():
            return False
    return bool(np.isfinite([low, high]).all() and low[0] <= high[1])


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class NestedSAA(Solver):
    r"""Nested SAA for (s, S): on one frozen sample, the best S for each gap S - s on a grid.

    x is the pair (s, S), with finite bounds. With the gap fixed, a sample's orders keep their times
    as S moves, so its cost is convex in S, if it starts at S; in the gap it has many local optima.
    Choose it for the global optimum of such a sample. Source: Fu's handbook, section 8.2. The
    golden section search, which runs for all gaps at once, and the sizes are ours.

    It solves

    $$\min_{\Delta \in \text{grid}} \; \min_S \bar F(S - \Delta, S)$$

    Args:
        gaps: How many, evenly spaced over all that the bounds allow with s at most S.
        sample_size: Replications in the sample. By default, the most that the budget allows.

    Example:
        >>> import simjax as sj
        >>> result = sj.solve(sj.problems.get("inventory"), 0, solver="nested-saa", budget=10**5)
        >>> print(f"{result.value.mean:.2g}")
        7.4e+02
    """

    name = "nested-saa"
    gaps: int | None = None
    sample_size: int | None = None

    _traits = Traits(keeps_to_regions=True, freezes_samples=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "gaps", 2)
        settle_count(self, "sample_size", 1)

    def _needs_lengths(self) -> bool:
        return False

    def _check(self, flat: FlatProblem) -> None:
        if flat.size != 2 or not (is_tracing() or _is_policy(flat)):
            raise ValueError(
                f"solver={self.name!r} needs x to be the pair (s, S), with finite bounds, no "
                "integers, and no constraint but s <= S. Give those, or use another solver."
            )

    def _least_budget(self, flat: FlatProblem) -> int:
        return _STEPS * (self.gaps or _GAPS[0]) * (self.sample_size or 2)

    def _calls_per_step(self, flat: FlatProblem, search: Brackets) -> int:
        return len(search.gaps) * search.usual

    def _start(self, flat: FlatProblem, key: Array, budget: int) -> tuple[Brackets, int]:
        each_step = budget // _STEPS
        count = self.gaps or int(np.clip(2 ** round(np.log2(each_step) / 2), *_GAPS))
        count = min(count, each_step // (self.sample_size or 2))
        size = self.sample_size or each_step // count
        low, high = (end * flat.objective.scale for end in (flat.low, flat.high))
        gaps = jnp.linspace(jnp.maximum(low[1] - high[0], 0), high[1] - low[0], count)
        least, most = jnp.maximum(low[1], low[0] + gaps), jnp.minimum(high[1], high[0] + gaps)
        search = Brackets(
            key=jax.random.key_data(key),
            size=jnp.asarray(size, int),
            gaps=gaps,
            low=least,
            high=most,
            level=least,
            value=jnp.full_like(gaps, jnp.inf),
            best=flat.start,
            steps=jnp.zeros((), int),
            usual=Usual(round_size(size)),
        )
        return search, 0

    def _advance(
        self, flat: FlatProblem, search: Brackets, key: Array, remaining: Array
    ) -> Outcome:
        def points(levels: Array) -> Array:
            return flat.clip(jnp.stack([levels - search.gaps, levels], 1) / flat.objective.scale)

        old, upwards = search.level, search.high - search.level >= search.level - search.low
        trial = old + _GOLDEN * (jnp.where(upwards, search.high, search.low) - old)
        found = flat.evaluator.values(
            points(trial), as_key(search.key), search.size, search.usual, True
        )
        better = found.mean < search.value
        level, value = choose(better, (trial, found.mean), (old, search.value))
        cut, winner = jnp.where(better, old, trial), value.argmin()
        usable = jnp.isfinite(value[winner])
        return Outcome(
            search._replace(
                low=jnp.where(upwards == better, cut, search.low),
                high=jnp.where(upwards == better, search.high, cut),
                level=level,
                value=value,
                best=jnp.where(usable, points(level)[winner], search.best),
                steps=search.steps + 1,
            ),
            search.size * len(search.gaps),
            found.mean[winner],
            found.stderr[winner],
            pooled_nonfinite(found.nonfinite),
            usable,
            exhausted=search.steps + 1 == _STEPS,
        )

    def _best(self, search: Brackets) -> Array:
        return search.best
