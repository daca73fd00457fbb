"""The score function, or likelihood ratio, estimator."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from simjax._src.engine.host import summarize
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.flow import MovingDraw
from simjax._src.gradients.frozen import Freezer, common_obstacle, moving_draws
from simjax._src.gradients.pathwise import Path, differentiate
from simjax._src.jaxpr.internals import Equation
from simjax._src.model.objective import Objective

_FEWEST_SIGHTINGS = 300
_ROUNDINGS = 1024


class Likelihood(Freezer):
    """Its state is the log of the draws' likelihood ratio: zero, with the score as its gradient.

    Beside that is whether some law left a value without mass.
    """

    @staticmethod
    def first(zero: Array) -> tuple[Array, Any]:
        """The state before any draw."""
        return zero, np.False_

    def visit(
        self, state: Any, draw: MovingDraw, equation: Equation, operands: list, value: Array
    ) -> tuple[Any, Array]:
        law, parameters = draw.law, operands[2:]
        log_density = law.log_density(value.astype(parameters[0].dtype), *parameters)
        log_ratio = (log_density - lax.stop_gradient(log_density)).sum().astype(state[0].dtype)
        return (state[0] + log_ratio, state[1] | ~jnp.all(law.full_support(*parameters))), value


class _Zeros(Freezer):
    """Its state moves with any parameter that leaves some value without mass."""

    def visit(
        self, state: Any, draw: MovingDraw, equation: Equation, operands: list, value: Array
    ) -> tuple[Any, Array]:
        law, parameters = draw.law, operands[2:]
        for each in parameters:
            at_edge = each == 0 if law.table_axes else ~jnp.asarray(law.full_support(*parameters))
            inward = jnp.where(each == 0, each, -each)  # so that no two changes cancel
            state += jnp.where(at_edge, inward, 0).sum().astype(state.dtype)
        return state, value


def nan_at_edges(objective: Objective, is_at_edge: Any, point: Array, key: Array) -> Any:
    """1; or NaN if x moves a probability of 0 or 1, since no score can show what that would bring.

    One that has only been rounded to that, as a saturated logistic curve's is, moves too little.
    """
    if all(draw.law.kind is float for draw in moving_draws(objective)):
        return 1
    zero, point = jnp.zeros((), point.dtype), lax.stop_gradient(point)

    def moved() -> Array:
        direction = np.random.default_rng(0).uniform(1, 2, len(point)).astype(point.dtype)
        return jax.jvp(lambda at: _Zeros(objective).run(zero, at, key)[0], (point,), (direction,))[
            1
        ]

    is_moved = (
        abs(lax.cond(is_at_edge, moved, lambda: zero)) > _ROUNDINGS * jnp.finfo(zero.dtype).eps
    )
    return jnp.where(is_moved, jnp.nan, 1)


class _Rarest(Freezer):
    """Its state is the least chance, other than 0, among the discrete laws that move."""

    def visit(
        self, state: Any, draw: MovingDraw, equation: Equation, operands: list, value: Array
    ) -> tuple[Any, Array]:
        if draw.law.kind is float:
            return state, value
        chances = operands[-1] / (operands[-1].sum(0) if draw.law.table_axes else 1)
        chances = jnp.minimum(chances, abs(1 - chances)) if "p" in draw.moving else chances
        return jnp.minimum(state, jnp.where(chances > 0, chances, 1).min()).astype(
            state.dtype
        ), value


def _rarest(objective: Objective, point: Array, key: Array) -> Array:
    return _Rarest(objective).run(jnp.ones((), point.dtype), point, key)[0]


def rests_on_rare_draws(objective: Objective, point: Any, key: Array, n: int) -> bool:
    """Whether some outcome whose chance moves would hardly be seen in `n` replications."""
    if all(draw.law.kind is float for draw in moving_draws(objective)):
        return False
    return summarize(Partial(_rarest, objective, point), key, 64).mean * n < _FEWEST_SIGHTINGS


def weighted_path(objective: Objective, baseline: Any) -> Path:
    """The output times its likelihood ratio. Its derivatives of any order have the right means."""

    def path(point: Array, key: Array) -> Array:
        first = Likelihood.first(jnp.zeros((), point.dtype))
        (log_ratio, is_at_edge), value = Likelihood(objective).run(first, point, key)
        log_ratio *= nan_at_edges(objective, is_at_edge, point, key)
        return value + (value - baseline) * jnp.expm1(log_ratio)

    return path


@dataclasses.dataclass(frozen=True)
class ScoreFunction(Estimator):
    r"""The score function, or likelihood ratio: differentiate the draws' laws, not the path.

    The output may jump in the draws as it likes. Choose it when x sets the parameters of a modest
    number of `sj.random` draws: it takes one call a replication, but its variance grows with their
    number. x's direct effect is added along the path, and so must be continuous. A law whose
    support moves with x is refused. Source: Fu's handbook, section 5.3.

    With draws $z_j$ of the densities $p_j$ held fixed, and a baseline $b$:

    $$g = \nabla_x F + (F - b) \sum_j \nabla_x \log p_j(z_j; x)$$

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
