"""The share of the starting gap that the default leaves on our own problems."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

import simjax as sj
from experiments.default.cases import HELD_OUT, TUNED_ON, Case
from experiments.timing import print_head, print_row

BUDGET = 200_000


def gaps_left(case: Case, runs: int, seed: int = 0) -> np.ndarray:
    """In per cent, for each run."""
    study = sj.compare(case.problem(), "auto", seed, runs=runs, budget=BUDGET, evaluations=2)
    return np.array([100 * case.gap_left(trial.x) for trial in study.trials])


def _table(title: str, cases: list[Callable[[], Case]], runs: int) -> None:
    print_head(title, ["Problem", f"Runs of {runs} within 1%", "Median, %", "Worst, %"])
    for make in cases:
        gaps = gaps_left(make(), runs)
        print_row(make.__name__, (gaps <= 1).sum(), np.median(gaps), gaps.max())


def report(quick: bool, plots: Path) -> None:
    """Print a table for the problems that the default was tuned on, and one for the others."""
    runs, each = (2, 1) if quick else (30, None)
    _table(f"The gap left after {BUDGET:,} calls: tuned on", TUNED_ON[:each], runs)
    _table("Held out", HELD_OUT[:each], runs)
