"""What every solver is: options, `init`, and a pure `step` and `recommend`."""

import abc
import copy
import dataclasses
import enum
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.engine.linking import linked
from simjax._src.engine.model import replication_key
from simjax._src.problem.problem import Problem, check_problem
from simjax._src.solvers.scale import evened, measure_scale, most_pilot_calls
from simjax._src.solvers.space import Space, Trouble, choose
from simjax._src.util.arrays import as_count, numpy_for
from simjax._src.util.checks import true_or_false, whole_number
from simjax._src.util.internals import is_tracing
from simjax._src.util.keys import as_key

MOST_BAD_STEPS = 30  # in a row, before a search has failed


class Phase(enum.IntEnum):
    """Whether a search goes on, and if not, why."""

    RUNNING = 0
    OUT_OF_BUDGET = 1
    CONVERGED = 2
    FAILED = 3
    INFEASIBLE = 4


class State(NamedTuple):
    """All that a solver's next step needs: a pytree of arrays.

    Users may read `replications`, the model calls so far, and `done`.
    """

    search: Any  # the algorithm's own state
    scale: Array
    replications: Array
    budget: Array
    steps: Array
    phase: Array
    bad_steps: Array  # in a row
    trouble: Trouble

    @property
    def done(self) -> Array:
        """Whether the search has stopped. Further steps then change nothing."""
        return self.phase != Phase.RUNNING


class Info(NamedTuple):
    """What one step saw: its model calls, and its estimate of the objective where it sampled."""

    replications: Array
    value: Array
    stderr: Array
    nonfinite: Array


class Outcome(NamedTuple):
    """What an algorithm's step hands back, in the terms of its `Space`."""

    search: Any
    calls: Any
    value: Array
    stderr: Array
    trouble: Trouble
    usable: Any  # False if values that were not finite left nothing to learn from
    exhausted: Any  # whether the budget allows no further step
    converged: Any = False
    infeasible: Any = False
    failed: Any = False  # at once, with no point in another try


