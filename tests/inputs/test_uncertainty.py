"""Intervals that cover the data's error, against closed forms and by their coverage."""

import contextlib
import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax.tree_util import Partial
from scipy import stats

import simjax as sj
from experiments import inputs
from experiments.coverage.laws import LAWS
from experiments.coverage.trials import STUDIES
from tests.helpers import assert_agrees
from tests.inputs.test_fit import calls
from tests.test_manual import DOCS

pytestmark = pytest.mark.optimized(False)
GENERATOR = np.random.default_rng(0)
FIRST, SECOND = GENERATOR.exponential(1.0, 100), GENERATOR.exponential(4.0, 400)
SAMPLING = 4 / (2 * 400) ** 0.5  # four relative standard errors of 400 resamples' spread


def both(first, second, x, key):
    keys = jax.random.split(key, 3)
    one, other = first(keys[0]), second(keys[1])
    return {"sum": one + other + x * sj.random.normal(keys[2]), "first": one}


@pytest.mark.parametrize("learn", [sj.inputs.fit, sj.inputs.empirical])
def test_a_mean_has_the_error_of_its_data_and_each_input_its_share(learn):
    found = sj.inputs.uncertainty(Partial(both, learn(FIRST), learn(SECOND)), 0.0, 0, n=200_000)
    parts = np.array([FIRST.var() / 100, SECOND.var() / 400])
    # What may lie beyond the largest observation, or in another family, adds up to a fifth.
    assert 1 - SAMPLING < found.stderr["sum"] / parts.sum() ** 0.5 < 1.2 + SAMPLING
    assert found.shares["first"]["sum"] == pytest.approx(parts[0] / parts.sum(), abs=0.1)
    assert found.shares["second"]["first"] == 0
    assert sum(each["sum"] for each in found.shares.values()) == pytest.approx(1)
    low, high = found.ci()
    assert high["sum"] - low["sum"] == pytest.approx(3.92 * found.stderr["sum"], rel=0.15)
    assert "share of second" in found.to_frame()


def test_the_simulation_s_noise_is_taken_out():
    def chaotic(law, x, key):  # the least change of the law gives other noise
        return (draw := law(key)) + 3 * jnp.sin(1e4 * draw)

    model = Partial(chaotic, sj.inputs.fit(FIRST, families="exponential"))
    found = sj.inputs.uncertainty(model, 0.0, 0, n=200_000)  # which leaves twice as much noise
    assert found.stderr == pytest.approx(FIRST.std() / 10, rel=2.5 * SAMPLING)


def test_censoring_and_an_edge_have_their_exact_errors():
    def error(law):
        return sj.inputs.uncertainty(Partial(lambda law, x, k: law(k), law), 0.0, 0, n=10**6).stderr

    cut = SECOND > 2
    law = sj.inputs.fit(SECOND.clip(max=2), families="exponential", censored=cut)
    assert error(law) == pytest.approx(law.parameters["mean"] / (~cut).sum() ** 0.5, rel=SAMPLING)
    law = sj.inputs.fit(GENERATOR.uniform(0, 100, 100), families="uniform")
    assert error(law) == pytest.approx(0.5**0.5, rel=2 * SAMPLING)


@pytest.mark.parametrize("days", [3, 30])
def test_an_arrival_rate_has_the_error_of_its_counts(days):
    model = Partial(lambda rate, x, key: sj.random.poisson(key, 360 * rate.values.sum()))
    found = sj.inputs.uncertainty(
        Partial(model, rate := sj.inputs.arrival_rate(calls(days), step=360)), 0.0, 0, n=100_000
    )
    totals = rate.counts.sum(1)
    variance = totals.mean() if days < 8 else totals.var(ddof=1)
    assert found.stderr == pytest.approx((variance / days) ** 0.5, rel=SAMPLING)


def test_a_law_that_cannot_be_resampled_is_never_left_out_in_silence():
    law, rate = sj.inputs.fit(FIRST), sj.inputs.arrival_rate(calls(3))
    with pytest.raises(ValueError, match="hold no law"):
        sj.inputs.uncertainty(functools.partial(both, law, law), 0.0, 0, n=1000)
    for hidden in sj.inputs.empirical(SECOND), lambda key: rate.at(5.0):
        model = Partial(lambda own, x, key, hidden=hidden: both(own, hidden, x, key), law)
        with pytest.raises(TypeError, match="not among its data"):
            sj.inputs.uncertainty(model, 0.0, 0, n=1000)


