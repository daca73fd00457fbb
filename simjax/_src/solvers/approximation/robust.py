"""Robust stochastic approximation, in Euclid's geometry and in that of the simplex."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from simjax._src.gradients.choice import as_estimator
from simjax._src.gradients.estimator import Estimator
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.validity import Verdict, judge_ipa
from simjax._src.model.program import Metadata
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import round_size
from simjax._src.solvers.approximation.outputs import Average, Output
from simjax._src.solvers.approximation.recursion import Recursion
from simjax._src.solvers.approximation.schedules import Decay, Schedule
from simjax._src.solvers.approximation.step import Setup
from simjax._src.solvers.base import Traits
from simjax._src.solvers.gradient_based import Gradients, checking_setting
from simjax._src.util.arrays import as_count
from simjax._src.util.checks import settle_number, true_or_false


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class RobustSA(Recursion):
    r"""Robust stochastic approximation: long steps, and the mean of the iterates by their gains.

    For N steps the gain is `diameter / (gradient_bound √N)`, and the expected gap is at most
    `diameter gradient_bound / √N`. Choose it for a convex objective with kinks or flat stretches,
    where a gain of 1 / n can stall. Sources: Nemirovski, Juditsky, Lan and Shapiro (2009); Fu's
    handbook, sections 6.4.2 and 7.2.1, with the gain of the first.

    The recursion and its answer are

    $$x_{k+1} = \Pi(x_k - a_k g_k), \quad x = \sum_k a_k x_k / \sum_k a_k$$

    Args:
        diameter: That of the feasible set, or any bound on the distance from x0 to an optimum.
        gradient_bound: A bound on the root mean square of a step's gradient, noise included.
        falling: Use √n at step n in place of √N, and average the second half only.
        multiple: A factor on the gain. `Recursion` has the other options.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return abs(x - sj.random.exponential(key))  # least at the median, 0.69
        >>> print(f"{sj.solve(sj.Problem(loss, 2.0), 0, solver='robust-sa', budget=10**5).x:.1f}")
        0.7
    """

    name = "robust-sa"
    diameter: float | None = None
    gradient_bound: float | None = None
    falling: bool = False
    multiple: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_gain(self)

    def _needed(self) -> tuple[str, ...]:
        return ("diameter", "gradient_bound") if self._chooses_gain else ()

    def _own_gain(self, setup: Setup, estimator: Estimator) -> Schedule:
        return _long_gain(self, setup, setup.constants.diameter / setup.constants.gradient_bound)

    def _own_output(self, setup: Setup) -> Output:
        return _mean_by_gains(self)


def _check_gain(solver: "RobustSA | MirrorDescent") -> None:
    true_or_false("falling", solver.falling)
    settle_number(solver, "multiple", 0)


def _long_gain(solver: "RobustSA | MirrorDescent", setup: Setup, reach_over_bound: Any) -> Schedule:
    first = solver.multiple * reach_over_bound
    return lambda step: first / jnp.sqrt(step + 1 if solver.falling else setup.count)


def _mean_by_gains(solver: "RobustSA | MirrorDescent") -> Output:
    falling = Decay(1.0, 0.5) if solver.falling else None
    weights = solver.gain if callable(solver.gain) else falling if solver.gain is None else None
    return Average(0.5 if solver.falling else 1.0, weights=weights)


class Exponents(NamedTuple):
    """The step's number, and the logarithms of the shares, so that none underflows for good."""

    step: Array
    logs: Array


