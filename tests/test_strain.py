"""What is too large, or runs in a hostile place, works or is refused at once."""

import os
import stat
import subprocess
import sys
import textwrap

import jax
import numpy as np
import optax
import pytest

import simjax as sj
from simjax._src.driver.files import PacedFile
from simjax._src.engine import allowances
from tests.helpers import bowl, shifted_normal


def run_alone(code, folder):
    script = "import os, signal, time, jax, simjax as sj\n" + textwrap.dedent(code)
    return subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, timeout=120
    )


def test_outputs_that_cannot_fit_are_refused():
    with pytest.raises(ValueError, match="n=100,000,000,000,000 is too large"):
        sj.simulate(shifted_normal, 0.0, 0, n=10**14)


def test_a_trust_region_refuses_thousands_of_coordinates():
    problem = sj.Problem(lambda x, key: shifted_normal(x, key).sum(), np.zeros(2500))
    with pytest.raises(ValueError, match="'trust-region' takes up to 2000 coordinates"):
        sj.solve(problem, 0, solver="trust-region", budget=10**6)


@pytest.mark.slow
def test_very_many_alternatives_go_to_nsgs():
    def cost(x, key):
        return sj.random.normal(key, 1.0 * (x != 77), 0.01)

    with pytest.raises(ValueError, match="up to 50,000 alternatives"):
        sj.select(cost, np.arange(10**5), 0, delta=0.5, method="kn")
    assert sj.select(cost, np.arange(10**5), 0, delta=0.5).x == 77


def test_a_rule_with_a_line_search_is_refused():
    with pytest.raises(TypeError, match="rule searches along a line"):
        sj.solvers.SA(rule=optax.lbfgs())


def test_threads_keep_to_the_limits_of_quotas_and_slurm(monkeypatch):
    monkeypatch.setattr(allowances, "_quota", allowances._quota.__wrapped__)
    monkeypatch.setattr("loky.cpu_count", lambda: 2)
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64))
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "32")
    assert allowances.cores() == 2
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert allowances.cores() == 1


@pytest.mark.parametrize(
    ("files", "variables", "megabytes"),
    [
        ({"own": "0::/a/7", "a/7/memory.max": "max", "a/memory.max": str(2**28)}, {}, 256),
        ({"own": "3:memory:/elsewhere", "memory/memory.limit_in_bytes": str(2**27)}, {}, 128),
        ({}, {"SLURM_MEM_PER_NODE": "300"}, 300),
        ({}, {"SLURM_MEM_PER_CPU": "100", "SLURM_CPUS_PER_TASK": "4"}, 400),
        ({"own": "0::/", "memory.max": str(2**28)}, {"SLURM_MEM_PER_NODE": "0"}, 256),
    ],
)
def test_memory_keeps_to_cgroups_and_slurm(files, variables, megabytes, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(allowances, "_GROUPS", tmp_path)
    monkeypatch.setattr(allowances, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(os, "environ", variables)
    assert allowances.host_bytes.__wrapped__() == megabytes * 2**20


def test_a_checkpoint_in_use_is_refused_and_no_lock_is_left(tmp_path):
    path, problem = tmp_path / "run.npz", bowl()[0]
    other = PacedFile(path, "")
    other.reserve()
    with pytest.raises(ValueError, match="in use by another run"):
        sj.solve(problem, 0, solver="sa", budget=1000, checkpoint=path)
    with pytest.raises(ValueError, match="in use by another run"):
        sj.compare([problem], ["sa"], 0, runs=2, budget=1000, checkpoint=path)
    other.release()
    sj.solve(problem, 0, solver="sa", budget=1000, checkpoint=path)
    assert list(tmp_path.iterdir()) == [path]


def test_saving_keeps_permissions_under_the_longest_name(tmp_path):
    path = tmp_path / ("n" * 250 + ".json")
    path.touch(0o600)
    result = sj.solve(bowl()[0], 0, solver="sa", budget=1000)
    result.save(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert sj.Result.load(path).value.mean == result.value.mean


@pytest.mark.slow
def test_a_forked_child_is_refused_and_a_model_needs_no_source(tmp_path):
    code = """
        exec("def model(x, key): return x + sj.random.uniform(key)")
        print(round(sj.estimate(model, 2.0, 0, n=10**4).mean, 1), flush=True)
        if os.fork():
            os.wait()
        else:
            try:
                sj.estimate(model, 2.0, 0, n=10)
            except RuntimeError as error:
                print(error, flush=True)
            os._exit(0)
    """
    assert run_alone(code, tmp_path).stdout.startswith("2.5\nThis process was forked")


@pytest.mark.slow
def test_workers_take_a_notebook_s_function_follow_its_edits_and_die_when_stuck(tmp_path):
    code = """
        signal.signal(signal.SIGINT, signal.default_int_handler)
        owner, fee = os.getpid(), 1
        def cost(x, generator):
            if fee == 3:
                os.kill(owner, signal.SIGINT)
                time.sleep(1000)
            return fee
        model = sj.blackbox(cost, workers=1)
        try:
            for fee in 1, 2, 3:
                print(sj.estimate(model, 0.0, 0, n=4).mean)
        except KeyboardInterrupt:
            print("stopped")
    """
    assert run_alone(code, tmp_path).stdout.split() == ["1.0", "2.0", "stopped"]


def test_a_blackbox_that_draws_from_a_global_generator_gets_a_warning():
    def stray(x, generator):
        return np.random.normal(x)  # noqa: NPY002

    def seeded(x, generator):
        np.random.seed(generator.integers(2**32))  # noqa: NPY002
        return stray(x, None)

    sj.estimate(sj.blackbox(seeded), 0.0, 0, n=20)
    with pytest.warns(sj.SimjaxWarning, match="global generator"):
        sj.estimate(sj.blackbox(stray), 0.0, 0, n=20)


@pytest.mark.slow
@pytest.mark.parametrize("flag", ["jax_remat3", "jax_custom_jvp3", "jax_custom_vjp3"])
def test_models_run_under_jax_s_coming_flags(flag, tmp_path):
    if not hasattr(jax.config, flag):
        pytest.skip("this JAX has no such flag")
    code = f"""
        jax.config.update("{flag}", True)
        double = jax.custom_vjp(lambda u: 2 * u)
        double.defvjp(lambda u: (2 * u, None), lambda _, slope: (2 * slope,))
        def model(x, key):
            return jax.checkpoint(jax.nn.relu)(double(x * sj.random.uniform(key)))
        found = sj.estimate(model, 3.0, 0, n=10**5), sj.gradient(model, 3.0, 0, n=10**5)
        print(*(f"{{each.mean:.1f}}" for each in found))
    """
    ended = run_alone(code, tmp_path)
    assert ended.stdout.split() == ["3.0", "1.0"], ended.stderr
