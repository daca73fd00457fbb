"""The random, discrete and model-based searches: what they reach, and what a step costs.

Run from the repository's root: python -m experiments.search
"""

import time
from typing import Any

import jax
import numpy as np

import simjax as sj
from experiments.default.published import unpaired
from experiments.runs import run_parts
from experiments.smras.functions import BUDGETS, true_values
from experiments.timing import print_head, print_row
from simjax._src.solvers.random_search.sampling import Sampling
from tests import chains
from tests.helpers import ON_INTEGERS, RANDOM_SEARCHES, bowl, integer_bowl

_EARLIER = ["auto", "ce", "smras", "rank-search", "annealing"]


def _functions(runs: int) -> None:
    names = [*_EARLIER, *RANDOM_SEARCHES]
    solvers = {n: n if n == "auto" else sj.solvers.get(n, common_keys=False) for n in names}
    medians: dict[str, list[float]] = {name: [] for name in names}
    for problem, budget in BUDGETS.items():
        given = sj.problems.get(problem)
        own = sj.Problem(unpaired(given.model), given.x0, given.bounds)
        study = sj.compare([own], solvers, 0, runs=runs, budget=budget, evaluations=2)
        for name in names:
            answers = [trial.x for trial in study.trials if trial.solver == name]
            medians[name].append(np.median(true_values(problem, np.array(answers))))
    print_head(f"The median true value of {runs} runs, with no shared noise", ["Solver", *BUDGETS])
    for name, row in medians.items():
        print_row(name, *row)


def _integers(runs: int) -> None:
    titles = ["Solver", "Bowl: runs at the optimum", "Flow line: within 0.5%", "Dual sourcing"]
    print_head(f"Integers, {runs} runs", titles)
    line, sourcing = sj.problems.get("flow-line"), sj.problems.get("simopt/DUALSOURCING-1")

    def answers(problem: sj.Problem, solver: str, budget: int) -> list[Any]:
        return [
            sj.solve(problem, s, solver=solver, budget=budget, evaluations=2).x for s in range(runs)
        ]

    for solver in "auto", *ON_INTEGERS, "r-beese":
        problem, gap = integer_bowl()
        exact = sum(gap(x) == 0 for x in answers(problem, solver, 200_000))
        flows = [chains.line_throughput(x[:3], x[3:] - 1) for x in answers(line, solver, 10**5)]
        cost: Any = ""
        if solver in ("auto", "compass", "aha", "r-spline"):  # it has no upper bounds
            found = answers(sourcing, solver, 1000)
            cost = (
                f"{np.mean([sj.estimate(sourcing.model, x, 99, n=4000).mean for x in found]):.0f}"
            )
        print_row(solver, int(exact), int(sum(np.array(flows) >= 0.995 * 5.77612)), cost)


def _steps(runs: int) -> None:
    print_head("Microseconds for a step on the bowl", ["Solver", "Budget 2e4", "2e5", "Ratio"])
    for name in sj.solvers.names():
        if isinstance(sj.solvers.get(name), Sampling):
            problem = (integer_bowl if name in ON_INTEGERS else bowl)()[0]
            times = [_step_time(name, problem, budget) for budget in (20_000, 200_000)]
            print_row(name, *times, times[1] / times[0])


def _step_time(name: str, problem: sj.Problem, budget: int) -> float:
    """With a small, fixed sample at first, so that the archive fills and its cost shows."""
    solver = sj.solvers.get(name, replications=8)

    @jax.jit
    def run(state: Any) -> Any:
        return jax.lax.while_loop(
            lambda state: ~state.done,
            lambda state: solver.step(problem, state, jax.random.key(state.steps))[0],
            state,
        )

    state, best = solver.init(problem, 0, budget=budget), np.inf
    for _ in range(4):
        began = time.perf_counter()
        steps = int(run(state).steps)
        best = min(best, time.perf_counter() - began)
    return 1e6 * best / steps


def main() -> None:
    parts = {"functions": _functions, "integers": _integers, "steps": _steps}
    run_parts(__doc__, parts, runs=10)


if __name__ == "__main__":
    main()
