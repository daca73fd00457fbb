"""What runs on a CUDA device, what stays on the host, and what is left to XLA."""

import json
import re
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import simjax as sj
from experiments.gpu import cases
from simjax._src.engine import tuning
from simjax._src.engine.backends import launches
from simjax._src.problem.problem import flattened
from simjax.cli import main
from tests.helpers import assert_agrees, bowl, flat

pytestmark = [pytest.mark.optimized(False), pytest.mark.usefixtures("gpu")]


def fresh(factor):
    """A model that no other test has loaded or checked."""
    return lambda x, key: (x - sj.random.normal(key, factor)) ** 2 + 1


def test_the_readme_s_command_and_example_run_on_our_kernel_by_default(dials, capsys, monkeypatch):
    monkeypatch.setenv("SIMJAX_CACHE", "off")
    assert main(["solve", "newsvendor", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["x"] == pytest.approx([11.446, 16.783], abs=0.2)
    assert sum(dials.own_launches)

    readme, counts = (Path(__file__).parents[2] / "README.md").read_text(), []

    def noting(found):
        counts.append(sum(dials.own_launches))
        print(found)

    noting("")
    exec(re.search(r"```python\n(.*?)```", readme, re.S)[1], {"print": noting})
    assert (np.diff(counts) > 0).all()
    shown = re.search(r"```text\n(.*?)```", readme, re.S)[1]
    assert capsys.readouterr().out.split()[:4] == shown.split()[:4]


def coin(chance, key):
    return sj.random.bernoulli(key, chance)


SMALL = {
    "estimate": lambda: sj.estimate(fresh(1.0), 2.0, 0, n=20_000),
    "simulate": lambda: sj.simulate(fresh(1.0), 2.0, 0, n=1000),
    "gradient": lambda: sj.gradient(coin, 0.3, 0, n=5000),
    "select": lambda: sj.select(fresh(1.0), np.arange(5.0), 0, budget=2000).estimates,
    "default": lambda: sj.solve(bowl()[0], 0, budget=20_000).x,
    "trust region": lambda: sj.solve(bowl()[0], 0, solver="trust-region", budget=5000).x,
    "kriging": lambda: sj.solve(bowl()[0], 0, solver="bayesian", budget=100).x,
    "comparison": lambda: sj.compare([bowl()[0]], ["sa"], 0, runs=3, budget=2000).trials[2].x,
    "bandit": lambda: sj.sequential.play(np.array([0.2, 0.5]), 0, rounds=50, runs=20).total,
    "no kernel": lambda: sj.estimate(
        lambda x, key: abs(jnp.fft.fft(sj.random.normal(key, x, shape=4))), 1.0, 0, n=99
    ),
    "blackbox": lambda: sj.estimate(sj.blackbox(lambda x, rng: rng.normal(x)), 1.0, 0, n=99),
}


@pytest.mark.parametrize("name", SMALL)
def test_a_small_problem_launches_nothing_and_gives_the_cpu_s_very_answer(name, dials):
    found = flat(SMALL[name]())
    assert dials.launches == dials.own_loads == 0
    with cases.by("cpu"):
        np.testing.assert_array_equal(found, flat(SMALL[name]()))


@pytest.mark.parametrize("has_kernel", [True, False])
def test_data_and_keys_that_were_put_on_the_gpu_serve_the_host_too(has_kernel):
    def model(table, x, key):
        def step(total, weight):
            return total + (weight if has_kernel else jnp.fft.fft(weight[None])[0].real), None

        return (x - sj.random.normal(key, lax.scan(step, 0.0, table)[0])) ** 2

    def answers(table, x, key):
        own = jax.tree_util.Partial(model, table)
        solved = sj.solve(sj.Problem(own, x), key, solver="spsa", budget=2000)
        return flat([sj.estimate(own, x, key, n=100), solved.x])

    given = np.float32([0.5, 1.5]), np.float32(1), jax.random.key(0)
    np.testing.assert_array_equal(
        answers(*jax.device_put(given, jax.devices()[0])), answers(*given)
    )


def test_a_search_offloads_only_its_large_steps(dials, monkeypatch):
    monkeypatch.setattr(tuning, "_MANY_REPLICATIONS", 2000)
    problem, counts = sj.Problem(fresh(1.1), 0.0), []
    for batch in 1999, 2000:
        solver, before = sj.solvers.SA(batch=batch), sum(dials.own_launches)
        found = sj.solve(problem, 0, solver=solver, budget=30_000, evaluations=2)
        counts.append(sum(dials.own_launches) - before)
        assert found.x == pytest.approx(1.1, abs=0.1)
    assert counts[0] == 0
    assert counts[1] >= 12


def test_backend_tells_what_a_call_of_that_size_gets(dials):
    model = fresh(1.2)
    assert str(sj.backend(model, 1.0)) == "gpu-kernel"
    for n, name in (2**16 - 1, "kernel, because of its light work"), (2**16, "gpu-kernel"):
        assert str(sj.backend(model, 1.0, n=n)) == name
        before = sum(dials.own_launches)
        assert_agrees(sj.estimate(model, 1.0, 0, n=n), 2.04)
        assert (sum(dials.own_launches) > before) == (name == "gpu-kernel")
    with cases.by("cpu"):
        assert str(sj.backend(model, 1.0)) == "kernel"


@pytest.mark.parametrize("way", ["estimate", "simulate", "jit", "solve"])
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ("refuses_loads", "the driver's refusal"),
        ("refuses_launches", "an error in its first launch"),
        ("adds_wrongly", "differing from the CPU's"),
    ],
)
def test_a_kernel_that_is_refused_or_wrong_gives_way_to_xla(way, fault, reason, dials, forced):
    model = fresh(2 + len(way) / 16 + len(fault) / 256)
    run = {
        "estimate": lambda: sj.estimate(model, 1.0, 0, n=500),
        "simulate": lambda: sj.simulate(model, 1.0, 0, n=500),
        "jit": lambda: jax.jit(lambda x: sj.estimate(model, x, 0, n=500).mean)(1.0),
        "solve": lambda: sj.solve(sj.Problem(model, 1.0), 0, solver="saa", budget=2000).x,
    }[way]
    setattr(dials, fault, True)
    with pytest.warns(sj.SimjaxWarning, match=f"XLA runs this model.*{reason}"):
        found = run()
    with cases.by("cpu"):
        np.testing.assert_allclose(flat(found), flat(run()), rtol=1e-3)
    if way == "estimate":
        assert re.match(f"xla, because of.*{reason}", str(sj.backend(model, 1.0)))


