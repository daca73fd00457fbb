"""Far tails, degenerate parameters, and data as users hold it."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

import simjax as sj
from simjax import random as r
from tests.helpers import assert_agrees

TAILS = [
    (r.normal, (1.0, 2.0), stats.norm(1, 2)),
    (r.exponential, (2.0,), stats.expon(scale=2)),
    (r.pareto, (2.5,), stats.pareto(2.5)),
    (r.lognormal, (0.0, 0.5), stats.lognorm(0.5)),
    (r.gamma, (3.0,), stats.gamma(3)),
    (r.weibull, (1.5,), stats.weibull_min(1.5)),
]


@pytest.mark.parametrize(("law", "parameters", "exact"), TAILS)
def test_an_upper_tail_keeps_its_digits(law, parameters, exact):
    point = exact.isf(1e-12)
    assert r.cdf(law, point, *parameters, upper=True) == pytest.approx(1e-12, rel=1e-3, abs=0)
    assert r.quantile(law, 1e-12, *parameters, upper=True) == pytest.approx(point, rel=1e-4)
    draws = np.asarray(r.truncated(0, law, *parameters, at_least=point, shape=5000), float)
    assert stats.kstest(exact.sf(draws) / 1e-12, "uniform").pvalue > 1e-4


def test_a_tail_drawn_by_hand_from_the_cdf_has_its_mean():
    def loss(level, key):  # Pareto with the scale 20
        return r.quantile(r.pareto, r.uniform(key, r.cdf(r.pareto, level, 4.0), 1.0), 4.0)

    assert_agrees(sj.estimate(loss, 20.0, 0, n=50_000), 20 * 4 / 3, rounding=5e-3)


def test_a_truncated_law_of_integers_has_its_probabilities():
    draws = np.asarray(r.truncated(0, r.poisson, 3.0, at_least=2, at_most=4, shape=20_000), int)
    chances = stats.poisson(3).pmf([2, 3, 4])
    counts = np.bincount(draws - 2)
    assert stats.chisquare(counts, 20_000 * chances / chances.sum()).pvalue > 1e-4


def test_a_category_without_weight_is_never_drawn():
    weights = np.tile([0, 0.3, 0, 0.11, 0, 0], 7000)
    assert weights[np.asarray(r.categorical(1, weights, shape=10**6))].all()


def test_dividing_by_draws_that_underflow_is_refused():
    def share(shape, key):
        draws = r.gamma(key, shape, shape=2)
        return draws[0] / draws.sum()

    assert_agrees(sj.estimate(share, 0.5, 0, n=10_000), 0.5)
    with pytest.raises(ValueError, match="underflow"):
        sj.estimate(share, 0.01, 0, n=100)
    assert_agrees(sj.estimate(share, np.array([0.01, 0.99]), 0, n=100_000), 0.01)


@pytest.mark.parametrize("rank", [2, None])
def test_a_singular_covariance_is_kept(rank):
    sites = np.linspace(0, 3, 25)
    loads = np.random.default_rng(0).normal(size=(25, rank or 1))
    covariance = loads @ loads.T if rank else np.exp(-(np.subtract.outer(sites, sites) ** 2))
    found = np.cov(np.asarray(r.multivariate_normal(0, 0.0, covariance, shape=50_000)).T)
    errors = np.sqrt((np.outer(*[np.diag(covariance)] * 2) + covariance**2) / 50_000)
    assert (np.abs(found - covariance) < 5 * errors).all()


def test_integers_beyond_32_bits_never_wrap_round():
    with pytest.raises(ValueError, match="32"):
        r.resample(0, np.array([1, 2, 2**33, 3]))
    assert sj.linear_program([1], [[1]], np.array([2**33]), maximize=True).value == pytest.approx(
        2**33, rel=1e-4
    )


def test_frames_series_and_sparse_matrices_are_arrays():
    frame = pd.DataFrame({"a": [2.0, 1.0], "b": [1.0, 3.0]})
    np.testing.assert_array_equal(
        r.multivariate_normal(0, 0.0, frame), r.multivariate_normal(0, 0.0, frame.to_numpy())
    )
    rates = pd.Series([2, 30], dtype="Int64")
    np.testing.assert_array_equal(r.poisson(0, rates), r.poisson(0, [2, 30]))
    found = sj.linear_program([2, 1], sparse.eye_array(2), [1, 4], maximize=True)
    assert found.value == pytest.approx(6, abs=1e-3)
    with pytest.raises(ValueError, match="mean must be"):
        r.poisson(0, pd.Series([2, None], dtype="Int64"))
