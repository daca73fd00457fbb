"""Setting up a study, and dealing its runs to the cores."""

import contextlib
import itertools
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from simjax._src.comparison.batch import Job, Stopped, failure, run_job
from simjax._src.comparison.progress_file import ProgressFile
from simjax._src.comparison.result import Comparison, Setup, Trial
from simjax._src.driver.files import FilePath
from simjax._src.driver.progress import progress_bar
from simjax._src.driver.strategy import DEFAULT_NAME, Strategy, as_solver, strategy_for
from simjax._src.engine import devices
from simjax._src.engine.devices import hosted
from simjax._src.problem.problem import Problem, check_problem, flattened
from simjax._src.problems import catalogue
from simjax._src.stats.estimate import NEEDS_TWO
from simjax._src.util.checks import as_integer, refuse_tracing, warn
from simjax._src.util.keys import as_key

_RUNS_IN_A_JOB = 16
_EVALUATIONS = (200, 10_000)  # the default's limits


@hosted
def compare(
    problems: Any,
    solvers: Any,
    key: Any,
    *,
    runs: int,
    budget: int | Mapping[str, int],
    evaluations: int | None = None,
    marks: int = 10,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
) -> Comparison:
    """Run each solver many times on each problem, and judge its answers on fresh replications.

    Run r of every solver has the same key, and its recommendations are evaluated on the same fresh
    keys, so solvers are compared in pairs; different runs are independent. A run that fails is
    recorded, and the rest go on. Ctrl-C returns the runs that are finished. Source: the design of
    Eckman, Henderson and Shashaani (2023), except that each run has evaluation keys of its own.

    Args:
        problems: A list of problems or names of ready ones, or a dict of them by label.
        solvers: A list of solvers or their names, or a dict of them by label. "auto" or None is
            the default of `sj.solve`.
        key: A JAX key or an integer seed. Run r is `sj.solve` on `jax.random.fold_in(key, r)`.
        runs: Independent runs of each solver on each problem.
        budget: The most model calls in a run, or a dict of them by the problem's label.
        evaluations: Replications for each recommendation: a tenth of the budget by default, but
            from 200 to 10,000.
        marks: After how many equal parts of the budget the recommendation is evaluated.
        checkpoint: A file to keep finished runs in. If it exists, only the others are run.
        progress: Show a bar on standard error. By default, on long studies that someone watches.

    Returns:
        A `Comparison`, with every run and a table of the solvers' means.

    Example:
        >>> import simjax as sj
        >>> study = sj.compare(["depot"], ["sa", "spsa"], 0, runs=4, budget=1000)
        >>> [(row.solver, round(row.mean, 1), row.failed) for row in study.table()]
        [('sa', 0.8, 0), ('spsa', 0.8, 0)]
    """
    refuse_tracing("compare")
    labelled = _labelled(
        "problems", problems, _as_problem, lambda each: flattened(each).program.name
    )
    methods = _labelled("solvers", solvers, as_solver, lambda s: s.name if s else DEFAULT_NAME)
    key, runs = as_key(key), as_integer("runs", runs, 2, " for an interval")
    setups = _setups(labelled, budget, evaluations)
    marks = as_integer("marks", marks, 1)
    routes: dict[tuple[str, str], Strategy | ValueError] = {}
    for label, solver in itertools.product(labelled, methods):
        try:
            routes[label, solver] = strategy_for(
                labelled[label], methods[solver], setups[label].budget
            )
        except ValueError as refusal:
            routes[label, solver] = refusal

    study = Comparison(setups, tuple(methods), runs, marks, {})
    kept: Any = contextlib.nullcontext()
    if checkpoint is not None:
        kept = ProgressFile(checkpoint, study, routes, key).opened()
    with kept as file, progress_bar(progress, "compare", len(routes) * runs, "runs") as bar:
        _fill(study, routes, key, file, bar)
    if failed := [each for each in study.trials if not each._counts]:
        first = failed[0]
        warn(
            f"{len(failed)} of {len(routes) * runs} runs failed or were infeasible, and get the "
            f"worst value in the means. The first, of {first.solver!r} on {first.problem!r}: "
            f"{first.message}"
        )
    return study


def _as_problem(problem: Any) -> Problem:
    problem = catalogue.get(problem) if isinstance(problem, str) else problem
    check_problem(problem)
    return problem


def _labelled(
    argument: str, given: Any, convert: Callable[[Any], Any], name: Callable[[Any], str]
) -> dict[str, Any]:
    """Each entry under a label of its own."""
    if isinstance(given, Mapping):
        if not all(isinstance(label, str) for label in given):
            raise TypeError(f"The labels of {argument} must be strings, not {list(given)!r}.")
        found = {label: convert(each) for label, each in given.items()}
    else:
        found = {}
        for each in (
            given if isinstance(given, Sequence) and not isinstance(given, str) else [given]
        ):
            converted = convert(each)
            label = each if isinstance(each, str) else name(converted)
            numbered = itertools.chain([label], (f"{label}-{n}" for n in itertools.count(2)))
            found[next(free for free in numbered if free not in found)] = converted
    if not found:
        raise ValueError(f"{argument} is empty. List at least one.")
    return found


def _setups(problems: dict[str, Problem], budget: Any, evaluations: Any) -> dict[str, Setup]:
    budgets = budget if isinstance(budget, Mapping) else dict.fromkeys(problems, budget)
    if set(budgets) != set(problems):
        raise ValueError(f"budget has the labels {list(budgets)}. Give it {list(problems)}.")
    setups = {}
    for label, problem in problems.items():
        calls = as_integer("budget", budgets[label], 1)
        fresh = min(max(calls // 10, _EVALUATIONS[0]), _EVALUATIONS[1])
        if evaluations is not None:
            fresh = as_integer("evaluations", evaluations, 2, NEEDS_TWO)
        setups[label] = Setup(problem.maximize, calls, fresh)
    return setups


def _fill(
    study: Comparison, routes: dict[tuple[str, str], Any], key: Any, file: Any, bar: Any
) -> None:
    """Add the missing runs to the study, until all are there or the user interrupts."""
    lock, stop = threading.Lock(), threading.Event()

    def record(trial: Trial) -> None:
        with lock:
            study._trials[trial.problem, trial.solver, trial.run] = trial
            bar.update()
            if file is not None:
                file.write(only_if_due=True)

    def tick() -> None:
        if stop.is_set():
            raise Stopped

    def work(job: Job, device: Any) -> None:
        with devices.kept_to(device):
            run_job(job, key, record, tick)

    bar.update(len(study._trials))
    jobs, parts = [], -(-study.runs // _RUNS_IN_A_JOB)
    width = -(-study.runs // parts)
    # Jobs that compile the same code are kept apart, so that the cores compile different things.
    for first, (cell, strategy) in itertools.product(range(0, study.runs, width), routes.items()):
        numbers = range(first, min(first + width, study.runs))
        missing = [run for run in numbers if (*cell, run) not in study._trials]
        label, solver = cell
        evaluations = study.problems[label].evaluations
        job = Job(label, solver, strategy, missing, width, evaluations, study.marks)
        if isinstance(strategy, ValueError):
            for run in missing:
                record(failure(job, run, strategy))
        elif missing:
            jobs.append(job)
    try:
        if jobs:
            list(devices.in_order(work, jobs, devices.workers(2**30), stop))
    except KeyboardInterrupt:
        warn("The study was interrupted. It holds the runs that were finished.")
    finally:
        if file is not None:
            with lock:
                file.write()