def test_a_few_replications_may_take_another_branch(forced, monkeypatch):
    def flipping(*given, right=launches.mapped):
        values, *others = right(*given)
        return [values.at[:3].set(1 - values[:3]), *others]

    monkeypatch.setattr(launches, "mapped", flipping)
    assert sj.simulate(lambda x, key: 1.0 * coin(x, key), 0.5, 0, n=200).shape == (200,)


def test_under_jit_a_kernel_is_not_used_until_finite_outputs_have_been_compared(dials):
    def narrow(x, key):
        return jnp.log(x - 1000) + sj.random.normal(key)

    def under_jit():
        code = jax.jit(lambda x: sj.estimate(narrow, x, 0, n=100).mean).lower(1001.0).compile()
        before = sum(dials.own_launches)
        assert abs(code(1001.0)) < 0.4
        return sum(dials.own_launches) - before

    with pytest.warns(sj.SimjaxWarning, match="lack of inputs with finite outputs"):
        assert under_jit() == 0
    assert sj.backend(narrow, 1001.0).name == "gpu-kernel"
    assert under_jit() == 1


def test_a_loop_that_made_up_inputs_would_never_end_is_checked_on_others(dials):
    def climbing(x, key):
        return lax.while_loop(lambda y: y < 3, lambda y: y + (x > 1), sj.random.uniform(key))

    assert_agrees(jax.jit(lambda x: sj.estimate(climbing, x, 0, n=400))(2.0), 3.5)
    assert sum(dials.own_launches) == 2


def with_product(x, key):
    matrix = sj.random.normal(key, x, shape=(48, 48))
    return ((matrix @ matrix).mean() - 3) ** 2


def test_a_matrix_heavy_model_stays_with_xla_on_the_gpu_in_full_precision(dials, forced, tmp_path):
    assert "a large matrix operation" in sj.backend(with_product, 0.1).reason
    ways = [
        lambda: sj.estimate(with_product, 0.1, 0, n=4),
        lambda: sj.simulate(with_product, 0.1, 0, n=4),
        lambda: sj.select(with_product, np.array([0.1, 0.2]), 0, budget=20).estimates,
        lambda: jax.jit(lambda x: sj.simulate(with_product, x, 0, n=2))(0.1),
        lambda: (
            sj.solve(
                sj.Problem(with_product, 0.2), 0, solver=sj.solvers.SA(batch=2, gain=1e-5), budget=8
            ).x
        ),
    ]
    for number, run in enumerate(ways):
        before, folder = dials.launches, tmp_path / str(number)
        jax.config.update("jax_dump_ir_to", str(folder))
        try:
            found = flat(run())
        finally:
            jax.config.update("jax_dump_ir_to", "")
        texts = [each.read_text() for each in folder.iterdir()]
        lines = [x for text in texts if "simjax_kernel" not in text for x in text.splitlines()]
        products = [each for each in lines if "stablehlo.dot_general" in each]
        assert products
        assert all("HIGHEST" in each for each in products)
        assert dials.launches > before
        with cases.by("cpu"):
            np.testing.assert_allclose(found, flat(run()), rtol=2e-3)
    assert not sum(dials.own_launches)


