"""Keys, chunks, moments and compilation."""

import functools
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial

import simjax as sj
from simjax._src.engine import chunks
from simjax._src.engine.host import summarize
from simjax._src.model.objective import flat_objective
from simjax._src.model.program import replication_key
from tests.helpers import compilations, profit, properties, shifted_normal

pytestmark = [pytest.mark.optimized(True), pytest.mark.usefixtures("backend")]


@pytest.fixture(scope="module", params=["kernel", "xla"])
def backend(request):
    """The kernel is a GPU's where there is one."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SIMJAX_BACKEND", "gpu-kernel" if request.param == "kernel" else "xla")
        yield


def test_replication_i_gets_the_key_folded_with_i():
    key = jax.random.key(3)
    found = sj.simulate(lambda x, key: jax.random.key_data(key), 0.0, key, n=70, chunk_size=4)
    expected = jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(70))
    np.testing.assert_array_equal(found, jax.random.key_data(expected))


def test_keys_do_not_repeat_past_32_bits():
    key = jax.random.key(0)
    across = chunks.chunk_keys(key, (np.uint32(0), np.uint32(2**32 - 1)), 2)
    assert across[1] == replication_key(key, 2**32) != replication_key(key, 0)
    assert across[0] == replication_key(key, 2**32 - 1)


def test_results_do_not_depend_on_the_chunk_size():
    outputs = sj.simulate(profit, 10.0, 0, n=1001).astype(float)
    for chunk in 1, 37, None:
        found = sj.estimate(profit, 10.0, 0, n=1001, chunk_size=chunk)
        assert found.mean == pytest.approx(outputs.mean(), rel=1e-6)
        assert found.stderr == pytest.approx(outputs.std(ddof=1) / 1001**0.5, rel=1e-5)


def affine(x, key):
    return x[0] + x[1] * sj.random.exponential(key)


@properties(60)
@given(st.integers(2, 3000), st.integers(-25, 25), st.floats(-1e3, 1e3), st.integers(0, 99))
def test_moments_equal_numpy_s_at_any_size_and_scale(n, exponent, offset, seed):
    x = 10.0**exponent * np.array([offset, 1])
    outputs = sj.simulate(affine, x, seed, n=n, chunk_size=64).astype(float)
    found = sj.estimate(affine, x, seed, n=n, chunk_size=64)
    assert abs(found.mean - outputs.mean()) <= 1e-6 * np.abs(outputs).max()
    assert found.stderr == pytest.approx(outputs.std(ddof=1) / n**0.5, rel=1e-3, abs=0)


CHUNKS, SEEDS = st.sampled_from([1, 8, 64]), st.integers(0, 2**64 - 1)


@properties(40)
@given(st.integers(1, 300), st.integers(1, 300), CHUNKS, SEEDS)
def test_a_replication_depends_on_the_key_and_its_number_alone(n, more, chunk, seed):
    first = sj.simulate(shifted_normal, 0.0, seed, n=n, chunk_size=chunk)
    longer = sj.simulate(shifted_normal, 0.0, seed, n=n + more, chunk_size=64)
    np.testing.assert_allclose(first, longer[:n], atol=1e-6)
    assert sj.replay(shifted_normal, 0.0, seed, index=n) == pytest.approx(longer[n], abs=1e-6)


@properties(40)
@given(st.integers(2, 500), st.integers(2, 500), st.sampled_from([0, 2**32 - 200]), CHUNKS, SEEDS)
def test_two_runs_that_adjoin_pool_to_the_whole(first, second, start, chunk, seed):
    objective, point = flat_objective(shifted_normal, "x", 100.0, None)

    def run(n, start):
        return summarize(objective.task(point), seed, n, start=start, chunk_size=chunk)

    pooled, whole = run(first, start).joined(run(second, start + first)), run(first + second, start)
    assert pooled.mean == pytest.approx(whole.mean, abs=1e-5)
    assert pooled.spread == pytest.approx(whole.spread, rel=1e-4)


def _root(x, key):
    return jnp.sqrt(x - sj.random.uniform(key))


@properties(40)
@pytest.mark.filterwarnings("ignore::simjax.SimjaxWarning")
@given(st.floats(0.5, 1.1), st.integers(2, 400), CHUNKS, SEEDS)
def test_every_nan_is_counted_and_none_in_the_padding(x, n, chunk, seed):
    spoiled = np.isnan(sj.simulate(_root, x, seed, n=n, chunk_size=64))
    objective, point = flat_objective(_root, "x", x, None)
    found = summarize(objective.task(point), seed, n, chunk_size=chunk)
    assert (found.nonfinite, np.isnan(found.mean)) == (spoiled.sum(), spoiled.any())
    assert not spoiled.any() or found.first_nonfinite == spoiled.argmax()


def test_blocks_merge_as_one_sample():
    outputs = sj.simulate(shifted_normal, 1000.0, 0, n=3_000_001).astype(float)
    found = sj.estimate(shifted_normal, 1000.0, 0, n=3_000_001)
    assert found.mean == pytest.approx(outputs.mean(), abs=1e-6)
    assert found.stderr == pytest.approx(outputs.std(ddof=1) / 3_000_001**0.5, rel=1e-5)


@pytest.mark.slow
def test_float32_is_accurate_and_memory_is_flat_at_2e8():
    script = """
