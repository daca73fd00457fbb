"""A study of three solvers on SAN-1 in each library, from a cold start and on all cores."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from experiments.timing import print_head, print_row

_EVALUATIONS = 200
# Like for like: a trust region, a gradient descent and a random search.
_THEIRS = ["ASTRODF", "ADAM", "RNDSRCH"]
_OURS = [["trust-region", "sa", "annealing"], ["auto", "sa", "spsa"]]
_STUDY = """
import sys, simjax as sj
runs, evaluations, *solvers = sys.argv[1:]
study = sj.compare(
    "simopt/SAN-1", solvers, 0, runs=int(runs), budget=10_000, evaluations=int(evaluations)
)
assert not any(row.failed for row in study.table())
"""


def _process(*arguments: object) -> tuple[float, str]:
    """The seconds that a new Python process takes, and what it prints."""
    with tempfile.TemporaryDirectory() as folder:  # SimOpt writes where it runs
        began, command = time.perf_counter(), [sys.executable, *map(str, arguments)]
        ended = subprocess.run(command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True)
        return time.perf_counter() - began, ended.stdout


def report(quick: bool, plots: Path) -> None:
    """Print the times."""
    runs, script = 2 if quick else 30, Path(__file__).resolve().with_name("their_side.py")
    theirs, searching = _process("-P", script, runs, _EVALUATIONS, *_THEIRS)
    print_head(f"{runs} runs of three solvers on SAN-1", ["Study", "Seconds", "Times as fast"])
    print_row(f"SimOpt: {', '.join(_THEIRS)}", theirs, 1)
    print_row("SimOpt's searches alone", float(searching), "")
    for solvers in _OURS:
        ours = _process("-c", _STUDY, runs, _EVALUATIONS, *solvers)[0]
        print_row(f"simjax: {', '.join(solvers)}", ours, theirs / ours)
