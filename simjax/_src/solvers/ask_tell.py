"""The base of a user's own solver."""

import abc
import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.engine.model import as_arrays
from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Outcome, Solver
from simjax._src.solvers.space import Space, Usual, first_trouble, round_size
from simjax._src.util.checks import settle_count


class Asking(NamedTuple):
    """The user's state, and what the loop keeps beside it."""

    own: Any
    usual: Usual
    left: Array  # iterations
    answer: Array  # the last feasible one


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

    _keeps_to_regions = True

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

        The points come back within the bounds, and rounded where x is whole. The loss is infinite
        for one that breaks a linear constraint, or at which the model was not finite.
        """

    @abc.abstractmethod
    def best(self, state: Any) -> Array:
        """The point to recommend. If it is not feasible, the last one that was stands."""

    def _first_state(self, space: Space) -> tuple[Any, int]:
        """The user's first state and the points in a step, once the methods are seen to fit."""
        scale = space.objective.scale
        box = (np.asarray(each * scale) for each in (space.start, space.low, space.high))
        state = as_arrays("What start returns", self.start(*box, np.asarray(scale)))  # type: ignore[call-arg]
        points = jax.eval_shape(self.ask, state, jax.random.key(0))
        shape: Any = getattr(points, "shape", ())
        if shape[1:] != scale.shape or not shape[0]:
            raise ValueError(f"ask gave {points}. Give an array with rows of {len(scale)} numbers.")
        points = jnp.zeros(shape, scale.dtype)
        told = jax.eval_shape(self.tell, state, points, points[:, 0])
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

    def _least_budget(self, problem: Problem) -> int:
        return self._first_state(Space.of(problem, np.ones_like(problem._start)))[1]

    def _calls_per_step(self, space: Space, search: Asking) -> int:
        return search.usual * len(jax.eval_shape(self.ask, search.own, jax.random.key(0)))

    def _start(self, space: Space, key: Array, budget: int) -> tuple[Asking, int]:
        state, count = self._first_state(space)
        iterations = min(self.iterations, budget // count)
        usual = Usual(round_size(budget / count / iterations))
        return Asking(state, usual, jnp.asarray(iterations, int), space.start), 0

    def _advance(self, space: Space, search: Asking, key: Array, remaining: Array) -> Outcome:
        (ask_key, model_key), scale = jax.random.split(key), space.objective.scale

        def placed(points: Array) -> Array:
            return space.rounded(space.clip(points.astype(scale.dtype) / scale))

        points = placed(self.ask(search.own, ask_key))
        feasible, n = space.holds(points), remaining // len(points) // search.left
        safe = jnp.where(feasible[:, None], points, search.answer)
        found = space.read_many(safe, model_key, n, search.usual, self.common_keys)
        losses = jnp.where(feasible & (found.trouble.count == 0), found.mean, jnp.inf)
        told = self.tell(search.own, points * scale, losses)
        state = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), told, search.own)
        best, shown = placed(self.best(state)), losses.argsort()[jnp.isfinite(losses).sum() // 2]
        answer = jnp.where(space.holds(best), best, search.answer)
        return Outcome(
            Asking(state, search.usual, search.left - 1, answer),
            n * len(points),
            found.mean[shown],
            found.stderr[shown],
            first_trouble(found.trouble),
            usable=jnp.isfinite(losses).any() & jnp.isfinite(best).all(),
            exhausted=search.left == 1,
        )

    def _best(self, search: Asking) -> Array:
        return search.answer
