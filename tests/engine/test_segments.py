"""Reverse mode through long horizons."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from simjax._src.engine import devices, traced
from simjax._src.engine.plan import plan_of
from simjax._src.gradients.estimator import Setting, gradient_task
from simjax._src.model import segments
from simjax._src.model.objective import flat_objective


@pytest.mark.parametrize(("length", "reverse"), [(100, False), (107, False), (107, True)])
def test_segments_change_neither_outputs_nor_gradients(monkeypatch, length, reverse):
    def path(x):
        def step(state, row):
            return jnp.sin(state * x + row), state

        last, states = jax.lax.scan(step, x, jnp.arange(length) * x, reverse=reverse)
        return last + (states * jnp.arange(length)).sum()

    monkeypatch.setattr(segments, "_MOST_STORED", 0)
    assert "prevent_cse" in str(jax.make_jaxpr(segments.in_segments(path))(0.3))
    found = jax.jit(jax.value_and_grad(segments.in_segments(path)))(0.3)
    np.testing.assert_allclose(found, jax.jit(jax.value_and_grad(path))(0.3), rtol=1e-4)


def queues(periods, means, key):
    def step(times, key):
        gaps, services = sj.random.exponential(key, shape=(2, len(means)))
        times = jnp.maximum(times - gaps, 0) + means * services
        return times, times.sum()

    return jax.lax.scan(step, 0 * means, jax.random.split(key, periods))[1].mean()


@pytest.mark.parametrize("size", [1, 300])
def test_a_gradient_through_a_million_periods_needs_under_600_mb_a_thread(size):
    model = functools.partial(queues, 10**6)
    objective, point = flat_objective(model, "x", np.full(size, 0.5), None)
    task = gradient_task(sj.gradients.IPA(), objective, Setting(*[point] * 5))
    chunk = plan_of(task).chunk(10**6)
    program = jax.jit(traced.flat_moments, static_argnums=3).lower(
        task, jax.random.key(0), 9, chunk
    )
    assert program.compile().memory_analysis().temp_size_in_bytes < 6e8


def test_threads_are_as_many_as_cores_and_memory_allow(monkeypatch):
    monkeypatch.setattr(devices, "cores", lambda: 64)
    monkeypatch.setattr(devices, "host_bytes", lambda: 8e9)
    assert [len(devices.workers(each)) for each in (1e6, 1e9, 1e11)] == [64, 4, 1]
