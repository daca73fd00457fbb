"""Markov decision processes: by their tables, or by a simulator."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax import random
from simjax._src.jaxpr.internals import pytree_node
from simjax._src.model.program import as_arrays
from simjax._src.util.arrays import plain_array
from simjax._src.util.checks import as_floats, as_integer, finite_numbers

_ROUNDING = 1e-5


@pytree_node
class Simulator:
    """A Markov decision process that is known by one step. Rewards are maximised.

    Args:
        step: A pure function `step(state, action, key)` that gives `(next_state, reward)`. Pass its
            data with `jax.tree_util.Partial`.
        start: The first state: any pytree of numbers.
        actions: How many, if they are the numbers from 0. Leave it out for any other kind, which
            only `as_model` takes.
        states: How many, if they are the numbers from 0. The methods that keep tables need it.
        allowed: Bools by state and action, or a function from a state to one for each action.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def shop(stock, order, key):
        ...     sold = jnp.minimum(stock + order, sj.random.poisson(key, 2.0))
        ...     return stock + order - sold, 3 * sold - order - 0.1 * stock
        >>> def fits(stock):
        ...     return stock + jnp.arange(4) <= 5
        >>> sj.sequential.Simulator(shop, start=0, actions=4, states=6, allowed=fits)
        Simulator(states=6, actions=4)
    """

    def __init__(
        self,
        step: Callable[..., tuple[Any, Any]],
        *,
        start: Any,
        actions: int | None = None,
        states: int | None = None,
        allowed: Any = None,
    ) -> None:
        if not callable(step):
            raise TypeError(f"step must be a function of (state, action, key), not {step!r}.")
        self._step = step if isinstance(step, Partial) else Partial(step)
        self._actions = None if actions is None else as_integer("actions", actions, 1)
        self._states = None if states is None else as_integer("states", states, 1)
        self._start = self._as_state(start)
        self._allowed = self._mask_of(allowed)
        if self._actions is not None:
            self._start = self._settled(self._start)
            if not np.any(self._allows(self._start)):
                raise ValueError("The start allows no action. Allow one, if only to stay there.")

    @property
    def states(self) -> int | None:
        """How many states there are, if they are numbered."""
        return self._states

    @property
    def actions(self) -> int | None:
        """How many actions there are, if they are numbered."""
        return self._actions

    @property
    def start(self) -> Any:
        """The first state."""
        return self._start

    def _as_state(self, start: Any) -> Any:
        if self._states is None:
            return jax.tree.map(jnp.asarray, as_arrays("start", start))
        if (number := as_integer("start", start, 0)) >= self._states:
            raise ValueError(f"start={number} is not among the {self._states} states. Lower it.")
        return np.int32(number)

    def _mask_of(self, allowed: Any) -> Any:
        if self._actions is None:
            if allowed is not None:
                raise TypeError("allowed needs numbered actions. Give actions, their count.")
            return None
        if self._states is None:
            if allowed is not None and not callable(allowed):
                raise TypeError("allowed must be a function, unless states gives their count.")
            mask = None if allowed is None else Partial(allowed)
            shape = (self._actions,) if mask is None else np.shape(mask(self._start))
            if shape != (self._actions,):
                raise ValueError(f"allowed gave the shape {shape}. Give a bool for each action.")
            return mask
        shape = self._states, self._actions
        if callable(allowed):
            allowed = jax.vmap(allowed)(jnp.arange(self._states))
        table = np.ones(shape, bool) if allowed is None else plain_array("allowed", allowed)
        if table.shape != shape or table.dtype != bool:
            raise ValueError(f"allowed must be bools by state and action, of the shape {shape}.")
        if not table.any(1).all():
            raise ValueError(
                f"State {table.any(1).argmin()} allows no action. Allow one, if only to stay there."
            )
        return table

    def _settled(self, state: Any, action: Any = np.int32(0)) -> Any:  # noqa: B008
        """The state in the types that a step gives, once the step is seen to fit it."""
        found = jax.eval_shape(self._step, state, action, jax.random.key(0))
        if not isinstance(found, tuple) or len(found) != 2 or getattr(found[1], "shape", 0) != ():
            raise TypeError("step must return (next_state, reward), with one number for a reward.")
        shapes = [jax.tree.map(jnp.shape, each) for each in (state, found[0])]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"start has the shapes {shapes[0]}, but step gave {shapes[1]}. Make them agree."
            )
        if self._states is not None:
            return state
        return jax.tree.map(lambda own, new: own.astype(jnp.result_type(own, new)), state, found[0])

    def step(self, state: Any, action: Any, key: Array) -> tuple[Any, Array]:
        """The next state and the reward. That is NaN if the state is not among those numbered."""
        following, reward = self._step(state, action, key)
        reward = jnp.asarray(reward, float)
        if self._states is None:
            return jax.tree.map(
                lambda new, old: jnp.asarray(new, old.dtype), following, state
            ), reward
        number = jnp.clip(following, 0, self._states - 1).astype(jnp.int32)
        return number, jnp.where(number == following, reward, jnp.nan)

    def _allows(self, state: Any) -> Array:
        if self._allowed is None:
            return jnp.ones(self._actions, bool)
        return self._allowed(state) if self._states is None else jnp.asarray(self._allowed)[state]

    def _flatten(self) -> tuple[tuple, tuple]:
        return (self._step, self._start, self._allowed), (self._states, self._actions)

    @classmethod
    def _unflatten(cls, counts: tuple, parts: tuple) -> "Simulator":
        found = object.__new__(cls)
        (found._step, found._start, found._allowed), (found._states, found._actions) = parts, counts
        return found

    def __repr__(self) -> str:
        return f"{type(self).__name__}(states={self._states}, actions={self._actions})"


def _looked_up(
    chances: Any, below: Any, rewards: Any, state: Array, action: Array, key: Array
) -> tuple:
    following = (jnp.asarray(below)[action, state] <= random.uniform(key)).sum(dtype=jnp.int32)
    return following, jnp.asarray(rewards)[action, state, following]


@pytree_node
class Tabular(Simulator):
    """A Markov decision process that is known in full. Rewards are maximised.

    Every method takes it, and only it has exact answers.

    Args:
        P: The transitions' probabilities, by action, state and next state.
        R: Their rewards, in the same shape; or by action and state.
        allowed: Bools by state and action. The tables' other rows are ignored, whatever they hold.
        start: The first state.

    Example:
        >>> import simjax as sj
        >>> P = [[[0.7, 0.3], [0.4, 0.6]], [[0.9, 0.1], [0.2, 0.8]]]
        >>> R = [[[6, -5], [7, 12]], [[10, 17], [-14, 13]]]
        >>> sj.sequential.solve(sj.sequential.Tabular(P, R), 0, discount=0.8).policy.tolist()
        [1, 0]
    """

    def __init__(self, P: Any, R: Any, *, allowed: Any = None, start: int = 0) -> None:
        chances, rewards = as_floats("P", P), as_floats("R", R)
        if chances.ndim != 3 or chances.shape[1] != chances.shape[2] or not chances.size:
            raise ValueError(f"P has the shape {chances.shape}. Give (actions, states, states).")
        if rewards.shape not in (chances.shape, chances.shape[:2]):
            raise ValueError(f"R has the shape {rewards.shape}. Give that of P, {chances.shape}.")
        self._actions, self._states, _ = chances.shape
        self._start, self._allowed = self._as_state(start), self._mask_of(allowed)
        chances = np.where(self._allowed.T[..., None], chances, np.eye(self._states))
        rewards = np.where(self._allowed.T[..., None], rewards.reshape(*chances.shape[:2], -1), 0)
        rewards = np.where((chances == 0) & ~np.isfinite(rewards), 0, rewards)
        advice = "Give finite numbers, or rule the action out with allowed=."
        chances, rewards = (
            finite_numbers("P", chances, advice),
            finite_numbers("R", rewards, advice),
        )
        if (wrong := (chances < 0).any(2) | (np.abs(chances.sum(2) - 1) > _ROUNDING)).any():
            action, state = np.argwhere(wrong)[0]
            raise ValueError(
                f"P[{action}, {state}] adds up to {chances[action, state].sum():g} and its least "
                f"is {chances[action, state].min():g}. Give probabilities, by action, state and "
                "next state."
            )
        chances /= chances.sum(2, keepdims=True)
        later = (
            np.flip(np.flip(chances, 2).cumsum(2), 2) > chances
        )  # rounding must not lead past the last
        below = np.where(later, chances.cumsum(2), 2)
        self._step = Partial(_looked_up, chances, below, rewards)

    def _tables(self) -> tuple[np.ndarray, np.ndarray]:
        """By state and action: the next state's law, and the mean reward; -inf if not allowed."""
        chances, _, rewards = (np.asarray(each, float).swapaxes(0, 1) for each in self._step.args)
        return chances, np.where(self._allowed, (chances * rewards).sum(2), -np.inf)


def check_process(mdp: Any) -> None:
    """Refuse anything but a process."""
    if not isinstance(mdp, Simulator):
        raise TypeError(
            f"mdp must be an sj.sequential.Tabular or Simulator, not a {type(mdp).__name__}."
        )
