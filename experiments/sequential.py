"""The handbook's maintenance and inventory examples, random processes, and Q-learning's speed.

Run from the repository's root: python -m experiments.sequential
"""

import time
from typing import Any

import jax
import numpy as np

import simjax as sj
from experiments.runs import run_parts, with_error
from experiments.timing import print_head, print_row
from simjax.sequential import Tabular, exact_value, solve

LEARNERS = ["q-learning", "sarsa", "actor-critic", "approximate-policy-iteration", "fitted-q"]


def maintenance(upkeep: float = 2, repair: float = 4) -> Tabular:
    """A machine of age 0 to 30, which produces (action 0) or is maintained."""
    ages, chances, rewards = np.arange(31), np.zeros((2, 31, 31)), np.zeros((2, 31, 31))
    chances[0, ages[:-1], ages[1:]] = 0.99 * 0.96 ** (ages[:-1] + 2)
    chances[..., 0] = 1 - chances.sum(2)
    rewards[..., 0] = [[-repair], [-upkeep]]
    return Tabular(chances, rewards)


def inventory(orders: Any = (0, 5, 10)) -> Tabular:
    """A stock of up to 20 under a uniform demand of 0 to 9, with lost sales. It starts at 5."""
    levels = np.add.outer(orders, np.arange(21))
    left = levels[..., None] - np.arange(10)
    chances = (left.clip(0, 20)[..., None] == np.arange(21)).mean(2)
    costs = 5 * (np.array(orders)[:, None] > 0) + np.maximum(left, -10 * left).mean(2)
    return Tabular(chances, -costs, allowed=levels.T <= 20, start=5)


def _sell(stock: Any, order: Any, key: Any) -> tuple:
    left = stock + 5 * order - jax.numpy.floor(sj.random.uniform(key, 0.0, 10.0))
    return left.clip(0), -5 * (order > 0) - jax.numpy.maximum(left, -10 * left)


def inventory_simulator() -> sj.sequential.Simulator:
    """The same with orders of 0, 5 or 10, and the cost of the demand that comes."""
    return sj.sequential.Simulator(
        _sell, start=5, actions=3, states=21, allowed=inventory()._allowed
    )


def random_process(seed: int, states: int = 12, actions: int = 3) -> Tabular:
    """With sparse transitions, and rewards that vary with the next state."""
    generator, shape = np.random.default_rng(seed), (actions, states, states)
    return Tabular(
        generator.dirichlet(np.full(states, 0.3), shape[:2]), generator.normal(size=shape)
    )


def share_closed(mdp: Tabular, policy: Any) -> float:
    """Of the gap from always taking action 0 to the best, at a discount of 0.9, over all states."""
    best = solve(mdp, 0, discount=0.9).policy
    fixed, found, most = (
        exact_value(mdp, each, discount=0.9).mean() for each in (0 * best, policy, best)
    )
    return (found - fixed) / (most - fixed)


def _many(mdp: Tabular, runs: int, **options: Any) -> Any:
    return jax.device_get(
        jax.vmap(lambda key: solve(mdp, key, **options))(jax.random.split(jax.random.key(0), runs))
    )


def _maintenance(runs: int) -> None:
    print_head(
        "Maintenance, exactly", ["Costs of upkeep and repair", "First maintained at", "Gain"]
    )
    for costs in (4, 2), (2, 4):
        found = solve(maintenance(*costs), 0, average=True)
        print_row(str(costs), int(found.policy.argmax()) or "never", f"{found.gain:.6f}")
    printed = sj.sequential.RSMART(
        step_size=lambda k, _: 1000 / (5000 + k),
        gain_step=lambda k: 1000 / (5000 + k) / k,
        exploration=lambda k: 0.5 * jax.numpy.log(k + 1) / (k + 1),
    )
    print_head(f"Maintenance, 200,000 days, {runs} runs", ["Method", "At age 6", "Exact gain"])
    mdp = maintenance()
    for name, solver in {
        "R-SMART, as printed": printed,
        "r-smart": "r-smart",
        "q-learning": "q-learning",
    }.items():
        policies = _many(mdp, runs, solver=solver, average=True, budget=200_000).policy
        gains = np.array([exact_value(mdp, each, average=True)[0] for each in policies])
        print_row(
            name,
            int((policies.argmax(1) == 6).sum()),
            f"{gains.mean():.4f} ({gains.std(ddof=1) / runs**0.5:.4f})",
        )


def _inventory(runs: int) -> None:
    print_head("Inventory, exactly", ["Orders", "Cost"])
    for orders in range(21), range(0, 11, 2), (0, 5, 10), (0, 10):
        print_row(str(orders), f"{-solve(inventory(orders), 0, horizon=3).values[0, 5]:.3f}")
    print_head(f"Inventory, {runs} runs", ["Method", "Transitions", "Own estimate", "Exact cost"])
    mdp = inventory()
    cases = [("pursuit-automata", 63 * draws) for draws in (4, 10, 100, 2000)]
    for solver, budget in *cases, ("q-learning", 10**6), ("asa", 10**6):
        found = _many(inventory_simulator(), runs, solver=solver, horizon=3, budget=budget)
        costs = np.array([-exact_value(mdp, each, horizon=3)[5] for each in found.policy])
        own = "" if found.values is None else with_error(-found.values[:, 0, 5])
        print_row(solver, budget, own, with_error(costs))


def _random(runs: int) -> None:
    print_head("Gap closed in 1e6 transitions, 30 processes", ["Method", "Median %", "Least %"])
    processes = [random_process(seed) for seed in range(30)]
    for name in *LEARNERS, "evolutionary-policy-iteration", "rollout":
        options = {"solver": name, "discount": 0.9, "budget": 10**6}
        closed = [
            share_closed(each, solve(each, seed, **options)) for seed, each in enumerate(processes)
        ]
        print_row(name, f"{100 * np.median(closed):.1f}", f"{100 * min(closed):.1f}")


def _numpy_loop(mdp: Tabular, steps: int) -> np.ndarray:
    """Q-learning in plain NumPy, with its draws made beforehand."""
    _, below, rewards = mdp._step.args
    generator, state = np.random.default_rng(0), 0
    q, visits = np.zeros((2, *mdp._allowed.shape))
    for action, level in zip(
        generator.integers(q.shape[1], size=steps), generator.random(steps), strict=True
    ):
        following = below[action, state].searchsorted(level)
        visits[state, action] += 1
        error = rewards[action, state, following] + 0.9 * q[following].max() - q[state, action]
        q[state, action] += 20 / (19 + visits[state, action]) * error
        state = following
    return q


def _speed(runs: int) -> None:
    print_head("Nanoseconds for a step of Q-learning", ["States", "simjax", "NumPy", "Ratio"])
    for states in 12, 100:
        mdp, times = random_process(0, states), []
        for _ in range(4):
            marks = [time.perf_counter()]
            solve(mdp, 0, solver="q-learning", discount=0.9, budget=10**6)
            marks.append(time.perf_counter())
            _numpy_loop(mdp, 10**5)
            times.append(np.diff([*marks, time.perf_counter()]) * [1e3, 1e4])
        ours, theirs = np.min(times, 0)
        print_row(states, ours, theirs, theirs / ours)


def main() -> None:
    parts = {
        "maintenance": _maintenance,
        "inventory": _inventory,
        "random": _random,
        "speed": _speed,
    }
    run_parts(__doc__, parts, runs=50)


if __name__ == "__main__":
    main()