@dataclasses.dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """A search method with its options. `sj.solve` drives it, or your own loop can.

    To write a method of your own, subclass `AskTell`.

    Args:
        common_keys: Compare points on the same keys, which cancels much of the noise.

    Example:
        >>> import jax
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> problem, solver = sj.Problem(loss, x0=0.0), sj.solvers.get("sa")
        >>> state = solver.init(problem, 0, budget=100_000)
        >>> keys = jax.random.split(jax.random.key(1), 1000)
        >>> state, _ = jax.lax.scan(lambda s, key: solver.step(problem, s, key), state, keys)
        >>> print(f"{solver.recommend(problem, state):.1f}", state.done)
        3.0 True
    """

    name: ClassVar[str]
    common_keys: bool = True
    # Searches that are sized for the same budget share their compiled code.
    _sized_for: int | None = dataclasses.field(default=None, init=False, repr=False)

    _keeps_to_regions: ClassVar[bool] = False
    _meets_demands: ClassVar[bool] = False
    _evens_lengths: ClassVar[bool] = False
    _keeps_units: ClassVar[bool] = False  # it sees x unscaled
    _cleanup: ClassVar[float] = 0.0  # the share of the budget that `solve` keeps for one by default
    _has_light_steps: ClassVar[bool] = False  # so light that a call of XLA's for each would show
    _on_host: ClassVar[bool] = False  # its steps run in Python
    _freezes_samples: ClassVar[bool] = False  # so that keys cannot but be common
    _most_coordinates: ClassVar[int | None] = None

    def __post_init__(self) -> None:
        if not true_or_false("common_keys", self.common_keys) and self._freezes_samples:
            raise ValueError(f"{self.name!r} runs on frozen samples. Leave out common_keys=False.")

    def init(self, problem: Problem, key: Any, *, budget: int) -> State:
        """Run the pilots and plan a search of at most `budget` model calls, pilots included."""
        key, budget = as_key(key), self._checked_budget(problem, budget)
        # The pilot moves one coordinate at a time, which a region need not allow.
        for_pilot = budget if self._needs_lengths() and problem._region is None else 0
        scale, spent = measure_scale(problem, replication_key(key, 0), for_pilot, self.common_keys)
        scale = evened(scale) if self._evens_lengths else scale
        scale = numpy_for(scale).ones_like(scale) if self._keeps_units else scale
        space = Space.of(problem, scale)
        left = budget - most_pilot_calls(len(scale), for_pilot)
        search, calls = self._start(space, replication_key(key, 1), left)
        zero = as_count(0)
        return State(
            search=search,
            scale=scale,
            replications=as_count(spent + calls),
            budget=as_count(budget - self._reserve(search)),
            steps=zero,
            phase=zero,
            bad_steps=zero,
            trouble=Trouble(np.int32(0), space.start, np.zeros(2, np.uint32)),
        )

    def step(self, problem: Problem, state: State, key: Any) -> tuple[State, Info]:
        """Take one step with a fresh key. It is pure.

        `jit`, `scan` and `vmap` it freely, unless the solver says that it runs on the host.
        """
        if not self._on_host:
            return jax.tree.map(jnp.asarray, _step(self, problem, state, as_key(key)))
        if is_tracing():
            raise TypeError(f"{self.name!r} runs on the host. Call its step in a Python loop.")
        if state.done:
            return state, idle(state)
        space, left = Space.of(problem, state.scale), state.budget - state.replications
        outcome = self._advance(space, state.search, as_key(key), left)
        return _booked_on_host(state, outcome, space.objective.sign)

    def recommend(self, problem: Problem, state: State) -> Any:
        """The decision to use if the search stopped now, shaped like `problem.x0`."""
        return problem._flat.layout.unravel(self._flat_recommendation(problem, state))

    def details(self, problem: Problem, state: State) -> dict[str, Any]:
        """What the method has found besides x, by name. It becomes `result.details`."""
        return {}

    def _with(self, **private: Any) -> Self:
        """A copy with some of the fields that users cannot set."""
        changed = copy.copy(self)
        vars(changed).update(private)
        return changed

    def _flat_recommendation(self, problem: Problem, state: State) -> Array:
        return jnp.clip(self._best(state.search) * state.scale, problem._low, problem._high)

    def _checked_budget(self, problem: Problem, budget: Any) -> int:
        check_problem(problem)
        if not (problem._demands.is_plain or self._meets_demands):
            raise ValueError(
                f"solver={self.name!r} cannot take a risk objective or constraints on the outputs. "
                "Use 'constrained-saa', or leave solver out."
            )
        if problem._region is not None and not self._keeps_to_regions:
            raise ValueError(
                f"solver={self.name!r} cannot keep to constraints or whole numbers. Use 'ce' or "
                "'hit-and-run', or 'r-spline' if all of x is whole; or leave solver out."
            )
        self._check(problem)
        size, least = problem._flat.layout.size, self._fewest_calls(problem)
        budget = whole_number(
            "budget", budget, least, f" for {self.name!r} with {size} coordinates"
        )
        most = np.iinfo(jnp.result_type(int)).max
        if budget > most:
            raise ValueError(
                f"budget={budget} is more than the counters hold ({most}). Lower it, or call "
                "jax.config.update('jax_enable_x64', True) first."
            )
        return budget

    def _check(self, problem: Problem) -> None:
        """Refuse a problem that the method does not suit."""
        most = self._most_coordinates
        if most is not None and (size := len(problem._start)) > most:
            raise ValueError(
                f"solver={self.name!r} takes up to {most} coordinates, and x0 has {size}. Use 'sa' "
                "or 'spsa'."
            )

    def _fewest_calls(self, problem: Problem) -> int:
        least = self._least_budget(problem)
        return least * 10 // 9 + 1 if self._needs_lengths() else least  # a pilot may take a tenth

    def _finalists(self, state: State) -> np.ndarray | None:
        """The flat points that the search has kept, best first, if it keeps any."""
        return None

    def _takes_any_start(self) -> bool:
        """Whether a restart may begin at any feasible point."""
        return True

    def _needs_lengths(self) -> bool:
        """Whether any default rests on the coordinates' natural lengths, which a pilot finds."""
        return True

    def _reserve(self, search: Any) -> int:
        """Model calls that the search leaves for `_review` and what may follow it."""
        return 0

    def _review(self, problem: Problem, state: State, key: Array) -> tuple[int, bool]:
        """The calls spent on checking a finished search, and whether `_second_try` must follow."""
        return 0, False

    def _second_try(self) -> "Solver":
        """The solver that goes on from an answer that failed its review."""
        return self

    def _unmet(self, state: State) -> int:
        """The number of the constraint for which a search ended as infeasible."""
        return -1

    def _failure(self, state: State) -> str | None:
        """Why a search failed, if that was not for values that were not finite."""
        return None

    def _note(self, state: State) -> str:
        """The choices that `init` made, in words."""
        return ""

    @abc.abstractmethod
    def _least_budget(self, problem: Problem) -> int:
        """The fewest model calls with which the algorithm can run."""

    @abc.abstractmethod
    def _calls_per_step(self, space: Space, search: Any) -> int:
        """About how many model calls a step makes, which decides how many cores it gets."""

    @abc.abstractmethod
    def _start(self, space: Space, key: Array, budget: int) -> tuple[Any, int]:
        """The algorithm's first state, and the model calls that making it took."""

    @abc.abstractmethod
    def _advance(self, space: Space, search: Any, key: Array, remaining: Array) -> Outcome:
        """One step, of at most `remaining` model calls."""

    @abc.abstractmethod
    def _best(self, search: Any) -> Array:
        """The point to recommend."""


