"""Smoothing, second derivatives, regenerative ratios, and the sensitivities of tails."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj
from experiments.coverage.laws import LAWS
from experiments.coverage.trials import STUDIES
from simjax._src.problems.queue import time_in_system
from tests.gradients.gallery import bus, network_tail, slope
from tests.helpers import assert_agrees, profit

r = sj.random


def test_smoothing_example_5_5_gives_exactly_minus_one():
    def mixture(p, key):
        return r.uniform(key) + 1 - r.cdf(r.uniform, p)

    found = sj.gradient(mixture, 0.3, 0, n=100)
    assert (found.method, found.mean, found.stderr) == ("ipa", -1, 0)


def test_smoothing_the_blend_by_conditioning():
    def failure(x, key):
        return r.cdf(r.normal, (x.sum() - r.normal(key, 2.0) * x[1]) / x[0], mean=3.0)

    found = sj.gradient(failure, np.array([0.5, 0.5]), 0, n=10**6)
    assert found.method == "ipa"
    assert_agrees(found.value, 0.016947, precision=0.005)
    assert_agrees(found, [-0.02973, 0.02973], precision=0.01)


@pytest.mark.slow
def test_smoothing_the_network_s_tail_by_its_last_activity():
    def late(mean, key):
        time = r.exponential(key, mean, shape=5)
        rest = jnp.maximum(time[0] + time[3], jnp.maximum(time[0] + time[2], time[1]) + time[4])
        return 1 - r.cdf(r.exponential, 5 - rest, mean)

    found = sj.gradient(late, 1.0, 0, n=10**6)
    assert found.method == "ipa"
    assert_agrees(found.value, network_tail(1.0))
    assert_agrees(found, slope(network_tail, 1.0), precision=0.005)


def test_the_smooth_indicator_is_squeezed_between_two_indicators_and_has_no_kink():
    excess = jnp.linspace(-2, 1, 301)
    smooth = sj.gradients.smooth_indicator(excess, 0.5)
    assert np.all(((excess >= 0) <= smooth) & (smooth <= (excess > -0.5)))
    assert [jax.grad(sj.gradients.smooth_indicator)(end, 0.5) for end in (-0.5, 0.0)] == [0, 0]


@pytest.mark.slow
def test_the_smoothed_blend_s_optimum_tends_to_the_true_one():
    def failure(width, share, key):
        quality = r.normal(key, np.array([3.0, 2.0]))
        return sj.gradients.smooth_indicator(1 - quality @ jnp.array([share, 1 - share]), width)

    def answer(width):
        problem = sj.Problem(jax.tree_util.Partial(failure, width), 0.3, (0.0, 1.0))
        return sj.solve(problem, 0, solver="sa", budget=4 * 10**6).x

    # A width of 0.05 moves the optimum by 0.003, and the answer's standard error is about 0.005.
    assert abs(answer(0.05) - 2 / 3) < 0.03 < abs(answer(1.0) - 2 / 3)


def test_the_queue_s_second_derivative_is_not_nested_autodiff_s():
    def from_empty(mean, key):
        gaps, services = r.exponential(key, shape=(2, 20))
        return jax.lax.scan(
            lambda t, c: (jnp.maximum(t - c[0], 0) + mean * c[1],) * 2, 0.0, (gaps, services)
        )[0]

    with pytest.warns(sj.SimjaxWarning, match="nested IPA misses"):
        assert sj.hessian(from_empty, 0.5, 0, n=100, method="ipa").mean == 0
    assert_agrees(sj.hessian(time_in_system, 0.5, 0, n=10**5), 16.0, precision=0.02)


@pytest.mark.slow
def test_second_derivatives_by_each_method():
    def smooth(x, key):
        return x["a"] * r.normal(key, x["b"]).prod() ** 2

    x = {"a": 2.0, "b": np.array([1.0, 2.0])}
    exact = jax.hessian(lambda x: x["a"] * (x["b"] ** 2 + 1).prod())(x)
    for method, used in ("auto", "ipa"), ("score", "score"), ("fd", "fd"):
        found = sj.hessian(smooth, x, 0, n=2**19, method=method)
        assert found.method == used
        assert jax.tree.structure(found.mean) == jax.tree.structure(exact)
        assert_agrees(found, exact, within=4.5)
        assert found.stderr["b"]["b"].max() < 0.4
    assert_agrees(
        sj.hessian(profit, 10.0, 0, n=10**6), -3 * stats.gamma.pdf(10, 2, scale=5), precision=0.02
    )
    assert_agrees(
        sj.hessian(lambda x, key: r.poisson(key, x) ** 2, 3.0, 0, n=10**6), 2.0, precision=0.03
    )
    with pytest.raises(ValueError, match="need an unbiased gradient"):
        sj.hessian(lambda x, key: (x + r.exponential(key)) % 1, 0.3, 0, n=10**4)


def accept(threshold, key):
    offer, noise = r.normal(key, shape=2)
    return jnp.where(offer > threshold, offer, 0.5) - 0.1 * (threshold - 0.5 - noise) ** 2


def inside(radius, key):
    return (r.normal(key, shape=2) ** 2).sum() < radius**2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x", "exact"),
    [
        (accept, 0.5, -stats.norm.pdf(0.5) - 0.2),  # at the optimum, where IPA passes its test
        (bus, 0.5, 20.0),
        (inside, 0.5, 0.75 * np.exp(-0.125)),  # by a kernel
    ],
)
def test_second_derivatives_through_jumps(model, x, exact):
    assert_agrees(sj.hessian(model, x, 0, n=10**6), exact, precision=0.1)


def busy_period(mean_service, key):
    """One regenerative cycle of the M/M/1 queue with arrival rate 1."""

    def serve(state):
        key, service_key, gap_key = jax.random.split(state["key"], 3)
        time = state["wait"] + r.exponential(service_key, mean_service)
        wait = time - r.exponential(gap_key)
        return {
            "key": key,
            "wait": wait,
            "total": state["total"] + time,
            "length": state["length"] + 1,
            "last": time,
        }

    start = {"key": key, "wait": 0.0, "total": 0.0, "length": 0, "last": 0.0}
    end = jax.lax.while_loop(lambda state: state["wait"] >= 0, serve, start)
    return {name: end[name] for name in ("total", "length", "last")}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("x", "order", "exact"),
    [(0.5, 1, 4.0), (0.25, 2, 2 / 0.75**3)],
)
def test_regenerative_likelihood_ratios(x, order, exact):
    found = sj.gradients.regenerative(
        busy_period, x, 0, n=2**18 if order == 1 else 2**23, order=order
    )
    assert_agrees(found, exact, precision=0.06)  # without the cross terms, order 2 gives 2.69
    assert_agrees(found.value, x / (1 - x), precision=0.005)


@pytest.mark.slow
def test_regenerative_intervals_cover():
    def machine(mean, key):
        uptime = r.exponential(key, mean)
        return {"total": uptime, "length": uptime + 1}

    intervals = [
        sj.gradients.regenerative(machine, 1.0, seed, n=20_000).ci() for seed in range(500)
    ]
    assert np.mean([low <= 0.25 <= high for low, high in intervals]) == pytest.approx(
        0.95, abs=0.039
    )


def lifetime(mean, key):
    return r.exponential(key, mean)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "one_index"),
    [("ipa", False), ("score", False), ("weak", False), ("score", True), ("weak", True)],
)
def test_the_ninth_of_ten(method, one_index):
    ninth = sj.gradients.order_statistic(lifetime, rank=9, size=10, one_index=one_index)
    assert_agrees(sj.gradient(ninth, 1.0, 0, n=2**18, method=method), 1.92897, precision=0.015)


def mixed(weight, key):
    first, second = r.normal(key, shape=2)
    return weight * first + second


@pytest.mark.slow
@pytest.mark.parametrize(
    ("measure", "model", "exact"),
    [
        (sj.gradients.quantile, lifetime, np.log(10)),
        (sj.gradients.quantile, mixed, 0.9062),
        (sj.gradients.cvar, lifetime, 1 + np.log(10)),
        (sj.gradients.cvar, mixed, 1.7550 / 2**0.5),
    ],
)
def test_quantile_and_cvar_sensitivities(measure, model, exact):
    assert_agrees(measure(model, 1.0, 0, probability=0.9, n=10**7), exact, precision=0.04)


@pytest.mark.slow
def test_one_batch_s_quantile_derivative_does_not_settle():
    found = sj.gradients.quantile(mixed, 1.0, 0, probability=0.9, n=2 * 10**6, batch=1000)
    assert found.stderr * found.n**0.5 == pytest.approx(0.72, abs=0.05)


def test_too_few_replications_for_a_tail_are_refused():
    with pytest.raises(ValueError, match="n=100 is too small to reach this tail"):
        sj.gradients.quantile(mixed, 1.0, 0, probability=0.99, n=100)


@pytest.mark.slow
@pytest.mark.parametrize(("measure", "law"), [("cvar", "normal"), ("quantile", "geometric")])
def test_the_interval_of_a_far_tail_s_gradient_covers(measure, law):
    trial = STUDIES[measure].make(LAWS[law])
    assert stats.binom.cdf(sum(trial(20_000, key) for key in range(100)), 100, 0.94) > 1e-3


@pytest.mark.slow
def test_the_bias_of_small_batches_is_in_a_quantile_gradient_s_error():
    found = sj.gradients.quantile(
        lambda x, key: r.exponential(key, x), 1.0, 0, probability=0.99, n=10**6, batch=400
    )
    assert abs(found.mean - np.log(100)) > 0.08  # ten times the noise
    assert_agrees(found, np.log(100), within=2, precision=0.05)
