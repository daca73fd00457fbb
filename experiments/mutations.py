"""Removes each named method's defining rule, and checks that a test of that method then fails.

Run from the repository's root: python -m experiments.mutations [SOLVER ...]
"""

import argparse
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).parents[1]


class Mutation(NamedTuple):
    """A solver, a change to one of the solvers' files, and the start of a test's name."""

    solver: str
    file: str
    old: str
    new: str
    test: str

    def path(self, root: Path = ROOT) -> Path:
        return root / "simjax" / "_src" / "solvers" / f"{self.file}.py"


def read_mutations() -> list[Mutation]:
    """Those of mutations.txt."""
    blocks = Path(__file__).with_suffix(".txt").read_text().split("\n\n")[1:]
    found = []
    for head, old, new in (block.strip().splitlines() for block in blocks):
        solver, file, test = head.split()
        found.append(Mutation(solver, file, old.removeprefix("- "), new.removeprefix("+ "), test))
    return found


def outcome(mutation: Mutation) -> str:
    """What becomes of the test, in a copy of the repository that has the change."""
    with tempfile.TemporaryDirectory() as folder:
        ignored = shutil.ignore_patterns(".*", "site", "docs")
        root = Path(shutil.copytree(ROOT, Path(folder) / "copy", ignore=ignored))
        source = mutation.path(root)
        source.write_text(source.read_text().replace(mutation.old, mutation.new))
        tests = sorted((root / "tests" / "solvers").glob("test_*.py"))
        name = f"test_{mutation.test}"
        file = next(each for each in tests if f"def {name.split('[')[0]}" in each.read_text())
        command = [sys.executable, "-m", "pytest", "-qx", "-m", "", "--tb=line", file, "-k", name]
        ran = subprocess.run(command, cwd=root, capture_output=True, text=True, check=False)
    if ran.returncode == 0:
        return "STAYS GREEN"
    if ran.returncode == 1 and "assert" in ran.stdout.lower():
        return "fails"
    print(ran.stdout[-600:], file=sys.stderr)
    return "BREAKS"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solvers", nargs="*")
    wanted = parser.parse_args().solvers
    mutations = [each for each in read_mutations() if not wanted or each.solver in wanted]
    missed = 0
    with ThreadPoolExecutor(2) as pool:
        for mutation, found in zip(mutations, pool.map(outcome, mutations), strict=True):
            print(f"{mutation.solver:23}{found:13}{mutation.test}", flush=True)
            missed += found != "fails"
    print(f"{len(mutations) - missed} of {len(mutations)} changes fail their method's test.")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
