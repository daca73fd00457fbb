"""The base of a user's own solver."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.gradients.choice import as_estimator
from simjax._src.model.program import as_arrays, replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import Means, Usual, pooled_nonfinite, round_size
from simjax._src.solvers.base import Solver, Traits
from simjax._src.solvers.gradient_based import (
    Gradients,
    check_affordable,
    least_calls,
    plan_gradients,
    step_on_sample,
)
from simjax._src.solvers.state import Outcome
from simjax._src.util.checks import settle_count


class Asking(NamedTuple):
    """The user's state, and what the loop keeps beside it."""

    own: Any
    usual: Usual
    left: Array  # iterations
    answer: Array  # the last feasible one
    gradients: Gradients | None = None


@dataclasses.dataclass(frozen=True, kw_only=True)
class AskTell(Solver):
    """The base of your own solver: it asks for points, and is told their mean losses.

    Subclass it as a frozen dataclass of options, and write four methods on a state that is any
    pytree of arrays. `sj.solve` and `sj.compare` then give it the budget, cores, checkpoints and
    final evaluation that they give any solver. Points are flat, as `ravel_pytree` orders x, and in
    its own units. A loss is the objective, negated in a problem that maximises. All but `start` are
    traced, so write them in `jax.numpy`.

    Args:
        iterations: How many share the budget equally. A small budget allows fewer.
        common_keys: Simulate an iteration's points on the same keys.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> class Zoom(sj.solvers.AskTell):
        ...     def start(self, x0, low, high, lengths):
        ...         return x0, lengths
        ...     def ask(self, state, key):
        ...         return sj.random.normal(key, *state, shape=(16, len(state[0])))
        ...     def tell(self, state, points, losses):
        ...         return points[losses.argmin()], 0.9 * state[1]
        ...     def best(self, state):
        ...         return state[0]
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> print(f"{sj.solve(sj.Problem(loss, 0.0), 0, solver=Zoom(), budget=10**6).x:.0f}")
        3
    """

    iterations: int = 100

    _traits = Traits(keeps_to_regions=True)

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "iterations", 1)

    @abc.abstractmethod
    def start(self, x0: np.ndarray, low: np.ndarray, high: np.ndarray, lengths: np.ndarray) -> Any:
        """The first state. `lengths` is about how far each coordinate may have to move."""

    @abc.abstractmethod
    def ask(self, state: Any, key: Array) -> Array:
        """The points to simulate next, one to a row, and always equally many."""

    @abc.abstractmethod
    def tell(self, state: Any, points: Array, losses: Array) -> Any:
        """The next state.

        The points come back within the bounds, and rounded where x is integer. The loss is infinite
        for one that breaks a linear constraint, or at which the model was not finite.
        """

    @abc.abstractmethod
    def best(self, state: Any) -> Array:
        """The point to recommend. If it is not feasible, the last one that was stands."""

    def _example_figures(self, points: Array) -> tuple:
        """Arrays of the shapes that `tell` gets after the points."""
        return (points[:, 0],)

    def _simulated(
        self, flat: FlatProblem, search: Asking, points: Array, key: Array, calls: Array
    ) -> tuple[Means, tuple, Array]:
        """The points' values, what else `tell` gets, and how many of `calls` each point took."""
        return flat.evaluator.values(points, key, calls, search.usual, self.common_keys), (), calls

    def _first_state(self, flat: FlatProblem) -> tuple[Any, int]:
        """The user's first state and the points in a step, once the methods are seen to fit."""
        scale = flat.objective.scale
        box = (np.asarray(each * scale) for each in (flat.start, flat.low, flat.high))
        state = as_arrays("What start returns", self.start(*box, np.asarray(scale)))  # type: ignore[call-arg]
        points = jax.eval_shape(self.ask, state, jax.random.key(0))
        shape: Any = getattr(points, "shape", ())
        if shape[1:] != scale.shape or not shape[0]:
            raise ValueError(f"ask gave {points}. Give an array with rows of {len(scale)} numbers.")
        points = jnp.zeros(shape, scale.dtype)
        told = jax.eval_shape(self.tell, state, points, *self._example_figures(points))
        before, after = (
            jax.tree.map(lambda leaf: (leaf.shape, leaf.dtype.kind == "f"), each)
            for each in (state, told)
        )
        if before != after:
            raise ValueError(
                f"start gave {jax.eval_shape(lambda: state)}, but tell gave {told}. Keep the "
                "state's shapes, and start as a float what becomes one."
            )
        if getattr(best := jax.eval_shape(self.best, state), "shape", None) != scale.shape:
            raise ValueError(f"best gave {best}. Give a flat array of {len(scale)} numbers.")
        return state, shape[0]

    def _least_budget(self, flat: FlatProblem) -> int:
        return self._first_state(flat)[1]

    def _calls_per_step(self, flat: FlatProblem, search: Asking) -> int:
        return search.usual * len(jax.eval_shape(self.ask, search.own, jax.random.key(0)))

    def _start(self, flat: FlatProblem, key: Array, budget: int) -> tuple[Asking, int]:
        state, count = self._first_state(flat)
        iterations = min(self.iterations, budget // count)
        usual = Usual(round_size(budget / count / iterations))
        return Asking(state, usual, jnp.asarray(iterations, int), flat.start), 0

    def _advance(self, flat: FlatProblem, search: Asking, key: Array, remaining: Array) -> Outcome:
        (ask_key, model_key), scale = jax.random.split(key), flat.objective.scale

        def placed(points: Array) -> Array:
            return flat.rounded(flat.clip(points.astype(scale.dtype) / scale))

        points = placed(self.ask(search.own, ask_key))
        feasible, calls = flat.holds(points), remaining // len(points) // search.left
        safe = jnp.where(feasible[:, None], points, search.answer)
        found, more, calls = self._simulated(flat, search, safe, model_key, calls)
        losses = jnp.where(feasible & (found.nonfinite.count == 0), found.mean, jnp.inf)
        told = self.tell(search.own, points * scale, losses, *more)
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), told, search.own)
        best, shown = placed(self.best(state)), losses.argsort()[jnp.isfinite(losses).sum() // 2]
        answer = jnp.where(flat.holds(best), best, search.answer)
        return Outcome(
            search._replace(own=state, left=search.left - 1, answer=answer),
            calls * len(points),
            found.mean[shown],
            found.stderr[shown],
            pooled_nonfinite(found.nonfinite),
            usable=jnp.isfinite(losses).any() & jnp.isfinite(best).all(),
            exhausted=search.left == 1,
        )

    def _best(self, search: Asking) -> Array:
        return search.answer


@dataclasses.dataclass(frozen=True, kw_only=True)
class GradientAskTell(AskTell):
    """The base of your own solver that follows gradients: an `AskTell` that is told those too.

    The gradients are chosen and tested as they are for the built-in solvers. It takes bounds, but
    no other constraint and no integers.

    Args:
        estimator: A gradient method's name, or an estimator from `sj.gradients`.
        iterations: How many share the budget equally. A small budget allows fewer.
        common_keys: Simulate an iteration's points, and both ends of a difference, on one key.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> class SignDescent(sj.solvers.GradientAskTell):
        ...     def start(self, x0, low, high, lengths):
        ...         return x0, lengths / 4
        ...     def ask(self, state, key):
        ...         return state[0][None]
        ...     def tell(self, state, points, losses, gradients):
        ...         return points[0] - state[1] * jnp.sign(gradients[0]), 0.95 * state[1]
        ...     def best(self, state):
        ...         return state[0]
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> print(f"{sj.solve(sj.Problem(loss, 0.0), 0, solver=SignDescent(), budget=10**6).x:.0f}")
        3
    """

    estimator: Any = "auto"

    _traits = Traits()

    def __post_init__(self) -> None:
        super().__post_init__()
        as_estimator("estimator", self.estimator)

    @abc.abstractmethod
    def tell(self, state: Any, points: Array, losses: Array, gradients: Array) -> Any:  # type: ignore[override]
        """The next state. `gradients` has a row for each point, 0 where its loss is infinite.

        Under differences, a loss is the mean of the values beside the point.
        """

    def _example_figures(self, points: Array) -> tuple:
        return points[:, 0], points

    def _gradients(self, search: Asking) -> Gradients | None:
        return search.gradients

    def _least_budget(self, flat: FlatProblem) -> int:
        return super()._least_budget(flat) * least_calls(self.estimator, flat)

    def _start(self, flat: FlatProblem, key: Array, budget: int) -> tuple[Asking, int]:
        gradients, spent = plan_gradients(self, flat, key, budget, lambda *_: 1)
        draws = (budget - spent - gradients.reserve) // gradients.estimator.calls(flat.objective)
        check_affordable(draws // self._first_state(flat)[1], gradients.estimator)
        return super()._start(flat, key, draws)[0]._replace(gradients=gradients), spent

    def _simulated(
        self, flat: FlatProblem, search: Asking, points: Array, key: Array, calls: Array
    ) -> tuple[Means, tuple, Array]:
        assert search.gradients is not None
        estimator = search.gradients.estimator
        n = calls // (each := estimator.calls(flat.objective))

        def at(row: tuple[Array, Array]) -> Means:
            point, place = row
            setting = flat.setting(point, step_on_sample(estimator, flat, point, n))
            own = key if self.common_keys else replication_key(key, place)
            return flat.evaluator.gradient(estimator, setting, own, n, search.usual)

        (values, gradients), (errors, _), nonfinite = lax.map(at, (points, jnp.arange(len(points))))
        gradients = jnp.where(nonfinite.count[:, None] == 0, gradients / flat.objective.scale, 0)
        return Means(values, errors, nonfinite), (gradients,), n * each