def _onto_simplex(flat: FlatProblem, point: Array) -> Array:
    """The point with its shares scaled to add up as those of x0 do."""
    shares = jnp.maximum(point - flat.low, 0)
    return flat.low + shares * ((flat.start - flat.low).sum() / shares.sum())


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class MirrorDescent(Recursion):
    r"""Entropic mirror descent: `RobustSA` by multiplicative steps, for shares with a fixed sum.

    Its error grows with the logarithm of the number of shares, where Euclidean steps pay the root.
    Choose it for a convex objective of hundreds of shares. The problem needs finite lower bounds,
    an x0 above them, and `Linear(ones, equal=total)` as its one constraint. It needs direct
    gradients. Source: Nemirovski, Juditsky, Lan and Shapiro (2009), section 2.3.

    Each share above its lower bound is multiplied, and then all are scaled to keep their sum:

    $$x_{k+1,i} \propto x_{k,i} \exp(-a_k g_{k,i})$$

    Args:
        gain: A step multiplies each share by exp(-gain times its gradient).
        diameter: In entropy; by default √(2 log d) for d shares.
        gradient_bound: A bound on the root mean square of the largest entry of a step's gradient.
            `RobustSA` has the other options.

    Example:
        >>> import numpy as np
        >>> import simjax as sj
        >>> def cost(shares, key):
        ...     return (sj.random.normal(key, np.array([3.0, 1.0, 2.0])) * shares).sum()
        >>> whole = sj.constraints.Linear(np.ones(3), equal=1)
        >>> problem = sj.Problem(cost, np.ones(3) / 3, (0, 1), constraints=[whole])
        >>> print(sj.solve(problem, 0, solver="mirror-descent", budget=10**5).x.round(1))
        [0. 1. 0.]
    """

    name = "mirror-descent"
    diameter: float | None = None
    gradient_bound: float | None = None
    falling: bool = False
    multiple: float = 1.0

    _traits = Traits(keeps_to_regions=True, has_light_steps=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        _check_gain(self)
        asked = as_estimator("estimator", self.estimator)
        if self.rule is not None or self.projection is not None or (asked and asked.perturbs):
            raise TypeError(
                "'mirror-descent' takes no rule, no projection and no differences, which would "
                "leave the simplex. For those, use 'robust-sa'."
            )

    @property
    def _project(self) -> Any:
        return _onto_simplex

    def _in_users_units(self) -> bool:
        return True

    def _needed(self) -> tuple[str, ...]:
        return ("gradient_bound",) if self._chooses_gain else ()

    def _check(self, flat: FlatProblem) -> None:
        if not isinstance(flat.start, jax.core.Tracer) and not _is_simplex(flat):
            raise ValueError(
                "solver='mirror-descent' needs shares: constraints=[Linear(ones, equal=total)] "
                "alone, finite lower bounds with x0 above them, and upper bounds that never bind. "
                "State the problem so, or leave solver out."
            )

    def _plan_gradients(
        self, flat: FlatProblem, key: Array, budget: int, batch: Callable[[Estimator, int], int]
    ) -> tuple[Gradients, int]:
        """A test of IPA would leave the simplex, so only the model's code can vouch for it."""
        asked = as_estimator("estimator", self.estimator)
        if asked is not None and not isinstance(asked, IPA):
            return super()._plan_gradients(flat, key, budget, batch)
        found = judge_ipa(flat.objective, checking_setting(flat, flat.start), anywhere=True)
        if found.verdict == Verdict.MISSING or (asked is None and found.verdict != Verdict.PROVEN):
            raise ValueError(
                f"'mirror-descent' needs direct gradients. {found.reason} Name an estimator that "
                "you know to be valid, or use 'ce'."
            )
        usual = round_size(batch(IPA(), budget))
        return Gradients(asked or IPA(), Metadata(""), as_count(0), usual, 0), 0

    def _own_gain(self, setup: Setup, estimator: Estimator) -> Schedule:
        diameter = self.diameter or math.sqrt(2 * math.log(len(setup.lengths)))
        return _long_gain(
            self, setup, diameter / (self.gradient_bound or setup.constants.entry_bound)
        )

    def _own_output(self, setup: Setup) -> Output:
        return _mean_by_gains(self)

    def _own_rule(self, gain: Schedule, setup: Setup, flat: FlatProblem) -> Any:
        def init(point: Array) -> Exponents:
            return Exponents(jnp.zeros((), int), jnp.log(point - flat.low))

        def update(gradient: Array, state: Exponents, point: Any = None) -> tuple[Array, Exponents]:
            logs = state.logs - gain(state.step) * gradient
            logs -= logs.max()
            shares = jnp.exp(logs)
            target = flat.low + shares * ((point - flat.low).sum() / shares.sum())
            return target - point, Exponents(state.step + 1, logs)

        return optax.GradientTransformation(init, update)


def _is_simplex(flat: FlatProblem) -> bool:
    region, above = flat.region, flat.start - flat.low
    if region is None or region.units.any() or len(above) < 2:
        return False
    rows = region.matrix
    one_sum = len(rows) == 2 and (rows == rows[:, :1]).all() and rows[0, 0] == -rows[1, 0]
    roomy = (flat.high - flat.low >= above.sum() * (1 - 1e-5)).all()
    fixed = one_sum and region.limits[0] == -region.limits[1]
    return bool(fixed and roomy and np.isfinite(above).all() and (above > 0).all())