def test_a_resampled_model_has_the_data_s_error_for_its_noise():
    model = Partial(lambda law, x, key: law(key), sj.inputs.empirical(FIRST))
    means = sj.simulate(sj.inputs.resampled(model, 0, replications=1000), 0.0, 1, n=2000)
    assert means.std() == pytest.approx(FIRST.std() * (1 / 100 + 1 / 1000) ** 0.5, rel=SAMPLING)


def test_the_queue_s_exact_wait_is_right():
    laws = (Partial(sj.random.exponential, mean=mean) for mean in (1.0, 0.8))
    found = sj.estimate(Partial(inputs._mean_wait, *laws), 1.0, 0, n=100_000)
    assert_agrees(found, inputs._exact_wait(), precision=0.005)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("system", "learn"),
    [(inputs.newsvendor, sj.inputs.fit), (inputs.queue, sj.inputs.empirical)],
)
def test_the_interval_covers_the_real_mean_where_the_plain_one_does_not(system, learn):
    plain, whole = inputs.coverage(system, learn, 150, n=8000)
    assert plain < 0.4
    assert whole > 0.95 - 3.5 * (0.95 * 0.05 / 150) ** 0.5


def exceeds(law, x, key):
    return law(key) > x


def assert_cover(found, truth):
    held = [each.ci()[0] <= truth <= each.ci()[1] for each in found]
    assert scipy.stats.binom.cdf(sum(held), len(held), 0.93) > 1e-3


@pytest.mark.slow
def test_a_tail_is_covered_when_no_family_is_right():
    def found(seed):
        draw = np.random.default_rng(seed)
        law = sj.inputs.fit(draw.weibull(2.0, 200) + draw.pareto(3.0, 200))
        return sj.inputs.uncertainty(Partial(exceeds, law), 4.0, seed, n=200_000)

    truth = scipy.stats.weibull_min(2.0).expect(lambda x: scipy.stats.lomax.sf(4 - x, 3.0))
    assert_cover(map(found, range(40)), truth)


@pytest.mark.filterwarnings("ignore:data (is correlated|has a trend)")
def test_correlated_data_count_as_fewer_and_are_refused_where_their_runs_could_matter():
    def law(seed):
        noise = np.random.default_rng(seed).normal(size=1100)
        return sj.inputs.empirical(scipy.signal.lfilter([1], [1, -0.8], noise)[100:])

    models = (Partial(exceeds, law(seed)) for seed in range(30))
    assert_cover((sj.inputs.uncertainty(each, 0.0, 0, n=20_000) for each in models), 0.5)
    longest = Partial(lambda law, x, key: law(key, 5).max(), law(0))
    with pytest.raises(ValueError, match=r"'law' are correlated.*data\[::\d+\]"):
        sj.inputs.uncertainty(longest, 0.0, 0, n=1000)
    rising = sj.inputs.empirical(SECOND + np.linspace(0, 9, 400))
    with pytest.raises(ValueError, match="have a trend"):
        sj.inputs.uncertainty(Partial(exceeds, rising), 0.0, 0, n=1000)


@pytest.mark.slow
@pytest.mark.parametrize("law", ["lognormal 2", "2% exponential"])
def test_the_mean_of_data_that_a_few_values_carry_is_covered(law):
    trial, held = STUDIES["uncertainty, empirical"].make(LAWS[law]), []
    for key in range(40):
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            held.append(trial(200, key))
    assert len(held) > 35
    assert stats.binom.cdf(sum(held), len(held), 0.94) > 1e-3


def test_data_that_never_varied_are_refused():
    model = Partial(lambda law, x, key: x * law(key), sj.inputs.empirical(np.zeros(50)))
    with pytest.raises(ValueError, match="all the same"):
        sj.inputs.uncertainty(model, 1.0, 0, n=1000)


def test_a_mixture_whose_parts_the_data_cannot_tell_apart_is_resampled_within_their_error():
    data = np.loadtxt(DOCS / "tutorials" / "calls.csv", delimiter=",", skiprows=1, usecols=1) / 60
    model = Partial(lambda law, x, key: law(key), sj.inputs.fit(data, families="lognormal_mixture"))
    found = sj.inputs.uncertainty(model, 0.0, 0, n=200_000)
    assert found.stderr == pytest.approx(stats.sem(data), rel=0.1 + SAMPLING)
