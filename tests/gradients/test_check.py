"""check_gradient: reading the jaxpr, the test, and the report."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from simjax._src.gradients.flow import flow_at
from simjax._src.model.objective import flat_objective
from tests.gradients import gallery
from tests.gradients.gallery import BROKEN, VALID
from tests.helpers import assert_agrees, compilations, profit


def jumps(model, x):
    objective, point = flat_objective(model, "x", x, None)
    return {spot.what for spot in flow_at(objective, point).jumps}


def of_excess(function):
    return lambda x, key: function(x - sj.random.normal(key, shape=3)).sum()


def late_in_a_scan(excess):  # x reaches the comparison only on the third pass
    def step(carry, _):
        return (excess, carry[0], 1.0 * (carry[1] > 0)), None

    return jax.lax.scan(step, (jnp.zeros(3),) * 3, length=4)[0][2]


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda e: jnp.clip(e, 0, 1) + jnp.abs(e) + jnp.sort(e) + jnp.cumsum(e) + e.max(), None),
        (
            lambda e: jax.nn.relu(e) + jax.nn.softplus(e) + jax.nn.softmax(e) + jax.nn.logsumexp(e),
            None,
        ),
        (lambda e: 1 / (1 + jnp.exp(e)) + jnp.log(1 + e**2) + jnp.linalg.norm(e) + e.std(), None),
        (lambda e: jax.scipy.stats.norm.cdf(e) + sj.random.cdf(sj.random.gamma, e, 2.0), None),
        (lambda e: sj.random.quantile(sj.random.gamma, jax.nn.sigmoid(e), 2.0), None),
        (lambda e: (e > 0, jnp.floor(e), e)[2], None),  # what does not reach the output is harmless
        (lambda e: e > 0, "a comparison"),
        (late_in_a_scan, "a comparison"),
        (
            lambda e: jax.lax.cond(e[0] > 0, lambda: jnp.ones(3), lambda: jnp.zeros(3)),
            "a comparison",
        ),
        (lambda e: jnp.round(e), "rounding"),
        (lambda e: e.astype(int) + e % 1, {"rounding", "a comparison"}),
        (lambda e: sj.random.cdf(sj.random.poisson, e, 2.0), "rounding"),
        (lambda e: jnp.argmax(e), "an argmax or a ranking"),
        (lambda e: jnp.argsort(e)[0], "an argmax or a ranking"),
        (lambda e: sj.random.poisson(0, e**2), "a discrete draw"),
        (
            lambda e: sj.random.quantile(sj.random.poisson, jax.nn.sigmoid(e), 2.0),
            "a discrete draw",
        ),
        (lambda e: jax.lax.while_loop(lambda v: v[0] < 9, lambda v: v + 1, e), "a loop condition"),
        (jax.lax.stop_gradient, "stop_gradient"),
        (lambda e: 1 / e, "a divisor that may vanish"),
        (lambda e: jnp.arctan2(e, -1.0), "the unfamiliar primitive 'atan2'"),
    ],
)
def test_the_jaxpr_is_read_rightly(function, expected):
    assert jumps(of_excess(function), 1.0) == (
        {expected} if isinstance(expected, str) else expected or set()
    )


def test_no_broken_model_is_taken_for_continuous():
    assert all(jumps(case.model, case.x) for case in BROKEN.values())


def test_a_continuous_model_needs_no_test():
    report = sj.check_gradient(profit, 10.0, 0, n=10**4)
    assert (report.verdict, report.differences, report.findings) == ("ok", None, ())


def test_the_report_has_both_estimates_the_line_and_the_remedy():
    report = sj.check_gradient(gallery.bus, 0.5, 0, bounds=(0.0, 1.0))
    assert report.verdict == "biased"
    assert_agrees(report.ipa, 5.0, precision=0.01)
    assert abs(report.differences.mean) < 4 * report.differences.stderr < 1
    lines, first = inspect.getsourcelines(gallery.bus)
    (finding,) = report.findings
    assert (finding.file, finding.line) == (gallery.__file__, first + len(lines) - 1)
    assert all(text in str(report) for text in ("biased", f"gallery.py:{finding.line}", "remedy"))


def test_a_where_that_takes_a_maximum_passes_given_enough_evidence():
    def verdict(**options):
        return sj.check_gradient(gallery.call_option, 100.0, 0, **options).verdict

    assert [verdict(), verdict(tolerance=1e-5)] == ["ok", "inconclusive"]


@pytest.mark.slow
def test_unseen_jumps_are_inconclusive_and_auto_then_avoids_ipa():
    def rare(x, key):
        return sj.random.normal(key) > x

    assert sj.check_gradient(rare, 9.0, 0, n=1000, bounds=(8.0, 10.0)).verdict == "inconclusive"
    found = sj.gradient(rare, 9.0, 0, n=1000, bounds=(8.0, 10.0))
    assert found.mean == pytest.approx(-np.exp(-40.5) / np.sqrt(2 * np.pi), rel=1e-4, abs=0)


@pytest.mark.slow
def test_a_small_jump_in_one_of_many_coordinates_is_found():
    def model(x, key):
        z = sj.random.normal(key, shape=40)
        return jnp.where(x > z, x, z).sum() + (x[7] > z[7])

    assert sj.check_gradient(model, np.full(40, 0.5), 0).verdict == "biased"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["newsvendor by where", "call option", "mixture by inversion"])
def test_valid_models_are_called_biased_under_one_time_in_a_hundred(name):
    case = VALID[name]
    verdicts = [
        sj.check_gradient(case.model, case.x, seed, n=20_000, bounds=case.bounds).verdict
        for seed in range(300)
    ]
    assert verdicts.count("biased") < 3
    assert verdicts.count("ok") > 270


def test_a_nan_gradient_from_an_untaken_branch_is_found():
    def model(x, key):
        z = sj.random.normal(key)
        return jnp.where(z > 0, jnp.sqrt(x.sum() * z), 0)

    report = sj.check_gradient(model, np.ones(9), 0, n=1000)
    assert report.verdict == "biased"
    assert [(each.what, each.line) for each in report.findings] == [
        ("a NaN gradient from an untaken branch", model.__code__.co_firstlineno + 2)
    ]


def twice(x, key):
    return x * sj.random.normal(key) + jax.random.uniform(jax.random.clone(key))


def in_a_loop(x, key):
    def step(total, _):
        return total + x * sj.random.normal(jax.random.clone(key)), None

    return jax.lax.scan(step, 0.0, length=3)[0]


def split_twice(x, key):
    first, second = (jax.random.split(each)[0] for each in (key, jax.random.clone(key)))
    return sj.random.normal(first, x) + sj.random.normal(second)


def in_two_branches(x, key):
    coin, key = jax.random.split(key)
    return jax.lax.cond(
        jax.random.poisson(coin, 1.0) > 0, sj.random.normal, sj.random.exponential, key, x
    )


@pytest.mark.parametrize(
    ("model", "reused"),
    [
        (twice, True),
        (in_a_loop, True),
        (split_twice, True),
        pytest.param(in_two_branches, False, marks=pytest.mark.slow),
    ],
)
def test_one_key_used_for_two_draws_is_found(model, reused):
    report = sj.check_gradient(model, 1.0, 0, n=64)
    assert {each.what for each in report.findings} == (
        {"one key used for two draws"} if reused else set()
    )


def test_a_small_pilot_and_the_test_after_it_share_one_kernel():
    def long(x, key):
        return (sj.random.normal(key, shape=(2000,)) < x).mean()

    with compilations() as seen:
        sj.check_gradient(long, 0.0, 0, n=64)
    assert seen.count("kernel") == 2  # the other is for the estimate by IPA


def test_a_rate_that_is_picked_at_random_is_no_pole():
    def model(rates, key):
        first, second = jax.random.split(key)
        return sj.random.exponential(first, 1 / rates[sj.random.integers(second, 0, 2)]) > 1

    found = sj.gradient(model, np.ones(2), 0, n=10**4, method="score")
    assert abs(found.mean + 0.5 / np.e).max() < 4 * found.stderr.max()
