"""The score function, or likelihood ratio, estimator."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from simjax._src.engine.objective import Objective
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.flow import MovingDraw
from simjax._src.gradients.frozen import Freezer, common_obstacle, moving_draws
from simjax._src.gradients.pathwise import Path, differentiate
from simjax._src.util.internals import Equation


class _Likelihood(Freezer):
    """Its state is the log of the draws' likelihood ratio: zero, with the score as its gradient."""

    def visit(
        self, state: Any, draw: MovingDraw, equation: Equation, operands: list, value: Array
    ) -> tuple[Any, Array]:
        law, parameters = draw.law, operands[2:]
        log_density = law.log_density(value.astype(parameters[0].dtype), *parameters)
        # Where some value has no mass, no score can show what a change of x would give it.
        sound = jnp.where(law.full_support(*parameters), 1, jnp.nan)
        log_ratio = (log_density - lax.stop_gradient(log_density)) * sound
        return state + log_ratio.sum().astype(state.dtype), value


def weighted_path(objective: Objective, baseline: Any) -> Path:
    """The output times its likelihood ratio. Its derivatives of any order have the right means."""

    def path(point: Array, key: Array) -> Array:
        log_ratio, value = _Likelihood(objective).run(jnp.zeros((), point.dtype), point, key)
        return value + (value - baseline) * jnp.expm1(log_ratio)

    return path


@dataclasses.dataclass(frozen=True)
class ScoreFunction(Estimator):
    """The score function, or likelihood ratio: differentiate the draws' laws, not the path.

    The output may jump in the draws as it likes. Choose it when x sets the parameters of a modest
    number of `sj.random` draws: it takes one call a replication, but its variance grows with their
    number. x's direct effect is added along the path, and so must be continuous. A law whose
    support moves with x is refused. Source: Fu's handbook, section 5.3.

    Args:
        baseline: Subtract the output's mean, taken from other keys. That adds no bias and usually
            removes most of the variance.

    Example:
        >>> import simjax as sj
        >>> def calls(rate, key):
        ...     return sj.random.poisson(key, rate)
        >>> print(f"{sj.gradient(calls, 4.0, 0, n=100_000, method='score').mean:.1f}")
        1.0
    """

    name = "score"
    baseline: bool = True

    @property
    def _needs_baseline(self) -> bool:
        return self.baseline

    def _obstacle(self, objective: Objective) -> str | None:
        for draw in moving_draws(objective):
            for parameter in set(draw.moving) & set(draw.law.edges):
                return f"x moves the support of {draw.spot}, through its parameter {parameter}"
        return common_obstacle(objective)

    def sample(self, loss: Objective, setting: Setting, key: Array) -> tuple[Array, Array]:
        path = weighted_path(loss, setting.baseline if self.baseline else 0)
        return differentiate(path, loss.model.program, setting.point, key)
