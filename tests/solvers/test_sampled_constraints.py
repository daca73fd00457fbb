"""Constraints that are imposed on one sample, and what that promises of the truth."""

import numpy as np
import pytest
from scipy import stats

import simjax as sj
from simjax.solvers import ConstrainedSAA, Scenario
from tests.constrained import covering, frozen, lagging, within_binomial

slow = pytest.mark.slow


@pytest.mark.parametrize("shift", [0.0, -0.1645])
def test_a_shifted_constraint_holds_on_the_sample_and_so_truly_with_the_normal_chance(shift):
    """The answer is 1 + mean(Z) - shift, which is at least 1 with the chance 0.5, or 0.95."""
    for seed in range(3):
        x, sample = frozen(ConstrainedSAA(sample_size=100, shift=shift), lagging(), seed)
        assert x == pytest.approx(1 + sample["z"].mean() - shift, abs=1e-4)


def test_a_penalty_falls_short_of_the_constraint_by_the_known_amount():
    x, sample = frozen(ConstrainedSAA(sample_size=100, penalty=3.0), lagging(), 0)
    assert x == pytest.approx(sample["z"].mean() + 3 / 4, abs=1e-3)


@pytest.mark.parametrize(("n", "probability", "rank"), [(50, 0.95, 48), (100, 0.71, 71)])
def test_chance_saa_allows_just_the_integer_of_violations(n, probability, rank):
    x, sample = frozen(ConstrainedSAA(sample_size=n, shift=0), covering(probability), 0)
    assert x == pytest.approx(np.sort(sample["u"])[rank - 1], abs=1e-5)


def test_the_scenario_approach_covers_all_its_scenarios():
    """So its chance of a violation averages 1 / 226."""
    x, sample = frozen(Scenario(level=0.99), covering(), 0)
    assert len(sample["u"]) == 225
    assert x == pytest.approx(sample["u"].max(), abs=1e-5)
    with pytest.raises(ValueError, match="needs Chance constraints"):
        sj.solve(lagging(), 0, solver="scenario", budget=10**5)


@slow
@pytest.mark.optimized(False)
@pytest.mark.filterwarnings("ignore:.* runs failed or were infeasible")
def test_over_many_samples_the_shift_and_the_scenarios_keep_their_promises():
    def answers(solver, given):
        study = sj.compare(given, solver, 0, runs=200, budget=10**4, evaluations=2, marks=1)
        return np.array([each.x for each in study.trials])

    for shift, chance in (0.0, 0.5), (-0.1645, 0.95):
        assert within_binomial(
            answers(ConstrainedSAA(sample_size=100, shift=shift), lagging()) >= 1, chance
        )
    violations = 1 - answers(Scenario(level=0.99), covering())
    assert abs(violations.mean() - 1 / 226) < 4 * stats.sem(violations)
