"""What each command does. Each returns its exit code."""

import argparse
import dataclasses
import json
from typing import Any

from simjax import problems, solvers
from simjax._src.cli import benchmark, pictures
from simjax._src.cli.loading import load_problem
from simjax._src.comparison.compare import compare
from simjax._src.comparison.result import saved_suffix
from simjax._src.driver.files import check_writable
from simjax._src.driver.result import Status, summary_of
from simjax._src.driver.solve import solve
from simjax._src.driver.strategy import DEFAULT_NAME
from simjax._src.driver.tree_json import plain
from simjax._src.estimation.backend import backend
from simjax._src.gradients.check import check_gradient, lines_of
from simjax._src.problem.problem import flattened
from simjax._src.util import formatting

_EXIT_CODES = {Status.FAILED: 1, Status.INFEASIBLE: 1, Status.INTERRUPTED: 130}


def _show(options: argparse.Namespace, content: dict[str, Any], text: Any) -> None:
    print(json.dumps(content, allow_nan=False) if options.json else text)


def _list(options: argparse.Namespace) -> int:
    lines = ["Problems:"]
    for name in problems.names():
        about = problems.describe(name)
        lines.append(f"  {name:23}{about.summary}; optimum {about.value:.5g}")
    lines += ["Solvers:", f"  {DEFAULT_NAME:23}The default, which chooses among the others"]
    for name in solvers.names():
        headline = (type(solvers.get(name)).__doc__ or "").partition("\n")[0]
        lines.append(f"  {name:23}{headline.partition(':')[0].rstrip('.')}")
    _show(options, {"problems": problems.names(), "solvers": solvers.names()}, "\n".join(lines))
    return 0


def _solve(options: argparse.Namespace) -> int:
    pictures.check(options.plot)
    problem = load_problem(options.problem)
    result = solve(
        problem,
        options.seed,
        solver=options.solver,
        budget=options.budget,
        checkpoint=options.checkpoint,
    )
    _show(options, summary_of(result), result)
    if options.plot is not None:
        pictures.of_search(options.plot, problem, result, options.seed)
    return _EXIT_CODES.get(result.status, 0)


def _compare(options: argparse.Namespace) -> int:
    pictures.check(options.plot)
    if options.save is not None:
        saved_suffix(options.save)
        check_writable(options.save)
    study = compare(
        {name: load_problem(name) for name in options.problem},
        [name for each in options.solvers for name in each.split(",") if name],
        options.seed,
        runs=options.runs,
        budget=options.budget,
        evaluations=options.evaluations,
        checkpoint=options.checkpoint,
    )
    print(study.to_json() if options.json else study)
    if not study.complete:  # part of a study must not replace the files of a whole one
        return _EXIT_CODES[Status.INTERRUPTED]
    if options.save is not None:
        study.save(options.save)
    if options.plot is not None:
        pictures.of_study(options.plot, study)
    return max(_EXIT_CODES.get(trial.status, 0) for trial in study.trials)


def _check(options: argparse.Namespace) -> int:
    problem = load_problem(options.problem)
    report = check_gradient(
        problem.model,
        problem.x0,
        options.seed,
        n=options.n,
        bounds=problem.bounds,
        objective=flattened(problem).formulation.goal.output,
    )
    content: dict[str, Any] = {"verdict": report.verdict, "reason": report.reason}
    for name, found in (("ipa", report.ipa), ("differences", report.differences)):
        content[name] = found and plain({"mean": found.mean, "stderr": found.stderr, "n": found.n})
    content["findings"] = [finding._asdict() for finding in report.findings]
    content["backend"] = dataclasses.asdict(runs_on := backend(problem.model, problem.x0))
    _show(options, content, formatting.table([*lines_of(report), ("back end", str(runs_on))]))
    return int(report.verdict != "ok")


def _bench(options: argparse.Namespace) -> int:
    figures = benchmark.measure()
    _show(options, figures, benchmark.report(figures))
    return 0


BY_NAME = {"list": _list, "solve": _solve, "compare": _compare, "check": _check, "bench": _bench}
