"""What a study returns: its runs, and the tables and curves made from them."""

import dataclasses
import itertools
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from simjax._src.comparison import text
from simjax._src.driver import tree_json
from simjax._src.driver.files import FilePath, json_bytes, read_json, write_atomically
from simjax._src.driver.result import Status
from simjax._src.stats.intervals import mean_bounds
from simjax._src.util import tables
from simjax._src.util.checks import number_in, one_of

FORMAT = "simjax-comparison"
VERSION = 1


class Setup(NamedTuple):
    """How a problem was studied."""

    maximize: bool
    budget: int
    evaluations: int


class Trial(NamedTuple):
    """One run. `values` and `stderrs` judge its recommendation at each of the study's fractions."""

    problem: str
    solver: str
    run: int
    status: Status
    replications: int
    x: Any  # None if the run raised an exception
    values: np.ndarray
    stderrs: np.ndarray
    message: str

    @property
    def _counts(self) -> bool:
        """Whether it has an answer to compare: it neither failed nor ended as infeasible."""
        return self.status not in (Status.FAILED, Status.INFEASIBLE)


class Row(NamedTuple):
    """A solver's final value on a problem, and how far that is behind the best solver's.

    Each has an interval. `runs` counts those with an answer. Each of the `failed` ones is given the
    worst value that x0 or any answer to the problem has, so that failing never helps.
    """

    problem: str
    solver: str
    mean: float
    low: float
    high: float
    behind: float
    behind_low: float
    behind_high: float
    runs: int
    failed: int
    replications: float  # in a run, on average


class Curve(NamedTuple):
    """A mean at each fraction of the budget, and its interval there."""

    mean: np.ndarray
    low: np.ndarray
    high: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Comparison(tables.Tabular):
    """The answer of `sj.compare`. It prints as a table.

    Intervals are over the runs, so they hold both the search's and the evaluation's noise.

    Attributes:
        problems: For each problem's label, its `maximize`, `budget` and `evaluations`.
        solvers: The solvers' labels.
        runs: How many runs of each solver on each problem were asked for.
        marks: Into how many parts the budget was divided.

    Example:
        >>> import simjax as sj
        >>> study = sj.compare(["depot"], ["sa", "spsa"], 0, runs=4, budget=1000)
        >>> study.values("depot", "sa").shape, study.trials[0].status
        ((4, 11), <Status.BUDGET: 'budget'>)
    """

    problems: dict[str, Setup]
    solvers: tuple[str, ...]
    runs: int
    marks: int
    _trials: dict[tuple[str, str, int], Trial]

    _index = ["problem", "solver"]  # noqa: RUF012

    @property
    def fractions(self) -> np.ndarray:
        """The shares of the budget, from 0 to 1, after which recommendations were evaluated."""
        return np.linspace(0, 1, self.marks + 1)

    @property
    def trials(self) -> list[Trial]:
        """The finished runs: `problem`, `solver`, `run`, `status`, `x`, `message` and more."""
        order = itertools.product(self.problems, self.solvers, range(self.runs))
        return [self._trials[each] for each in order if each in self._trials]

    @property
    def complete(self) -> bool:
        """Whether every run has ended; False after Ctrl-C."""
        return len(self._trials) == len(self.problems) * len(self.solvers) * self.runs

    def _cell(self, problem: str, solver: str) -> list[Trial]:
        cell = one_of("problem", problem, self.problems), one_of("solver", solver, self.solvers)
        return [
            self._trials[*cell, run] for run in range(self.runs) if (*cell, run) in self._trials
        ]

    def values(self, problem: str, solver: str) -> np.ndarray:
        """The objective, with a row for each run and a column for each fraction.

        The row of a run that failed or is missing is NaN.
        """
        values = np.full((self.runs, self.marks + 1), np.nan)
        for trial in self._cell(problem, solver):
            if trial._counts:
                values[trial.run] = trial.values
        return values

    def _losses(self, problem: str) -> np.ndarray:
        """Every solver's values, with the sign that makes less better."""
        sign = -1 if self.problems[problem].maximize else 1
        return sign * np.stack([self.values(problem, each) for each in self.solvers])

    def _scores(self, problem: str, solver: str) -> np.ndarray:
        """`values`, with the worst of all for each failed run of a solver that has any answer."""
        values, sign = self.values(problem, solver), -1 if self.problems[problem].maximize else 1
        if not np.isnan(values[:, -1]).all():
            losses = self._losses(problem)
            worst = np.fmax(np.fmax.reduce(losses, (0, 1)), np.fmax.reduce(losses[..., 0], None))
            values[[x.run for x in self._cell(problem, solver) if not x._counts]] = sign * worst
        return values

    def curve(self, problem: str, solver: str, *, level: float = 0.95) -> Curve:
        """The mean value along the budget."""
        values, level = self._scores(problem, solver), number_in("level", level, 0, 1)
        return Curve(*_mean_with_interval(values[~np.isnan(values[:, -1])], level))

    def solvability(self, solver: str, *, tolerance: float = 0.1, level: float = 0.95) -> Curve:
        """The share of runs, over all problems, that are solved at each fraction of the budget.

        A run is solved while at most `tolerance` of the gap is left between x0 and the best final
        value of any solver in that run. One that failed is never solved.
        """
        place = self.solvers.index(one_of("solver", solver, self.solvers))
        tolerance, shares = number_in("tolerance", tolerance, 0, 1), []
        for problem in self.problems:
            losses = self._losses(problem)
            own = losses[place]
            best = np.fmin(np.fmin.reduce(losses[..., -1]), own[:, 0])[:, None]
            shares.append(own - best <= tolerance * (own[:, :1] - best))
        # Run r of each problem has the same key, so those are averaged first.
        ended = [
            all((problem, solver, run) in self._trials for problem in self.problems)
            for run in range(self.runs)
        ]
        solved, level = np.mean(shares, 0)[ended], number_in("level", level, 0, 1)
        return Curve(*_mean_with_interval(solved, level, are_shares=True).clip(0, 1))

    def table(self, *, level: float = 0.95) -> list[Row]:
        """A row for each problem and solver. `behind` is a paired difference from the best."""
        rows, level = [], number_in("level", level, 0, 1)

        def summary(values: np.ndarray) -> list[float]:
            return _mean_with_interval(values[~np.isnan(values), None], level)[:, 0].tolist()

        for problem in self.problems:
            sign = -1 if self.problems[problem].maximize else 1
            finals = np.array([self._scores(problem, each)[:, -1] for each in self.solvers])
            best = np.nan_to_num([sign * summary(each)[0] for each in finals], nan=np.inf).argmin()
            for solver, own in zip(self.solvers, finals, strict=True):
                cell = self._cell(problem, solver)
                counted = sum(each._counts for each in cell)
                figures = summary(own) + summary(sign * (own - finals[best]) + 0)
                calls = sum(each.replications for each in cell) / max(len(cell), 1)
                rows.append(
                    Row._make((problem, solver, *figures, counted, len(cell) - counted, calls))
                )
        return rows

    def _columns(self, level: float) -> tables.Columns:
        return dict(zip(Row._fields, zip(*self.table(level=level), strict=True), strict=True))

    def __repr__(self) -> str:
        return text.printed(self.table(), self.problems, self.complete)

    def _content(self) -> dict[str, Any]:
        def plain(trial: Trial) -> dict[str, Any]:
            arrays = {name: getattr(trial, name) for name in ("x", "values", "stderrs")}
            bones = tree_json.skeleton(trial.x)
            labels = {"labels": own} if (own := tree_json.plain_labels(trial.x)) else {}
            return {**trial._asdict(), **tree_json.plain(arrays), "skeleton": bones, **labels}

        return {
            "format": FORMAT,
            "version": VERSION,
            "problems": {label: setup._asdict() for label, setup in self.problems.items()},
            "solvers": self.solvers,
            "runs": self.runs,
            "marks": self.marks,
            "trials": list(map(plain, self.trials)),
        }

    def to_json(self) -> str:
        """The table and every run as strict JSON, in which NaN and infinity are null."""
        table = [text.plain_row(row) for row in self.table()]
        return json_bytes({**self._content(), "table": table}).decode().rstrip()

    def to_csv(self) -> str:
        """The table as CSV. A label that looks like a spreadsheet's formula gets a leading '."""
        return text.as_csv(self.table())

    def save(self, path: FilePath) -> None:
        """Write the table to a .csv file, or the whole study to a .json file."""
        as_csv = saved_suffix(path) == ".csv"
        write_atomically(path, (self.to_csv() if as_csv else self.to_json() + "\n").encode())

    @classmethod
    def load(cls, path: FilePath) -> "Comparison":
        """Read a study's .json file, or its checkpoint."""
        return read_json(path, FORMAT, VERSION, "Comparison.save", from_content)


