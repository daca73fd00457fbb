"""What the local searches with adaptive samples share: sample size, averaging and stopping.

Each round of such a search draws a fresh sample and moves towards its optimum. Once those moves are
mostly noise, the sample grows and the rounds' ends are averaged. The rules are ours.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from simjax._src.util.arrays import as_count, real_like

_IDLE_ROUNDS = 4  # in a row, to converge
_IDLE_GROWTH = 3  # so that an event too rare for the first samples can show itself
_MEMORY = 0.95


class Pace(NamedTuple):
    """The size of the next sample, and the answer so far."""

    size: Array
    largest: Array
    answer: Array
    weight: Array  # the replications behind the answer
    idle_rounds: Array
    noisiness: Array  # the last round's

    @classmethod
    def begin(cls, point: Array, first: int, largest: int) -> "Pace":
        """Before any round."""
        zero = real_like(point)
        return cls(as_count(first), as_count(largest), point, zero, as_count(0), zero)

    @property
    def converged(self) -> Array:
        """Whether round after round has had nothing to gain."""
        return self.idle_rounds >= _IDLE_ROUNDS

    def _kept(self, noisiness: Array) -> Array:
        """The weight left to the answer. A round can look clear by chance, so it takes two."""
        return jnp.maximum(noisiness, self.noisiness) ** 2 * self.weight

    def after(self, point: Array, noisiness: Array, idle: Array, growth: float) -> "Pace":
        """Take in a round that ended at `point`. `noisiness` is 1 if noise explains its move."""
        size = self.size.astype(point.dtype)
        weight = _MEMORY * self._kept(noisiness) + size
        factor = jnp.where(idle, _IDLE_GROWTH, jnp.where(noisiness >= 1, growth, 1))
        return Pace(
            jnp.minimum(jnp.ceil(factor * size).astype(int), self.largest),
            self.largest,
            self.answer + size / weight * (point - self.answer),
            weight,
            jnp.where(idle, self.idle_rounds + 1, 0),
            noisiness,
        )

    def after_progress(self, point: Array, moving: Any, noisiness: Array) -> "Pace":
        """Within a round: its point so far becomes the answer, if that is far ahead of the rest."""
        ahead = moving & (self._kept(noisiness) < self.size / 4) | (self.weight == 0)
        return self._replace(answer=jnp.where(ahead, point, self.answer))
