"""The default on simulators that are not written in JAX: SimPy's, and SimOpt's own."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import simpy

import simjax as sj
from experiments.default import testbed
from experiments.runs import with_error
from experiments.timing import interleaved, print_head, print_row

_MACHINES, _REPAIR_COST, _HOURS = 3, 0.25, 40.0


def workshop(mean_repair: float, generator: np.random.Generator) -> float:
    """The machines that are down on average, plus the cost of their one repairer's speed."""
    world, down = simpy.Environment(), [0.0]
    repairer = simpy.Resource(world)

    def machine(own: np.random.Generator) -> Iterator[Any]:
        while True:
            yield world.timeout(own.exponential())
            down[0] += _HOURS - world.now
            with repairer.request() as transition:
                yield transition
                yield world.timeout(own.exponential(mean_repair))
            down[0] -= _HOURS - world.now

    for own in generator.spawn(_MACHINES):
        world.process(machine(own))
    world.run(_HOURS)
    return down[0] / _HOURS + _REPAIR_COST / mean_repair


def workshop_exact(mean_repair: float) -> float:
    """Its mean, from the Markov chain."""
    from scipy.linalg import expm

    states = np.arange(_MACHINES + 1)
    rates = np.diag(_MACHINES - states[:-1], 1) + np.eye(_MACHINES + 1, k=-1) / mean_repair
    # The last column of this matrix's exponential integrates the number down over time.
    block = np.block([[rates - np.diag(rates.sum(1)), states[:, None]], [np.zeros(_MACHINES + 2)]])
    return expm(_HOURS * block)[0, -1] / _HOURS + _REPAIR_COST / mean_repair


def _answers(problem: sj.Problem, runs: int, budget: int) -> list[Any]:
    study = sj.compare(problem, "auto", 0, runs=runs, budget=budget, evaluations=2, marks=1)
    return [trial.x for trial in study.trials]


def report(quick: bool, plots: Path) -> None:
    """Print the gaps, and what workers gain."""
    from experiments.default.their_side import Simulator

    runs, names = (2, ["simopt/CNTNEWS-1"]) if quick else (30, testbed.PROBLEMS)
    print_head(f"The gap as a blackbox, over {runs} runs", ["Simulator", "At the start", "simjax"])
    models = {workers: sj.blackbox(workshop, workers=workers) for workers in (0, 2)}
    found = _answers(sj.Problem(models[2], 2.0, (0.01, 5.0)), runs, 1000)
    least = min(map(workshop_exact, np.linspace(0.2, 0.5, 3001)))
    gaps = [workshop_exact(float(x)) - least for x in found]
    print_row("SimPy workshop", workshop_exact(2.0) - least, with_error(gaps, 4))
    for name in names:
        ours, (budget, digits) = sj.problems.get(name), testbed.PROBLEMS[name]
        problem = sj.Problem(
            sj.blackbox(Simulator(name)), ours.x0, ours.bounds, maximize=ours.maximize
        )
        gaps = testbed.gaps(name, [ours.x0, *_answers(problem, runs, budget)])
        print_row(name, gaps[0], with_error(gaps[1:], digits))
    calls = {
        workers: lambda seed, model=model: sj.estimate(model, 0.3, seed, n=100 * runs)
        for workers, model in models.items()
    }
    times = interleaved(calls, 5)
    print(f"\nTwo workers run the workshop {times[0] / times[2]:.2f} times as fast as none.")
