"""What a recursion does after a step whose values were not finite. The rules are ours."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from simjax._src.solvers.state import MOST_BAD_STEPS

_HALVINGS = 4
_SETBACKS_TO_START = MOST_BAD_STEPS - 4
_MOST_CAUTION = 2**-10


class Halving(NamedTuple):
    """Halve the last move a few times, and then undo it.

    Differences may reach such values even from the last good point, so further setbacks lead
    towards the start, by a share that doubles from next to nothing.
    """

    happened: Array
    setbacks: Array  # in a row

    @classmethod
    def begin(cls, start: Array) -> "Halving":
        """Before any step."""
        return cls(jnp.bool(False), jnp.zeros((), int))

    def damped(self, move: Array) -> Array:
        """The part of the rule's move that is taken."""
        return move

    def accepts(self, x: Array) -> Any:
        """Whether a step may end here."""
        return True

    def after(self, move: Array) -> "Halving":
        """After a step that went well, and moved so far in natural lengths."""
        return self._replace(setbacks=0 * self.setbacks)

    def set_back(self, point: Array, last_good: Array, start: Array) -> tuple[Array, "Halving"]:
        """Where to go on from after one that did not."""
        share = jnp.exp2(jnp.minimum(self.setbacks - _SETBACKS_TO_START, 0).astype(point.dtype))
        back = last_good + share * (start - last_good)
        point = jnp.where(self.setbacks < _HALVINGS, (point + last_good) / 2, back)
        return point, Halving(jnp.bool(True), self.setbacks + 1)


class Caution(NamedTuple):
    """Return to the last good point, and take shorter steps for a while. It works as `Halving`."""

    caution: Array  # the share of the rule's move that is taken
    stride: Array  # the recent size of each coordinate's moves

    @classmethod
    def begin(cls, start: Array) -> "Caution":
        return cls(jnp.ones((), start.dtype), jnp.ones_like(start))

    @property
    def happened(self) -> Array:
        return self.caution < 1

    def damped(self, move: Array) -> Array:
        return self.caution * move

    def accepts(self, x: Array) -> Any:
        return jnp.isfinite(x).all()

    def after(self, move: Array) -> "Caution":
        return Caution(jnp.minimum(1.5 * self.caution, 1), 0.9 * self.stride + 0.1 * jnp.abs(move))

    def set_back(self, point: Array, last_good: Array, start: Array) -> tuple[Array, "Caution"]:
        return last_good, Caution(jnp.maximum(self.caution / 2, _MOST_CAUTION), self.stride / 4)
