"""How often the guarantees hold: feasibility, the bound on the gap, and SAA's intervals."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import optimize

import simjax as sj
from experiments.timing import print_head, print_row

_RUNS = 500
_COSTS = np.linspace(1, 8, 10)


def _shop(order: Any, key: Array) -> dict[str, Array]:
    demand = sj.random.exponential(key, 10.0)
    profit = 3 * jnp.minimum(order, demand) - order
    return {"profit": profit, "shortfall": demand - order, "sold out": demand > order}


def _depots(stock: Array, key: Array) -> dict[str, Array]:
    return {"cost": (_COSTS * stock).sum(), "short": sj.random.exponential(key, shape=10) - stock}


def _answers(problem: sj.Problem, runs: int, budget: int) -> np.ndarray:
    study = sj.compare(problem, "auto", 0, runs=runs, budget=budget, evaluations=2, marks=1)
    return np.array([trial.x for trial in study.trials], float)


def _feasibility() -> None:
    columns = ["Problem", "Runs", "Truly feasible, %", "Mean service, %", "Most service, %"]
    print_head("A service level of 90%", columns)

    def row(name: str, served: np.ndarray) -> None:
        shares = np.mean(served >= 0.9), served.mean(), served.max()
        print_row(name, len(served), *(f"{100 * each:.1f}" for each in shares))

    for output in "shortfall", "sold out":
        level = sj.constraints.Chance(output, at_most=0, probability=0.9)
        problem = sj.Problem(_shop, 5.0, (0, 100), True, "profit", [level])
        row(f"Newsvendor, by {output!r}", -np.expm1(-_answers(problem, _RUNS, 200_000) / 10))
    level = sj.constraints.Chance("short", at_most=0, probability=0.9)
    problem = sj.Problem(_depots, np.zeros(10), (0, np.inf), False, "cost", [level])
    stocks = _answers(problem, _RUNS // 10, 10**6)
    row("Ten depots, jointly", np.prod(-np.expm1(-stocks), 1))
    price = optimize.brentq(lambda price: np.prod(price / (_COSTS + price)) - 0.9, 1, 1e5)
    excess = stocks @ _COSTS / (np.log1p(price / _COSTS) @ _COSTS) - 1
    print(f"\nThe depots cost {excess.mean():.1%} above the optimum; at most {excess.max():.1%}.")


def _coverage() -> None:
    problem, best = sj.Problem(_shop, 5.0, (0, 100), True, "profit"), 10 * np.log(3)

    def profit(order: float) -> float:
        return -30 * np.expm1(-order / 10) - order

    gaps = [sj.optimality_gap(problem, 9.0, seed).bound for seed in range(_RUNS)]
    limits = [sj.inference.saa_limits(problem, seed, n=4096) for seed in range(_RUNS)]
    print_head(f"95% intervals on the newsvendor, over {_RUNS} runs", ["Of", "Coverage, %"])
    print_row("The gap", 100 * np.mean(np.array(gaps) >= profit(best) - profit(9.0)))
    for name, truth in {"x": best, "value": profit(best)}.items():
        low, high = np.transpose([getattr(each, name).ci() for each in limits])
        print_row(f"SAA's {name}", 100 * np.mean((low <= truth) & (truth <= high)))


if __name__ == "__main__":
    _feasibility()
    _coverage()