def test_one_replication_is_not_padded_to_a_chunk(dials, forced):
    own = flattened(sj.Problem(fresh(1.3), 0.0))
    for _ in range(2):  # the first checks the kernel
        dials.threads = 0
        own.evaluator.summary(own.start, 0, 1, of=2**30)
    assert 0 < dials.threads < 5000


def test_exported_code_stands_alone():
    function = jax.jit(lambda x: sj.estimate(fresh(1.4), x, 0, n=50).mean)
    exported = jax.export.export(function)(1.0)
    assert "simjax" not in "".join(re.findall(r"custom_call @\w+", exported.mlir_module()))
    assert exported.call(1.0) == pytest.approx(float(function(1.0)), rel=1e-5)


def test_a_blackbox_s_workers_leave_the_gpu_alone():
    def platforms(x, generator):
        import os

        return float(os.environ["JAX_PLATFORMS"] == "cpu")

    box = sj.blackbox(platforms, workers=2)
    assert sj.simulate(box, 0.0, 0, n=4).all()
    box.close()


_WITHOUT_A_CPU = """
import simjax as sj
def loss(x, key):
    return (x - sj.random.normal(key, 3.0)) ** 2
assert sj.backend(loss, 0.0, n=2).name == "gpu-kernel"
assert abs(sj.solve(sj.Problem(loss, 0.0), 0, solver="sa", budget=2000).x - 3) < 0.3
"""


def test_where_jax_has_no_cpu_everything_runs_on_the_gpu(monkeypatch):
    monkeypatch.setenv("JAX_PLATFORMS", "cuda")
    subprocess.run([sys.executable, "-c", _WITHOUT_A_CPU], check=True)


@pytest.fixture
def two(dials, forced):
    if jax.local_device_count() < 2:
        pytest.skip("It needs two devices.")
    return dials.own_launches


@pytest.mark.parametrize("way", ["estimate", "simulate", "sa", "ce", "saa", "compare"])
def test_two_devices_share_the_work_and_give_one_s_answer(way, two, monkeypatch):
    monkeypatch.setattr(tuning, "WORK_FOR_EACH_GPU", 1)
    problem = sj.Problem(lambda x, key: cases.gamma_queue(x, key, 8) + 1 / x, 1.0, (0.1, 2))
    run = {
        "estimate": lambda: sj.estimate(problem.model, 1.0, 0, n=1001),
        "simulate": lambda: sj.simulate(problem.model, 1.0, 0, n=1001),
        "sa": lambda: sj.solve(problem, 0, solver=sj.solvers.SA(batch=51), budget=2000).x,
        "ce": lambda: sj.solve(problem, 0, solver=sj.solvers.CE(iterations=4), budget=2000).x,
        "saa": lambda: sj.solve(problem, 0, solver="saa", budget=2000).x,
        "compare": lambda: [
            x.x for x in sj.compare([problem], ["saa", "cma-es"], 0, runs=2, budget=500).trials
        ],
    }[way]
    found = flat(run())
    assert min(two[:2]) >= (1 if way in ("estimate", "simulate") else 4)
    before = two[0]
    with jax.default_device(jax.local_devices()[1]):
        np.testing.assert_allclose(found, flat(run()), rtol=2e-3, atol=1e-5)
    assert two[0] == before


_ONE_OF_SEVERAL_HOSTS = """
import json, sys, jax

count, number, port = map(int, sys.argv[1:])
if count > 1:
    jax.distributed.initialize(f"127.0.0.1:{port}", count, number, local_device_ids=[0])

import simjax as sj
from tests.gpu.standin import dials

def loss(x, key):
    return (x - sj.random.gamma(key, 3.0)) ** 2

found, launches = [], [0]
for run in [
    lambda: sj.estimate(loss, 1.0, 0, n=3001).mean,
    lambda: sj.solve(sj.Problem(loss, 1.0), 0, solver=sj.solvers.SA(batch=100), budget=3000).x,
]:
    found.append(float(run()))
    launches.append(sum(dials().own_launches))
print(json.dumps([found, launches]))
"""


def test_two_hosts_each_launch_their_share_and_give_one_s_answer(dials, forced):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]

    def run(place):
        command = [sys.executable, "-c", _ONE_OF_SEVERAL_HOSTS, *map(str, (*place, port))]
        said = subprocess.run(command, check=True, stdout=subprocess.PIPE, timeout=300).stdout
        return json.loads(said.splitlines()[-1])

    with ThreadPoolExecutor(3) as pool:
        (expected, _), *hosts = pool.map(run, [(1, 0), (2, 0), (2, 1)])
    for found, counts in hosts:
        np.testing.assert_allclose(found, expected, rtol=1e-4)
        assert (np.diff(counts) >= [2, 20]).all()
