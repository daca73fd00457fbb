"""Methods that judge whole policies by simulating them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax import random
from simjax._src.model.program import replication_key
from simjax._src.sequential.learner import Schedule
from simjax._src.sequential.method import (
    DISCOUNTED,
    FINITE,
    Criterion,
    Found,
    drawn,
    masked,
    policy_table,
)
from simjax._src.sequential.processes import Simulator
from simjax._src.sequential.rounds import InRounds, Rounds
from simjax._src.util.checks import (
    scheduled,
    settle_count,
    settle_number,
    settle_number_or_function,
)

_NEGLECTED = 0.01  # of the discounted weight, past a trajectory's end
_SIDE_BY_SIDE = 64  # trajectories


def mean_return(
    mdp: Simulator, criterion: Criterion, policy: Array, state: Array, key: Array, n: int,
    stage: Any = 0, first: Any = None,
) -> Array:  # fmt: skip
    """A policy's mean reward over `n` trajectories, which may begin with another action."""
    length = criterion.length(_NEGLECTED)

    def one(key: Array) -> Array:
        def step(taken: Array, carry: tuple) -> tuple:
            state, total, weight = carry
            action = policy[stage + taken, state] if criterion.horizon else policy[state]
            action = action if first is None else jnp.where(taken == 0, first, action)
            following, reward = mdp.step(state, action, replication_key(key, taken))
            return following, total + weight * reward, weight * criterion.discount

        return lax.fori_loop(0, length - stage, step, (state, jnp.zeros(()), jnp.ones(())))[1]

    return lax.map(
        one, jax.random.split(key, n), batch_size=_SIDE_BY_SIDE if n % _SIDE_BY_SIDE == 0 else n
    ).mean()


