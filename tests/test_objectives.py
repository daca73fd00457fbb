"""Weights, goals and Pareto fronts."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import simjax as sj
from simjax.objectives import goals, pareto_front, weighted
from tests.helpers import assert_agrees

pytestmark = pytest.mark.optimized(False)
LOWER = {"first": "min", "second": "min"}


def three_designs(x, key):
    means = jnp.array([[0, 1], [0.6, 0.6], [1, 0]])[x.astype(int)]
    first, second = sj.random.normal(key, means, 0.01)
    return {"first": first, "second": second, "both": means}


def arc(x, key):
    """The front is a quarter circle that bulges away from the ideal point."""
    noise = sj.random.normal(key, 0.0, 0.05, shape=2)
    radius = 1 + (x[1] - 0.5) ** 2
    return {"$a$": radius * jnp.sin(x[0]) + noise[0], "gain": -radius * jnp.cos(x[0]) + noise[1]}


DESIGNS = sj.Problem(three_designs, 0, (0, 2), objective="first", integer=True)


def test_weights_and_goals_give_their_values():
    assert_agrees(
        sj.inference.evaluate(weighted(DESIGNS, {"first": 2, "second": -1}), 1, 0, n=999).value, 0.6
    )
    aims = goals(DESIGNS, at_most={"first": 0.5}, at_least={"second": 0.8}, weights={"first": 3})
    for x, missed in enumerate([0, 0.3 + 0.2, 1.5 + 0.8]):
        assert_agrees(sj.inference.evaluate(aims, x, 0, n=999).value, missed)


@pytest.mark.slow
def test_no_weights_pick_the_middle_design_but_a_limit_does():
    by_weights, by_limits = (
        pareto_front(DESIGNS, 0, objectives=LOWER, budget=50_000, points=5, method=method)
        for method in ("weights", "epsilon")
    )
    assert (by_weights.x, by_limits.x) == ((0, 2), (0, 1, 2))
    assert by_limits.replications <= 50_000


@pytest.mark.slow
def test_a_hollow_front_is_found_with_intervals_and_drawn():
    bounds = np.zeros(2), np.array([np.pi / 2, 1])
    problem = sj.Problem(arc, np.array([0.7, 0.9]), bounds, objective="gain")
    found = pareto_front(
        problem, 0, objectives={"$a$": "min", "gain": "max"}, budget=500_000, points=5
    )
    x = np.array(found.x)
    radii = 1 + (x[:, 1] - 0.5) ** 2
    assert_agrees(found.values["$a$"], radii * np.sin(x[:, 0]) + 1e-9)
    assert_agrees(found.values["gain"], -radii * np.cos(x[:, 0]))
    np.testing.assert_allclose(radii[1:-1], 1, atol=0.01)
    assert len(x) == 5
    assert np.diff(found.values["gain"].mean).min() > 0.15
    assert len(str(found).splitlines()) == 6
    axes = sj.plot.front(found, ax=Figure().subplots())
    assert axes.get_xlabel() == r"\$a\$ (lower is better)"
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), found.values["gain"].mean)


def test_the_value_at_risk_and_cvar_of_two_designs():
    def cost(x, key):
        return sj.random.normal(key, x[0], x[1])

    for measure, x, exact in [
        (sj.risk.Quantile(0.9), [0, 1], 1.2816),
        (sj.risk.CVaR(0.9), [0, 1], 1.7550),
        (sj.risk.CVaR(0.9), [100, 20], 135.1),
        (sj.risk.CVaR(0.9), [105, 1], 106.755),
    ]:
        problem = sj.Problem(cost, np.float32(x), objective=measure)
        assert_agrees(sj.inference.evaluate(problem, x, 0, n=100_000).value, exact, precision=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: weighted(DESIGNS, {"frist": 1}), "Did you mean 'first'"),
        (lambda: weighted(DESIGNS, {"both": 1}), "not one number"),
        (lambda: weighted(DESIGNS, [1, 2]), "weights must be a dict"),
        (lambda: weighted(sj.problems.get("mm1"), {"a": 1}), "Return a dict"),
        (lambda: goals(DESIGNS), "Give 1 to 8 goals"),
        (lambda: goals(DESIGNS, at_most={"first": 1}, weights={"second": 1}), "Unknown goal"),
        (lambda: pareto_front(DESIGNS, 0, objectives={"first": "min"}, budget=9999), "two or more"),
        (lambda: pareto_front(DESIGNS, 0, objectives=LOWER, budget=99), "budget=99 is too small"),
        (lambda: sj.objectives.non_dominated([1, 2]), "a row for each"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
