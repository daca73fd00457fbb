"""Dynamic programming on a process's tables, in float64: Fu's handbook, section 13.2."""

import dataclasses
from typing import Any

import numpy as np
import scipy
from jax import Array

from simjax._src.engine.devices import hosted
from simjax._src.sequential.method import (
    AVERAGE,
    DISCOUNTED,
    FINITE,
    Criterion,
    Found,
    Method,
    criterion_of,
    policy_table,
)
from simjax._src.sequential.processes import Tabular

# Of each state's own size, so that a huge penalty elsewhere hides nothing.
_TOLERANCE, _SETTLED = 1e-11, 1e-13
_MOST_SWEEPS = 200_000


def check_tables(who: str, mdp: Any) -> None:
    """Refuse a process whose tables are not known."""
    if not isinstance(mdp, Tabular):
        raise TypeError(
            f"{who} needs an sj.sequential.Tabular. With a Simulator, use a learner such as "
            "'q-learning', and sj.sequential.evaluate."
        )


def _sizes(chances: np.ndarray, rewards: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each state of a chain, the size of the terms that make up its value."""
    return np.abs(rewards) + np.abs(values) + chances @ np.abs(values)


def _solved(matrix: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """The solution, refined so that the rounding of its large entries leaves the small alone."""
    factors, found = scipy.linalg.lu_factor(matrix), np.zeros(len(sides))
    for _ in range(3):
        found += scipy.linalg.lu_solve(factors, sides - matrix @ found)
    return found


def _evaluated(chances: np.ndarray, rewards: np.ndarray, criterion: Criterion) -> tuple:
    """A chain's gain and value in each state. Under the average reward, the value is the bias."""
    identity = np.eye(len(rewards))
    if criterion.kind == DISCOUNTED:
        return 0 * rewards, _solved(identity - criterion.discount * chances, rewards)
    limit = (identity + chances) / 2  # the same long run, with no period
    for _ in range(60):
        limit = limit @ limit
        limit /= limit.sum(1, keepdims=True)
    gains = limit @ rewards
    return gains, _solved(identity - chances + limit, rewards - gains)


@hosted
def exact_value(
    mdp: Tabular,
    policy: Any,
    *,
    discount: float | None = None,
    horizon: int | None = None,
    average: bool = False,
) -> np.ndarray:
    """A policy's expected reward from each state: discounted, over a horizon, or for each step.

    Choose it to judge a learned policy. `policy` is a `Solution`, or an action for each state; with
    a horizon it may have a row for each stage. Source: Fu's handbook, section 13.2.

    Returns:
        An array with a value for each state.

    >>> import simjax as sj
    >>> mdp = sj.sequential.Tabular([[[0, 1], [1, 0]]], [[0, 3]])
    >>> print(sj.sequential.exact_value(mdp, [0, 0], discount=0.5))
    [2. 4.]
    """
    check_tables("exact_value", mdp)
    criterion = endless(criterion_of(discount, horizon, average))
    table, (chances, rewards) = policy_table("policy", policy, mdp, criterion), mdp._tables()
    states, values = np.arange(len(rewards)), np.zeros(len(rewards))
    if criterion.kind != FINITE:
        gains, values = _evaluated(chances[states, table], rewards[states, table], criterion)
        return gains if average else values
    for row in table[::-1]:
        values = rewards[states, row] + criterion.discount * chances[states, row] @ values
    return values


def endless(criterion: Criterion) -> Criterion:
    """The criterion, unless it is an average with a horizon."""
    if criterion.kind == AVERAGE and criterion.horizon:
        raise TypeError("average=True is the long run's here, and takes no horizon. Leave one out.")
    return criterion


@dataclasses.dataclass(frozen=True, kw_only=True)
class Exact(Method):
    """A method that reads the tables, and simulates nothing."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class BackwardInduction(Exact):
    r"""Backward induction: the best values of each stage, from those of the next.

    It is the exact method for a horizon, and the default there. Source: Bellman (1957).

    From the last stage $t$ back to the first:

    $$V_t(s) = \max_a E[r + \gamma V_{t+1}(s')]$$

    >>> import simjax as sj
    >>> mdp = sj.sequential.Tabular([[[0, 1], [1, 0]]], [[0, 3]])
    >>> print(sj.sequential.solve(mdp, 0, solver="backward-induction", horizon=3).values[0])
    [3. 6.]
    """

    name = "backward-induction"
    _criteria = (FINITE,)

    def _run(self, mdp: Tabular, criterion: Criterion, key: Array, budget: int) -> Found:
        chances, rewards = mdp._tables()
        stages = [rewards]
        while len(stages) < criterion.horizon:
            stages.append(rewards + criterion.discount * chances @ stages[-1].max(1))
        return Found(q=np.array(stages[::-1]))


@dataclasses.dataclass(frozen=True, kw_only=True)
class ValueIteration(Exact):
    r"""Value iteration: apply Bellman's equation until the values' changes agree in all states.

    Choose it for many states and a discount well below 1. For the average reward it is relative
    value iteration, with half steps so that cycles settle. Sources: Bellman (1957); White (1963);
    MacQueen (1966) for the stopping rule.

    Under a discount:

    $$V_{k+1}(s) = \max_a E[r + \gamma V_k(s')]$$

    >>> import simjax as sj
    >>> mdp = sj.sequential.Tabular([[[0, 1], [1, 0]]], [[0, 3]])
    >>> print(sj.sequential.solve(mdp, 0, solver="value-iteration", average=True).gain)
    1.5
    """

    name = "value-iteration"
    _criteria = DISCOUNTED, AVERAGE

    def _run(self, mdp: Tabular, criterion: Criterion, key: Array, budget: int) -> Found:
        (chances, rewards), discount = mdp._tables(), criterion.discount
        values, states = np.zeros(len(rewards)), np.arange(len(rewards))
        for _ in range(_MOST_SWEEPS):
            q = rewards + discount * chances @ values
            best, change = (states, q.argmax(1)), q.max(1) - values
            sizes = _sizes(chances[best], rewards[best], values)
            common = change[sizes.argmin()]
            if (np.abs(change - common) <= _SETTLED * sizes).all():
                if criterion.kind == AVERAGE:
                    return Found(q=q - common, gain=common)
                return Found(q=q + discount / (1 - discount) * common)
            values += (change - change[0]) / 2 if criterion.kind == AVERAGE else change
        raise ValueError(
            "Value iteration did not settle: the discount is too near 1, or the long run depends "
            "on the start. Use solver='policy-iteration'."
        )


@dataclasses.dataclass(frozen=True, kw_only=True)
class PolicyIteration(Exact):
    r"""Policy iteration: find a policy's values exactly, and improve on it until nothing does.

    It is the default without a horizon. It takes any discount, and an average reward that depends
    on the start. Source: Howard (1960).

    With $V_k$ the exact values of the policy $\pi_k$, under a discount:

    $$\pi_{k+1}(s) = \arg\max_a E[r + \gamma V_k(s')]$$

    >>> import simjax as sj
    >>> mdp = sj.sequential.Tabular([[[0, 1], [1, 0]]], [[0, 3]])
    >>> print(sj.sequential.solve(mdp, 0, solver="policy-iteration", discount=0.5).values)
    [2. 4.]
    """

    name = "policy-iteration"
    _criteria = DISCOUNTED, AVERAGE

    def _run(self, mdp: Tabular, criterion: Criterion, key: Array, budget: int) -> Found:
        chances, rewards = mdp._tables()
        states, policy, seen = np.arange(len(rewards)), rewards.argmax(1), set()
        while policy.tobytes() not in seen:
            seen.add(policy.tobytes())
            gains, values = _evaluated(chances[states, policy], rewards[states, policy], criterion)
            slack = _TOLERANCE * _sizes(chances[states, policy], rewards[states, policy], values)
            slack += _TOLERANCE * np.abs(gains)
            ahead = np.where(np.isfinite(rewards), chances @ gains, -np.inf)
            q = rewards - gains[:, None] + criterion.discount * chances @ values
            contenders = np.where(ahead >= ahead.max(1, keepdims=True) - slack[:, None], q, -np.inf)
            better = contenders.max(1) > contenders[states, policy] + slack
            policy = np.where(better, contenders.argmax(1), policy)
        gain = gains[mdp.start] if criterion.kind == AVERAGE else None
        return Found(policy, q, values, gain)
