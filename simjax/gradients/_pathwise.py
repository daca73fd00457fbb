"""Infinitesimal perturbation analysis: the derivative of each sample path."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from simjax._checks import one_of
from simjax.engine.lanes import across
from simjax.engine.model import Program
from simjax.engine.objective import Objective
from simjax.engine.segments import in_segments
from simjax.gradients._estimator import Estimator, Setting

_MOST_FOR_FORWARD = 8  # forward mode costs a pass for each coordinate, but stores nothing

Path = Callable[[Array, Any], Array]  # a point and one replication's inputs to a scalar


@dataclasses.dataclass(frozen=True)
class IPA(Estimator):
    """Infinitesimal perturbation analysis: automatic differentiation of each replication.

    It is usually the most precise estimator by far, at one model call a replication, but it is
    biased if the output can jump as x moves. Source: Fu's handbook, section 5.3.

    Args:
        mode: "forward" or "reverse". By default, forward for up to eight coordinates or through a
            `while_loop`, and reverse otherwise.

    Example:
        >>> import simjax as sj
        >>> def model(x, key):
        ...     return 3 * x + sj.random.normal(key)
        >>> float(sj.gradient(model, 1.0, 0, n=10, method=sj.gradients.IPA("reverse")).mean)
        3.0
    """

    name = "ipa"
    mode: str | None = None

    def __post_init__(self) -> None:
        if self.mode is not None:
            one_of("mode", self.mode, ("forward", "reverse"))

    def _sample(self, objective: Objective, setting: Setting, keys: Array) -> tuple[Array, Array]:
        program = objective.model.program
        return differentiate(objective.__call__, program, setting.point, keys, self.mode)


def differentiate(
    path: Path, program: Program, point: Array, keys: Any, mode: str | None = None
) -> tuple[Array, Array]:
    """The path's value and gradient for each key, with replications on the last axis.

    `keys` may be any pytree with one row for each replication.
    """
    first = jax.tree.map(lambda rows: rows[0], keys)
    if (mode or _suited_mode(path, program, point, first)) == "reverse":
        path = in_segments(path) if program.has_long_scan else path
        return across(lambda key: jax.value_and_grad(path)(point, key), keys)

    def forward(key: Any) -> tuple[Array, Array]:
        def along(direction: Array) -> Any:
            return jax.jvp(lambda at: path(at, key), (point,), (direction,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(point), dtype=point.dtype))

    return across(forward, keys)


def _suited_mode(path: Path, program: Program, point: Array, key: Any) -> str:
    if "custom_vjp_call" in program.primitives:
        return "reverse"
    if len(point) <= _MOST_FOR_FORWARD:
        return "forward"
    if "while" in program.primitives:
        try:  # it fails only if x enters the loop
            jax.eval_shape(jax.grad(path), point, key)
        except ValueError:
            return "forward"
    return "reverse"
