"""A limit is confirmed only on evidence, and the status, the message and the reports agree."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj
from simjax.constraints import Mean, Ratio

pytestmark = [pytest.mark.optimized(False), pytest.mark.filterwarnings("ignore:No point was found")]


def assert_coherent(result):
    verdicts = {each.verdict for each in result.constraints}
    is_infeasible = result.status == "infeasible"
    assert is_infeasible == result.message.startswith("No point was found")
    assert not (is_infeasible and (verdicts == {"met"} or "confirmed" in result.message))
    assert is_infeasible or "broken" not in verdicts


def shop(order, key):
    demand = sj.random.exponential(key, 10.0)
    return {"cost": order, "short": jnp.maximum(demand - order, 0), "demand": demand}


FILL_RATE = sj.Problem(
    shop,
    150.0,
    (0, 200),
    objective="cost",
    constraints=[Ratio("short", per="demand", at_most=0.002)],
)
LEAST = 10 * np.log(500)


@pytest.mark.parametrize(
    "solver", [None, pytest.param("augmented-lagrangian", marks=pytest.mark.slow)]
)
def test_a_fill_rate_that_the_budget_cannot_confirm_leaves_a_feasible_x0(solver):
    for key in range(4):
        result = sj.solve(FILL_RATE, key, solver=solver, budget=3000)
        assert_coherent(result)
        assert (result.status, result.x, result.history.x[-1]) == ("infeasible", 150, 150)


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "augmented-lagrangian"])
def test_a_confirmed_fill_rate_holds_and_is_not_far_too_careful(solver):
    results = [sj.solve(FILL_RATE, key, solver=solver, budget=10**6) for key in range(20)]
    for each in results:
        assert_coherent(each)
        assert each.status != "infeasible"
    orders = np.array([each.x for each in results])
    assert stats.binom.sf((orders < LEAST).sum() - 1, 20, 0.05) > 0.001
    assert np.median(orders) < 1.12 * LEAST


@pytest.mark.slow
def test_a_loss_that_only_the_search_met_counts_in_the_confirmation():
    def outage(reserve, generator):
        return {"cost": reserve, "loss": 1e6 * (generator.normal() > reserve)}

    limits = [Mean("loss", at_most=1.0)]
    problem = sj.Problem(sj.blackbox(outage), 6.0, (0, 8), objective="cost", constraints=limits)
    assert_coherent(result := sj.solve(problem, 0, budget=10_000))
    assert (result.status, result.x) == ("infeasible", 6)


def test_a_limit_that_nothing_came_near_does_not_stop_a_search_and_is_not_called_confirmed():
    problem = sj.Problem(
        shop, 900.0, (800, 999), objective="cost", constraints=[Mean("short", at_most=2.0)]
    )
    assert_coherent(result := sj.solve(problem, 0, budget=3000))
    assert (result.x, result.constraints[0].high) == (pytest.approx(800), np.inf)
    assert result.status != "infeasible"
    assert "confirmed" not in result.message


def roster(staff, key):
    served = sj.random.poisson(key, 5.0) * staff
    return {"wages": staff, "quick": served * jnp.where(staff > 1, 0.9, 0.7), "served": served}


def test_a_share_of_nobody_is_not_met_and_each_alternative_has_its_own_denominator():
    level = Ratio("quick", per="served", at_least=0.8)
    problem = sj.Problem(roster, 3, (0, 3), objective="wages", constraints=[level], integer=True)
    (report,) = sj.inference.evaluate(problem, 0, 0, n=50).constraints
    assert (np.isnan(report.value), report.verdict) == (True, "broken")
    assert sj.solve(problem, 0, budget=5000).x == 2
    assert (
        sj.select(roster, [0, 1, 2, 30], 0, delta=0.5, objective="wages", constraints=[level]).x
        == 2
    )


@pytest.mark.slow
def test_a_solver_that_confirms_nothing_is_infeasible_when_its_report_is_broken():
    problem = sj.Problem(
        shop, 150.0, (0, 200), objective="cost", constraints=[Mean("short", at_most=1.0)]
    )
    result = sj.solve(problem, 0, solver=sj.solvers.ConstrainedSAA(shift=2.0), budget=50_000)
    assert_coherent(result)
    assert (result.status, result.x < 20) == ("infeasible", True)
