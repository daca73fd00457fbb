"""Learners that act at random, and so learn of policies other than their own."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from simjax._src.model.program import replication_key
from simjax._src.sequential.learner import Moment, Restarting, Table, any_allowed, put, trajectory
from simjax._src.sequential.method import AVERAGE, DISCOUNTED, FINITE, Criterion, Found, masked
from simjax._src.sequential.processes import Simulator
from simjax._src.sequential.rounds import Rounds
from simjax._src.util.checks import scheduled, settle_count


@dataclasses.dataclass(frozen=True, kw_only=True)
class QLearning(Restarting):
    r"""Q-learning: move each action's value towards its reward plus the next state's best value.

    It acts at random. For the average reward it is relative Q-learning, which subtracts the value
    of the start's first action; with a horizon it keeps a table for each stage. It is the default
    for a `Simulator`. Sources: Watkins (1989); Fu's handbook, sections 13.3 to 13.5. The restarts
    and the default step size are ours.

    Under a discount:

    $$Q(s, a) \leftarrow Q(s, a) + \alpha (r + \gamma \max_b Q(s', b) - Q(s, a))$$

    Args:
        step_size: A number, or a function of the step's number and the visits to its state and
            action, both counted from 1. By default it is h / (h + visits - 1), where h is twice the
            number of steps ahead that matter.
        restart: The probability that a step is followed by a jump to any state; or to the start, if
            the states are not numbered.
        features: A function from a state to a vector, in which each action's discounted value is
            then linear. Keep its entries of like size. This form can diverge; `FittedQ` is safer.

    Example:
        >>> import simjax as sj
        >>> textbook = sj.sequential.QLearning(step_size=lambda k, _: 150 / (300 + k), restart=0)
    """

    name = "q-learning"
    features: Callable[[Any], Array] | None = None

    _criteria = DISCOUNTED, AVERAGE, FINITE

    def _features(self) -> Callable[[Any], Array] | None:
        return self.features

    def _rounds(self, mdp: Simulator, criterion: Criterion, key: Array, budget: Array) -> Rounds:
        if self.features is not None:
            return self._linear(mdp, criterion, self.features, key, budget)
        if criterion.kind == FINITE:
            return self._staged(mdp, criterion, key, budget)
        reference = mdp.start, mdp._allows(mdp.start).argmax()

        def advance(carry: tuple, now: Moment) -> tuple:
            table, state = carry
            action = any_allowed(mdp, state, now)
            following, reward = mdp.step(state, action, now.key)
            target = (
                reward
                + criterion.discount * masked(table.values[following], mdp._allows(following)).max()
            )
            if criterion.kind == AVERAGE:
                target -= table.values[reference]
            table = table.moved((state, action), target, self._rate(now, 2 * criterion.memory))
            return table, self._onward(mdp, following, now)[0]

        def finish(carry: tuple) -> Found:
            gain = carry[0].values[reference] if criterion.kind == AVERAGE else None
            return carry[0].found(mdp, budget, gain=gain)

        first = Table.zeros(mdp.states, mdp.actions), mdp.start
        return trajectory(advance, first, key, budget).then(finish)

    def _staged(self, mdp: Simulator, criterion: Criterion, key: Array, budget: Array) -> Rounds:
        last = criterion.horizon - 1

        def advance(carry: tuple, now: Moment) -> tuple:
            table, stage, state = carry
            action = any_allowed(mdp, state, now)
            following, reward = mdp.step(state, action, now.key)
            ahead = masked(
                table.values[jnp.minimum(stage + 1, last), following], mdp._allows(following)
            )
            target = reward + jnp.where(stage < last, criterion.discount * ahead.max(), 0)
            table = table.moved(
                (stage, state, action), target, self._rate(now, jnp.minimum(last - stage + 1, 3))
            )
            following = self._onward(mdp, jnp.where(stage < last, following, mdp.start), now)[0]
            return table, jnp.where(stage < last, stage + 1, 0), following

        first = Table.zeros(criterion.horizon, mdp.states, mdp.actions), jnp.int32(0), mdp.start
        return trajectory(advance, first, key, budget).then(lambda last: last[0].found(mdp, budget))

    def _linear(
        self, mdp: Simulator, criterion: Criterion, features: Callable, key: Array, budget: Array
    ) -> Rounds:
        def advance(carry: tuple, now: Moment) -> tuple:
            table, exposure, largest, state = carry
            weights = table.values
            action, here = any_allowed(mdp, state, now), jnp.asarray(features(state), float)
            following, reward = mdp.step(state, action, now.key)
            ahead = masked((weights * features(following)).sum(1), mdp._allows(following)).max()
            error = reward + criterion.discount * ahead - (weights[action] * here).sum()
            largest = jnp.maximum(largest, (here**2).sum())
            # Each weight counts its visits by how much of the features' length was its own.
            seen, memory = exposure[action] + here**2 / largest, 10 * criterion.memory
            rate = memory / (memory + seen) / largest / 2
            if self.step_size is not None:
                rate = scheduled(self.step_size, now.number, seen)
            table = table.shifted((action,), rate * error * here)
            return (
                table,
                put(exposure, (action,), seen),
                largest,
                self._onward(mdp, following, now)[0],
            )

        def finish(carry: tuple) -> Found:
            weights = carry[0].values
            return Found(weights=weights, transitions=budget, sound=jnp.isfinite(weights).all())

        blank = Table.zeros(mdp.actions, len(features(mdp.start)))
        first = blank, blank.values, jnp.zeros(()) + 1e-30, mdp.start
        return trajectory(advance, first, key, budget).then(finish)


@dataclasses.dataclass(frozen=True, kw_only=True)
class ApproximatePolicyIteration(Restarting):
    r"""Approximate policy iteration: learn one policy's action values, then take the greedy policy.

    Each evaluation starts from zero and acts at random. Choose it to watch a policy improve in
    rounds; `QLearning` makes better use of a budget. Source: Fu's handbook, section 13.3.4.

    The policy $\pi$ is evaluated by

    $$Q(s, a) \leftarrow Q(s, a) + \alpha (r + \gamma Q(s', \pi(s')) - Q(s, a))$$

    Args:
        iterations: How many evaluations share the budget. The first takes the first actions.

    It also takes `step_size` and `restart`, as `QLearning` does.

    Example:
        >>> import simjax as sj
        >>> sj.sequential.ApproximatePolicyIteration().iterations
        6
    """

    name = "approximate-policy-iteration"
    iterations: int = 6

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "iterations", 1)

    def _least_budget(self, mdp: Simulator, criterion: Criterion) -> int:
        return self.iterations * super()._least_budget(mdp, criterion)

    def _rounds(self, mdp: Simulator, criterion: Criterion, key: Array, budget: Array) -> Rounds:
        blank, each = Table.zeros(mdp.states, mdp.actions), budget // self.iterations

        def evaluate(number: Array, earlier: Table) -> Table:
            policy = masked(earlier.values, mdp._allowed).argmax(1)

            def advance(carry: tuple, now: Moment) -> tuple:
                table, state = carry
                action = any_allowed(mdp, state, now)
                following, reward = mdp.step(state, action, now.key)
                target = reward + criterion.discount * table.values[following, policy[following]]
                table = table.moved((state, action), target, self._rate(now, 2 * criterion.memory))
                return table, self._onward(mdp, following, now)[0]

            own = replication_key(key, number)
            return trajectory(advance, (blank, mdp.start), own, each).whole()[0]

        spent = each * self.iterations
        return Rounds(self.iterations, evaluate, blank, lambda table: table.found(mdp, spent))
