"""Randomized stochastic gradient methods, for objectives that need not be convex."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax._src.gradients.estimator import Estimator
from simjax._src.gradients.gaussian import GaussianSmoothing
from simjax._src.problem.problem import Problem
from simjax._src.solvers.approximation.outputs import Output, RandomIterate
from simjax._src.solvers.approximation.recursion import Course, Iterates, Recursion
from simjax._src.solvers.approximation.rules import descent
from simjax._src.solvers.approximation.schedules import Schedule
from simjax._src.solvers.base import Outcome
from simjax._src.solvers.gradient_based import Gradients
from simjax._src.solvers.space import Space, choose, read
from simjax._src.util.checks import number_in, one_of, settle_count, whole_number
from simjax._src.util.keys import as_key

_SMOOTHING = GaussianSmoothing()
_REVIEW_SHARE = 4  # a candidate's search takes so many times its review's replications


class Sizes(NamedTuple):
    """The two-phase method's `candidates`, the `steps` of each, and each one's `review_size`."""

    candidates: int
    steps: int
    review_size: int


class Shortlist(NamedTuple):
    """The best of the candidates that have been reviewed."""

    key: Array  # of the reviews, as raw key data
    reviewed: Array
    point: Array
    score: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class RSG(Recursion):
    """Randomized stochastic gradient: a constant gain, and a random iterate as the answer.

    It bounds the expected squared gradient at the answer, for any smooth objective. Choose it for
    that promise without convexity. With several `candidates` it is the two-phase method: each is a
    run from x0, and a fresh sample picks the best. Sources: Ghadimi and Lan (2013); Fu's handbook,
    section 7.3. All the steps are taken, and the iterate is drawn as they pass.

    Args:
        lipschitz: The largest curvature.
        noise: The root of the summed variances of one replication's gradient.
        diameter: Ideally √(2 gap / lipschitz), for the gap at x0.
        candidates: The number of runs, which share the budget.
        review_size: Replications that judge each. By default, a fifth of its share.
        choose_by: "gradient", for the least norm, or "value". `Recursion` has the other options.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x**2 - 1) ** 2 + x * sj.random.normal(key)
        >>> problem, solver = sj.Problem(loss, 1.5, (0, 2)), sj.solvers.RSG(candidates=4)
        >>> print(f"{sj.solve(problem, 0, solver=solver, budget=10**5).x:.0f}")
        1
    """

    name = "rsg"
    lipschitz: float | None = None
    noise: float | None = None
    diameter: float | None = None
    candidates: int = 1
    review_size: int | None = None
    choose_by: str = "gradient"

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "candidates", 1)
        settle_count(self, "review_size", 1)
        one_of("choose_by", self.choose_by, ("gradient", "value"))

    def sizes(
        self, coordinates: int, *, tolerance: float, level: float, light_tails: bool = False
    ) -> Sizes:
        """The sizes with which the squared gradient is under `tolerance`, with the chance `level`.

        It needs `lipschitz`, `noise` and `diameter`. `light_tails` says that the gradient's noise
        is sub-Gaussian, which shortens the reviews of "rsg".

        >>> import simjax as sj
        >>> solver = sj.solvers.RSG(lipschitz=1, noise=1, diameter=2)
        >>> solver.sizes(2, tolerance=0.5, level=0.9)
        Sizes(candidates=5, steps=65536, review_size=2880)
        """
        if self.lipschitz is None or self.noise is None or self.diameter is None:
            raise ValueError("sizes needs lipschitz, noise and diameter. Give them to the solver.")
        tolerance, risk = number_in("tolerance", tolerance, 0), 1 - number_in("level", level, 0, 1)
        candidates = _at_least(math.log2(2 / risk))
        slope, spread = (self.lipschitz * self.diameter) ** 2 / tolerance, self.noise**2 / tolerance
        chances = (candidates + 1) / risk
        size = whole_number("coordinates", coordinates, 1)
        steps, review = self._sizes(size, slope, spread, chances, light_tails)
        return Sizes(candidates, _at_least(steps), _at_least(review))

    def _sizes(
        self, size: int, slope: float, spread: float, chances: float, light_tails: bool
    ) -> tuple[float, float]:
        tail = (1 + math.sqrt(3 * math.log(2 * chances))) ** 2 if light_tails else chances
        return max(32 * slope, 64**2 * slope * spread), 24 * spread * tail

    def _needed(self) -> tuple[str, ...]:
        if callable(self.gain) and self.output is None:  # each iterate's chance rests on it
            return ("lipschitz",)
        return ("lipschitz", "noise", "diameter") if super()._needed() else ()

    def _own_gain(self, course: Course, estimator: Estimator) -> Schedule:
        known = course.constants
        for_noise = known.diameter / (course.step_noise * course.count**0.5)
        return lambda step: jnp.minimum(1 / known.lipschitz, for_noise)

    def _own_rule(self, gain: Schedule, course: Course, space: Space) -> Any:
        return descent(gain)

    def _own_output(self) -> Output:
        return RandomIterate()

    def _stiffness(self, course: Course) -> Array:
        """Twice the reciprocal of the largest gain that the theory allows."""
        return course.constants.lipschitz

    def _output_on(self, course: Course) -> Output:
        if self.output is not None or not callable(self.gain):
            return self._output
        return RandomIterate(
            weights=lambda step: jnp.maximum(
                self.gain(step) * (2 - self._stiffness(course) * self.gain(step)), 0
            )
        )

    def _least_budget(self, problem: Problem) -> int:
        review = (self.review_size or 1) * self._least_calls(problem) * (self.candidates > 1)
        return self.candidates * (super()._least_budget(problem) + review)

    def _steps_and_batch(self, draws: int) -> tuple[int, int]:
        if self.candidates == 1:
            return super()._steps_and_batch(draws)
        each = draws // self.candidates
        review = self.review_size or -(-each // (_REVIEW_SHARE + 1))
        return super()._steps_and_batch(each - review)

    def _first(self, gradients: Gradients, space: Space, course: Course, key: Array) -> Iterates:
        first = super()._first(gradients, space, course, key)
        if self.candidates == 1:
            return first
        words, worst = jax.random.key_data(key), first.baseline + jnp.inf
        return first._replace(own=Shortlist(words, first.taken, first.start, worst))

    def _advance(self, space: Space, search: Iterates, key: Array, remaining: Array) -> Outcome:
        step = functools.partial(super()._advance, space, search, key, remaining)
        if self.candidates == 1:
            return step()
        return lax.cond(
            search.taken < search.course.steps,
            lambda: step()._replace(exhausted=False),
            lambda: self._reviewed(space, search, key),
        )

    def _reviewed(self, space: Space, search: Iterates, key: Array) -> Outcome:
        """Judge the run that has ended, and begin the next."""
        course, listed, estimator = search.course, search.own, search.gradients.estimator
        point, space = super()._best(search) * course.lengths, course.within(space)
        n = self.review_size or jnp.maximum(course.steps * course.batch // _REVIEW_SHARE, 1)
        n = jnp.where(search.taken < course.steps, 0, n)  # under vmap, every step comes here
        setting = space.setting(point, self._step(space, search), search.baseline)
        if self.common_keys:  # every review takes the key of the first
            words = jnp.where(listed.reviewed == 0, jax.random.key_data(key), listed.key)
            listed, key = listed._replace(key=words), as_key(words)
        found = read(
            estimator._task(space.objective, setting), point, key, n, search.gradients.batch
        )
        value, gradient = found.mean
        # Only the part of the gradient that the set lets a step follow counts.
        short = jnp.abs(gradient / course.lengths).max() * 64
        allowed = (self._project(space, point - gradient / short) - point) * short
        score = (
            value
            if self.choose_by == "value"
            else jnp.where(short == 0, 0, jnp.linalg.norm(allowed))
        )
        listed = choose(score < listed.score, listed._replace(point=point, score=score), listed)
        listed = listed._replace(reviewed=listed.reviewed + 1)
        return Outcome(
            self._first(search.gradients, space, course, key)._replace(own=listed),
            jnp.asarray(n * estimator._calls(space.objective), int),
            value,
            found.stderr[0],
            found.trouble._replace(point=point / course.lengths),
            usable=found.trouble.count == 0,
            exhausted=listed.reviewed >= self.candidates,
        )

    def _best(self, search: Iterates) -> Array:
        if self.candidates == 1:
            return super()._best(search)
        listed = jnp.isfinite(search.own.score) & ~search.watch.diverged
        return jnp.where(listed, search.own.point / search.course.lengths, super()._best(search))


@dataclasses.dataclass(frozen=True, kw_only=True)
class RSGF(RSG):
    """Randomized stochastic gradient free: `RSG` on `sj.gradients.GaussianSmoothing`.

    Choose it for the same promise from values alone. The theory needs common keys and paths that
    are smooth in x. Sources: Ghadimi and Lan (2013); Fu's handbook, section 7.4, with the gain and
    the perturbation for objectives that need not be convex. It takes the options of `RSG`; `noise`
    is that of the paths' own gradients.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> print(f"{sj.solve(sj.Problem(loss, 0.0), 0, solver='rsgf', budget=10**5).x:.0f}")
        3
    """

    name = "rsgf"
    estimator: Any = _SMOOTHING

    def _needed(self) -> tuple[str, ...]:
        return super()._needed() + ("diameter",) * (self.perturbation is None)

    def _needs_lengths(self) -> bool:
        return self._needs_pilot()  # the perturbation comes from the constants

    def _sizes(
        self, size: int, slope: float, spread: float, chances: float, light_tails: bool
    ) -> tuple[float, float]:
        steps = (size + 4) * slope * max(12 * 6**2, 144**2 * spread)
        return steps, 24 * (size + 4) * chances * max(1, 6 * spread)

    def _stiffness(self, course: Course) -> Array:
        return 4 * (len(course.lengths) + 4) * course.constants.lipschitz

    def _own_gain(self, course: Course, estimator: Estimator) -> Schedule:
        size, noise = len(course.lengths), course.step_noise
        if self.noise is None:  # the pilot saw the estimator's, which the direction inflates
            noise /= math.sqrt(size + 2)
        for_noise = course.constants.diameter / (noise * jnp.sqrt((size + 4) * course.count))
        return lambda step: jnp.minimum(1 / self._stiffness(course), for_noise)

    def _own_perturbation(self, course: Course, estimator: Estimator) -> Schedule:
        size = len(course.lengths)
        return lambda step: course.constants.diameter / ((size + 4) * jnp.sqrt(2 * course.count))


def _at_least(number: float) -> int:
    """The ceiling, but for rounding."""
    return max(math.ceil(number * (1 - 1e-12)), 1)