def _mean_with_interval(rows: np.ndarray, level: float, are_shares: bool = False) -> np.ndarray:
    """The mean of the rows and its interval's ends, on a first axis; NaN where too few tell."""
    unknown = np.full(rows.shape[1:], np.nan)
    if len(rows) < 2:
        return np.stack([rows[0] if len(rows) else unknown, unknown, unknown])
    rooms = (rows == rows[0]).all(0) * np.array([rows[0], 1 - rows[0]]) if are_shares else ()
    return np.vstack([rows.mean(0), mean_bounds(rows, (1 - level) / 2, *rooms)])


def saved_suffix(path: FilePath) -> str:
    """The suffix of a path that a study can be saved to."""
    suffix = Path(path).suffix.lower()
    if suffix not in (".csv", ".json"):
        raise ValueError(f"Cannot tell the format of {os.fspath(path)}. End it in .csv or .json.")
    return suffix


def from_content(content: dict[str, Any]) -> Comparison:
    """The study that a file holds."""
    trials, marks = {}, int(content["marks"])
    for saved in content["trials"]:
        trial = Trial(*(saved[name] for name in Trial._fields))
        values, stderrs = np.array([trial.values, trial.stderrs], float).reshape(2, marks + 1)
        trials[trial.problem, trial.solver, trial.run] = trial._replace(
            status=Status(trial.status),
            x=tree_json.relabelled(
                tree_json.restored(trial.x, saved["skeleton"]), saved.get("labels")
            ),
            values=values,
            stderrs=stderrs,
        )
    setups = {label: Setup(**setup) for label, setup in content["problems"].items()}
    return Comparison(setups, tuple(content["solvers"]), int(content["runs"]), marks, trials)
