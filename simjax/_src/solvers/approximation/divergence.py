"""Telling when a recursion's gain is too large for it to settle. The rules are ours."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

ADVICE = (
    "The iterates diverged, so x is x0. Lower the gain or let it fall sooner, raise lipschitz if "
    "you set it, or leave these out so that a pilot chooses them."
)
_RUNAWAY = 1e5  # times both the first move and the natural length
_SWINGS = 16
_WIDE = 0.25  # of the natural length


class Watch(NamedTuple):
    """The moves so far, in natural lengths."""

    first: Array  # the size of the first that went anywhere
    last: Array
    swings: Array  # wide reversals in a row, none much shorter than the one before
    diverged: Array

    @classmethod
    def begin(cls, start: Array) -> "Watch":
        """Before any move."""
        zeros = jnp.zeros_like(start)
        return cls(zeros[0], zeros, jnp.zeros((), int), jnp.zeros((), bool))

    def after(self, move: Array, is_last: Array) -> "Watch":
        """Take in a move. Swings may die down as the gain falls, so they count only at the end."""
        size = jnp.abs(move).max()
        first = jnp.where(self.first > 0, self.first, size)
        wide = size >= jnp.maximum(0.9 * jnp.abs(self.last).max(), _WIDE)
        swings = jnp.where(wide & ((move * self.last).sum() < 0), self.swings + 1, 0)
        runaway = ~(size / _RUNAWAY < jnp.maximum(first, 1))
        return Watch(first, move, swings, runaway | (is_last & (swings >= _SWINGS)))
