"""The layers, the import, and installation."""

import ast
import collections
import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

import simjax as sj

ROOT = Path(__file__).parents[1]
# From the top down. A public module counts as the private folder of its name.
LAYERS = [
    "__init__ __main__ cli plot",
    "comparison inference inputs scenarios sequential objectives",
    "driver problems",
    "solvers",
    "selection metamodels events problem constraints risk",
    "estimation gradients",
    "engine model sampling",
    "compiler random stats",
    "jaxpr store util",
]
DEPTHS = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


def layer(parts):
    return next(part for part in parts if part not in ("simjax", "_src")).removesuffix(".py")


def modules():
    for path in (ROOT / "simjax").rglob("*.py"):
        yield layer(path.relative_to(ROOT).parts), path, ast.parse(path.read_text())


def test_imports_point_down_the_layers():
    for own, path, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                for alias in node.names:
                    parts = (prefix + alias.name).split(".")
                    assert parts[0] != "simjax" or DEPTHS[layer(parts)] >= DEPTHS[own], path


def test_no_package_reads_the_private_attributes_of_another():
    defined, read = collections.defaultdict(set), set()
    for own, _, tree in modules():
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined[node.name].add(own)
            elif isinstance(getattr(node, "ctx", None), ast.Store):
                defined[getattr(node, "attr", getattr(node, "id", ""))].add(own)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                read.add((own, node.attr))
    # These two know the private names of JAX and Python, and register pytrees by theirs.
    foreign = {(own, name) for own, name in read if own not in {"jaxpr", "util", *defined[name]}}
    assert {name for _, name in foreign} <= {"_asdict", "_fields", "_make", "_replace"}


def test_no_solver_is_more_than_two_classes_below_the_base():
    kinds = [each for each in vars(sj.solvers).values() if isinstance(each, type)]
    solvers = [each for each in kinds if issubclass(each, sj.solvers.Solver)]
    assert len(solvers) > len(sj.solvers.names())
    assert max(each.__mro__.index(sj.solvers.Solver) for each in solvers) == 2


def in_a_fresh_process(script):
    subprocess.run([sys.executable, "-c", script], check=True, stdout=subprocess.DEVNULL)


def test_importing_and_asking_for_help_do_not_wait_for_jax():
    in_a_fresh_process("""
import contextlib, sys
import simjax.cli
with contextlib.suppress(SystemExit):
    simjax.cli.main(["solve", "--help"])
assert not {"jax", "numpy"} & set(sys.modules)
""")


def test_a_first_solve_imports_no_slow_part_of_scipy():
    in_a_fresh_process("""
import sys
import simjax as sj
print(sj.solve(sj.problems.get("newsvendor"), 0, budget=100_000))
assert not {"scipy.stats", "scipy.optimize", "matplotlib"} & set(sys.modules)
""")


def test_importing_changes_no_setting_and_starts_no_backend():
    in_a_fresh_process("""
import jax
before = dict(jax.config.values)
from simjax import *
assert before == {name: jax.config.values[name] for name in before}
assert not jax._src.xla_bridge.backends_are_initialized()
""")


@pytest.mark.slow
def test_it_runs_outside_the_checkout_from_a_git_url_s_wheel(tmp_path):
    def run(*command):
        return subprocess.run(
            list(map(str, command)), cwd=tmp_path, check=True, stdout=subprocess.PIPE
        ).stdout

    run(sys.executable, "-m", "pip", "wheel", "--no-deps", f"git+{ROOT.as_uri()}")
    run(sys.executable, "-m", "venv", "fresh")
    run(tmp_path / "fresh/bin/pip", "install", "--no-compile", *tmp_path.glob("simjax-*.whl"))
    found = json.loads(run(tmp_path / "fresh/bin/simjax", "solve", "newsvendor", "--json"))
    assert found["x"] == pytest.approx([11.446, 16.783], abs=0.2)
