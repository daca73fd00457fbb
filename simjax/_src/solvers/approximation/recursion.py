"""The loop that the textbook methods share: an estimator, a step rule, a projection, an output."""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from simjax._src.engine.linking import linked
from simjax._src.engine.model import replication_key
from simjax._src.gradients.choice import as_estimator
from simjax._src.gradients.estimator import Estimator
from simjax._src.problem.problem import Problem
from simjax._src.solvers.approximation import divergence
from simjax._src.solvers.approximation.constants import (
    Constants,
    measure_constants,
    point_count,
    replications,
)
from simjax._src.solvers.approximation.divergence import Watch
from simjax._src.solvers.approximation.outputs import BATCHES, Average, LastIterate, Output, Visit
from simjax._src.solvers.approximation.projections import ExpandingBounds
from simjax._src.solvers.approximation.schedules import Schedule, check_rule
from simjax._src.solvers.base import MOST_BAD_STEPS, Outcome, State
from simjax._src.solvers.gradient_based import (
    Gradients,
    GradientSolver,
    check_affordable,
    given_step,
)
from simjax._src.solvers.space import Reading, Space, choose, read, round_size
from simjax._src.stats.estimate import Estimate
from simjax._src.util.arrays import as_count, real_like
from simjax._src.util.checks import (
    scheduled,
    settle_count,
    settle_number,
    settle_number_or_function,
)

_FEWEST_STEPS = 4
_HALVINGS = 4
_SETBACKS_TO_START = MOST_BAD_STEPS - 4
FIRST_PERTURBATION = 0.125  # in natural lengths
_MAY_BE_ZERO = ("noise", "value_noise", "steepness")


class Course(NamedTuple):
    """What is fixed before the first step. The recursion's units are those of its constants."""

    lengths: Array  # each coordinate's natural length, which is one unit of the solver's space
    constants: Constants
    steps: Array
    batch: Array

    @property
    def count(self) -> Array:  # type: ignore[override]
        """The number of steps, as a float."""
        return self.steps.astype(self.lengths.dtype)

    @property
    def step_noise(self) -> Array:
        """The noise in one step's gradient."""
        return self.constants.noise / jnp.sqrt(self.batch).astype(self.lengths.dtype)

    @property
    def convexity(self) -> Array:
        """The least curvature, or else the least that so many steps can make use of."""
        return jnp.maximum(self.constants.convexity, self.constants.lipschitz / self.count**0.5)

    def within(self, space: Space) -> Space:
        """The solver's space in the recursion's units."""
        objective = dataclasses.replace(space.objective, scale=space.objective.scale / self.lengths)
        start, low, high = (each * self.lengths for each in space[1:4])
        return space._replace(objective=objective, start=start, low=low, high=high)


class Iterates(NamedTuple):
    """The state of a recursion."""

    gradients: Gradients
    course: Course
    start: Array
    taken: Array
    point: Array
    last_good: Array
    troubled: Array  # whether any step met values that were not finite
    setbacks: Array  # such steps in a row
    baseline: Array
    rule: Any
    escapes: Array  # from expanding bounds
    output: Any
    watch: Watch
    own: Any = None  # what else a method keeps

    def set_back(self) -> "Iterates":
        """After values that were not finite: halve the last move a few times, and then undo it.

        Differences may reach such values even from the last good point, so further setbacks lead
        towards the start, by a share that doubles from next to nothing.
        """
        share = jnp.exp2(
            jnp.minimum(self.setbacks - _SETBACKS_TO_START, 0).astype(self.point.dtype)
        )
        retreat = self.last_good + share * (self.start - self.last_good)
        point = jnp.where(self.setbacks < _HALVINGS, (self.point + self.last_good) / 2, retreat)
        return self._replace(point=point, troubled=jnp.bool(True), setbacks=self.setbacks + 1)


@dataclasses.dataclass(frozen=True)
class _Projection:
    """Onto a user's set, if there is one, and then into the bounds."""

    onto: Any

    def __call__(self, space: Space, point: Array) -> Array:
        return space.clip(point if self.onto is None else self.onto(point))


