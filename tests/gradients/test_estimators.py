"""Each estimator's own properties, with the handbook's worked examples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from simjax._src.problems.network import duration
from simjax._src.problems.queue import time_in_system
from simjax._src.random import continuous
from simjax._src.random.stream import Level
from simjax.gradients import (
    IPA,
    FiniteDifferences,
    RandomDirections,
    ScoreFunction,
    SimultaneousPerturbation,
    WeakDerivative,
)
from tests.gradients.gallery import VALID, sum_until_tails
from tests.helpers import assert_agrees, shifted_normal


def variance(found):
    return found.n * found.stderr**2


def cube(x, key):
    return x**3 + sj.random.normal(key)


def test_forward_and_central_differences_have_their_known_bias_and_variance():
    def run(**options):
        return sj.gradient(cube, 1.0, 0, n=10**5, method=FiniteDifferences(step=0.1, **options))

    assert [run(central=False).mean, run().mean] == pytest.approx([3.31, 3.01], abs=1e-4)
    assert variance(run()) < 1e-9
    assert variance(run(common_keys=False)) == pytest.approx(50, rel=4 * 2e-5**0.5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "variances"),
    [(SimultaneousPerturbation, [13, 10, 5]), (RandomDirections, [15, 18, 23])],
)
def test_perturbing_all_coordinates_has_its_known_variance(kind, variances):
    def model(x, key):
        return x @ np.array([1.0, 2.0, 3.0]) + sj.random.normal(key)

    found = sj.gradient(model, np.ones(3), 0, n=10**6, method=kind(step=0.1))
    assert_agrees(found, [1, 2, 3])
    np.testing.assert_allclose(variance(found), variances, rtol=0.015)


@pytest.mark.slow
@pytest.mark.parametrize(
    "method", ["fd", "sp", RandomDirections(), FiniteDifferences(central=False), "score", "weak"]
)
def test_every_estimator_gives_the_network_s_derivatives(method):
    case = VALID["network"]
    assert_agrees(
        sj.gradient(duration, case.x, 0, n=2**19, method=method), case.exact, precision=0.02
    )


def test_both_modes_of_ipa_agree_on_a_pytree():
    def model(x, key):
        return {"cost": x["weight"] * duration(x["means"], key), "other": x["weight"]}

    x = {"means": np.ones(6), "weight": 2}
    found = [
        sj.gradient(model, x, 0, n=10**5, method=IPA(mode), objective="cost")
        for mode in ("forward", "reverse")
    ]
    exact = {"means": 2 * np.array(VALID["network"].exact), "weight": 107 / 24}
    assert_agrees(found[0], exact, precision=0.01)
    np.testing.assert_allclose(found[0].mean["means"], found[1].mean["means"], rtol=1e-5)


def test_ipa_passes_through_a_while_loop_with_many_coordinates():
    found = sj.gradient(lambda x, key: sum_until_tails(x.mean(), key), np.ones(10), 0, n=10**5)
    assert_agrees(found, np.full(10, 0.8), precision=0.02)


def test_the_score_has_mean_zero_and_the_baseline_removes_an_offset_s_variance():
    def model(x, key):
        return 100 + sj.random.normal(key, x)

    plain, centred = (
        sj.gradient(model, 0.0, 0, n=10**5, method=ScoreFunction(b)) for b in (False, True)
    )
    assert_agrees(plain, 1.0)
    assert [variance(plain), variance(centred)] == pytest.approx([10_002, 2], rel=0.05)


def test_the_score_adds_the_direct_effect_of_x():
    found = sj.gradient(
        lambda p, key: p**2 * sj.random.bernoulli(key, p), 0.5, 0, n=10**5, method="score"
    )
    assert_agrees(found, 0.75, precision=0.01)


@pytest.mark.slow
def test_at_the_edge_of_a_law_s_range_the_score_says_so_and_auto_is_right():
    def model(p, key):
        return sj.random.bernoulli(key, p)

    with pytest.warns(sj.SimjaxWarning, match="NaN"):
        assert np.isnan(sj.gradient(model, 0.0, 0, n=1000, method="score").mean)
    assert sj.gradient(model, 0.0, 0, n=1000).mean == 1


@pytest.mark.slow
@pytest.mark.parametrize("method", ["score", "weak", WeakDerivative(draws=1)])
def test_laws_inside_the_queue_are_differentiated(method):
    found = sj.gradient(lambda x, key: time_in_system(x, key, 20), 0.5, 0, n=2**18, method=method)
    assert_agrees(found, 4.0, precision=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["score", "weak"])
def test_example_5_5_by_its_law(method):
    def mixture(p, key):
        coin, key = jax.random.split(key)
        return sj.random.uniform(key) + 1 - sj.random.bernoulli(coin, p)

    assert_agrees(sj.gradient(mixture, 0.3, 0, n=10**5, method=method), -1.0, precision=0.01)


def longest_path(time):
    return time[5] + jnp.maximum(
        time[0] + time[3], jnp.maximum(time[0] + time[2], time[1]) + time[4]
    )


def mean_time(services):
    return jax.lax.scan(lambda last, s: (jnp.maximum(last - 10, 0) + s,) * 2, 0.0, services)[
        1
    ].mean()


NETWORK = (longest_path, [9, 15, 8, 16, 11, 12], [17, 33, 15, 40, 20, 25])
QUEUE = (mean_time, [15, 7, 11, 9, 6], [25, 12, 21, 19, 11])


@pytest.mark.parametrize(
    ("example", "moving", "printed"),
    [
        (NETWORK, [0], (0.9, -0.4, 0.8)),
        (NETWORK, [1], (0, 2, 1.6)),
        (NETWORK, [5], (1.2, 0.8, 1.3)),
        (NETWORK, range(6), (4, 4.4, 7.4)),
        (QUEUE, [0], (1.5, 0.6, 1)),
        (QUEUE, range(5), (3.2, -0.24, 2.5)),
    ],
)
def test_examples_5_9_and_5_10_from_the_printed_draws(example, moving, printed):
    output, law = example[0], continuous.EXPONENTIAL
    draws, plus = (jnp.array(each, float) for each in example[1:])
    mask = np.isin(np.arange(len(draws)), moving)

    def level_of(unit):
        return Level(-jnp.expm1(-unit), jnp.exp(-unit))

    ipa = jax.grad(
        lambda mean: output(law.quantile(level_of(draws / 10), jnp.where(mask, mean, 10)))
    )(10.0)
    score = output(draws) * jax.grad(lambda mean: (mask * law.log_density(draws, mean)).sum())(10.0)
    weight, up, down = law.weak["mean"](draws, level_of((plus - draws) / 10), 10.0)
    weak = sum(
        weight * (output(draws.at[i].set(up[i])) - output(draws.at[i].set(down[i]))) for i in moving
    )
    assert [ipa, score, weak] == pytest.approx(printed, abs=1e-4)


def test_a_step_lost_to_rounding_is_reported():
    with pytest.warns(sj.SimjaxWarning, match="NaN"):
        sj.gradient(shifted_normal, 1e6, 0, n=10, method=FiniteDifferences(step=1e-9))
