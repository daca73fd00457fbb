"""The textbook recursions with no options, and what sets the newer ones apart."""

import numpy as np
import optax
import pytest

import simjax as sj
from experiments.runs import replicated
from simjax.solvers.parts import Average, Decay
from tests.helpers import bowl

get = sj.solvers.get


def _ridge(x, key):
    """Curvatures of 2,000 and 2 along the diagonals."""
    miss = x - sj.random.normal(key, 1.0, 0.1, shape=2)
    return 500 * (miss[0] - miss[1]) ** 2 + 0.5 * miss.sum() ** 2


@pytest.mark.slow
def test_second_order_spsa_beats_spsa_at_a_condition_number_of_a_thousand():
    problem = sj.Problem(_ridge, np.array([4.0, 3.0]), (-5, 5))

    def gaps(name):
        miss = np.array([sj.solve(problem, s, solver=name, budget=10**4).x for s in range(20)]) - 1
        return 500 * np.diff(miss)[:, 0] ** 2 + 0.5 * miss.sum(1) ** 2

    first, second = gaps("spsa"), gaps("spsa2")
    assert np.mean(second < first) >= 0.85  # a sign test at 0.13%
    assert np.median(second) < np.median(first) / 3


@pytest.mark.slow
def test_mirror_descent_beats_euclidean_projection_in_a_thousand_dimensions():
    costs, start = np.linspace(0, 1, 1000) ** 0.25, np.full(1000, 1e-3)

    def cost(shares, key):
        return (sj.random.normal(key, costs) * shares).sum()

    whole = sj.constraints.Linear(np.ones(1000), equal=1)
    simplex = sj.Problem(cost, start, (0, 1), constraints=[whole])
    mirrored = [sj.solve(simplex, s, solver="mirror-descent", budget=5000).x for s in range(4)]
    np.testing.assert_allclose(np.sum(mirrored, 1), 1, rtol=1e-4)
    bound = float(np.sqrt(1000 + (costs**2).sum()))
    onto = optax.projections.projection_simplex
    solver = get("robust-sa", projection=onto, diameter=2**0.5, gradient_bound=bound)
    projected = replicated(solver, sj.Problem(cost, start, (0, 1)), [5000], 4).x[:, 0]
    assert (np.array(mirrored) @ costs).max() < (projected @ costs).min()


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-5.0, 5.0)])
def test_a_gain_that_is_too_large_fails_with_advice(bounds):
    problem = bowl(box=bounds)[0]
    with pytest.warns(sj.SimjaxWarning, match="diverged.*Lower the gain"):
        result = sj.solve(problem, 0, solver=get("robbins-monro", gain=3.0), budget=1000)
    assert result.status == "failed"
    np.testing.assert_array_equal(result.x, problem.x0)


def test_the_interval_for_x_is_in_the_users_terms_and_survives_a_file(tmp_path):
    def loss(x, key):
        return (x["price"] - sj.random.normal(key, 300.0, 100.0)) ** 2 / 2

    solver = get("robbins-monro", gain=Decay(1.0, 0.6), output=Average())
    result = sj.solve(sj.Problem(loss, {"price": 290.0}), 0, solver=solver, budget=10_000)
    result.save(tmp_path / "answer.json")
    found, loaded = result.details["x"], sj.Result.load(tmp_path / "answer.json").details["x"]
    assert found.mean == loaded.mean == result.x
    assert found.stderr == loaded.stderr
    assert 0.3 < found.stderr["price"] < 2.2  # it is 1, with 7 degrees of freedom
    assert found.ci() == loaded.ci()


@pytest.mark.parametrize("name", ["sa", "spsa"])
def test_a_self_tuned_search_gives_no_interval_for_x_unless_it_is_asked_to_average(name):
    problem = sj.Problem(lambda x, key: (x - sj.random.normal(key, 3.0)) ** 2, 0.0)
    assert sj.solve(problem, 0, solver=name, budget=500).details == {}
    assert "x" in sj.solve(problem, 0, solver=get(name, output=Average()), budget=500).details
