"""The default and CMA-ES on the continuous problems of Hu, Fu and Marcus (2008)."""

import functools
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import simjax as sj
from experiments.runs import from_random_starts, on_all_cores, with_error
from experiments.smras import functions, inventory
from experiments.timing import print_head, print_row
from tests.chains import inventory_cost

_PUBLISHED = {
    "goldstein-price": "3.12 (0.01)",
    "rosenbrock": "1.37 (0.02)",
    "pinter": "1.60 (0.03)",
    "griewank": "1.75 (0.03)",
    "inventory": "747.3 (1.0)",
    "inventory-2": "2216.6 (2.8)",
    "inventory-3": "1219.5 (3.7)",
    "inventory-4": "2663.5 (3.3)",
}
_INVENTORY_BUDGET = 10_000  # of 100 periods each
_NOISE = 10.0  # the functions' standard deviation
_CMA_SETTINGS = [(None, 200), (50, 60), (300, 30)]  # population and generations


class Task(NamedTuple):
    """A problem from each run's start, and how to judge and to sample it."""

    problems: list[sj.Problem]
    budget: int
    exact: Callable[[np.ndarray], np.ndarray]
    sample: Callable[[np.ndarray, int, np.random.Generator], np.ndarray]  # means of n replications


def unpaired(model: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
    """The model with x mixed into its key, so that no two points share their noise."""

    def mixed(x: Array, key: Array) -> Array:
        words = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), jnp.uint32).ravel()
        factors = np.random.default_rng(0).integers(2**31, size=len(words), dtype=np.uint32)
        return model(x, jax.random.fold_in(key, (words * (2 * factors + 1)).sum(dtype=jnp.uint32)))

    return mixed


def task(name: str, runs: int) -> Task:
    """The paper's setting: starts are uniform in the box."""
    given = sj.problems.get(name)
    if name in functions.BUDGETS:
        exact = functools.partial(functions.true_values, name)
        problem = sj.Problem(unpaired(given.model), given.x0, given.bounds)

        def noisy(points: np.ndarray, n: int, generator: np.random.Generator) -> np.ndarray:
            return generator.normal(exact(points), _NOISE / n**0.5)

        return Task(from_random_starts(problem, runs), functions.BUDGETS[name], exact, noisy)

    simulate = jax.jit(jax.vmap(jax.vmap(given.model, (None, 0)), (0, None)))

    def on_common_keys(points: np.ndarray, n: int, generator: np.random.Generator) -> np.ndarray:
        keys = jax.random.split(jax.random.key(generator.integers(2**31)), n)
        return np.asarray(simulate(np.sort(points), keys), float).mean(1)

    return Task(
        from_random_starts(given, runs, ascending=True, constraints=inventory.ORDERED),
        _INVENTORY_BUDGET,
        lambda points: inventory_cost(np.sort(points), *inventory.CASES[name]),
        on_common_keys,
    )


def default_values(given: Task, first_seed: int = 0) -> np.ndarray:
    """The true value at each run's answer."""

    def run(number: int) -> Any:
        problem, seed = given.problems[number], first_seed + number
        return sj.solve(problem, seed, budget=given.budget, evaluations=2).x

    return given.exact(np.array([*on_all_cores(run, zip(range(len(given.problems)))).values()]))


def _cma_values(given: Task, population: int | None, generations: int) -> np.ndarray:
    with warnings.catch_warnings(action="ignore"):
        import cma

    answers = []
    for seed, problem in enumerate(given.problems, 1):
        (low, high), generator = np.array(problem.bounds, float), np.random.default_rng(seed)
        options = {"bounds": [0, 1], "seed": seed, "verbose": -9}
        options |= {"popsize": population} if population else {}
        search = cma.CMAEvolutionStrategy((problem.x0 - low) / (high - low), 0.25, options)
        n = given.budget // search.popsize // generations
        for _ in range(given.budget // search.popsize // n):
            asked = search.ask()
            search.tell(asked, given.sample(low + (high - low) * asked, n, generator).tolist())
        answers.append(low + (high - low) * search.result.xfavorite)
    return given.exact(np.array(answers))


def report(quick: bool, plots: Path) -> None:
    """Print the table."""
    runs, names = (2, ["inventory"]) if quick else (30, _PUBLISHED)
    columns = ["Problem", "Optimum", "simjax", "SMRAS, published", "cma, best setting", "All three"]
    print_head(f"The true value at the answer, over {runs} runs", columns)
    for name in names:
        given, digits = task(name, runs), 3 if name in functions.BUDGETS else 1
        theirs = [_cma_values(given, *setting) for setting in _CMA_SETTINGS]
        print_row(
            name,
            f"{sj.problems.describe(name).value:.5g}",
            with_error(default_values(given), digits),
            _PUBLISHED[name],
            with_error(min(theirs, key=np.mean), digits),
            ", ".join(f"{each.mean():.{digits}f}" for each in theirs),
        )
