"""What `sj.select` returns."""

import dataclasses
import functools
import textwrap
from typing import Any

import jax
import numpy as np

from simjax._src.selection.plan import ranked
from simjax._src.selection.posterior import Beliefs, of_the_best
from simjax._src.stats.estimate import Estimate
from simjax._src.util import formatting

_MOST_ROWS = 20


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Selection:
    """The outcome of `sj.select`. It prints as a table.

    Attributes:
        index: The choice's place among the alternatives.
        subset: The places of all that the method kept, best first: several after "gupta" or `top`.
        estimates: Each alternative's `Estimate`. Choosing and stopping bias these a little, most of
            all the winner's; `sj.estimate` on a new key does not.
        method: The procedure's name.
        guarantee: What may be said of the choice, in words.

    Example:
        >>> import simjax as sj
        >>> def cost(x, key):
        ...     return (x - sj.random.normal(key, 2.0)) ** 2
        >>> found = sj.select(cost, [0.0, 2.0, 5.0], 0, budget=1000)
        >>> print(found.x, found.replications, found.chances.argmax())
        2.0 1000 1
    """

    index: int
    subset: tuple[int, ...]
    estimates: tuple[Estimate, ...]
    method: str
    guarantee: str
    _alternatives: Any  # stacked
    _sign: int

    @property
    def x(self) -> Any:
        """The chosen alternative."""
        return self._alternative(self.index)

    @property
    def counts(self) -> np.ndarray:
        """Each alternative's replications."""
        return np.array([each.n for each in self.estimates])

    @property
    def replications(self) -> int:
        """The model calls in all."""
        return int(self.counts.sum())

    @property
    def chances(self) -> np.ndarray:
        """Each alternative's posterior probability of being the best; at `index`, the PCS.

        It takes the outputs as normal and the samples as independent, and needs three of each.
        """
        return self._posterior[0]

    @property
    def expected_loss(self) -> float:
        """The posterior mean of how far the choice falls short of the best: the EOC."""
        return max(float(self._posterior[1] - self._sign * self.estimates[self.index].mean), 0.0)

    @functools.cached_property
    def _posterior(self) -> tuple[np.ndarray, float]:
        means, errors = np.array([(each.mean, each.stderr) for each in self.estimates]).T
        if self.counts.min() < 3:
            return np.full(len(means), np.nan), np.nan
        return of_the_best(
            Beliefs(self._sign * means, errors**2 * self.counts, self.counts).floored()
        )

    def _alternative(self, place: int) -> Any:
        return jax.tree.map(lambda leaf: leaf[place].copy(), self._alternatives)

    def __repr__(self) -> str:
        x = formatting.numbers(self.x)
        return f"Selection(index={self.index}, x={x}, replications={self.replications:,})"

    def __str__(self) -> str:
        means = self._sign * np.array([each.mean for each in self.estimates])
        shown = list(dict.fromkeys([*self.subset, *ranked(means).tolist()]))[:_MOST_ROWS]
        cells = [["", "index", "x", "estimate", "replications"]]
        for place in shown:
            found = self.estimates[place]
            mark = "chosen" if place == self.index else "kept" * (place in self.subset)
            x = formatting.numbers(self._alternative(place))
            value = formatting.with_errors(found.mean, found.stderr)
            cells.append([mark, str(place), x, value, f"{found.n:,}"])
        lines = formatting.columns(cells, "<><>>")
        if hidden := len(means) - len(shown):
            lines.append(f"... and {hidden:,} more")
        spent = f"{self.method!r} took {self.replications:,} replications."
        return "\n".join([*lines, textwrap.fill(f"{spent} Guarantee: {self.guarantee}", 100)])
