"""What holds of every draw: keys, shapes, marks and errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from simjax._src.jaxpr import internals
from simjax._src.random.law import draw_p
from simjax._src.util.keys import as_key


def test_every_style_of_key_gives_the_same_draw():
    styles = [7, np.int64(7), jax.random.key(7), jax.random.PRNGKey(7), jnp.int32(7)]
    assert len({float(sj.random.normal(key)) for key in styles}) == 1
    assert np.isfinite(sj.random.normal(jax.random.key(7, impl="rbg")))
    assert as_key(2**32 + 7) != as_key(7)


@pytest.mark.parametrize("law", [sj.random.gamma, sj.random.poisson])
def test_a_draw_does_not_depend_on_what_is_batched_with_it(law):
    keys, parameters = jax.random.split(jax.random.key(0), 3), jnp.array([0.5, 30.0])

    def draw(key, parameter):
        return law(key, parameter, shape=4)

    together = jax.jit(jax.vmap(jax.vmap(draw, (None, 0)), (0, None)))(keys, parameters)
    alone = [[draw(key, parameter) for parameter in parameters] for key in keys]
    np.testing.assert_allclose(together, np.array(alone), rtol=1e-5)


def test_draws_are_marked_inside_control_flow():
    def model(x, key):
        inner = jax.jit(lambda key: sj.random.poisson(key, x))
        return jax.lax.map(inner, jax.random.split(key, 3)), sj.random.beta(key, x, 1.0)

    jaxpr = jax.make_jaxpr(model)(2.0, jax.random.key(0))
    marked = [
        each.params["law"].name
        for each in internals.all_equations(jaxpr)
        if each.primitive is draw_p
    ]
    assert marked == ["poisson", "beta"]


def test_impossible_traced_parameters_give_nan_and_end_every_loop():
    for law, bad in [
        (sj.random.exponential, -1.0),
        (sj.random.gamma, np.nan),
        (sj.random.gamma, 0.0),
    ]:
        assert np.isnan(jax.jit(law)(jax.random.key(0), bad))
    singular = jax.jit(sj.random.multivariate_normal)(
        jax.random.key(0), 0.0, jnp.array([[1, 2.0], [2, 1]])
    )
    assert np.isnan(singular).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.random.normal(0, (3,)), r"mean is the tuple.*shape=\(3,\)"),
        (lambda: sj.random.normal(0, std=-1.0), "std must be finite and at least 0, not -1"),
        (lambda: sj.random.uniform(0, 2.0, 1.0), "high must be at least low"),
        (lambda: sj.random.bernoulli(0, 1.5), "p must be from 0 to 1"),
        (lambda: sj.random.binomial(0, 2.5, 0.5), "trials must be an integer"),
        (lambda: sj.random.triangular(0, 0.0, 2.0, 1.0), "mode must be between"),
        (lambda: sj.random.categorical(0, [-1.0, 2.0]), "probabilities must be finite, at least 0"),
        (lambda: sj.random.normal(0, np.zeros(3), shape=4), r"do not broadcast to shape=\(4,\)"),
        (lambda: sj.random.normal(0, "1"), "mean must be real numbers"),
        (lambda: sj.random.normal(1.5), "key must be a JAX key"),
        (lambda: sj.random.normal(jax.random.split(jax.random.key(0))), "holds 2 keys"),
        (lambda: sj.random.resample(0, {"a": np.ones(2), "b": np.ones(3)}), "same number of rows"),
        (lambda: sj.random.resample(0, np.ones(3), [1.0]), "give 3 weights"),
        (lambda: sj.random.gaussian_copula(0, 1.5), "positive semidefinite"),
        (lambda: sj.random.gaussian_copula(0, 2 * np.eye(2)), "ones on its diagonal"),
        (lambda: sj.random.multivariate_normal(0, np.ones(3), np.eye(2)), "one mean for each"),
        (lambda: sj.random.quantile(sj.random.normal, 95), "probability must be from 0 to 1"),
        (lambda: sj.random.cdf(jax.random.normal, 0.5), "law must be a function of sj.random"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
