"""simulate, replay and estimate."""

import functools
import random
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import simjax as sj
from tests.helpers import assert_agrees, profit, shifted_normal


def wait(mean, key):
    return sj.random.exponential(key, mean)


def several(x, key):
    times = sj.random.exponential(key, x["means"])
    return {"times": times, "late": times[0] > x["limit"], "count": (times > 1).sum()}


SEVERAL_X = {"means": np.array([1.0, 2.0]), "limit": 1}


def test_the_estimate_is_shaped_like_the_output():
    found = sj.estimate(several, SEVERAL_X, 0, n=10**5)
    exact = {"times": [1, 2], "late": np.exp(-1), "count": np.exp(-1) + np.exp(-0.5)}
    assert_agrees(found, exact, precision=0.01)
    low, high = found.ci()
    assert low["times"].shape == (2,)
    assert high["late"] - low["late"] == pytest.approx(2 * 1.96 * found.stderr["late"], rel=3e-3)
    assert re.fullmatch(r"Estimate\(\{'count': 0.9\d+ ± 0.00\d\d, .*\}, n=100,000\)", repr(found))


def test_simulate_keeps_dtypes_and_replay_repeats_a_replication():
    outputs = sj.simulate(several, SEVERAL_X, 4, n=50)
    assert (outputs["late"].dtype, outputs["times"].shape) == (bool, (50, 2))
    np.testing.assert_allclose(
        sj.replay(several, SEVERAL_X, 4, index=49)["times"], outputs["times"][49], 1e-6
    )


def coverage(runs, exact, **options):
    intervals = [sj.estimate(wait, 1.0, seed, **options).ci() for seed in range(runs)]
    return np.mean([low <= exact <= high for low, high in intervals])


def test_intervals_for_a_mean_cover():
    # 93% and 97% are 4 standard errors from 95%.
    assert 0.93 <= coverage(2000, 1.0, n=1000) <= 0.97


def test_student_intervals_cover_at_tiny_n():
    keys = jax.random.split(jax.random.key(0), 4000)
    low, high = jax.jit(jax.vmap(lambda key: sj.estimate(shifted_normal, 0.0, key, n=4).ci()))(keys)
    assert 0.93 <= np.mean((low <= 0) & (high >= 0)) <= 0.97


@pytest.mark.slow
@pytest.mark.parametrize(
    ("exact", "options"), [(np.log(10), {"n": 4000, "quantile": 0.9}), (1.0, {"precision": 0.02})]
)
def test_intervals_cover_for_quantiles_and_after_sequential_stopping(exact, options):
    assert 0.93 <= coverage(2500, exact, **options) <= 0.97


def test_quantiles_are_order_statistics_with_the_right_error():
    shares = np.array([0.07, 0.9])
    found = sj.estimate(wait, 1.0, 0, n=10**5, quantile=list(shares))
    ordered = np.sort(sj.simulate(wait, 1.0, 0, n=10**5))
    np.testing.assert_allclose(found.mean, ordered[[6999, 89_999]], rtol=1e-6)
    np.testing.assert_allclose(found.stderr, np.sqrt(shares / (1 - shares) / 10**5), rtol=0.25)
    exact = stats.quantile_test(ordered, p=0.9).confidence_interval(0.99)
    np.testing.assert_allclose(np.array(found.ci(0.99))[:, 1], exact, rtol=1e-6)


def test_a_quantile_beyond_the_sample_has_an_open_interval():
    assert sj.estimate(wait, 1.0, 0, n=600, quantile=0.999).ci()[1] == np.inf


@pytest.mark.parametrize("target", [{"precision": 0.01}, {"relative_precision": 0.005}])
def test_a_precision_is_reached_without_much_excess(target):
    found = sj.estimate(wait, 2.0, 0, **target)
    assert 0.009 < found.ci()[1] - found.mean <= 0.0101
    assert found.mean == pytest.approx(sj.estimate(wait, 2.0, 0, n=found.n).mean, rel=1e-6)


def test_a_precision_does_not_stop_at_a_rare_event_s_zeros():
    found = sj.estimate(lambda p, key: sj.random.bernoulli(key, p), 2e-5, 0, relative_precision=0.3)
    assert_agrees(found, 2e-5, precision=0.3)


def test_an_unreached_precision_warns_with_the_n_needed():
    with pytest.warns(sj.SimjaxWarning, match=r"not reached in 5,000.*up to n=[345]\.\de\+06"):
        assert sj.estimate(wait, 1.0, 0, n=5000, precision=0.001).n == 5000


def test_estimate_works_under_jit_and_grad():
    def mean(order, key):
        return sj.estimate(profit, order, key, n=10**5).mean

    value, slope = jax.jit(jax.value_and_grad(mean))(10.0, jax.random.key(0))
    outside = sj.gradient(profit, 10.0, 0, n=10**5)
    assert [value, slope] == pytest.approx([outside.value.mean, outside.mean], rel=1e-4)


def sometimes_nan(x, key):
    z = sj.random.normal(key)
    return {"log": jnp.log(x + z), "fine": z}


