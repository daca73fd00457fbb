"""Control variates, paired differences and importance sampling."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj
from simjax._src.model.objective import flat_objective
from simjax._src.sampling.importance import tuned
from tests.helpers import FALSE_ALARM, assert_agrees, shifted_normal


def growth(x, key):
    level = sj.random.uniform(key)
    return {"growth": jnp.exp(level), "level": level, "twice": 2 * level, "fixed": x}


def test_a_control_leaves_the_variance_that_it_cannot_explain():
    plain = sj.estimate(growth, 1.0, 0, n=100_000)
    for controls in {"level": 0.5}, {"level": 0.5, "twice": 1, "fixed": 1}:
        found = sj.estimate(growth, 1.0, 0, n=100_000, controls=controls)
        assert abs(found.mean["growth"] - (np.e - 1)) < 4 * found.stderr["growth"]
        ratio = (found.stderr["growth"] / plain.stderr["growth"]) ** 2
        assert ratio == pytest.approx(0.0163, rel=0.03)
    with pytest.raises(ValueError, match=r"'level' the mean 0.51, but it averages 0.(49|50)"):
        sj.estimate(growth, 1.0, 0, n=100_000, controls={"level": 0.51})


@pytest.mark.slow
def test_controlled_intervals_cover_at_a_small_n():
    runs = [sj.estimate(growth, 1.0, seed, n=100, controls={"level": 0.5}) for seed in range(1000)]
    covered = [each.ci()[0]["growth"] <= np.e - 1 <= each.ci()[1]["growth"] for each in runs]
    assert np.mean(covered) == pytest.approx(0.95, abs=4 * (0.0475 / 1000) ** 0.5)


def half_square(x, key):
    return (x - sj.random.normal(key)) ** 2 / 2


def test_a_difference_is_paired():
    found = sj.estimate(half_square, 0.1, 0, n=100_000, minus=0)
    assert_agrees(found, 0.005)
    assert found.stderr**2 * found.n == pytest.approx(0.01, rel=0.02)  # 1.01 if it were not


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"controls": {"levle": 0.5}}, "Did you mean 'level'"),
        ({"controls": ["level"]}, "controls must be a dict"),
        ({"controls": {"level": [1, 2]}}, "finite numbers in its shape"),
        ({"controls": {"level": np.nan}}, "finite numbers in its shape"),
        ({"minus": [1.0, 2.0]}, "Give it the shape of x"),
        ({"minus": 1.0, "quantile": 0.5}, "cannot be combined"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.estimate(growth, 1.0, 0, n=100, **options)


@pytest.mark.parametrize(("method", "best"), [("entropy", 4.2256), ("variance", 4.1197)])
def test_a_normal_tail_gets_each_method_s_own_tilt(method, best):
    found = sj.importance(shifted_normal, 0.0, 0, n=100_000, threshold=4, method=method)
    assert_agrees(found, stats.norm.sf(4), precision=0.01)
    objective, point = flat_objective(shifted_normal, "x", 0.0, None)
    shifts = [tuned(objective, point, seed, 1, 4.0, method).shifts[0, 0] for seed in range(100)]
    assert abs(np.mean(shifts) - best) < 4 * stats.sem(shifts) < 0.01


def test_a_probability_below_float32_s_resolution_is_right():
    found = sj.importance(shifted_normal, 0.0, 0, n=100_000, threshold=9)
    assert_agrees(found, stats.norm.sf(9), precision=0.02)


@pytest.mark.slow
def test_an_event_in_both_tails_is_found_whole():
    def size(x, key):
        return jnp.abs(sj.random.normal(key, x))

    exact = stats.norm.sf(3.8) + stats.norm.sf(4.2)
    runs = [sj.importance(size, 0.2, seed, n=20_000, threshold=4) for seed in range(200)]
    covered = [each.ci()[0] <= exact <= each.ci()[1] for each in runs]
    assert np.mean(covered) == pytest.approx(0.95, abs=4 * (0.0475 / 200) ** 0.5)


def total_work(x, key):
    def add(total, key):
        return total + sj.random.exponential(key, x), None

    return jax.lax.scan(add, 0.0, jax.random.split(key, 20))[0]


@pytest.mark.slow
def test_intervals_of_a_rare_sum_in_a_scan_cover():
    exact = stats.gamma.sf(50, 20)
    runs = [sj.importance(total_work, 1.0, seed, n=5000, threshold=50) for seed in range(200)]
    covered = [each.ci()[0] <= exact <= each.ci()[1] for each in runs]
    assert np.mean(covered) == pytest.approx(0.95, abs=4 * (0.0475 / 200) ** 0.5)
    assert np.median([each.stderr for each in runs]) < 0.1 * exact


def overflow(x, key):
    return {"lost": -jnp.maximum(sj.random.poisson(key, 3.0) - x, 0)}


@pytest.mark.slow
def test_a_rare_loss_needs_no_threshold():
    exact = -stats.poisson.expect(lambda count: count - 14, (3,), lb=15)
    assert_agrees(
        sj.importance(overflow, 14.0, 0, n=50_000, objective="lost"), exact, precision=0.02
    )


def two_times(x, key):
    first, second = sj.random.exponential(key, shape=2)
    return first + second + x * first * second


def test_the_additive_form_all_but_removes_the_variance_of_a_sum():
    found = sj.importance(two_times, 0.0, 0, n=100_000, method="additive")
    assert_agrees(found, 2)
    assert found.stderr**2 * found.n < 2 / 100
    assert_agrees(
        sj.importance(two_times, 1.0, 0, n=100_000, method="additive"), 3, precision=0.002
    )


def assert_cover(estimates, exact):
    covered = [each.ci()[0] <= exact <= each.ci()[1] for each in estimates]
    assert stats.binom.cdf(sum(covered), len(covered), 0.95) > FALSE_ALARM


@pytest.mark.slow
def test_a_few_dominant_weights_widen_the_interval():
    options = {"n": 100_000, "threshold": 16, "dimensions": 1}
    assert_cover([sj.importance(two_times, 0.0, k, **options) for k in range(100)], 17 / np.e**16)


def two_ways(x, key):
    """Pilots that follow the first load see nothing of the second until it is nearly there."""
    first, second = sj.random.normal(key, shape=2)
    return jnp.maximum(first, x + 20 * (second - 4.2))


def weakest_link(x, key):
    return sj.random.normal(key, x, shape=40).max()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "x", "exact"),
    [
        (two_ways, 4.5, 1 - stats.norm.cdf(4.5) * stats.norm.cdf(4.2)),
        (weakest_link, 0.0, 1 - stats.norm.cdf(4.5) ** 40),
    ],
)
def test_every_way_to_fail_is_counted(model, x, exact):
    found = [sj.importance(model, x, seed, n=50_000, threshold=4.5) for seed in range(60)]
    assert_cover(found, exact)
    assert np.median([each.stderr for each in found]) < 0.1 * exact
