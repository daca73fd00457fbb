"""The jump estimator, and the default where IPA is wrong in ways that are hard to see."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from simjax import random as r
from tests.gradients import random_models
from tests.gradients.thresholds import BY_KERNEL, EXACT, walk_by_triples
from tests.helpers import assert_agrees, slowly

QUICK = {"digital option", "written twice", "jax.random"}


@pytest.mark.parametrize("name", slowly(EXACT, QUICK))
def test_a_jump_that_is_monotone_in_a_draw_needs_no_kernel(name):
    """So wide a kernel would be far off, if there were one."""
    model, x, exact, _ = EXACT[name]
    found = sj.gradient(model, x, 0, n=400_000, method=sj.gradients.Jump(width=1e3))
    assert_agrees(found, exact, precision=0.025)


@pytest.mark.parametrize("name", slowly(BY_KERNEL, QUICK))
def test_other_jumps_are_weighed_by_a_kernel(name):
    model, x, exact, _ = BY_KERNEL[name]
    assert_agrees(sj.gradient(model, x, 0, n=10**6, method="jump"), exact, precision=0.015)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["written twice", "fixed charge", "rounding"])
def test_a_kernel_s_intervals_cover(name):
    model, x, exact, _ = BY_KERNEL[name]
    ends = [sj.gradient(model, x, seed, n=20_000, method="jump").ci() for seed in range(300)]
    assert np.mean([low <= exact <= high for low, high in ends]) >= 0.95 - 3 * 0.0126


@pytest.mark.slow
def test_the_random_walk_s_variance_matches_that_of_stochastic_triples():
    model, x, exact, _ = EXACT["random walk"]
    theirs = walk_by_triples(np.random.default_rng(0), 10**5)
    assert abs(theirs.mean() - exact) < 4 * theirs.std() / 10**2.5
    assert sj.gradient(model, x, 0, n=10**5, method="jump").stderr < 1.05 * theirs.std() / 10**2.5


@pytest.mark.slow
def test_a_threshold_on_a_thousand_weights_gets_the_jump_estimator():
    case, _ = random_models.random_model("policy", 1000, np.random.default_rng(0))

    def gain(x, key):
        signals = r.normal(key, shape=1000)
        return signals[0] * (x @ signals > 0)

    length = np.linalg.norm(case.x)
    exact = (np.eye(1000)[0] - case.x[0] * case.x / length**2) / length / (2 * np.pi) ** 0.5
    found = sj.gradient(gain, case.x, 0, n=100_000)
    assert found.method == "jump"
    assert_agrees(found, exact, within=5)
    assert found.stderr.max() < exact[0] / 15


@pytest.mark.slow
@pytest.mark.parametrize("kind", random_models.HAZARDS)
def test_the_default_covers_on_random_models(kind):
    size = 3 if kind in random_models.BY_DIFFERENCES else 40
    holds = [random_models.covered(kind, size, seed, 20_000)[1] for seed in range(30)]
    assert sum(holds) >= 24  # at 95%, fewer has a chance of 0.0006


@pytest.mark.slow
def test_a_small_jump_that_a_test_would_tolerate_is_found():
    def cost(x, key):
        return 20 * x + 0.01 * (r.exponential(key) < x)

    assert_agrees(sj.gradient(cost, 1.0, 0, n=10**6), 20 + 0.01 / np.e, precision=1e-5, rounding=0)


@pytest.mark.slow
def test_differences_are_not_misled_by_evenly_spaced_jumps():
    for seed in range(40):
        case, _ = random_models.random_model("rounding", 2, np.random.default_rng([seed, 40]))
        found = sj.gradient(case.model, case.x, seed, n=20_000, bounds=case.bounds, method="fd")
        assert_agrees(found, case.exact, within=5)
    model, x, exact, _ = BY_KERNEL["rounding"]
    for seed in range(10):
        assert_agrees(sj.gradient(model, x, seed, n=10_000, method="fd"), exact, precision=0.2)


@pytest.mark.slow
def test_the_default_sees_through_a_threshold_that_is_written_twice_at_two_scales():
    def both(x, key):
        load = r.normal(key, shape=12).sum() / 12**0.5
        return (load < x.mean()) * (3 * load < 3 * x.mean())

    exact = np.full(10, 0.1 / (2 * np.pi) ** 0.5)
    assert_agrees(sj.gradient(both, np.zeros(10), 0, n=10**5), exact, precision=0.05)


def test_the_score_is_nan_only_if_x_moves_a_probability_of_zero():
    def choice(x, key):
        return r.categorical(key, jnp.stack([0.0, 2 - x, x, 0.0])) ** 2

    assert_agrees(sj.gradient(choice, 0.5, 0, n=50_000, method="score"), 1.5, precision=0.02)
    with pytest.warns(sj.SimjaxWarning, match="NaN"):
        assert np.isnan(sj.gradient(choice, 0.0, 0, n=100, method="score").mean)
    assert_agrees(sj.gradient(choice, 0.0, 0, n=100, method="jump"), 1.5)


def test_a_jump_that_cannot_be_weighed_is_named():
    with pytest.raises(ValueError, match=r"'rem' at .*test_jumps\.py"):
        sj.gradient(lambda x, key: (x * r.exponential(key)) % 1, 2.0, 0, n=10, method="jump")


@pytest.mark.slow
def test_a_pole_gets_a_warning():
    with pytest.warns(sj.SimjaxWarning, match="Differences contradict 'jump'"):
        sj.gradient(lambda x, key: jnp.arctan(1 / (x - r.normal(key))), 0.2, 0, n=99, method="jump")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fd", "jump", "auto"])
def test_a_result_s_method_can_be_passed_back_under_jit(method):
    model, x, exact, _ = BY_KERNEL["written twice"]
    first = sj.gradient(model, x, 0, n=10**5, method=method)
    again = jax.jit(lambda x, key: sj.gradient(model, x, key, n=10**5, method=first.method))
    assert again(x, 0).mean == pytest.approx(first.mean, rel=1e-4)
    assert_agrees(again(x, 1), exact, precision=0.03)


def sorting(weights, key):
    """The share of cases that a linear rule gets wrong. The best rule is all ones."""
    signals = r.normal(key, shape=len(weights))
    return (weights @ signals > 1) != (signals.sum() > 1)


@pytest.mark.slow
def test_a_search_on_many_weights_takes_the_jump_estimator_and_gains_by_it():
    problem = sj.Problem(sorting, np.linspace(0, 2, 60), (-3.0, 3.0))
    own, other = (
        sj.solve(problem, 0, solver=sj.solvers.SA(estimator=name), budget=200_000)
        for name in ("auto", "sp")
    )
    assert "Gradients by 'jump'" in own.message
    assert own.value.ci(0.999)[1] < other.value.ci(0.999)[0]


@pytest.mark.slow
def test_a_search_that_release_0_1_began_by_differences_goes_on_by_today_s_choice(tmp_path):
    path = shutil.copy(
        Path(__file__).parents[1] / "fixtures/checkpoint-1-many-weights.npz", tmp_path
    )
    problem = sj.Problem(sorting, np.linspace(0, 2, 80), (-3.0, 3.0))
    with pytest.warns(sj.SimjaxWarning, match="was written by"):
        result = sj.solve(problem, 0, solver="robust-sa", budget=100_000, checkpoint=path)
    assert "Gradients by 'jump'" in result.message
    assert result.replications <= 100_000
    assert result.value.mean < sj.estimate(sorting, problem.x0, 0, n=10_000).ci(0.999)[0]


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["sobol", "antithetic"])
@pytest.mark.parametrize("name", ["barrier option", "written twice", "(s, S) inventory"])
def test_the_jump_estimator_takes_a_sampling_scheme(name, sampling):
    model, x, exact, _ = (EXACT | BY_KERNEL)[name]
    found = sj.gradient(model, x, 0, n=2**17, method="jump", sampling=sampling)
    assert_agrees(found, exact, within=5, precision=0.05)


@pytest.mark.parametrize("logit", [20.0, -200.0])
def test_the_score_of_a_saturated_probability_is_finite(logit):
    def model(x, key):
        first, second = jax.random.split(key)
        logits = jnp.array([0, x, -np.inf])
        return x + r.bernoulli(first, logits=x) + r.categorical(second, logits=logits)

    assert sj.gradient(model, logit, 0, n=100, method="score").mean == pytest.approx(1)


def test_logits_draw_what_their_probabilities_draw():
    logits, options = np.array([0.3, -1.0, 2.0], np.float32), {"shape": (50, 3)}
    for law, share in (r.bernoulli, jax.nn.sigmoid), (r.categorical, jax.nn.softmax):
        assert (law(0, logits=logits, **options) == law(0, share(logits), **options)).all()
        with pytest.raises(TypeError, match="or logits"):
            law(0, share(logits), logits=logits)
