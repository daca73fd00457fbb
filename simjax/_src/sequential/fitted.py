"""Fitted Q iteration: Bellman's equation by regression, on one batch of transitions."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.engine.compiling import compiled
from simjax._src.sequential.learner import Moment, any_allowed, onward, put, trajectory
from simjax._src.sequential.method import Criterion, Found, Method, masked
from simjax._src.sequential.processes import Simulator
from simjax._src.util.checks import settle_count, settle_number

_MOST_NUMBERS = 2**28
_RIDGE = 1e-6


class Batch(NamedTuple):
    """Transitions, stacked."""

    states: Any
    actions: Any
    rewards: Any
    following: Any


@dataclasses.dataclass(frozen=True, kw_only=True)
class FittedQ(Method):
    r"""Fitted Q iteration: regress rewards plus next values on the features, again and again.

    It learns from a fixed batch: the `transitions` given to `solve`, or else those of random
    actions. Choose it for logged data, or for states that are not numbered. Sources: Ernst, Geurts
    and Wehenkel (2005); Antos, Szepesvári and Munos (2007).

    Over the batch's transitions:

    $$Q_{k+1} = \arg\min_Q \sum (r + \gamma \max_b Q_k(s', b) - Q(s, a))^2$$

    Args:
        features: A function from a state to a vector, in which each action's value is linear. By
            default each state has its own, which solves the process of the observed frequencies.
        iterations: How many regressions. By default, until the discount leaves a millionth.
        restart: As for `QLearning`.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> solver = sj.sequential.FittedQ(features=lambda stock: stock ** jnp.arange(3))
    """

    name = "fitted-q"
    features: Callable[[Any], Array] | None = None
    iterations: int | None = None
    restart: float = 0.1

    def __post_init__(self) -> None:
        settle_count(self, "iterations", 1)
        settle_number(self, "restart", 0, 1, ends="[]")

    def _features(self) -> Callable[[Any], Array] | None:
        return self.features

    def _run(self, mdp: Simulator, criterion: Criterion, key: Array, budget: int) -> Found:
        each = 4 if self.features is None else 2 * len(self.features(mdp.start)) + 2 * mdp.actions  # type: ignore[operator]
        if budget * each > _MOST_NUMBERS:
            raise ValueError(
                f"budget={budget} is too much to store. Use {_MOST_NUMBERS // each} or less."
            )
        return self._fit(mdp, criterion, _collected(self.restart, budget, mdp, key))._replace(
            transitions=budget
        )

    def _fit(self, mdp: Simulator, criterion: Criterion, batch: Batch) -> Found:
        return _fitted(
            self.features, criterion.discount, self.iterations or criterion.length(1e-6), mdp, batch
        )


def _collected_traced(restart: float, count: int, mdp: Simulator, key: Array) -> Batch:
    def advance(carry: tuple, now: Moment) -> tuple:
        batch, place, state = carry
        action = any_allowed(mdp, state, now)
        following, reward = mdp.step(state, action, now.key)
        row = Batch(state, action, reward, following)
        batch = jax.tree.map(lambda rows, own: put(rows, (place,), own), batch, row)
        return batch, place + 1, onward(mdp, following, now, restart)[0]

    one = Batch(mdp.start, jnp.int32(0), jnp.zeros(()), mdp.start)
    empty = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), one)
    return trajectory(advance, (empty, jnp.int32(0), mdp.start), key, count).whole()[0]


def _fitted_traced(
    features: Any, discount: float, iterations: int, mdp: Simulator, batch: Batch
) -> Found:
    sound = jnp.isfinite(batch.rewards).all()
    if features is None:
        return _by_counting(discount, iterations, mdp, batch)._replace(sound=sound)
    here, ahead = (
        jax.vmap(features)(each).astype(float) for each in (batch.states, batch.following)
    )
    sizes = jnp.sqrt((here**2).mean(0)) + 1e-30
    here, ahead, allowed = here / sizes, ahead / sizes, jax.vmap(mdp._allows)(batch.following)
    taken = jax.nn.one_hot(batch.actions, allowed.shape[1], dtype=here.dtype)
    with jax.default_matmul_precision("highest"):
        grams = lax.map(lambda own: (here.T * own) @ here, taken.T)
        inverses = jnp.linalg.inv(
            grams + _RIDGE * (1 + taken.sum(0))[:, None, None] * jnp.eye(len(sizes))
        )

        def regress(_: Array, weights: Array) -> Array:
            """On the residuals, so that rounding and the ridge do not build up."""
            targets = batch.rewards + discount * masked(ahead @ weights.T, allowed).max(1)
            pull = (taken * (targets[:, None] - here @ weights.T)).T @ here
            return weights + (inverses * pull[:, None]).sum(-1)

        weights = lax.fori_loop(0, iterations, regress, jnp.zeros(grams.shape[:2], here.dtype))
    return Found(weights=weights / sizes, sound=sound & jnp.isfinite(weights).all())


def _by_counting(discount: float, iterations: int, mdp: Simulator, batch: Batch) -> Found:
    pairs, shape = (batch.states, batch.actions), mdp._allowed.shape
    counts = jnp.zeros((*shape, shape[0]), jnp.int32).at[*pairs, batch.following].add(1)
    visits, level = counts.sum(2), batch.rewards.mean()
    shares, tried = counts / jnp.maximum(visits, 1)[..., None], mdp._allowed & (visits > 0)
    rewards = level + jnp.zeros(shape).at[pairs].add(batch.rewards - level) / jnp.maximum(visits, 1)
    known = tried | mdp._allowed & ~tried.any(1, keepdims=True)

    def sweep(_: Array, q: Array) -> Array:
        return rewards + discount * (shares * masked(q, known).max(1)).sum(2)

    q = masked(lax.fori_loop(0, iterations, sweep, 0 * rewards), known)
    return Found(q=q, untried=(mdp._allowed & ~known).sum())


_collected = compiled(_collected_traced, static_argnums=(0, 1), follows_edits=True)
_fitted = compiled(_fitted_traced, static_argnums=(0, 1, 2), follows_edits=True)


def batch_of(transitions: Any, mdp: Simulator) -> Batch:
    """A user's transitions, checked against the process."""
    if not isinstance(transitions, tuple | list) or len(transitions) != 4:
        raise TypeError(
            "transitions must be (states, actions, rewards, next_states), each stacked."
        )
    listed = (np.asarray(each) if isinstance(each, list) else each for each in transitions)
    batch = jax.tree.map(np.asarray, Batch(*listed))
    count, like = np.size(batch.rewards), Batch(mdp.start, 0, 0.0, mdp.start)
    wanted = jax.tree.map(lambda leaf: (count, *np.shape(leaf)), like)
    if not count or jax.tree.map(np.shape, batch) != wanted:
        raise ValueError(f"transitions must have the shapes {tuple(wanted)}, for one or more.")
    for name, most in ("states", mdp.states), ("actions", mdp.actions), ("following", mdp.states):
        own = getattr(batch, name)
        if most is not None and (own.dtype.kind not in "iu" or own.min() < 0 or own.max() >= most):
            raise ValueError(
                f"In transitions, each state and action must be an integer below {most}."
            )
    return batch._replace(rewards=batch.rewards.astype(float))
