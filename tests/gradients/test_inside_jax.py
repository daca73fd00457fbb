"""JAX's derivatives of an estimate are those of the expectation."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from scipy import stats

import simjax as sj
from simjax import random as r
from tests.gradients.thresholds import BY_KERNEL
from tests.helpers import profit, slowly

N = 200_000


def sale(mean, price, key):
    return price * (r.exponential(key, mean) > price)


def revenue(price, key=0, **options):
    return sj.estimate(Partial(sale, 10.0), price, key, n=N, **options).mean


WAYS = {
    "grad": jax.grad(revenue),
    "jvp": lambda x: jax.jvp(revenue, (x,), (1.0,))[1],
    "jit of grad": jax.jit(jax.grad(revenue)),
    "grad of jit": lambda x: jax.grad(jax.jit(revenue))(x, jax.random.key(1)),
    "vmap": lambda x: jax.vmap(jax.grad(revenue))(jnp.array([x, 1.0]))[0],
    "jacfwd": jax.jacfwd(revenue),
    "minus": jax.grad(lambda x: -sj.estimate(Partial(sale, 10.0), 1.0, 0, n=N, minus=x).mean),
    "antithetic": jax.grad(lambda x: revenue(x, sampling="antithetic")),
}


@pytest.mark.parametrize("way", slowly(WAYS, ["grad"]))
def test_through_a_threshold(way):
    assert WAYS[way](8.0) == pytest.approx(0.2 * np.exp(-0.8), abs=4 * 0.5 / N**0.5)


@pytest.mark.slow
def test_in_the_model_s_data_and_in_what_it_closes_over():
    as_data = jax.grad(lambda mean: sj.estimate(Partial(sale, mean), 8.0, 0, n=N).mean)
    closed = jax.grad(lambda mean: sj.estimate(lambda x, key: sale(mean, x, key), 8.0, 0, n=N).mean)
    assert [as_data(10.0), closed(10.0)] == pytest.approx([0.64 * np.exp(-0.8)] * 2, rel=1e-4)


@pytest.mark.slow
def test_a_kernel_is_sized_under_jit():
    model, x, exact, _ = BY_KERNEL["written twice"]
    slope = jax.jit(jax.grad(lambda x: sj.estimate(model, x, 0, n=10**6).mean))
    assert slope(x) == pytest.approx(exact, abs=4 * 0.014)


@pytest.mark.slow
def test_an_optax_loop_fits_means():
    def outputs(x, key):
        count_key, coin_key = jax.random.split(key)
        return jnp.stack([r.poisson(count_key, x[0]), 10 * (r.normal(coin_key) < x[1])])

    def loss(x, key):
        return ((sj.estimate(outputs, x, key, n=5000).mean - jnp.array([6, 8.413])) ** 2).sum()

    rule, x, slope = (
        optax.adam(optax.linear_schedule(0.2, 0.0, 200)),
        jnp.array([2.0, 0.0]),
        jax.jit(jax.grad(loss)),
    )
    state = rule.init(x)
    for step in range(200):
        move, state = rule.update(slope(x, step), state)
        x += move
    np.testing.assert_allclose(x, [6, 1], atol=0.03)


@pytest.mark.slow
def test_the_score_serves_where_a_jump_cannot_be_weighed():
    def fraction(mean):
        return sj.estimate(lambda x, key: r.exponential(key, x) % 1, mean, 0, n=10**6).mean

    assert jax.jit(jax.grad(fraction))(1.0) == pytest.approx(1 - np.e / (np.e - 1) ** 2, abs=0.0015)


@pytest.mark.slow
def test_interpolation_is_no_jump():
    def model(x, key):
        return jnp.interp(x * r.uniform(key), jnp.array([0, 0.5, 9]), jnp.array([0, 1.0, 1.0]))

    slope = jax.grad(lambda x: sj.estimate(model, x, 0, n=N).mean)(1.0)
    assert slope == pytest.approx(0.25, abs=4 * 0.33 / N**0.5)


def mean_of(model, n=100, **options):
    return lambda x: sj.estimate(model, x, 0, n=n, **options).mean


def soft_step(temperature, x, key):
    return jax.nn.sigmoid((x - r.normal(key)) / temperature)


def straight_through(logit, key):
    p = jax.nn.sigmoid(logit)
    return r.bernoulli(key, p) + p - jax.lax.stop_gradient(p)


@jax.custom_jvp
def surrogate_sign(value):
    return jnp.sign(value)


surrogate_sign.defjvps(lambda change, _, value: change)

REFUSED = {
    "steep": (Partial(soft_step, 1e-6), "all but jump"),
    "softmax": (lambda x, key: jax.nn.softmax(jnp.array([x, r.normal(key)]) / 1e-6)[0], "all but"),
    "clipped": (lambda x, key: jnp.clip(1e6 * (x - r.normal(key)), 0, 1), "all but jump"),
    "pole": (lambda x, key: (gap := x - r.normal(key)) / abs(gap), "all but jump"),
    "straight through": (straight_through, "beside stop_gradient"),
    "own rule": (lambda x, key: surrogate_sign(x - r.normal(key)), "beside a custom derivative"),
    "remainder": (lambda x, key: (x + r.exponential(key)) % 1, "through 'rem' at"),
}


@pytest.mark.parametrize("name", slowly(REFUSED, ["straight through", "own rule", "remainder"]))
def test_what_the_code_leaves_open_asks_for_a_method(name):
    model, words = REFUSED[name]
    with pytest.raises(TypeError, match=f"{words}.*method="):
        jax.grad(mean_of(model))(0.3)


@pytest.mark.slow
def test_a_steep_curve_is_seen_when_jitted_code_runs():
    slope = jax.jit(lambda own, x: jax.grad(mean_of(Partial(soft_step, own), N))(x))
    assert slope(1e-2, 0.0) == pytest.approx(stats.norm.pdf(0), abs=4 * 2.6 / N**0.5)
    with pytest.raises(Exception, match="all but jump"):
        slope(1e-6, 0.0).block_until_ready()


@pytest.mark.slow
def test_a_divisor_or_a_factor_that_does_no_harm_needs_no_method():
    def model(x, key):
        z = r.normal(key, shape=8)
        normed = eqx.nn.LayerNorm(8, eps=1e-6)(x * z + z[0])[0]
        return normed + 1 / (9 + x * z[1]) + jnp.log(9 + x * z[2]) + jnp.maximum(1e6 * x * z[3], 0)

    assert jax.grad(mean_of(model))(1.0) == jax.grad(mean_of(model, method="ipa"))(1.0)


def test_jax_s_own_solves_and_rules_need_no_method():
    def model(x, key):
        matrix = 5 * jnp.eye(3) + x * r.uniform(key, shape=(3, 3))
        solved = jnp.linalg.solve(matrix, jnp.ones(3)) + jax.scipy.linalg.expm(matrix / 9)[0]
        others = jnp.linalg.slogdet(matrix)[1] + jnp.linalg.eigvalsh(matrix)[0]
        return solved.sum() + others + jax.scipy.special.xlogy(matrix, matrix).sum()

    assert jax.eval_shape(jax.grad(mean_of(model)), 1.0).shape == ()


def test_a_rule_of_one_s_own_is_honoured_where_nothing_jumps_or_under_ipa():
    def detached(x, key):
        return x * jax.lax.stop_gradient(x) + r.normal(key)

    assert jax.grad(mean_of(detached))(3.0) == pytest.approx(3.0)
    assert jax.grad(mean_of(straight_through, method="ipa"))(0.0) == pytest.approx(0.25)


class Halved(sj.gradients.Estimator):
    def sample(self, loss, setting, key):
        return loss(setting.point, key), setting.point / 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["jump", "score", "weak", "fd", "earlier", Halved()])
def test_the_method_gives_the_derivative_and_leaves_the_value(method):
    def both(mean, key):
        return {"sale": sale(mean, 8.0, key), "row": mean * jnp.arange(2)}

    def means(x):
        return sj.estimate(both, x, 0, n=N, method=method).mean

    wrap, method = (lambda f: f, method) if method == "fd" else (jax.jit, method)
    if method == "earlier":
        method = sj.gradient(both, 10.0, 1, n=N, method="fd", objective="sale").method
    value, change = wrap(lambda x: jax.jvp(means, (x,), (2.0,)))(10.0)
    assert value["sale"] == pytest.approx(sj.estimate(both, 10.0, 0, n=N).mean["sale"], rel=1e-5)
    exact = [10.0] * 3 if isinstance(method, Halved) else [0, 2, 1.28 * np.exp(-0.8)]
    assert [*change["row"], change["sale"]] == pytest.approx(exact, abs=4 * 3 / N**0.5)
    assert wrap(jax.grad(lambda x: 2 * means(x)["sale"]))(10.0) == pytest.approx(
        float(change["sale"]), 1e-3
    )


def test_only_an_output_that_is_used_is_refused():
    def model(x, key):
        return {
            "smooth": x**2 + r.normal(key),
            "wrapped": (x + r.normal(jax.random.fold_in(key, 1))) % 1,
        }

    assert jax.grad(lambda x: mean_of(model)(x)["smooth"])(3.0) == pytest.approx(6.0)
    with pytest.raises(TypeError, match="method="):
        jax.grad(lambda x: mean_of(model)(x)["wrapped"])(3.0)
    with pytest.raises(TypeError, match="standard error"):
        jax.grad(lambda x: sj.estimate(Partial(sale, 10.0), x, 0, n=100).stderr)(8.0)


@pytest.mark.parametrize("wrap", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_a_second_derivative_is_right_or_refused(wrap):
    def smooth(x, key):
        return jnp.sqrt(x) * x**2 + abs(r.normal(key))

    assert jax.hessian(wrap(mean_of(smooth)))(4.0) == pytest.approx(7.5)
    for model in profit, Partial(sale, 10.0):
        with pytest.raises(TypeError, match=r"Use sj\.hessian"):
            jax.hessian(wrap(mean_of(model)))(8.0)


@pytest.mark.slow
def test_a_quantile_s_derivative_converges_or_is_refused():
    def loss(share, key):
        return jnp.array([share, 1]) @ r.normal(key, shape=2)

    found = jax.jacobian(mean_of(loss, N, quantile=[0.5, 0.9]))(1.0)
    assert found == pytest.approx(stats.norm.ppf([0.5, 0.9]) / 2**0.5, abs=4 * 0.71 / 3000**0.5)
    with pytest.raises(TypeError, match=r"gradients\.quantile"):
        jax.grad(mean_of(Partial(sale, 10.0), quantile=0.7))(8.0)


@pytest.mark.slow
def test_one_replication_is_enough():
    def slope(key):
        return jax.grad(lambda x: sj.estimate(Partial(sale, 10.0), x, key, n=1).mean)(8.0)

    found = jax.jit(jax.vmap(slope))(jax.random.split(jax.random.key(0), 4000))
    assert found.mean() == pytest.approx(0.2 * np.exp(-0.8), abs=4 * float(stats.sem(found)))


@pytest.mark.slow
def test_a_kernel_stays_within_the_range_of_its_margin():
    def hit(limit, key):
        return (r.normal(key, shape=2) ** 2).sum() < limit

    assert jax.grad(mean_of(hit, N))(0.02) == pytest.approx(stats.chi2.pdf(0.02, 2), abs=4 * 0.012)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [1, 200])
def test_a_pilot_chooses_between_the_jumps_and_the_score(steps):
    """A replay of any coin changes a sum by just 1, and seldom changes a majority of many."""

    def coins(p, key):
        return r.bernoulli(key, p, shape=steps).sum()

    def majority(p, key):
        return coins(p, key) > 0.55 * steps

    def slope(model, **options):
        return jax.jit(jax.grad(mean_of(model, 4000, **options)))(0.5)

    assert slope(coins) == pytest.approx(steps, rel=1e-4)
    assert slope(majority) == pytest.approx(
        slope(majority, method="score" if steps > 1 else "jump")
    )
