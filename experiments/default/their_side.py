"""SimOpt's own solvers and models, with its Rust generator."""

import os
import sys
import time
from typing import Any

import numpy as np

os.environ["MRG32K3A_BACKEND"] = "rust"

from mrg32k3a.mrg32k3a import MRG32k3a
from simopt.base import Solution
from simopt.directory import problem_directory
from simopt.experiment.single import ProblemSolver

SOLVERS = ["ASTRODF", "NELDMD", "RNDSRCH", "SPSA", "ADAM", "STRONG"]
_MODULUS = 4_294_944_443  # the smaller of the generator's two


def _their_name(name: str) -> str:
    return name.removeprefix("simopt/")


def searched(name: str, solver: str, runs: int) -> Any:
    """SimOpt's record of these runs at its default settings, made on all cores."""
    record = ProblemSolver(solver, _their_name(name), create_pickle=False)
    record.run(runs)
    return record


def answers(name: str, solver: str, runs: int) -> list[Any]:
    """Each run's last recommendation."""
    return [path[-1] for path in searched(name, solver, runs).all_recommended_xs]


class Simulator:
    """One of SimOpt's problems, as a function for `sj.blackbox`."""

    def __init__(self, name: str) -> None:
        self.problem, self.__name__ = problem_directory[_their_name(name)](), name

    def __call__(self, x: np.ndarray, generator: np.random.Generator) -> float:
        """One replication, on streams seeded from the generator."""
        seeds = generator.integers(1, _MODULUS, (self.problem.model.n_rngs, 6)).tolist()
        solution = Solution(tuple(x.tolist()), self.problem)
        solution.attach_rngs([MRG32k3a(tuple(each)) for each in seeds], copy=False)
        self.problem.simulate(solution)
        return solution.objectives[0, 0]


if __name__ == "__main__":  # a timed study: runs, evaluations, then solvers
    began = time.perf_counter()
    records = [searched("SAN-1", solver, int(sys.argv[1])) for solver in sys.argv[3:]]
    print(time.perf_counter() - began)
    for record in records:
        record.post_replicate(int(sys.argv[2]))
