"""Native functions: they are made where they should be, and compute what XLA otherwise would."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import simjax as sj
from simjax import _fusing
from simjax.engine import kernel
from simjax.engine.compiling import compiled
from simjax.engine.objective import flat_objective
from simjax.problems._queue import time_in_system

pytestmark = pytest.mark.optimized(True)

ONE = np.ones(1, np.float32)
# Each version of JAX lacks some of these, or writes them in other terms.
SOMETIMES = {"bessel_i1e", "digamma", "erf_inv", "erfc", "fma", "lgamma"}


def lowered(function, *arguments):
    with _fusing.native_options():
        return jax.jit(lambda *own: function(*own)).lower(*arguments)


def every_operation(u):
    bits, grid = u.view(jnp.uint32), u.reshape(16, -1)
    place = (u[0] * 5).astype(int)
    unary = """abs bessel_i1e cbrt ceil cos digamma erf erf_inv erfc exp expm1 floor is_finite
        lgamma log log1p logistic neg round rsqrt sign sin sqrt square tan tanh"""
    functions = [getattr(lax, name) for name in unary.split()]
    return (
        [each(u) for each in functions if "custom_call" not in lowered(each, ONE).as_text()],
        (u + u**u - u / (u + 1) * lax.rem(u, 0.3 + 0 * u), jnp.round(9 * u), jnp.nextafter(u, 2)),
        (lax.clamp(u * 0 + 0.2, u, u * 0 + 0.6), jnp.maximum(u, 0.5), jnp.minimum(u, 0.5)),
        (lax.clz(bits), lax.population_count(~bits & bits >> 3 | bits << 2 ^ bits)),
        (bits.astype(jnp.int32) >> 2, jnp.where(u > 0.5, u, jnp.arange(len(u)))),
        (lax.complex(u, 2 * u).real, lax.complex(u, 2 * u).imag, lax.optimization_barrier(u)),
        (grid.T[::-1].sum(0), grid.cumsum(1), grid.argmax(0), jnp.pad(grid, 1)[2:]),
        (jnp.concatenate([u, u]), u[bits % 100], lax.dynamic_update_slice(u, u[:3], [place])),
        lax.switch(place, [jnp.sin, jnp.cos, jnp.tan], u) + u[place],
        lax.fori_loop(0, place + 2, lambda i, total: total + u, u),
    )


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_every_native_operation_computes_what_it_ordinarily_does(wide):
    def natively(u):
        return _fusing.one_kernel(lambda: every_operation(u))

    with jax.enable_x64(wide):
        u = np.random.default_rng(0).uniform(0.05, 0.95, 2**16).astype(np.float32)
        text = lowered(natively, u).as_text()
        found, expected = compiled(natively)(u), jax.jit(every_operation)(u)
    assert "xla_cpu_small_call" in text
    assert _fusing.NATIVE - set(re.findall(r"hlo\.(\w+)", text)) <= SOMETIMES
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


def test_a_queue_s_whole_run_is_one_native_function():
    objective, point = flat_objective(time_in_system, "x", 0.5, None)

    def run(task, key, n):
        return kernel.flat_moments(task, key, n, 128)

    program = lowered(run, objective.task(point), jax.random.key(0), 1000)
    entry = program.compile(_fusing.NATIVE_OPTIONS).as_text().rpartition("ENTRY")[2]
    assert "xla_cpu_small_call" in entry
    assert " while(" not in entry


def test_a_parameter_that_is_simplified_away_does_not_abort_the_compiler():
    def function(used, dropped):
        dropped *= 3
        return _fusing.one_kernel(lambda: used + (dropped * 0).sum()), dropped

    assert compiled(function)(np.float32(2), np.arange(77))[0] == 2


def test_operations_that_need_the_runtime_still_run():
    def model(x, key):
        u = sj.random.uniform(key, shape=40)
        doubled = jax.pure_callback(lambda u: 2 * u, u, u, vmap_method="expand_dims")
        return (
            jnp.sort(u)[0],
            (np.ones((40, 40)) @ u)[0],
            u.at[u.argsort()].add(x).sum(),
            doubled[0],
        )

    found = sj.estimate(model, 1.0, 0, n=20_000)
    assert np.all(np.abs(np.subtract(found.mean, [1 / 41, 20, 60, 1])) < 4 * np.array(found.stderr))


def test_a_large_draw_compiles_under_the_user_s_own_jit():
    mean = jax.jit(lambda key: sj.random.gamma(key, 2.0, shape=2**20).mean())(jax.random.key(0))
    assert abs(mean - 2) < 4 * (2 / 2**20) ** 0.5
