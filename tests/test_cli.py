"""The commands."""

import csv
import json
import os
import re
import subprocess
import sys

import pytest

from simjax._src.cli import benchmark
from simjax.cli import main

HEAD = "import jax.numpy as jnp\nimport simjax as sj\n"
SHOP = """
print("loading")
def revenue(price, key):
    return price * (sj.random.uniform(key, 0.0, 8.0) > price)
problem = sj.Problem(revenue, 1.0, (0.0, 10.0), maximize=True)
"""


@pytest.fixture
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    return tmp_path


def test_list_names_problems_and_solvers(capsys):
    assert main(["list"]) == 0
    assert {"newsvendor-4", "san", "smras"} <= set(capsys.readouterr().out.split())


def test_solve_prints_one_json_object(in_folder, capsys):
    (in_folder / "shop.py").write_text(HEAD + SHOP)
    assert main(["solve", "shop.py:problem", "--budget", "2e5", "--seed", "3", "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["x"] == pytest.approx(4, abs=0.6)
    assert found["value"]["mean"] == pytest.approx(2, abs=0.1)
    assert (found["value"]["n"], found["solver"]) == (20_000, "trust-region")
    assert found["replications"] <= 200_000
    assert found["status"] in ("budget", "converged")


@pytest.mark.slow
def test_workers_find_a_simulator_in_the_file_that_is_solved(in_folder, capsys):
    code = "def cost(x, generator):\n    return (x - generator.normal(3.0)) ** 2\n"
    code += "problem = sj.Problem(sj.blackbox(cost, workers=1), 0.0)"
    (in_folder / "plant.py").write_text(HEAD + code)
    assert main(["solve", "plant.py", "--budget", "2000", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == pytest.approx(3, abs=0.5)


def test_compare_prints_saves_draws_and_resumes(in_folder, capsys):
    command = "compare depot --solvers sa,spsa --runs 4 --budget 1e3 --checkpoint kept.json"
    assert main([*command.split(), "--save", "table.csv", "--plot", "study.png"]) == 0
    assert "depot: minimize, budget 1,000" in capsys.readouterr().out
    assert (in_folder / "study.png").read_bytes().startswith(b"\x89PNG")
    saved = list(csv.DictReader((in_folder / "table.csv").read_text().splitlines()))
    assert main([*command.split(), "--json"]) == 0
    table = json.loads(capsys.readouterr().out)["table"]
    assert [(row["solver"], float(row["mean"])) for row in saved] == [
        (name, row["mean"]) for name, row in zip(["sa", "spsa"], table, strict=True)
    ]


@pytest.mark.filterwarnings("default::simjax.SimjaxWarning")
def test_compare_exits_with_one_if_runs_fail(capsys):
    assert main(["compare", "flow-line", "--solvers", "sa", "--runs", "2"]) == 1
    assert "2 of 2 runs failed" in capsys.readouterr().err


def test_solve_draws_its_search(in_folder):
    assert main(["solve", "depot", "--solver", "sa", "--budget", "1e3", "--plot", "run.svg"]) == 0
    assert "Model calls" in (in_folder / "run.svg").read_text()


def test_check_names_the_line_and_exits_with_one(in_folder, capsys):
    (in_folder / "shop.py").write_text(HEAD + SHOP)
    assert main(["check", "shop.py", "--json"]) == 1
    found = json.loads(capsys.readouterr().out)
    assert (found["verdict"], found["findings"][0]["line"]) == ("biased", 6)
    assert found["backend"] == {"name": "kernel", "reason": "", "file": None, "line": None}
    assert found["differences"]["mean"] == pytest.approx(
        0.75, abs=4 * found["differences"]["stderr"]
    )


def test_check_names_the_line_that_keeps_a_model_from_a_kernel(in_folder, capsys):
    model = "lambda x, key: x * abs(jnp.fft.fft(sj.random.normal(key, shape=4))).sum()"
    (in_folder / "wave.py").write_text(f"{HEAD}problem = sj.Problem({model}, 1.0)")
    assert main(["check", "wave.py", "--n", "1e3"]) == 0
    assert re.search(r"back end +xla, because of .*\s+\S*wave.py:3", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        ("solve newsvender", "", "Did you mean 'newsvendor'"),
        ("solve mm1 --solver sma", "", "Did you mean"),
        ("solve mm1 --budget 0", "", "budget=0 is too small"),
        ("solve gone.py:problem", "", "no file gone.py"),
        ("solve shop.py:problme", SHOP, "Did you mean 'problem'"),
        ("solve shop.py:revenue", SHOP, "Make it an sj.Problem"),
        ("solve shop.py:problem", "def broken(:", "SyntaxError"),
        ("check shop.py:problem", "x = undefined", "shop.py, line 3: NameError"),
        ("solve shop.py", "problem = sj.Problem(lambda x, key: max(x, 0), 1.0)", "jnp.maximum"),
        ("solve mm1 --plot shop.py", "", "End it in one of .png"),
        ("solve mm1 --plot gone/run.png", "", "Cannot write gone/run.png"),
        ("compare mm1 --save shop.py", "", "End it in .csv or .json"),
        ("compare mm1 --save gone/table.csv", "", "Cannot write gone/table.csv"),
        ("compare mm1 --solvers sa,spas", "", "Did you mean 'spsa'"),
        ("compare mm1 --checkpoint shop.py", "", "shop.py is damaged"),
        ("solve mm1 --checkpoint shop.py", "", "shop.py is damaged"),
    ],
)
def test_a_mistake_gets_a_message_and_no_traceback(in_folder, capsys, arguments, code, message):
    (in_folder / "shop.py").write_text(HEAD + code)
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    assert message in printed.err
    assert "Traceback" not in printed.err
    assert printed.out == ""


@pytest.mark.slow
def test_bench_compares_two_ways_that_agree(monkeypatch, capsys):
    monkeypatch.setattr(benchmark, "REPLICATIONS", 2**12)
    assert main(["bench"]) == 0
    assert "times as fast" in capsys.readouterr().out
    monkeypatch.setattr(
        benchmark, "time_in_system", lambda x, key: x * benchmark._plain_model(x, key)
    )
    assert main(["bench"]) == 2


@pytest.mark.slow
def test_a_second_command_finds_all_its_code_in_the_cache(tmp_path):
    settings = {name: value for name, value in os.environ.items() if "JAX_" not in name}
    settings["SIMJAX_BACKEND"] = "xla"
    command = [sys.executable, "-m", "simjax", "solve", "depot", "--solver", "sa", "--json"]
    runs = []
    for _ in range(2):
        ended = subprocess.run(
            command, env=settings | {"XDG_CACHE_HOME": str(tmp_path)}, capture_output=True
        )
        files = {each: each.stat().st_mtime for each in (tmp_path / "simjax/xla").glob("*-cache")}
        runs.append((ended.returncode, ended.stderr, ended.stdout, files))
    assert runs[0] == runs[1]
    assert runs[0][:2] == (0, b"")
    assert any("steps" in each.name for each in files)
