"""Cores, devices and hosts give one answer; and the code lowers for a GPU."""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import simjax as sj
from simjax._src.engine import chunks, devices, host, mesh, traced
from simjax._src.model.program import replication_key
from simjax._src.problem.problem import flattened
from simjax._src.problems.queue import time_in_system
from tests.engine import scale_out_run

ROOT = Path(__file__).parents[2]


def launch(device_count, processes, job, paths=("", ""), backend="auto"):
    """Each process's answers, standard error and exit code."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", scale_out_run.__name__, device_count, processes]
    direct = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    running = [
        subprocess.Popen(
            list(map(str, [*command, number, port, job, paths[number]])),
            cwd=ROOT,
            env=direct | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "SIMJAX_BACKEND": backend},
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        for number in range(processes)
    ]
    try:
        ended = [(*each.communicate(timeout=600), each.returncode) for each in running]
    finally:
        for each in running:
            each.kill()
    assert all("{" in printed for printed, _, _ in ended), ended
    return [(json.loads(re.search("^{.*", out, re.M)[0]), *rest) for out, *rest in ended]


def assert_same_answers(found, expected):
    assert found["warning"] == expected["warning"]
    for name in "means", "outputs":
        assert found[name] == pytest.approx(expected[name], rel=1e-5)
    for solver in scale_out_run.SOLVERS:
        assert found[solver][:3] == pytest.approx(expected[solver][:3], rel=1e-3), solver


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_two_hosts_then_four_devices_give_one_device_s_answers_and_survive_a_kill(tmp_path):
    expected = scale_out_run.answers()
    paths = tmp_path / "first.npz", tmp_path / "second.npz"
    (first, _, _), (second, _, code) = launch(1, 2, "answers disagree die", paths)
    for found in first, second:
        assert_same_answers(found, expected)
        assert "different arguments" in found["refusal"]
    assert all(first[name] == second[name] for name in ("means", *scale_out_run.SOLVERS))
    assert first["counts"][0] + second["counts"][0] == scale_out_run.N > 1.9 * first["counts"][0]
    assert first["alone"] == pytest.approx(expected["means"][0]) != second["alone"]
    assert (code, paths[1].exists()) == (-signal.SIGKILL, False)
    with np.load(paths[0]) as saved:
        assert saved["state.steps"] in (20, 60)  # 20 calls, of one step or of three light ones

    copy = shutil.copy(paths[0], tmp_path / "copy")
    ((found, _, code),) = launch(4, 1, "answers resume", [copy], "xla")  # as on four GPUs
    assert_same_answers(found, expected)
    assert (code, len(found["counts"]), sum(found["counts"])) == (0, 4, scale_out_run.N)
    assert found["resumed"] == pytest.approx(expected["sa"], rel=1e-4)

    (first, bar, _), (second, silence, _) = launch(2, 2, "resume", paths)
    assert first == second
    assert first["resumed"] == pytest.approx(expected["sa"], rel=1e-4)
    assert ("replications" in bar, "replications" in silence) == (True, False)


COSTS = jnp.array([1.0, 2.0])  # an array on the default device, which the cores' client is not


def queues(means, key):
    return (jax.vmap(time_in_system)(means, jax.random.split(key)) + COSTS / means).sum()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["saa", "ce"])
def test_cores_share_a_heavy_step_of_xla_s_and_give_one_core_s_answer(monkeypatch, solver):
    monkeypatch.setenv("SIMJAX_BACKEND", "xla")
    problem, teams, assemble = sj.Problem(queues, np.full(2, 0.3), (0.1, 0.9)), [], mesh.assemble
    monkeypatch.setattr(
        mesh, "assemble", lambda *given: teams.append(assemble(*given)) or teams[-1]
    )
    answers = []
    for cores in 1, 3:
        monkeypatch.setattr(devices, "cores", lambda cores=cores: cores)
        answers.append(sj.solve(problem, 0, solver=solver, budget=50_000).x)
    assert (teams[0], teams[1].size) == (None, 3)
    assert assemble(1, flattened(problem).evaluator.plan(problem.x0)) is None
    np.testing.assert_allclose(*answers, rtol=2e-3)
    np.testing.assert_allclose(answers[1], np.sqrt(COSTS) / (1 + np.sqrt(COSTS)), atol=0.02)


def scaled_logs(x, key):
    return x[0] + x[1] * jnp.log(sj.random.uniform(key) - x[2])


def test_shares_pool_to_the_moments_of_the_whole_even_when_one_is_empty():
    key, counts, starts = jax.random.key(0), np.int32([70, 0, 31]), np.int32([0, 70, 70])

    @jax.jit
    def both(x):
        task = Partial(scaled_logs, x)
        parts = jax.vmap(
            lambda n, start: traced.flat_moments(task, key, n, 16, chunks.index(start))
        )
        return chunks.pooled(parts(counts, starts), counts, starts), parts(
            counts[:1] + 31, starts[:1]
        )

    for x in [1000, 1, 0], [0, 1e-25, 0], [0, 1e25, 0], [0, 1, 0.05]:
        pooled, whole = both(np.float32(x))
        np.testing.assert_allclose(pooled.figures[::2], whole.figures[0, ::2], rtol=1e-5)
        np.testing.assert_array_equal(pooled.not_finite, whole.not_finite[0])
    assert pooled.not_finite[0] > 0


def test_a_run_that_passes_32_bits_takes_new_keys():
    task, key = Partial(scaled_logs, np.float32([0, 1, 0])), jax.random.key(0)
    found = host.summarize(task, key, 40, start=2**32 - 20, chunk_size=8)
    keys = jnp.stack([replication_key(key, index) for index in range(2**32 - 20, 2**32 + 20)])
    assert found.mean == pytest.approx(float(jax.vmap(task)(keys).mean()), rel=1e-5)
    assert not any((keys == replication_key(key, index)).any() for index in range(20))
