"""Sets that grow when the iterates leave them."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from simjax._src.util.checks import one_of, settle_number_or_function


@dataclasses.dataclass(frozen=True)
class ExpandingBounds:
    """A box around x0 that grows each time a step would leave it. Give it as `projection`.

    Choose it when there are no natural bounds, and a large gain or a steep objective could throw
    the first iterates far away. Sources: Andradóttir (1995); Chen and Zhu (1986) for the restart;
    Fu's handbook, section 6.3.3.

    Args:
        radius: The first box's half width, in the units of x, which each escape adds again; or a
            function from the number of escapes so far to the half width.
        restart: Where an escape leads. By default, to the nearest point of the box that it left;
            with "start" to x0; with "first-box" to the nearest point of the first box.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 4
        >>> parts = sj.solvers.parts
        >>> boxes = parts.ExpandingBounds(1.0)
        >>> solver = sj.solvers.RobbinsMonro(gain=parts.Decay(0.2), projection=boxes)
        >>> print(f"{sj.solve(sj.Problem(loss, 0.0), 0, solver=solver, budget=50_000).x:.1f}")
        3.0
    """

    radius: Any
    restart: str | None = None

    def __post_init__(self) -> None:
        settle_number_or_function(self, "radius", 0)
        if self.restart is not None:
            one_of("restart", self.restart, ("start", "first-box"))

    def _kept(self, point: Array, start: Array, escapes: Array) -> tuple[Array, Array]:
        """Where a step to `point` ends, and the escapes so far."""

        def within(number: Any) -> Array:
            radius = self.radius(number) if callable(self.radius) else self.radius * (number + 1)
            return jnp.clip(point, start - radius, start + radius)

        nearest = within(escapes)
        escaped = (nearest != point).any()
        if self.restart is not None:
            nearest = start if self.restart == "start" else within(0 * escapes)
        return jnp.where(escaped, nearest, point), escapes + escaped