@dataclasses.dataclass(frozen=True, kw_only=True)
class Recursion(GradientSolver):
    """The options that the textbook methods of stochastic approximation share.

    Each step reads a gradient, moves by the step rule and projects; the output rule makes the
    answer. A method is a choice of these four parts, and you may replace any. With no options, a
    pilot estimates the method's constants and the steps are in natural lengths. Once you give a
    gain, a rule, a projection or a constant, they are in the units of x.

    Args:
        estimator: A gradient method's name, or an estimator from `sj.gradients`.
        gain: A number, or a function from the step's number, counted from 0, such as
            `parts.Decay`. It replaces the gain that the method's constants would give.
        rule: Any optax transformation, in place of the method's step rule. It sees x, flattened,
            and the gradient of the objective to be minimised.
        projection: A function of the flattened x, such as those in `optax.projections`, or
            `parts.ExpandingBounds`. The bounds apply after it. Pilots and differences keep to the
            bounds alone.
        output: `parts.LastIterate`, `parts.Average` or `parts.RandomIterate`.
        batch: Replications that are averaged into each gradient. By default 1, as in the
            textbooks; but after a pilot, enough that there are at most 16,384 steps.
        perturbation: For differences: a number or a function of the step, in the units of x.
        common_keys: Run both ends of a difference on the same key.

    Example:
        >>> import optax
        >>> import simjax as sj
        >>> solver = sj.solvers.RobustSA(estimator="sp", rule=optax.adam(0.01))
        >>> isinstance(solver, sj.solvers.Recursion)
        True
    """

    gain: Any = None
    rule: optax.GradientTransformation | None = None
    projection: Any = None
    output: Output | None = None
    batch: int | None = None
    perturbation: Any = None

    _evens_lengths = True
    _has_light_steps = True
    _most_steps: ClassVar[int] = 2**14
    _projects_itself: ClassVar[bool] = False  # so its rule never leaves the set

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "batch", 1)
        settle_number_or_function(self, "gain", 0)
        settle_number_or_function(self, "perturbation", 0)
        check_rule(self.rule)
        for name in self._given():
            settle_number(self, name, 0, ends="[)" if name in _MAY_BE_ZERO else "()")
        if self.gain is not None and self.rule is not None:
            raise TypeError("Give either gain or rule, which has a gain of its own.")
        if not (self.projection is None or callable(self.projection) or self._expands):
            raise TypeError(
                "projection must be a function such as optax.projections.projection_simplex, or "
                f"sj.solvers.parts.ExpandingBounds, not {self.projection!r}."
            )
        if self._expands and self._projects_itself:
            raise TypeError(f"{self.name!r} needs a fixed set. Leave ExpandingBounds out.")
        if not isinstance(self.output, Output | None):
            raise TypeError(
                f"output must be a rule such as sj.solvers.parts.Average(), not {self.output!r}."
            )

    # A method's parts.

    @abc.abstractmethod
    def _own_gain(self, course: Course, estimator: Estimator) -> Schedule:
        """The gain that the constants give."""

    @abc.abstractmethod
    def _own_rule(self, gain: Schedule, course: Course, space: Space) -> Any:
        """The step rule, as an optax transformation."""

    def _own_output(self) -> Output:
        return LastIterate()

    def _own_perturbation(self, course: Course, estimator: Estimator) -> Schedule:
        """It falls at the rate that balances a difference's bias with its noise."""
        power = 1 / 6 if getattr(estimator, "central", True) else 1 / 4
        return lambda step: FIRST_PERTURBATION * course.lengths * (step + 1.0) ** -power

    def _needed(self) -> tuple[str, ...]:
        """The constants that a step rests on."""
        return ("lipschitz", "convexity") if self.gain is None and self.rule is None else ()

    def _calls(self, estimator: Estimator, space: Space) -> int:
        """The model calls in a step, for each replication of its batch."""
        return estimator._calls(space.objective)

    def _read(self, space: Space, search: Iterates, key: Array) -> tuple[Reading, dict[str, Any]]:
        """The step's value and gradient, and what else the rule is to be told."""
        setting = space.setting(search.point, self._step(space, search), search.baseline)
        return self._read_task(
            search.gradients.estimator._task(space.objective, setting), search, key
        ), {}

    def _latest(self, search: Iterates) -> Array:
        """The iterate that the output rule sees."""
        return search.point

    # What follows from them.

    @property
    def _expands(self) -> bool:
        return isinstance(self.projection, ExpandingBounds)

    @property
    def _project(self) -> Any:
        return _Projection(None if self._expands else self.projection)

    @property
    def _output(self) -> Output:
        return self.output or self._own_output()

    @property
    def _fixed_batch(self) -> int | None:
        return self.batch or (None if self._needs_pilot() else 1)

    def _output_on(self, course: Course) -> Output:
        """The output rule with its weights, which may rest on the constants."""
        return self._output

    def _given(self) -> dict[str, Any]:
        found = {name: getattr(self, name, None) for name in Constants._fields}
        return {name: value for name, value in found.items() if value is not None}

    def _needs_pilot(self) -> bool:
        return any(name not in self._given() for name in self._needed())

    def _in_users_units(self) -> bool:
        parts = self.gain, self.rule, self.projection
        return bool(self._given()) or any(each is not None for each in parts)

    def _needs_lengths(self) -> bool:
        asked = as_estimator("estimator", self.estimator)
        unknown = self.perturbation is None and getattr(asked, "step", 0) is None
        return self._needs_pilot() or unknown

    def _least_budget(self, problem: Problem) -> int:
        size, space = (
            len(problem._start),
            Space.of(problem, real_like(problem._start, 1, problem._start.shape)),
        )
        pilot = self._needs_pilot() * point_count(size) * replications(size, 0)
        asked = as_estimator("estimator", self.estimator) or as_estimator("estimator", "sp")
        assert asked is not None
        steps = (self.batch or _FEWEST_STEPS) * self._calls(asked, space)
        return pilot * self._least_calls(problem) + steps

    def _calls_per_step(self, space: Space, search: Iterates) -> int:
        return search.gradients.batch * self._calls(search.gradients.estimator, space)

    def _perturbation(self, space: Space, course: Course, estimator: Estimator) -> Schedule:
        if self.perturbation is not None:
            return lambda step: scheduled(self.perturbation, step) / space.objective.scale
        given = given_step(estimator, space)
        return (
            self._own_perturbation(course, estimator)
            if given is None
            else functools.partial(scheduled, given)
        )

    def _step(self, space: Space, search: Iterates) -> Array:
        """How far this step's differences reach: far enough to survive rounding."""
        wanted = self._perturbation(space, search.course, search.gradients.estimator)(search.taken)
        return jnp.maximum(wanted, 64 * jnp.finfo(search.point.dtype).eps * jnp.abs(search.point))

    def _read_task(self, task: Any, search: Iterates, key: Array) -> Reading:
        batch = self._fixed_batch or search.course.batch
        return read(task, search.point, key, batch, search.gradients.batch)

    def _rule(self, space: Space, course: Course, estimator: Estimator) -> Any:
        if self.rule is not None:
            return optax.with_extra_args_support(self.rule)
        gain = (
            self._own_gain(course, estimator)
            if self.gain is None
            else functools.partial(scheduled, self.gain)
        )
        return optax.with_extra_args_support(self._own_rule(gain, course, space))

    def _steps_and_batch(self, draws: int) -> tuple[int, int]:
        """How to spend so many replications of a step."""
        batch = self._fixed_batch or max(math.ceil(draws / self._most_steps), 1)
        return draws // batch, batch

    def _start(self, space: Space, key: Array, budget: int) -> tuple[Iterates, int]:
        size, dtype = len(space.start), space.start.dtype

        def sizes(estimator: Estimator, calls: int) -> tuple[int, int, int, int]:
            each = estimator._calls(space.objective)
            n = replications(size, calls // each) * self._needs_pilot()
            pilot = n * each * point_count(size)
            steps, batch = self._steps_and_batch((calls - pilot) // self._calls(estimator, space))
            check_affordable(steps, estimator)
            return n, pilot, steps, batch

        gradients, spent = self._choose(
            space, replication_key(key, 0), budget, lambda *both: sizes(*both)[-1]
        )
        estimator = gradients.estimator
        n, pilot, steps, batch = sizes(estimator, budget - spent - gradients.reserve)
        lengths = (
            space.objective.scale if self._in_users_units() else real_like(space.start, 1, (size,))
        )
        unknown = Constants._make([np.ones((), dtype)] * len(Constants._fields))
        course = Course(lengths, unknown, as_count(steps), as_count(batch))
        space, constants = course.within(space), unknown
        if n:
            step = FIRST_PERTURBATION * lengths
            constants = measure_constants(
                estimator, self._project, round_size(n), space, lengths, step,
                replication_key(key, 1), n, batch,
            )  # fmt: skip
        given = {name: np.asarray(value, dtype) for name, value in self._given().items()}
        course = course._replace(constants=constants._replace(**given))
        return _first_state(self, gradients, space, course, replication_key(key, 2)), spent + pilot

    def _first(self, gradients: Gradients, space: Space, course: Course, key: Array) -> Iterates:
        start, zero = self._project(space, space.start), jnp.zeros((), int)
        return Iterates(
            gradients=gradients,
            course=course,
            start=start,
            taken=zero,
            point=start,
            last_good=start,
            troubled=zero > 0,
            setbacks=zero,
            baseline=0 * start[0],
            rule=self._rule(space, course, gradients.estimator).init(start),
            escapes=zero,
            output=self._output._begin(start),
            watch=Watch.begin(start),
        )

    def _advance(self, space: Space, search: Iterates, key: Array, remaining: Array) -> Outcome:
        course, estimator, point = search.course, search.gradients.estimator, search.point
        space, is_last = course.within(space), search.taken + 1 >= course.steps

        found, told = self._read(space, search, key)
        value, gradient = found.mean
        rule = self._rule(space, course, estimator)
        move, rule_state = rule.update(gradient, search.rule, point, value=value, **told)
        moved, escapes = self._project(space, point + move).astype(point.dtype), search.escapes
        if self._expands:
            moved, escapes = self.projection._kept(moved, search.start, escapes)
        visit = Visit(self._latest(search), search.taken, course.steps, key)

        ahead = search._replace(
            point=moved,
            last_good=point,
            setbacks=0 * search.setbacks,
            baseline=value,
            rule=jax.tree.map(
                lambda new, old: jnp.asarray(new, old.dtype), rule_state, search.rule
            ),
            escapes=escapes,
            output=self._output_on(course)._after(search.output, visit),
            watch=search.watch.after((moved - point) / course.lengths, is_last),
        )
        usable = found.trouble.count == 0
        after = choose(usable, ahead, search.set_back())._replace(taken=search.taken + 1)
        return Outcome(
            after,
            course.batch * self._calls(estimator, space),
            value,
            found.stderr[0],
            found.trouble._replace(point=point / course.lengths),
            usable,
            exhausted=is_last,
            failed=after.watch.diverged,
        )

    def _best(self, search: Iterates) -> Array:
        latest = jnp.where(search.troubled, search.last_good, self._latest(search))
        answer = self._output._answer(search.output, latest)
        return jnp.where(search.watch.diverged, search.start, answer) / search.course.lengths

    def details(self, problem: Problem, state: State) -> dict[str, Any]:
        if not isinstance(self._output, Average):
            return {}
        search, unravel = state.search, problem._flat.layout.unravel
        error = self._output._stderr(search.output) / search.course.lengths * state.scale
        error = jnp.where(search.watch.diverged, jnp.nan, error)
        return {"x": Estimate(self.recommend(problem, state), unravel(error), BATCHES)}

    def _failure(self, state: State) -> str | None:
        return divergence.ADVICE if state.search.watch.diverged else None

    def _note(self, state: State) -> str:
        course, source = state.search.course, " A pilot chose the constants." * self._needs_pilot()
        plan = f"{int(course.steps):,} steps were planned, with a batch of {int(course.batch):,}."
        return f"{super()._note(state)} {plan}{source}"


_first_state = linked(lambda solver, *arguments: solver._first(*arguments), static_argnums=0)
