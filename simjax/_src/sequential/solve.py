"""`sj.sequential.solve`: the methods by name, and their common checks."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.driver.files import FilePath
from simjax._src.engine.devices import hosted
from simjax._src.sequential.exact import (
    BackwardInduction,
    Exact,
    PolicyIteration,
    ValueIteration,
    check_tables,
    endless,
)
from simjax._src.sequential.fitted import FittedQ, batch_of
from simjax._src.sequential.method import (
    DISCOUNTED,
    FINITE,
    Criterion,
    Found,
    Method,
    Solution,
    criterion_of,
    masked,
)
from simjax._src.sequential.on_policy import RSMART, SARSA, ActorCritic
from simjax._src.sequential.policy_search import ASA, EvolutionaryPolicyIteration, Rollout
from simjax._src.sequential.processes import Simulator, Tabular, check_process
from simjax._src.sequential.pursuit import PursuitAutomata
from simjax._src.sequential.q_learning import ApproximatePolicyIteration, QLearning
from simjax._src.sequential.rounds import InRounds, with_checkpoint
from simjax._src.util.checks import as_integer, one_of, refuse_tracing, warn
from simjax._src.util.keys import as_key

METHODS: dict[str, Any] = {
    each.name: each
    for each in (
        *(ValueIteration, PolicyIteration, BackwardInduction, QLearning, SARSA),
        *(ApproximatePolicyIteration, ActorCritic, RSMART, EvolutionaryPolicyIteration),
        *(PursuitAutomata, ASA, Rollout, FittedQ),
    )
}
_MOST_BUDGET = 2**31 - 1


@hosted
def solve(
    mdp: Simulator,
    key: Any,
    *,
    solver: Any = None,
    discount: float | None = None,
    horizon: int | None = None,
    average: bool = False,
    budget: int | None = None,
    transitions: Any = None,
    checkpoint: FilePath | None = None,
) -> Solution:
    """Find the policy with the largest expected reward.

    A learner is one compiled loop, so independent runs are `jax.vmap` over the key.

    Args:
        mdp: A `Tabular` or a `Simulator`.
        key: A JAX key or an integer seed.
        solver: A method of `sj.sequential`, or its name, such as "q-learning". By default, an exact
            one for a `Tabular`, and Q-learning for a `Simulator`.
        discount: The factor on each later step's reward.
        horizon: How many steps there are, if they end.
        average: Maximise the reward for a step in the long run.
        budget: The most transitions that a learner may simulate.
        transitions: For "fitted-q", with no budget: `(states, actions, rewards, next_states)`.
        checkpoint: A file to save a learner in every few seconds, and at Ctrl-C. If it exists, the
            learner resumes from it, and ends as it would have without a break. The exact methods
            and "fitted-q" take none.

    Returns:
        A `Solution`, with the policy and what else the method finds.

    Example:
        >>> import simjax as sj
        >>> P = [[[0.7, 0.3], [0.4, 0.6]], [[0.9, 0.1], [0.2, 0.8]]]
        >>> mdp = sj.sequential.Tabular(P, [[[6, -5], [7, 12]], [[10, 17], [-14, 13]]])
        >>> sj.sequential.solve(mdp, 0, solver="q-learning", discount=0.9, budget=100_000)
        Solution('q-learning', transitions=100000, policy=[1 0])
    """
    check_process(mdp)
    key, criterion = as_key(key), endless(criterion_of(discount, horizon, average))
    method = _method_for(
        mdp, criterion, "fitted-q" if solver is None and transitions is not None else solver
    )
    if checkpoint is not None:
        refuse_tracing("solve with a checkpoint", "Leave the checkpoint out there.")
        if not isinstance(method, InRounds):
            raise TypeError(f"solver={method.name!r} takes no checkpoint. Leave it out.")
    if transitions is not None:
        if not isinstance(method, FittedQ) or budget is not None:
            raise TypeError("transitions is for solver='fitted-q', in place of a budget.")
        found = method._fit(mdp, criterion, batch_of(transitions, mdp))
    elif isinstance(method, Exact):
        found = method._run(mdp, criterion, key, 0)
    else:
        if budget is None:
            raise TypeError(f"solver={method.name!r} needs a budget: the most transitions.")
        least = method._least_budget(mdp, criterion)
        if (budget := as_integer("budget", budget, least, f" for {method.name!r}")) > _MOST_BUDGET:
            raise ValueError(f"budget={budget} is more than the counters hold. Use 2e9 or less.")
        if checkpoint is not None and isinstance(method, InRounds):
            found = with_checkpoint(checkpoint, method, mdp, criterion, key, budget)
        else:
            found = method._run(mdp, criterion, key, budget)
    return _solution(mdp, method, found)


def _method_for(mdp: Simulator, criterion: Criterion, solver: Any) -> Method:
    if solver is None:
        exact = "backward-induction" if criterion.kind == FINITE else "policy-iteration"
        solver = exact if isinstance(mdp, Tabular) else "q-learning"
    solver = solver() if solver in METHODS.values() else solver
    method = solver if isinstance(solver, Method) else METHODS[one_of("solver", solver, METHODS)]()
    linear = method._features() is not None
    if criterion.kind not in ((DISCOUNTED,) if linear else method._criteria):
        others = [name for name, each in METHODS.items() if criterion.kind in each._criteria]
        raise ValueError(
            f"solver={method.name!r}{' with features' * linear} does not take the {criterion.kind} "
            f"criterion. Use one of {others}."
        )
    if isinstance(method, Exact):
        check_tables(f"solver={method.name!r}", mdp)
    if mdp.actions is None:
        raise ValueError("solve needs numbered actions. Give their count, or use as_model.")
    if mdp.states is None and not linear:
        raise ValueError(
            f"solver={method.name!r} keeps a table. Give the Simulator its count of states, or use "
            "FittedQ or QLearning with features."
        )
    return method


def _action_values(features: Callable, weights: Array, mdp: Simulator, state: Any) -> Array:
    return masked((weights * features(state)).sum(1), mdp._allows(state))


def _greedy(*arguments: Any) -> Array:
    return _action_values(*arguments).argmax()


def _solution(mdp: Simulator, method: Method, found: Found) -> Solution:
    if not isinstance(found.sound, jax.core.Tracer):
        found = jax.device_get(found)
        if not found.sound:
            raise ValueError(
                f"{method.name!r} met a number that is not finite: a reward was, a next state was "
                "not among those numbered, or the estimates diverged. Check step, or lower the "
                "step size."
            )
        if found.untried:
            warn(f"{found.untried} allowed actions were never tried. Give more transitions.")
    policy, q, values = found[:3]
    if (features := method._features()) is not None:
        parts = Partial(features), found.weights, mdp
        policy = Partial(_greedy, *parts)
        if mdp.states is not None:
            policy, q = None, jax.vmap(Partial(_action_values, *parts))(jnp.arange(mdp.states))
            q = q if isinstance(q, jax.core.Tracer) else np.asarray(q)
    if q is not None:
        policy = q.argmax(-1) if policy is None else policy
        values = q.max(-1) if values is None else values
    return Solution(policy, q, values, found.gain, found.weights, found.transitions, method.name)
