"""The reference law that MRAS and its relatives track: exp(-tilt * loss), below a threshold."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.solvers.model_based.weighting import Generation
from simjax._src.util.arrays import real_like
from simjax._src.util.checks import settle_number

_NOISES_IN_REACH = 4.0  # a smaller range of losses than this many standard errors is luck


class Reference(NamedTuple):
    """The memory of these weightings."""

    tilt: Array
    threshold: Array
    point: Array  # the candidate that set the threshold

    @classmethod
    def first(cls, point: Any) -> "Reference":
        """Before any iteration."""
        return cls(real_like(point), real_like(point, np.inf), point)


class Tilt(NamedTuple):
    """How steeply the reference law falls with the loss."""

    rate: float | None  # its rise in each iteration, if the user gave one
    across_elites: float  # otherwise, the nats that it comes to over the elites' range

    def next(self, memory: Any, generation: Generation) -> Array:
        """This iteration's tilt, which never falls."""
        losses = generation.losses
        if self.rate is not None:
            return self.rate * generation.iteration.astype(losses.dtype)
        reach = jnp.maximum(generation.cut - losses[0], _NOISES_IN_REACH * generation.noise)
        wanted = jnp.where(reach > 0, self.across_elites / reach, 0)
        return jnp.maximum(memory.tilt, jnp.nan_to_num(wanted, posinf=0))


def log_ratios(tilt: Array, generation: Generation) -> Array:
    """Each candidate's log of the reference density over its own."""
    return -tilt * (generation.losses - generation.losses[0]) - generation.log_density


def check_reference(solver: Any) -> None:
    """Check the options `exploration` and `rate`."""
    settle_number(solver, "exploration", 0, 1, ends="[)")
    settle_number(solver, "rate", 0)
