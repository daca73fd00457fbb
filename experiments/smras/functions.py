"""Table 1 and Figure 3: four functions in noise."""

import functools
import itertools
from pathlib import Path
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
import optax

import simjax as sj
from experiments.runs import from_random_starts, many, on_all_cores, with_error
from experiments.timing import print_head, print_row
from simjax._src.problems import functions

BUDGETS = {
    "goldstein-price": 300_000,
    "rosenbrock": 2_000_000,
    "pinter": 300_000,
    "griewank": 1_000_000,
}
_PRINTED = {
    "SMRAS": ["3.12 (0.01)", "1.37 (0.02)", "1.60 (0.03)", "1.75 (0.03)"],
    "SPSA": ["31.2 (11.7)", "2.02 (0.20)", "116.4 (6.1)", "6.54 (0.15)"],
    "annealing": ["18.8 (3.2)", "4.21 (0.22)", "14.2 (1.5)", "3.89 (0.09)"],
}
_TEMPERATURES = 100  # in a run: the paper does not say how often it cools


def spsa(gain: float, perturbation: float, offset: float, batch: int = 1) -> sj.solvers.SPSA:
    """The paper's SPSA, with gains gain / k and perturbations perturbation / (offset + k)^(1/4)."""
    return sj.solvers.SPSA(
        rule=optax.sgd(lambda step: gain / (step + 1)),
        perturbation=lambda step: perturbation / (offset + step + 1) ** 0.25,
        batch=batch,
        averaging=0,
        common_keys=False,
    )


def _solvers(name: str, budget: int) -> dict[str, Any]:
    steps_each = max(budget // 50 // _TEMPERATURES, 1)
    return {
        "SMRAS, literal": sj.solvers.LiteralSMRAS(),
        "SMRAS, mended": sj.solvers.LiteralSMRAS(mended=True),
        "SMRAS, default": sj.solvers.SMRAS(common_keys=False),
        "rank search": sj.solvers.RankSearch(common_keys=False),
        "SPSA": spsa(1, 1, 5e4 if name in ("goldstein-price", "rosenbrock") else 5e2),
        "annealing": sj.solvers.Annealing(
            temperature=lambda step: 5e4 * 0.85 ** (step // steps_each),
            radius=0.5,
            replications=50,
            resample=False,
            capacity=4,
        ),
    }


@functools.cache
def _noiseless(name: str) -> Any:
    function = getattr(functions, name.replace("-", "_"))
    return jax.jit(jax.numpy.vectorize(function, signature="(n)->()"))


def true_values(name: str, points: np.ndarray) -> np.ndarray:
    """The noiseless function at each point, on the last axis."""
    return np.asarray(_noiseless(name)(points), float)


@functools.cache
def _starts(name: str, runs: int) -> list[sj.Problem]:
    return from_random_starts(sj.problems.get(name), runs)


def report(quick: bool, plots: Path) -> None:
    """Print the table and draw the figure."""
    runs, budgets = (4, {"pinter": 20_000}) if quick else (100, BUDGETS)
    figure, axes = plt.subplots(
        1, len(budgets), figsize=(4 * len(budgets), 4), squeeze=False, layout="constrained"
    )
    methods = ["SMRAS, literal", "annealing"] if quick else list(_solvers("", 1))

    def run(name: str, method: str) -> tuple[np.ndarray, np.ndarray]:
        marks, solver = (
            np.linspace(0, budgets[name], 41).astype(int),
            _solvers(name, budgets[name])[method],
        )
        return marks, true_values(name, many(solver, _starts(name, runs), marks).x)

    found, rows = on_all_cores(run, itertools.product(budgets, methods)), {}
    for name, plot in zip(budgets, axes[0], strict=True):
        for method, printed in _PRINTED.items():
            rows.setdefault(f"{method}, printed", []).append(printed[list(BUDGETS).index(name)])
        for method in methods:
            marks, values = found[name, method]
            rows.setdefault(method, []).append(with_error(values[:, -1]))
            plot.semilogy(marks / 1e3, values.mean(0), label=method)
        plot.set(title=name, xlabel="thousands of observations", ylabel="mean true value")
    axes[0, 0].legend()
    figure.savefig(plots / "smras-functions.png", dpi=80)
    print_head(f"Table 1: the true value at the answer, over {runs} runs", ["Method", *budgets])
    for method in sorted(rows):
        print_row(method, *rows[method])