import resource, jax, simjax as sj
def model(x, key):
    return x + sj.random.normal(key)
for n in 10**6, 2 * 10**8:
    found = sj.estimate(model, 1000.0, 0, n=n)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
traced = jax.jit(lambda key: sj.estimate(model, 1000.0, key, n=n))(jax.random.key(0))
print(found.mean, found.stderr, float(traced.mean), float(traced.stderr))
"""
    output = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    )
    small, large, mean, stderr, traced_mean, traced_stderr = map(float, output.stdout.split())
    assert large - small < 100
    assert abs(mean - 1000) < 4 * stderr
    assert abs(traced_mean - mean) <= np.spacing(np.float32(1000))
    assert [stderr, traced_stderr] == pytest.approx([2e8**-0.5] * 2, rel=4 / 4e8**0.5)


def scaled_sum(weights, x, key, size):
    return (weights * sj.random.normal(key, x, shape=size)).sum()


@pytest.mark.parametrize("call", [sj.estimate, sj.gradient])
def test_new_values_do_not_recompile(call):
    def model(weights):
        return Partial(functools.partial(scaled_sum, size=3), weights)

    with compilations() as first:
        call(model(np.ones(3)), 1.0, 0, n=5000)
    with compilations() as later:
        found = call(model(np.full(3, 2.0)), np.float32(1.0), 1, n=7001)
        call(model(-np.ones(3)), 2.5, 2, n=100_000)
    assert first
    assert not later
    assert abs(found.mean - 6) <= 4 * found.stderr


def test_n_recompiles_only_for_a_few_size_buckets():
    def model(x, key):
        return x * sj.random.uniform(key)

    with compilations() as first:
        sj.estimate(model, 1.0, 0, n=2)
    with compilations() as seen:
        for n in np.geomspace(3, 1e6, 40).astype(int):
            sj.estimate(model, 1.0, 0, n=n)
    assert first
    assert len(seen) <= 3


PRICE = 2.0


@pytest.mark.filterwarnings("ignore:All .* replications gave the same output")
def test_a_changed_global_closure_or_attribute_is_seen(monkeypatch):
    class Shop:
        rent = 0.0

        def profit(self, x, key):
            return PRICE * x + fees["tax"] - self.rent + 0 * sj.random.uniform(key)

    shop, fees = Shop(), {"tax": 0.0}

    def mean():
        return sj.estimate(shop.profit, 1.0, 0, n=2).mean

    assert mean() == 2
    monkeypatch.setitem(globals(), "PRICE", 5.0)
    assert mean() == 5
    fees["tax"], shop.rent = 10.0, 1.0
    assert mean() == 14


def test_threads_keep_the_caller_s_precision():
    with jax.enable_x64(True):
        found = sj.estimate(shifted_normal, 1e12, 0, n=3_000_000)
    assert abs(found.mean - 1e12) < 4 * found.stderr < 1e-2
