"""The default against SimOpt's six solvers, on its continuous problems and at its budgets."""

import functools
import json
from pathlib import Path
from typing import Any

import numpy as np

import simjax as sj
from experiments.runs import with_error
from experiments.timing import print_head, print_row

# The budget, and the digits of a gap.
PROBLEMS = {
    "simopt/MM1-1": (1000, 4),
    "simopt/SAN-1": (10_000, 3),
    "simopt/SSCONT-1": (1000, 1),
    "simopt/CNTNEWS-1": (1000, 4),
    "simopt/DYNAMNEWS-1": (1000, 1),
    "simopt/IRONORECONT-1": (1000, 0),
    "simopt/PARAMESTI-1": (1000, 4),
}
_JUDGING_CALLS = 100  # times the budget
_JUDGING_SEED = 2**20


@functools.cache
def _value(name: str, point: tuple) -> float:
    n, model = _JUDGING_CALLS * PROBLEMS[name][0], sj.problems.get(name).model
    return float(sj.estimate(model, np.array(point), _JUDGING_SEED, n=min(n, 10**5)).mean)


def gaps(name: str, answers: Any) -> np.ndarray:
    """How far each answer is behind the best known point, with all on the same fresh keys."""
    values = [_value(name, tuple(map(float, x))) for x in [sj.problems.describe(name).x, *answers]]
    return np.subtract(values[1:], values[0]) * (-1 if sj.problems.get(name).maximize else 1)


def default_answers(name: str, runs: int, seed: int = 0) -> list[np.ndarray]:
    """Each run's answer."""
    study = sj.compare(name, "auto", seed, runs=runs, budget=PROBLEMS[name][0], evaluations=2)
    return [trial.x for trial in study.trials]


def their_answers(name: str, runs: int, folder: Path) -> dict[str, Any]:
    """By solver. They take minutes, so they are kept in the folder."""
    from experiments.default import their_side

    file = folder / f"{name.replace('/', '-')}-{runs}.json"
    if not file.exists():
        found = {each: their_side.answers(name, each, runs) for each in their_side.SOLVERS}
        file.write_text(json.dumps(found, default=float))
    return json.loads(file.read_text())


def report(quick: bool, plots: Path) -> None:
    """Print the table."""
    runs, names = (2, ["simopt/CNTNEWS-1"]) if quick else (30, PROBLEMS)
    columns = ["Problem", "At the start", "simjax", "SimOpt's best", "Its solver", "The other five"]
    print_head(f"The gap to the best known point, over {runs} runs", columns)
    for name in names:
        digits, theirs = PROBLEMS[name][1], their_answers(name, runs, plots)
        found = {solver: gaps(name, answers) for solver, answers in theirs.items()}
        best, *others = sorted(found, key=lambda solver: found[solver].mean())
        print_row(
            name.removeprefix("simopt/"),
            gaps(name, [sj.problems.get(name).x0])[0],
            with_error(gaps(name, default_answers(name, runs)), digits),
            with_error(found[best], digits),
            best,
            ", ".join(f"{each} {found[each].mean():.{digits}f}" for each in others),
        )
