"""The default method gives the derivative of the expectation, and says how."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj
from experiments.gradient_policy import SET_ASIDE
from experiments.jumps import maintenance
from tests.gradients.gallery import BROKEN, VALID, bus, call_option, price_against_valuation
from tests.helpers import assert_agrees, compilations, profit, slowly

QUICK = {"call option", "network", "price against a valuation", "moving support"}


@pytest.mark.parametrize("name", slowly(VALID | BROKEN, QUICK))
def test_the_gallery(name):
    case = (VALID | BROKEN)[name]
    found = sj.gradient(case.model, case.x, 0, n=10**6, bounds=case.bounds)
    assert_agrees(found, case.exact, precision=0.03)
    assert (found.method == "ipa") == (name in VALID)
    assert found.method.reason in str(found)


def test_a_model_that_cannot_jump_runs_ipa_s_own_program_and_nothing_else():
    forced = sj.gradient(profit, 10.0, 0, n=10**4, method="ipa")
    with compilations() as seen:
        found = sj.gradient(profit, 10.0, 0, n=10**4)
    assert not seen
    assert (found.mean, found.stderr) == (forced.mean, forced.stderr)


@pytest.mark.slow
@pytest.mark.parametrize(("draws", "method"), [(1, "weak"), (30, "score")])
def test_the_more_precise_of_score_and_weak_is_chosen(draws, method):
    def model(mean, key):  # one draw in 30 matters to a weak derivative's rerun; all move the sum
        return sj.random.exponential(key, mean, shape=draws).mean() > 1

    def cost(name):
        calls = 1 + 2 * min(draws, 8) if name == "weak" else 1
        return calls * sj.gradient(model, 1.0, 0, n=2**15, method=name).stderr ** 2

    def coin(p, key):
        return sj.random.bernoulli(key, p / 3)

    assert sj.gradient(coin if draws == 1 else model, 1.0, 0, n=2**15).method == method
    assert draws == 1 or cost("score") < cost("weak")


def test_forcing_ipa_on_a_model_that_breaks_it_warns():
    for model in price_against_valuation, lambda x, key: sj.random.poisson(key, x):
        with pytest.warns(sj.SimjaxWarning, match=r"IPA is biased.*\.py:\d+"):
            sj.gradient(model, 1e4, 0, n=4096, method="ipa")


def test_under_jit_auto_runs_what_is_proved_and_refuses_the_rest():
    def run(model, **options):
        return jax.jit(lambda x, key: sj.gradient(model, x, key, n=10**4, **options))(
            100.0, jax.random.key(0)
        )

    assert run(call_option, method="ipa").mean == pytest.approx(0.54, abs=0.03)
    assert (run(profit).method, run(call_option).method) == ("ipa", "jump")
    with pytest.raises(TypeError, match=r"needs a test.*outside once"):
        run(lambda x, key: (x + sj.random.normal(key)) % 1)
    with pytest.raises(TypeError, match=r"FiniteDifferences\(step="):
        run(call_option, method="fd")


@pytest.mark.slow
@pytest.mark.parametrize(("x", "n"), [(0.3, 10**3), (0.3, 10**5), (0.0, 10**4)])
def test_intervals_from_the_pilot_s_step_cover(x, n):
    def model(x, key):
        return sj.random.normal(key, 0.5) < x

    exact = np.exp(-((x - 0.5) ** 2) / 2) / np.sqrt(2 * np.pi)
    bounds = (0.0, np.inf) if x == 0 else None
    intervals = [
        sj.gradient(model, x, seed, n=n, method="fd", bounds=bounds).ci() for seed in range(300)
    ]
    assert np.mean([low <= exact <= high for low, high in intervals]) >= 0.95 - 4 * 0.0126


@pytest.mark.slow
def test_differences_stay_inside_the_bounds():
    def model(x, key):
        return bus(x, key) + 0 * jnp.sqrt(x) * jnp.sqrt(1 - x)

    assert_agrees(
        sj.gradient(model, 1.0, 0, n=10**6, method="fd", bounds=(0.0, 1.0)), 10.0, precision=0.03
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["score", "weak"])
def test_an_event_that_was_never_seen_is_not_reported_as_a_sure_zero(method):
    low, high = sj.gradient(
        lambda x, key: sj.random.normal(key, x) > 6, 0.0, 0, n=1000, method=method
    ).ci()
    assert low < 0 < high


@pytest.mark.slow
def test_a_flat_output_is_not_reported_as_a_sure_zero():
    low, high = sj.gradient(
        lambda x, key: sj.random.uniform(key) > x, 5.0, 0, n=1000, bounds=(4.0, 6.0)
    ).ci()
    assert low < 0 < high


@pytest.mark.slow
def test_a_nan_gradient_from_an_untaken_branch_is_avoided():
    def model(x, key):
        z = sj.random.normal(key)
        return jnp.where(z > 0, jnp.sqrt(x.sum() * z), 0)

    found = sj.gradient(model, np.full(9, 1 / 9), 0, n=10**4)  # so many that reverse mode runs
    assert_agrees(found, np.full(9, 0.20555), precision=0.03)
    assert "IPA was not finite" in found.method.reason


@pytest.mark.slow
def test_a_shared_key_rules_out_the_score_function():
    def model(p, key):
        return 1.0 * sj.random.bernoulli(key, p) + sj.random.bernoulli(jax.random.clone(key), p)

    with pytest.raises(ValueError, match="one key used for two draws"):
        sj.gradient(model, 0.3, 0, n=100, method="score")
    found = sj.gradient(model, 0.3, 0, n=10**5)
    assert_agrees(found, 2.0, precision=0.03)
    assert found.method == "fd"


@pytest.mark.slow
def test_a_model_that_jax_cannot_differentiate_gets_differences():
    def model(x, key):
        square = jax.pure_callback(
            np.square, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims"
        )
        return square * sj.random.exponential(key)

    found = sj.gradient(model, 3.0, 0, n=10**4)
    assert_agrees(found, 6.0, precision=0.02)
    assert "cannot differentiate" in found.method.reason
    with pytest.raises(ValueError, match="no IPA to check"):
        sj.check_gradient(model, 3.0, 0)


@pytest.mark.slow
@pytest.mark.parametrize("bonus", [0.0, 3.0])
def test_a_kink_that_looks_straight_from_afar_does_not_lengthen_the_step(bonus):
    def option(bonus, spot, key):  # steps of 200 show no curvature, and are 8% off
        payoff = call_option(spot, key)
        return payoff + bonus * (payoff > 0)

    model, exact = (
        jax.tree_util.Partial(option, bonus),
        stats.norm.cdf(0.1) + bonus * stats.norm.pdf(0.1) / 20,
    )
    for seed in range(20):
        for n in 2000, 20_000:
            found = sj.gradient(model, 100.0, seed, n=n, method="fd")
            assert_agrees(found, exact, within=4.5, precision=0.1)


def near(limit, key):
    return 5 + (sj.random.normal(key, shape=2) ** 2).sum() < limit


def soft(scale, x, key):
    return jax.nn.sigmoid((x - sj.random.normal(key)) * jnp.exp(-scale))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x", "exact", "method"),
    [
        (near, 5.05, stats.chi2.pdf(0.05, 2), "fd"),  # a range ends just below x
        (near, 5.05, stats.chi2.pdf(0.05, 2), "jump"),
        (lambda x, key: near(x + 5, key), 0.02, stats.chi2.pdf(0.02, 2), "fd"),
        (jax.tree_util.Partial(soft, -13.0), 0.0, stats.norm.pdf(0), "auto"),  # steep by its data
    ],
)
def test_intervals_cover_where_a_long_step_or_a_path_would_mislead(model, x, exact, method):
    found = [sj.gradient(model, x, seed, n=20_000, method=method) for seed in range(100)]
    assert np.mean([low <= exact <= high for low, high in (each.ci() for each in found)]) >= 0.87
    assert np.median([each.stderr for each in found]) < 0.2 * exact


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"), [("particle filter", "fd"), ("sampled policy", "weak")]
)
def test_differences_compete_with_the_unbiased_estimators(name, method):
    case, n = SET_ASIDE[name]
    assert sj.gradient(case.model, case.x, 0, n=n, bounds=case.bounds).method == method


@pytest.mark.slow
def test_a_step_does_not_grow_past_what_a_small_pilot_cannot_see():
    weights = jnp.asarray(0.05 * abs(np.random.default_rng(0).normal(size=1000)), np.float32)

    def model(some, key):
        return maintenance(weights.at[::10].set(some), key)

    exact = sj.gradient(model, weights[::10], 0, n=2**17, method="jump").mean
    low, high = sj.gradient(model, weights[::10], 0, n=2**11, method="fd").ci()
    assert np.mean((low <= exact) & (exact <= high)) >= 0.87
