"""Tables 4 and 5: buffer places on two unreliable lines."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import simjax as sj
from experiments.runs import Runs, many, on_all_cores, with_error
from experiments.timing import print_head, print_row
from tests.chains import line_throughput

RATES = {3: [1, 1.2, 1.4], 5: [1, 1.1, 1.2, 1.3, 1.4]}
# For 1 to 10 places: the best allocation, its throughput, the hits in 16 runs, and the simulations.
PRINTED = {
    3: (
        "10 11 21 31 32 42 52 53 63 73",
        [0.634, 0.674, 0.711, 0.736, 0.759, 0.778, 0.792, 0.806, 0.818, 0.827],
        [16, 16, 16, 14, 13, 12, 14, 10, 10, 12],
        [33, 47, 44, 50, 50, 64, 59, 64, 61, 64],
    ),
    5: (
        "0100 1100 1110 1210 2210 2211 2221 3221 3321 3331",
        [0.521, 0.551, 0.582, 0.603, 0.621, 0.642, 0.659, 0.674, 0.689, 0.701],
        [16, 16, 16, 11, 10, 8, 7, 7, 6, 8],
        [102, 129, 175, 251, 337, 469, 456, 445, 591, 529],
    ),
}
_RUNS = 16


def _literal(machines: int) -> sj.solvers.LiteralSMRAS:
    return sj.solvers.LiteralSMRAS(
        population=10 if machines == 3 else 20,
        population_growth=1.2,
        replications=1,
        replication_growth=1.5,
        rate=2.3,
        improvement=0.001,
        smoothing=0.7,
        tolerance=1e-4,
        family="categorical",
    )


def _best(machines: int, places: int) -> list[int]:
    return list(map(int, PRINTED[machines][0].split()[places - 1]))


def _problem(machines: int, places: int) -> sj.Problem:
    """The line with this many places to share out."""
    model = sj.problems.get(f"unreliable-line-{machines}").model
    total = [sj.constraints.Linear(np.ones(machines - 1), equal=places)]
    return sj.Problem(model, places * np.eye(machines - 1)[-1], (0, 10), True, None, total, True)


def report(quick: bool, plots: Path) -> None:
    """Print the tables and draw how often the optimum is found."""
    lines, sizes = ([3], [2]) if quick else ([3, 5], range(1, 11))

    def run(machines: int, places: int) -> tuple[Runs, float]:
        problems, best = [_problem(machines, places)] * _RUNS, _best(machines, places)
        exact = line_throughput(RATES[machines], best, 0.05, 0.5)
        return many(_literal(machines), problems, [10**5], seed=places), exact

    searches = on_all_cores(run, [(machines, places) for places in sizes for machines in lines])
    figure, axes = plt.subplots(
        1, len(lines), figsize=(4 * len(lines), 4), squeeze=False, layout="constrained"
    )
    for machines, plot in zip(lines, axes[0], strict=True):
        columns = [
            "Places",
            "Best",
            "Printed T*",
            "Exact",
            "Printed hits",
            "Simulations",
            "Literal hits",
            "Simulations",
            "Throughput",
        ]
        print_head(f"Table {4 + (machines == 5)}: {machines} machines, {_RUNS} runs", columns)
        hits = []
        for places in sizes:
            value, printed_hits, simulations = (each[places - 1] for each in PRINTED[machines][1:])
            best, problem = _best(machines, places), _problem(machines, places)
            found, exact = searches[machines, places]
            answers = found.x[:, 0]
            throughputs = [
                sj.estimate(problem.model, x, run, n=256).mean for run, x in enumerate(answers)
            ]
            hits.append([printed_hits, int((answers == best).all(1).sum())])
            ours = (hits[-1][1], with_error(found.replications, 0), with_error(throughputs, 4))
            print_row(places, str(best), value, f"{exact:.4f}", printed_hits, simulations, *ours)
        plot.plot(sizes, hits, "o-", label=["printed", "literal settings"])
        plot.set(
            title=f"{machines} machines",
            xlabel="places",
            ylabel=f"optimum found, of {_RUNS}",
            ylim=(0, _RUNS + 1),
        )
    axes[0, 0].legend()
    figure.savefig(plots / "smras-buffers.png", dpi=80)
