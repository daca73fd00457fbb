"""The layers, the import, and installation."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
# From the top down. Private modules that are not listed lie below them all.
LAYERS = [
    "__init__ __main__ cli plot problems",
    "comparison inference sequential objectives",
    "driver",
    "solvers",
    "selection metamodels events problem constraints risk _demands _region",
    "estimation gradients _backend _blackbox _linear_program",
    "engine sampling",
    "compiler random stats",
]


def depth(module):
    return next(
        (place for place, names in enumerate(LAYERS) if module in names.split()), len(LAYERS)
    )


def test_imports_point_down_the_layers():
    for path in (ROOT / "simjax").rglob("*.py"):
        own = path.relative_to(ROOT / "simjax").parts[0].removesuffix(".py")
        assert own.startswith("_") or depth(own) < len(LAYERS), f"{own} is in no layer"
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                assert not getattr(node, "level", 0), f"{path} has a relative import"
                for alias in node.names:
                    package, _, rest = (prefix + alias.name).partition(".")
                    assert package != "simjax" or depth(rest.split(".")[0]) >= depth(own), (
                        path,
                        rest,
                    )


def test_importing_changes_no_setting_and_starts_no_backend():
    script = """
import jax
before = dict(jax.config.values)
import simjax.cli
assert before == {name: jax.config.values[name] for name in before}
assert not jax._src.xla_bridge.backends_are_initialized()
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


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