@dataclasses.dataclass(frozen=True, kw_only=True)
class ByTrajectories(InRounds):
    """A method whose every estimate is the mean of one number of trajectories, its size."""

    def _size(self, mdp: Simulator, criterion: Criterion, budget: int) -> int:
        n = budget // self._least_budget(mdp, criterion)
        return n - n % _SIDE_BY_SIDE * (n > 16 * _SIDE_BY_SIDE)

    def _found(self, mdp: Simulator, criterion: Criterion, n: int, **found: Any) -> Found:
        return Found(transitions=n * self._least_budget(mdp, criterion), **found)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Rollout(ByTrajectories):
    r"""Rollout: try each action once and follow a base policy afterwards, and take the best.

    Given enough trajectories it is no worse than the base. Choose it to improve on a rule that you
    have. A state's actions share their keys, and a discounted trajectory ends when 1% of the weight
    is left. Source: Bertsekas, Tsitsiklis and Wu (1997).

    With $V$ the simulated values of the base policy:

    $$\pi(s) = \arg\max_a E[r + \gamma V(s')]$$

    Args:
        base: An action for each state, or for each stage and state. By default, the first allowed.

    Example:
        >>> import simjax as sj
        >>> sj.sequential.Rollout(base=[0, 1, 1]).base
        (0, 1, 1)
    """

    name = "rollout"
    base: Any = None

    _criteria = DISCOUNTED, FINITE

    def __post_init__(self) -> None:
        if self.base is not None:
            rows = np.atleast_1d(getattr(self.base, "policy", self.base)).tolist()
            object.__setattr__(
                self, "base", tuple(tuple(row) if np.ndim(row) else row for row in rows)
            )

    def _least_budget(self, mdp: Simulator, criterion: Criterion) -> int:
        length = criterion.length(_NEGLECTED)
        return mdp._allowed.size * (length * (length + 1) // 2 if criterion.horizon else length)

    def _size(self, mdp: Simulator, criterion: Criterion, budget: int) -> int:
        if self.base is not None:
            policy_table("base", self.base, mdp, criterion)
        return super()._size(mdp, criterion, budget)

    def _rounds(self, mdp: Simulator, criterion: Criterion, key: Array, n: int) -> Rounds:
        base = mdp._allowed.argmax(1) if self.base is None else jnp.array(self.base)
        base = (
            jnp.broadcast_to(base, (criterion.horizon, mdp.states)) if criterion.horizon else base
        )

        def at(stage: Array, state: Array) -> Array:
            allowed, own = mdp._allows(state), replication_key(replication_key(key, stage), state)
            actions = jnp.where(allowed, jnp.arange(len(allowed)), allowed.argmax())
            return jax.vmap(
                lambda first: mean_return(mdp, criterion, base, state, own, n, stage, first)
            )(actions)

        def fill(number: Array, q: Array) -> Array:
            place = jnp.divmod(jnp.asarray(number, jnp.int32), q.shape[1])
            return q.at[place].set(at(*place))

        def finish(q: Array) -> Found:
            table = masked(q if criterion.horizon else q[0], mdp._allowed)
            return self._found(mdp, criterion, n, q=table, sound=jnp.isfinite(q).all())

        blank = jnp.zeros((criterion.horizon or 1, *mdp._allowed.shape))
        return Rounds(len(blank) * len(mdp._allowed), fill, blank, finish)


def switched(policies: Array, values: Array, among: Any = True) -> Array:
    """The policy that acts in each state as the member that is best there does."""
    best = jnp.where(jnp.asarray(among)[..., None], values, -jnp.inf).argmax(0)
    return jnp.take_along_axis(policies, best[None], 0)[0]


@dataclasses.dataclass(frozen=True, kw_only=True)
class EvolutionaryPolicyIteration(ByTrajectories):
    r"""Evolutionary policy iteration: breed policies, each state from its best parent.

    It never compares all of a state's actions, so choose it for very many actions in few states.
    With exact values the elite never gets worse; with these estimates it can. Sources: Chang et al.
    (2005); Fu's handbook, section 13.3.6. The defaults, and the common keys, are ours.

    Before mutation, the child of the policies $\pi_j$ with the values $V_j$ is

    $$\pi(s) = \pi_i(s), \quad i = \arg\max_j V_j(s)$$

    Args:
        population: How many policies.
        iterations: How many share the budget.
        local_mutation: The probability that an action is redrawn, in a child that stays near.
        global_mutation: The same, in one that does not.
        local_share: The probability that a child stays near.

    Example:
        >>> import simjax as sj
        >>> sj.sequential.EvolutionaryPolicyIteration(iterations=40).population
        8
    """

    name = "evolutionary-policy-iteration"
    population: int = 8
    iterations: int = 15
    local_mutation: float = 0.15
    global_mutation: float = 0.9
    local_share: float = 0.8

    def __post_init__(self) -> None:
        settle_count(self, "population", 3)
        settle_count(self, "iterations", 1)
        for name in "local_mutation", "global_mutation", "local_share":
            settle_number(self, name, 0, 1, ends="[]")

    def _least_budget(self, mdp: Simulator, criterion: Criterion) -> int:
        return self.iterations * self.population * len(mdp._allowed) * criterion.length(_NEGLECTED)

    def _rounds(self, mdp: Simulator, criterion: Criterion, key: Array, n: int) -> Rounds:
        size, states = self.population, jnp.arange(len(mdp._allowed), dtype=jnp.int32)

        def fresh(key: Array, count: int) -> Array:
            return drawn(mdp._allowed, random.uniform(key, shape=(count, len(states))))

        def breed(number: Array, carry: tuple) -> tuple:
            (policies, _, sound), own = carry, keys[number + 1]
            model_key, order_key, coin_key, mask_key, action_key = jax.random.split(own, 5)

            def judged(state: Array) -> Array:
                own = replication_key(model_key, state)
                return jax.vmap(lambda each: mean_return(mdp, criterion, each, state, own, n))(
                    policies
                )

            values = lax.map(judged, states).T
            sizes, kinds = random.uniform(coin_key, shape=(2, size - 1, 1))
            ranks = jnp.argsort(random.uniform(order_key, shape=(size - 1, size)))
            parents = ranks < 2 + jnp.floor(sizes * (size - 2))
            children = jax.vmap(lambda among: switched(policies, values, among))(parents)
            rates = jnp.where(kinds < self.local_share, self.local_mutation, self.global_mutation)
            mutated = random.uniform(mask_key, shape=children.shape) < rates
            children = jnp.where(mutated, fresh(action_key, size - 1), children)
            policies = jnp.concatenate([switched(policies, values)[None], children])
            return policies, values.max(0), sound & jnp.isfinite(values).all()

        def finish(carry: tuple) -> Found:
            policies, values, sound = carry
            return self._found(mdp, criterion, n, policy=policies[0], values=values, sound=sound)

        keys = jax.random.split(key, self.iterations + 1)
        first = fresh(keys[0], size), jnp.zeros(len(states)), jnp.array(True)
        return Rounds(self.iterations, breed, first, finish)


def annealed(table: Array, policies: Array, values: Array, temperature: Any, gain: Any) -> Array:
    """The actions' probabilities, moved towards Boltzmann's law as some policies estimate it."""
    taken = jax.nn.one_hot(policies, table.shape[-1], dtype=table.dtype)
    log_chances = jnp.log((taken * table).sum(-1)).reshape(len(values), -1).sum(1)
    weights = jax.nn.softmax((values - values.max()) / temperature - log_chances)
    return table + gain * ((jnp.moveaxis(taken, 0, -1) * weights).sum(-1) - table)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ASA(ByTrajectories):
    r"""Approximate stochastic annealing: sample policies from a table, and anneal the table.

    It needs only each policy's total reward from the start, and learns nothing of states that are
    not reached from there. Choose it for a short horizon. Sources: Hu and Chang (2010); Fu's
    handbook, section 12.4.2. The defaults, and the common keys, are ours.

    A policy $\pi_i$ that was drawn from the table $q$ has the reward $V_i$. At the temperature $t$:

    $$q(s, a) \leftarrow (1 - \alpha) q(s, a) + \alpha \sum_i w_i 1\{\pi_i(s) = a\}, \quad w_i
    \propto e^{V_i / t} / q(\pi_i)$$

    Args:
        population: The policies in an iteration.
        iterations: How many share the budget.
        temperature: A number, or a function of the iteration from 1. By default it is a tenth of
            the spread of the values over the better half.
        smoothing: How far the table moves, in the same way. By default, 10 over the iterations.

    Example:
        >>> import simjax as sj
        >>> sj.sequential.ASA(temperature=lambda k: 10 / k**0.5).population
        32
    """

    name = "asa"
    population: int = 32
    iterations: int = 200
    temperature: float | Callable[[Array], Any] | None = None
    smoothing: Schedule = None

    _criteria = FINITE, DISCOUNTED

    def __post_init__(self) -> None:
        settle_count(self, "population", 2)
        settle_count(self, "iterations", 1)
        settle_number_or_function(self, "smoothing", 0, 1, ends="(]")
        settle_number_or_function(self, "temperature", 0)

    def _least_budget(self, mdp: Simulator, criterion: Criterion) -> int:
        return self.iterations * self.population * criterion.length(_NEGLECTED)

    def _rounds(self, mdp: Simulator, criterion: Criterion, key: Array, n: int) -> Rounds:
        def anneal(number: Array, carry: tuple) -> tuple:
            table, sound = carry
            draw_key, model_key = jax.random.split(replication_key(key, number))
            policies = drawn(
                table, random.uniform(draw_key, shape=(self.population, *table.shape[:-1]))
            )
            values = jax.vmap(
                lambda each: mean_return(mdp, criterion, each, mdp.start, model_key, n)
            )(policies)
            spread = values.max() - jnp.median(values)
            temperature = (
                scheduled(self.temperature, number + 1.0)
                if self.temperature
                else spread / 10 + 1e-30
            )
            gain = (
                scheduled(self.smoothing, number + 1.0)
                if self.smoothing
                else min(10 / self.iterations, 0.5)
            )
            table = annealed(table, policies, values, temperature, gain)
            return table, sound & jnp.isfinite(values).all()

        def finish(carry: tuple) -> Found:
            table, sound = carry
            policy = table.argmax(-1)
            return self._found(mdp, criterion, n, policy=policy, weights=table, sound=sound)

        table = mdp._allowed / mdp._allowed.sum(1, keepdims=True)
        table = jnp.tile(table, (criterion.horizon, 1, 1)) if criterion.horizon else table
        return Rounds(self.iterations, anneal, (table, jnp.array(True)), finish)
