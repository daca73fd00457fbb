"""The rewriting pass reaches every draw, and changes nothing by itself."""

import jax
import numpy as np
import pytest
from jax import lax

import simjax as sj
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.rewrite import rewrite
from simjax._src.random.law import draw_p
from tests.helpers import assert_agrees


def coin(p, key):
    return sj.random.bernoulli(key, p) * 1.0


def in_scan(p, key):
    def step(total, key):
        return total + coin(p, key), total

    total, partial_sums = lax.scan(step, 0.0, jax.random.split(key, 3), reverse=True)
    return total + partial_sums[0]


def in_cond(p, key):
    which, key = jax.random.split(key)
    return lax.cond(jax.random.bernoulli(which), lambda: 2 * coin(p, key), lambda: 4 * coin(p, key))


def in_while_body(p, key):
    def step(carry):
        return carry[0] + 1, carry[1] + coin(p, jax.random.fold_in(key, carry[0]))

    return lax.while_loop(lambda carry: carry[0] < 3, step, (0, 0.0))[1]


def in_while_test(p, key):  # heads before the first tail
    return lax.while_loop(
        lambda count: coin(p, jax.random.fold_in(key, count)) > 0, lambda c: c + 1, 0
    )


with_jvp, with_vjp = jax.custom_jvp(coin), jax.custom_vjp(coin)
with_jvp.defjvp(lambda values, tangents: (coin(*values), 9 * tangents[0]))
with_vjp.defvjp(lambda p, key: (coin(p, key), None), lambda _, cotangent: (9 * cotangent, None))

# Each model, how many draws it makes if that is fixed, and its derivative at p = 0.3.
PLACES = {
    "scan": (in_scan, 3, 5.0),
    "cond": (in_cond, 1, 3.0),
    "while body": (in_while_body, 3, 3.0),
    "while test": (in_while_test, None, 1 / 0.7**2),
    "vmap": (lambda p, key: jax.vmap(coin, (None, 0))(p, jax.random.split(key, 4)).sum(), 4, 4.0),
    "jit": (lambda p, key: jax.jit(in_scan)(p, key), 3, 5.0),
    "remat": (jax.checkpoint(in_scan), 3, 5.0),
    "custom_jvp": (lambda p, key: with_jvp(p, key), 1, 1.0),
    "custom_vjp": (lambda p, key: with_vjp(p, key), 1, 1.0),
}


class Counter:
    def opens(self, site):
        return True

    def wants(self, equation, site):
        return equation.primitive is draw_p

    def handle(self, count, equation, site, operands):
        outputs = internals.apply(equation, operands)
        return count + outputs[0].size, outputs


@pytest.mark.parametrize("place", PLACES)
def test_every_draw_reaches_the_handler(place):
    model, draws, _ = PLACES[place]
    jaxpr = jax.make_jaxpr(model)(0.6, jax.random.key(0))

    @jax.jit
    def both(key):
        return rewrite(jaxpr, Counter(), 0, [0.6, key]), model(0.6, key)

    for seed in range(8):
        (count, (value,)), plain = both(jax.random.key(seed))
        assert (value, count) == (plain, draws or plain + 1)


@pytest.mark.parametrize("method", ["score", pytest.param("weak", marks=pytest.mark.slow)])
@pytest.mark.parametrize("place", PLACES)
def test_laws_are_differentiated_in_every_place(place, method):
    model, _, exact = PLACES[place]
    assert_agrees(sj.gradient(model, 0.3, 0, n=2**17, method=method), exact, precision=0.02)


def test_a_vmapped_while_loop_keeps_each_lane_s_own_length():
    def lanes(key):
        return jax.vmap(in_while_test, (None, 0))(0.7, jax.random.split(key, 16))

    key = jax.random.key(1)
    _, (found,) = jax.jit(lambda key: rewrite(jax.make_jaxpr(lanes)(key), Counter(), 0, [key]))(key)
    np.testing.assert_array_equal(found, jax.jit(lanes)(key))
    assert len(set(found.tolist())) > 2
