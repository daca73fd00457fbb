"""Some runs of one solver on one problem: side by side where that pays, then evaluated."""

import collections
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from simjax._src.comparison.result import Trial
from simjax._src.driver.result import Status
from simjax._src.driver.run import Run, finish_stages_stacked
from simjax._src.driver.solve import concluded
from simjax._src.driver.strategy import Strategy
from simjax._src.model.program import replication_key
from simjax._src.solvers.driving import traits_of
from simjax._src.util.keys import as_words

_MOST_CALLS_STACKED = 64  # in a step on a CPU, where a larger one fills the vectors by itself


class Stopped(BaseException):
    """The study was interrupted on another thread."""


class Job(NamedTuple):
    """Runs that one thread makes."""

    problem: str
    solver: str
    strategy: Any
    runs: list[int]
    width: int  # the most runs in any job
    evaluations: int
    marks: int


def failure(job: Job, run: int, error: Exception, calls: int = 0) -> Trial:
    """The record of a run that raised an exception."""
    nothing, message = np.full(job.marks + 1, np.nan), f"{type(error).__name__}: {error}"
    return Trial(
        job.problem, job.solver, run, Status.FAILED, calls, None, nothing, nothing, message
    )


def run_job(
    job: Job, key: Array, record: Callable[[Trial], None], tick: Callable[[], None]
) -> None:
    """Make the job's runs, and `record` each as it ends."""
    keys = {number: replication_key(key, number) for number in job.runs}
    live = {number: Run(job.strategy, replication_key(keys[number], 0)) for number in job.runs}

    def attempt(number: int, action: Callable[[Run], Any]) -> None:
        tick()
        try:
            action(live[number])
        except Exception as error:  # a user's simulator can raise anything
            record(failure(job, number, error, live.pop(number).replications))

    def advance(number: int, run: Run) -> None:
        """Go on alone, up to the end or to a stage that is better run beside others."""
        if run.position is None:
            run.begin()
        while run.answer is None and (run.at.state.done or not _runs_stacked(run)):
            run.finish_stage(tick)
            run.next_stage()
        if run.answer is not None:
            record(_evaluated(job, number, run, replication_key(keys[number], 1)))
            del live[number]

    while live:
        for number in list(live):
            attempt(number, lambda run, number=number: advance(number, run))  # type: ignore[misc]
        groups = collections.defaultdict(list)
        for number, run in live.items():
            groups[run.solver, jax.tree.structure(run.at.state)].append(number)
        for numbers in groups.values():
            try:
                finish_stages_stacked([live[each] for each in numbers], job.width, tick)
            except Exception:  # alone, only the run at fault fails, and says why
                for number in numbers:
                    attempt(number, lambda run: run.finish_stage(tick))


def _runs_stacked(run: Run) -> bool:
    """Under vmap a finished run still calls the model, so one with side effects runs alone."""
    if traits_of(run.solver).on_host:
        return False
    is_counted = run.flat.evaluator.backend(run.flat.start).counts_every_call
    return not is_counted and run.step_plan()[0] <= _MOST_CALLS_STACKED


def _evaluated(job: Job, number: int, run: Run, key: Array) -> Trial:
    strategy: Strategy = job.strategy
    words, flat, judge = as_words(key), strategy.flat.objective, strategy.flat.evaluator.judge
    status, last, _, message = concluded(run, words, job.evaluations, judge)
    rows = run.history_rows()
    marks = np.arange(job.marks + 1) * strategy.budget // job.marks
    places = np.searchsorted(rows.replications, marks, "right") - 1
    found = {len(rows.point) - 1: last.value}
    for place in set(places.tolist()) - found.keys():
        found[place] = judge(rows.point[place], words, job.evaluations).value
    values, stderrs = np.array([(found[each].mean, found[each].stderr) for each in places]).T
    if not_finite := found[places[-1]].nonfinite:
        status = Status.FAILED
        message += f" {not_finite:,} of {job.evaluations:,} replications at x were not finite."
    x = flat.layout.shown(run.recommendation())
    return Trial(
        job.problem, job.solver, number, status, run.replications, x, values, stderrs, message
    )
