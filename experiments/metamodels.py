"""What gradients add to kriging, and how the searches do on a small budget.

Run from the repository's root: python -m experiments.metamodels
"""

import time
from typing import Any

import jax.numpy as jnp
import numpy as np

import simjax as sj
from experiments.runs import run_parts, with_error
from experiments.timing import print_head, print_row
from tests.helpers import bowl

_HEIGHTS = np.array([1, 1.2, 3, 3.2])
_SHARPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
_PEAKS = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def branin(x: Any) -> Any:
    """Branin's function, above its least value."""
    valley = x[1] - 5.1 / (4 * np.pi**2) * x[0] ** 2 + 5 / np.pi * x[0] - 6
    return valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x[0]) + 10 - 0.397887


def hartmann(x: Any) -> Any:
    """Hartmann's function of six coordinates, above its least value."""
    return 3.32237 - (_HEIGHTS * jnp.exp(-(_SHARPNESS * (x - _PEAKS) ** 2).sum(1))).sum()


def noisy(function: Any, std: float, x0: Any, bounds: tuple) -> sj.Problem:
    """The function in normal noise."""
    return sj.Problem(lambda x, key: function(x) + std * sj.random.normal(key), x0, bounds)


CASES = {
    "Branin": (branin, 2.0, np.array([-2.0, 2]), (np.array([-5, 0]), np.array([10, 15]))),
    "Hartmann-6": (hartmann, 0.1, np.full(6, 0.5), (0.0, 1.0)),
}


def wave(x: np.ndarray) -> np.ndarray:
    """The handbook's function for kriging, and its slope."""
    turn = 3.5 * np.pi
    parts = np.cos(turn * x), -1.4 * np.cos(turn * x) - turn * np.sin(turn * x)
    return np.exp(-1.4 * x) * np.array(parts)


def kriging_errors(count: int, runs: int) -> dict[str, np.ndarray]:
    """Each run's mean squared error, from 50 replications at `count` equally spaced points."""
    generator, x, probes = (
        np.random.default_rng(0),
        np.linspace(-2, 0, count),
        np.linspace(-2, 0, 200),
    )
    errors: dict[str, list] = {"unused": [], "direct": [], "extrapolated": []}
    for _ in range(runs):
        values, slopes = generator.normal(wave(x)[..., None], [[[1]], [[5]]], (2, count, 50))
        known = {"gradients": slopes.mean(1), "gradient_variances": slopes.var(1, ddof=1) / 50}
        for use, found in errors.items():
            fit = sj.metamodels.Kriging(sj.metamodels.Data(x, values, **known), gradients=use)
            found.append(np.mean((fit(probes) - wave(probes)[0]) ** 2))
    return {use: np.array(found) for use, found in errors.items()}


def _kriging(runs: int) -> None:
    print_head(f"Mean squared error, {5 * runs} runs", ["Points", "Values alone", "SKG", "GESK"])
    for count in 6, 8, 10, 14:
        print_row(count, *map(with_error, kriging_errors(count, 5 * runs).values()))


def _searches(runs: int) -> None:
    blind, get = {"common_keys": False}, sj.solvers.get
    solvers = {
        "bayesian": get("bayesian"),
        "bayesian, no gradients": get("bayesian", gradients=False),
        "the same, knowledge gradient": get(
            "bayesian", gradients=False, acquisition="knowledge-gradient"
        ),
        **{name: get(name, **blind) for name in ("ce", "random-search", "trust-region")},
    }
    print_head(f"Excess after 200 calls, {runs} runs", ["Solver", *CASES, "Seconds a run"])
    problems = [(case[0], noisy(*case)) for case in CASES.values()]
    for name, solver in solvers.items():
        began, row = time.perf_counter(), []
        for function, problem in problems:
            found = [sj.solve(problem, s, solver=solver, budget=200).x for s in range(runs)]
            row.append(with_error(np.array([function(x) for x in found])))
        print_row(name, *row, (time.perf_counter() - began) / runs / len(problems))


def _bowl(runs: int) -> None:
    print_head(
        "The bowl after 3,000 calls, 30 runs", ["Solver", "Within 1%", "Median %", "Seconds"]
    )
    problem, gap = bowl()
    for name in "rsm", "strong", "metamodel", "bayesian":
        began = time.perf_counter()
        left = np.array([gap(sj.solve(problem, s, solver=name, budget=3000).x) for s in range(30)])
        seconds = (time.perf_counter() - began) / 30
        print_row(name, int((left <= 0.01).sum()), 100 * np.median(left), seconds)


def main() -> None:
    parts = {"kriging": _kriging, "searches": _searches, "bowl": _bowl}
    run_parts(__doc__, parts, runs=20)


if __name__ == "__main__":
    main()