@pytest.mark.parametrize(
    "call", [sj.estimate, sj.simulate, functools.partial(sj.estimate, quantile=0.5)]
)
def test_nonfinite_outputs_are_counted_and_can_be_replayed(call):
    bad = sj.simulate(shifted_normal, 3.5, 0, n=50_000) < 0
    message = rf"^{bad.sum()} of 50,000 .*sj.replay\(model, x, key, index={bad.argmax()}\)"
    with pytest.warns(sj.SimjaxWarning, match=message):
        found = call(sometimes_nan, 3.5, 0, n=50_000)
    assert np.isnan(sj.replay(sometimes_nan, 3.5, 0, index=int(bad.argmax()))["log"])
    if call is not sj.simulate:
        assert (found.nonfinite, np.isnan(found.mean["log"])) == (bad.sum(), True)
        assert abs(found.mean["fine"]) < 4 * found.stderr["fine"]


def test_an_impossible_parameter_of_an_integer_law_is_reported():
    with pytest.warns(sj.SimjaxWarning, match="10 of 10 .* impossible parameters"):
        assert np.isnan(sj.estimate(lambda p, key: sj.random.bernoulli(key, p), 1.2, 0, n=10).mean)


def test_a_model_that_ignores_its_key_gets_a_warning():
    with pytest.warns(sj.SimjaxWarning, match="ignores its key") as caught:
        found = sj.estimate(lambda x, key: x + np.random.default_rng(0).normal(), 1.0, 0, n=10)
    assert found.stderr == 0
    assert caught[0].filename == __file__


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "model",
    [
        lambda x, key: sj.random.normal(key, stats.norm.rvs()),
        lambda x, key: sj.random.normal(key, random.random()),
        lambda x, key: x + np.random.default_rng().normal(),
        lambda x, key: sj.random.normal(key, GENERATOR.normal()),
        Partial(lambda own, x, key: sj.random.normal(key, own.normal()), np.random.default_rng(1)),
    ],
)
def test_a_model_that_also_draws_outside_jax_is_refused(model):
    with pytest.raises(ValueError, match=r"draws from numpy.random or random.*only once"):
        sj.Problem(model, 0.0)


def test_a_long_python_loop_gets_a_warning():
    def unrolled(x, key):
        return sum(sj.random.normal(each, x) for each in jax.random.split(key, 101))

    with pytest.warns(sj.SimjaxWarning, match="101 separate draws.*scan"):
        sj.Problem(unrolled, 0.0)


def with_size(size, x, key):
    return sj.random.normal(key, x, shape=(size,)).sum()


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (
            lambda x, key: x if sj.random.normal(key) > 0 else -x,
            r"Python if.*test_estimation.py, line.*jnp.where",
        ),
        (lambda key, x: sj.random.normal(key) + x, r"written as model\(key, x\)"),
        (lambda key, x: jax.random.normal(key) + x, r"written as model\(key, x\)"),
        (Partial(with_size, 3), "functools.partial"),
        (Partial(lambda size, x, key: jax.random.normal(key, (size,)), 3), "functools.partial"),
        (Partial(lambda size, x, key: jnp.arange(size), 3), "functools.partial"),
        (Partial(lambda size, x, key: sum(range(size)), 3), "functools.partial"),
        (Partial(lambda size, x, key: jax.random.split(key, size), 3), "functools.partial"),
        (
            Partial(lambda size, x, key: jax.lax.scan(lambda c, _: (c, c), x, length=size), 3),
            "functools.partial",
        ),
        (lambda x, key: np.exp(x), "hands a traced value to NumPy"),
        (lambda x, key: jnp.arange(3)[x], r"indexes with a float.*astype\(int\)"),
        (lambda x: x, r"must take the two arguments \(x, key\)"),
        (lambda x, key: None, "must return a number"),
        (3.0, "model must be a function"),
    ],
)
def test_mistakes_in_a_model_are_named(model, message):
    with pytest.raises(TypeError, match=message):
        sj.estimate(model, 1.0, 0, n=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n": 1}, "n=1 is too small for a standard error. Use n=2"),
        ({"n": 2.5}, "n must be an integer"),
        ({}, "Give n"),
        ({"precision": -1}, "precision must lie in"),
        ({"n": 10, "quantile": 90}, r"quantile must lie in \(0, 1\)"),
        ({"n": 10, "chunk_size": 0}, "chunk_size=0 is too small"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sj.estimate(wait, 1.0, 0, **options)


def test_a_traced_n_is_refused():
    with pytest.raises(TypeError, match="n is a traced value"):
        jax.jit(lambda n: sj.estimate(wait, 1.0, 0, n=n))(10)


def test_a_bool_from_an_impossible_draw_is_nan_even_when_it_is_false():
    with pytest.warns(sj.SimjaxWarning, match="100 of 100"):
        assert np.isnan(
            sj.estimate(lambda p, key: sj.random.bernoulli(key, p), -0.5, 0, n=100).mean
        )


def test_an_estimate_of_several_numbers_takes_a_format_but_is_no_float():
    found = sj.Estimate({"cost": np.array([1.0, 2.0])}, {"cost": np.array([0.1, 0.2])}, 9)
    assert (f"{found:.1f}", f"{found}") == ("{'cost': [1.0 ± 0.1, 2.0 ± 0.2]}", str(found))
    for each in found, sj.Estimate(np.ones(2), np.ones(2), 9):
        with pytest.raises(TypeError, match="several numbers"):
            float(each)
