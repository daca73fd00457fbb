"""Numbers at the ends of their types are right, or are refused."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import simjax as sj
from tests.helpers import assert_agrees


def once(function):
    rows = sj.simulate(lambda x, key: function(key), 0.0, 0, n=1)
    return jax.tree.map(lambda each: each[0], rows)


@pytest.mark.parametrize(
    ("ours", "exact"),
    [
        (lambda x: lax.cumlogsumexp(x)[-1], lambda x: np.logaddexp.reduce(x)),
        (lambda x: jnp.prod(1 + x / 2**18), lambda x: np.float32(1 + x / 2**18).prod(dtype=float)),
        (
            lambda x: jnp.cumprod(1 + x / 2**18)[-1],
            lambda x: np.float32(1 + x / 2**18).prod(dtype=float),
        ),
    ],
)
def test_long_products_and_log_sums_keep_their_digits(ours, exact):
    found, drawn = once(lambda key: (ours(x := sj.random.uniform(key, shape=2**21)), x))
    assert found == pytest.approx(exact(drawn.astype(float)), rel=1e-5)


def test_a_matrix_is_factored_at_any_scale():
    scales = np.float32([1e-25, 1, 1e25])[:, None, None]
    found, drawn = once(
        lambda key: (jnp.linalg.qr(x := scales * sj.random.normal(key, shape=(4, 3)))[1], x)
    )
    np.testing.assert_allclose(
        found / scales, np.linalg.qr(drawn.astype(float))[1] / scales, atol=1e-5
    )


def test_a_long_chain_of_views_compiles():
    def rest(key):
        return functools.reduce(
            lambda x, _: x[1:][::-1], range(700), drawn := sj.random.uniform(key, shape=800)
        ), drawn

    found, drawn = once(rest)
    np.testing.assert_array_equal(found, drawn[350:-350])


def takings(price, key):
    def day(total, key):
        return total + price * sj.random.poisson(key, 1000.0), None

    return lax.scan(day, 0, jax.random.split(key, 100))[0] / 1e6


@pytest.mark.parametrize("call", [sj.estimate, sj.simulate])
def test_whole_numbers_that_wrap_round_are_refused(call):
    assert_agrees(sj.estimate(takings, 20_000, 0, n=100), 2000)
    for price in 25_000, 3_000_000:  # in the sum, and in the product
        with pytest.raises(ValueError, match=r"pass 2\*\*31"):
            call(takings, price, 0, n=100)
    with pytest.raises(ValueError, match=r"pass 2\*\*31"):
        sj.select(takings, [1, 25_000], 0, budget=100)


def test_large_whole_outputs_keep_their_last_digits():
    def count(x, key):
        return 2**30 + 1 + x + 2 * (sj.random.uniform(key) < 0.25)

    assert_agrees(sj.estimate(count, 0, 0, n=10_000), 2**30 + 1.5)
    assert sj.estimate(count, 3, 0, n=100, minus=0).mean == 3
    assert sj.estimate(count, 0, 0, n=1000, quantile=0.9).mean == 2**30 + 3
    with pytest.raises(ValueError, match="differ by too little for float32"):
        sj.select(count, [3, 0], 0, delta=1)
    assert sj.select(count, [30_000, 0], 0, delta=1000).x == 0


@pytest.mark.parametrize(
    "call",
    [
        lambda x: sj.jacobian(lambda x, key: x * sj.random.normal(key), x, 0, n=9),
        lambda x: sj.hessian(lambda x, key: x @ x * sj.random.normal(key), x, 0, n=9),
        lambda x: sj.scenarios(print, {}, 0, n=9, grid={str(k): range(9) for k in range(12)}),
    ],
)
def test_what_cannot_fit_is_refused_at_once(call):
    with pytest.raises(ValueError, match="is too large"):
        call(np.ones(10**6))