def booked(state: State, outcome: Outcome, sign: int) -> tuple[State, Info]:
    """The state after a step with this outcome, and what the step saw."""
    calls = jnp.asarray(outcome.calls, int)
    bad_steps = jnp.where(outcome.usable, 0, state.bad_steps + 1)
    never_usable = outcome.exhausted & (bad_steps > state.steps)
    endings = {
        Phase.FAILED: (bad_steps >= MOST_BAD_STEPS) | never_usable | outcome.failed,
        Phase.INFEASIBLE: outcome.infeasible,
        Phase.CONVERGED: outcome.converged,
        Phase.OUT_OF_BUDGET: outcome.exhausted,
    }
    trouble = choose(state.trouble.count > 0, state.trouble, outcome.trouble)
    advanced = state._replace(
        search=outcome.search,
        replications=state.replications + calls,
        steps=state.steps + 1,
        phase=jnp.select([*endings.values()], [*map(int, endings)]).astype(int),
        bad_steps=bad_steps,
        trouble=trouble._replace(count=state.trouble.count + outcome.trouble.count),
    )
    return advanced, Info(calls, sign * outcome.value, outcome.stderr, outcome.trouble.count)


def idle(state: State) -> Info:
    """What a step sees once the search has stopped."""
    nothing = jnp.full((), jnp.nan, state.scale.dtype)
    return Info(jnp.zeros((), int), nothing, nothing, jnp.int32(0))


def _step_traced(solver: Solver, problem: Problem, state: State, key: Array) -> tuple[State, Info]:
    space = Space.of(problem, state.scale)

    def advance() -> tuple[State, Info]:
        outcome = solver._advance(space, state.search, key, state.budget - state.replications)
        return booked(state, outcome, space.objective.sign)

    return lax.cond(state.done, lambda: (state, idle(state)), advance)


_step = linked(_step_traced, static_argnums=0)
_booked_on_host = linked(booked)
