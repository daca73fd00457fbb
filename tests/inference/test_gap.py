"""Bounds on the optimality gap, against their known means and their coverage."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj
from simjax._src.inference.gap import _rank
from simjax._src.model.program import replication_key
from tests.constrained import Chance, covering, lagging, problem, within_binomial
from tests.helpers import assert_agrees


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_the_batches_gaps_have_the_known_mean_and_variance_and_the_bound_covers():
    gaps = [
        sj.optimality_gap(problem("half square"), 0.5, seed, n=50, starts=1) for seed in range(500)
    ]
    means, variances = np.array(
        [(each.estimate.mean, 30 * each.estimate.stderr**2) for each in gaps]
    ).T
    for found, exact in (means, 0.135), (variances, 0.0052):
        assert abs(found.mean() - exact) < 4 * stats.sem(found)
    assert within_binomial([each.bound >= 0.125 for each in gaps], 0.985)
    assert np.mean([each.optimum <= 0.5 for each in gaps]) > 0.95


@pytest.mark.parametrize(("n", "mean"), [(4, 1.2), (20, 1.14286)])
@pytest.mark.slow
@pytest.mark.optimized(False)
def test_a_newsvendor_s_samples_are_optimistic_by_the_known_amount(n, mean):
    given = problem("profit", bounds=(0, 1), maximize=True)
    gap = sj.optimality_gap(given, 0.5, 0, n=n, batches=6000, starts=1)
    assert_agrees(gap.estimate, mean - 1, precision=0.03)
    assert 1.125 < gap.optimum < mean + 0.05


def wells(x, key):
    return (x**2 - 1) ** 2 + x * sj.random.normal(key, 0.2)


def test_another_basin_is_found_and_the_bound_is_doubted():
    given = sj.Problem(wells, 0.0, (-2, 2))
    with pytest.warns(sj.SimjaxWarning, match="different optima"):
        gap = sj.optimality_gap(given, 1.0, 0, starts=8)
    assert gap.bound == pytest.approx(0.402, abs=0.06)
    assert "doubt" in repr(gap)


def test_the_lagrangian_bound_has_the_known_mean():
    gap = sj.optimality_gap(lagging(), 1.5, 0, n=10, batches=200, starts=1)
    assert gap.method == "Lagrangian"
    # With the multiplier 1 the mean is 0.95, and a batch's optimum has a variance of 0.145.
    assert gap.optimum == pytest.approx(0.95 - 1.65 * 0.027, abs=4 * 0.027)
    assert_agrees(gap.estimate, 1.625 - 0.95, precision=0.08)


def steep(x, key):
    return {"cost": (jnp.sqrt(x) - sj.random.normal(key, 1.0)) ** 2, "x": x}


def test_a_candidate_with_an_infinite_gradient_still_gets_its_bound():
    given = sj.Problem(steep, 1.0, (0, 4), objective=sj.risk.MeanDeviation(0, output="cost"))
    with pytest.warns(sj.SimjaxWarning, match="Without valid gradients"):
        gap = sj.optimality_gap(given, 0.0, 0, n=1000, batches=20, starts=1)
    assert_agrees(gap.estimate, 1.0, precision=0.03)


def test_an_infeasible_candidate_is_doubted():
    with pytest.warns(sj.SimjaxWarning, match="x breaks Mean"):
        sj.optimality_gap(lagging(), 0.5, 0, n=10, batches=200, starts=1)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_the_order_statistic_takes_the_floor_of_the_allowed_violations():
    assert _rank(Chance("short", at_most=0, probability=0.95), 50, 100, 0.95) == 46
    gap = sj.optimality_gap(covering(), 0.97, 0, n=50, batches=100, starts=1)
    assert (gap.method, gap.bound) == ("order statistic", pytest.approx(0.97 - gap.optimum))
    exact = [
        np.sort(sj.simulate(covering().model, 0.0, replication_key(0, b), n=50)["u"])[47]
        for b in range(100)
    ]
    assert gap.optimum == pytest.approx(np.sort(exact)[45], abs=1e-5)
    with pytest.raises(ValueError, match="Use 4 or more"):
        sj.optimality_gap(covering(), 0.97, 0, n=50, batches=3)


def test_the_order_statistic_of_that_rank_covers():
    """A batch's optimum is the 48th of 50 uniforms, as the test above shows."""
    rank = _rank(Chance("short", at_most=0, probability=0.95), 50, 100, 0.95)
    below = stats.beta.cdf(0.95, 48, 3)
    assert stats.binom.sf(rank - 1, 100, below) == pytest.approx(0.957, abs=0.0005)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_a_chance_beside_a_random_objective_gets_a_doubted_lagrangian_bound():
    given = problem(
        "profit", Chance("short", at_most=0, probability=0.9), bounds=(0, 1), maximize=True
    )
    with pytest.warns(sj.SimjaxWarning, match="Without valid gradients"):
        gap = sj.optimality_gap(given, 0.95, 0, n=2000, batches=20, starts=1)
    assert 0.035 < gap.bound < 0.05  # truly 0.035


def stepped(x, key):
    return jnp.abs(x - sj.random.poisson(key, 5.0))


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_integers_are_searched_too():
    counts = np.arange(40)
    true = (abs(8 - counts) - abs(5 - counts)) @ stats.poisson.pmf(counts, 5)
    with pytest.warns(sj.SimjaxWarning, match="rough local optimum"):
        gap = sj.optimality_gap(sj.Problem(stepped, 0, (0, 20), integer=True), 8, 0, batches=20)
    assert_agrees(gap.estimate, true, precision=0.02)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"x": 9.0}, "x"),
        ({"x": [1.0, 2.0]}, "shape of x0"),
        ({"batches": 1}, "batches=1"),
        ({"level": 95}, "level"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        sj.optimality_gap(lagging(), key=0, **{"x": 1.0} | options)
