"""SAA's normal limits, tests of feasibility, and sample sizes."""

import numpy as np
import pytest
from scipy import stats

import simjax as sj
from simjax._src.model.ranges import Range
from simjax._src.problem.constraints.unseen import Unseen
from simjax._src.stats.samples import Draws
from simjax.inference import budget_split, evaluate, finite_set_size, saa_limits, violation_bound
from tests.constrained import Mean, covering, lagging, problem, within_binomial


@pytest.mark.slow
def test_the_newsvendor_s_variances_are_the_known_ones_and_its_intervals_cover():
    given, n = problem("profit", bounds=(0, 1), maximize=True), 4096
    found = [saa_limits(given, seed, n=n) for seed in range(200)]
    for name, truth, variance in ("x", 0.75, 3 / 16), ("value", 1.125, 63 / 64):
        estimates = [getattr(each, name) for each in found]
        assert np.mean([n * e.stderr**2 for e in estimates]) == pytest.approx(variance, rel=0.05)
        assert within_binomial([e.ci()[0] <= truth <= e.ci()[1] for e in estimates], 0.95, 3, 3)


MIXING = np.array([[2.0, 1.0, 0.0], [0.0, 0.2, 0.0], [0.0, 0.0, 1.0]])


def regression(x, key):
    return (((MIXING * x).sum(1) - sj.random.normal(key, np.array([0.0, 0.0, -1.0]))) ** 2).sum()


def test_the_covariance_is_the_sandwich_and_a_held_coordinate_has_none():
    given = sj.Problem(regression, np.ones(3), ([-np.inf, -np.inf, 0], np.inf))
    exact = np.linalg.inv(MIXING.T @ MIXING) * np.outer([1, 1, 0], [1, 1, 0]) / 10_000
    np.testing.assert_allclose(saa_limits(given, 0, n=10_000).covariance, exact, rtol=0.06)


def test_a_flat_or_jumping_objective_gets_no_confident_interval():
    with pytest.warns(sj.SimjaxWarning, match="no isolated optimum"):
        assert saa_limits(problem("z"), 0, n=2000).x.stderr == np.inf
    with pytest.raises(ValueError, match="continuous"):
        saa_limits(problem("out"), 0, n=2000)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_a_point_on_the_boundary_is_accepted_in_5_per_cent_of_tests():
    given = lagging()
    accepted = [evaluate(given, 1.0, seed, n=500).feasible for seed in range(1000)]
    assert within_binomial(accepted, 0.05, 3, 3)


def test_a_few_replications_with_no_violation_prove_nothing():
    assert not evaluate(covering(), 1.0, 0, n=20).feasible
    assert not evaluate(problem("x", Mean("out", at_most=0.05)), 1.0, 0, n=20).feasible
    assert evaluate(covering(), 1.0, 0, n=59).feasible


def test_bounds_on_a_violation_s_chance():
    found = [violation_bound(0, 100), violation_bound(3, 100), violation_bound(3, 100, exact=False)]
    assert found == pytest.approx([0.029513, 0.075711, 0.05806], abs=2e-6)


def samples(runs, n, entries=1):
    for values in np.random.default_rng(0).exponential(size=(runs, n, entries)):
        yield Draws(values, np.zeros((n, entries, 0)))


@pytest.mark.parametrize(
    ("measure", "truth", "entries"),
    [
        (sj.risk.Quantile(0.9), np.log(10), 1),
        (sj.risk.CVaR(0.9), 1 + np.log(10), 1),
        (sj.risk.MeanDeviation(2), 3, 1),
        (sj.risk.WorstCase(), 1, 8),
    ],
    ids=repr,
)
def test_the_intervals_of_risk_measures_cover(measure, truth, entries):
    known = Range(0, np.inf, np.True_)
    ends = np.array([measure._estimated(x, 1, known).ci() for x in samples(1000, 3000, entries)])
    assert within_binomial((ends[:, 0] <= truth) & (truth <= ends[:, 1]), 0.95, 3, 6)


def test_a_skewed_constraint_on_its_boundary_is_not_accepted_too_often():
    limit = sj.constraints.CVaR("y", at_most=1 + np.log(20), probability=0.95)
    unseen = Unseen({"y": Range(*np.array([[0], [np.inf], [1]]))}, np.zeros((2, 1)))
    verdicts = [limit._verdict({"y": draws}, 0.95, unseen) for draws in samples(4000, 2000)]
    assert 0.005 < np.equal(verdicts, "met").mean() < 0.05 + 3 * (0.0475 / 4000) ** 0.5


def test_the_finite_set_size_needs_the_spread_of_a_difference():
    assert [finite_set_size(100, std=1, gap=0.1, tolerance=t) for t in (0, 0.05)] == [1521, 6081]
    # Two systems, -Z and 0.1 + Z, each with a spread of 1; their difference has 2.
    sizes = np.array([finite_set_size(2, std=spread, gap=0.1) for spread in (1, 2)])
    printed, right = stats.norm.sf(0.05 * sizes**0.5)
    assert (sizes[0], round(printed, 3), right < 0.05) == (738, 0.087, True)


@pytest.mark.parametrize(
    ("convergence", "error"),
    [
        ("sublinear", lambda k: 1 / k),
        ("linear", lambda k: 0.5**k),
        ("superlinear", lambda k: np.exp(-(2.0**k))),
    ],
)
def test_the_budget_s_split_is_near_the_best_one(convergence, error):
    steps = np.arange(1, 1000)
    n, k = budget_split(10**6, convergence=convergence)
    assert n * k <= 10**6
    assert n**-0.5 + error(k) < 1.25 * ((steps / 10**6) ** 0.5 + error(steps)).min()
