"""The searches by designs and by kriging, and the test of optimality."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj
from experiments.metamodels import CASES, noisy
from simjax._src.problem.problem import flattened
from simjax._src.solvers.response_surface import optimality
from simjax._src.solvers.response_surface.acquisition import (
    chosen,
    expected_improvement,
    knowledge_gradient,
)
from simjax._src.solvers.response_surface.generalized import interior_step
from simjax.constraints import Mean
from tests.helpers import bowl
from tests.searches import assert_mean
from tests.solvers.test_bowl import COPIES

close = np.testing.assert_allclose
pytestmark = pytest.mark.optimized(False)


def test_the_interior_step_gives_the_worked_values():
    normals = np.array([[1, 1], [-1, -1], [1, 0], [0, 1], [-1, 0], [0, -1]])
    direction, step = interior_step(np.array([1, 2]), normals, np.array([1, 3, 1, 1, 2, 2]), 1e9)
    close([*direction, step], [-0.032, -0.832, 0.926], atol=1e-3)


def test_the_kkt_test_s_parts_give_the_worked_values():
    close(np.r_[optimality.explained(np.array([1, 2]), np.ones((1, 2)))], [1.5, -0.5, 0.5])
    assert optimality.most_negative_share(0.05) == pytest.approx(0.526, abs=1e-4)


def exact_toy(z):
    first = (z[0] - 3) ** 2 + z[1] ** 2 + z[0] * z[1]
    return jnp.stack(
        [(z[0] - 8) ** 2 + (z[1] + 8) ** 2, first, z[0] ** 2 + 3 * (z[1] + 1.061) ** 2]
    )


def toy(z, key):
    found = sj.random.normal(key, exact_toy(z), jnp.array([1, 0.15, 0.4]))
    return dict(zip(["goal", "first", "second"], found, strict=True))


def toy_problem(x0, most=9):
    limits = [Mean("first", at_most=4), Mean("second", at_most=most)]
    return sj.Problem(
        toy, np.array(x0), (np.array([0, -3]), np.array([3, 1])), False, "goal", limits
    )


@pytest.mark.slow
def test_the_kkt_test_accepts_the_toy_s_optimum_at_its_level_and_no_other_point():
    problem = toy_problem([2.4, -1.1])

    def tests(x, runs):
        return [sj.inference.kkt_test(problem, x, seed, n=30, radius=0.1) for seed in range(runs)]

    found = tests([2.5328, -1.9892], 200)
    accepted = [each for each in found if each.verdict == "consistent"]
    assert len(accepted) >= 200 * 0.9 - 3 * 200**0.5 * 0.3  # two tests can err, at 5% each
    assert_mean(np.array([each.multipliers for each in accepted]), [0, 2.159], 0.03)
    for x, verdict in ([2.9, -0.6175], "not stationary"), ([2.9, -2.5], "infeasible"):
        assert np.mean([each.verdict == verdict for each in tests(x, 10)]) >= 0.8
    uphill = sj.Problem(
        toy, problem.x0, problem.bounds, True, "goal", flattened(problem).formulation.constraints
    )
    found = [
        sj.inference.kkt_test(uphill, [2.5328, -1.9892], s, n=30, radius=0.1) for s in range(10)
    ]
    assert np.mean([each.verdict == "wrong sign" for each in found]) >= 0.7


@pytest.mark.slow
@pytest.mark.parametrize("x0", [[2.4, -1.1], [0.5, 0.9]])
@pytest.mark.filterwarnings("ignore:No point was found")  # the assertions judge that
def test_generalized_rsm_ends_inside_the_toy_s_limits_and_near_its_optimum(x0):
    results = [
        sj.solve(toy_problem(x0), s, solver="generalized-rsm", budget=20_000) for s in range(10)
    ]
    found = np.array([exact_toy(result.x) for result in results])
    assert np.mean((found[:, 1] <= 4) & (found[:, 2] <= 9)) >= 0.9
    assert np.median(found[:, 0]) < 66.019 + 0.5
    assert "A KKT test of x found it" in results[0].message


def test_generalized_rsm_names_a_limit_that_cannot_be_met():
    with pytest.warns(sj.SimjaxWarning, match="No point was found that meets Mean"):
        result = sj.solve(toy_problem([2.4, -1.1], -1), 0, solver="generalized-rsm", budget=2000)
    assert result.status == "infeasible"


def steps_of(solver, problem, budget):
    states = [solver.init(problem, 0, budget=budget)]
    while not states[-1].done:
        states.append(solver.step(problem, states[-1], len(states))[0])
    return [each.search._replace(point=each.search.point * each.scale) for each in states]


def test_rsm_follows_planes_before_a_quadratic_and_strong_switches_by_its_radius():
    problem, _ = bowl()
    rsm = steps_of(sj.solvers.RSM(radius=0.5), problem, 3000)
    assert (bool(rsm[0].curved), bool(rsm[-1].curved)) == (False, True)
    assert np.abs(rsm[1].point - rsm[0].point).max() >= 2  # a line search, far past its design
    strong = steps_of(sj.solvers.STRONG(radius=0.5), problem, 3000)
    for before, after in itertools.pairwise(strong):
        assert after.curved == (after.radius < 0.6)
        assert np.abs(after.point - before.point).max() <= 2.001 * 0.5 * before.radius
        failed = (after.point == before.point).all()
        assert (after.size > before.size) == (failed and before.curved)
    assert strong[-1].size > strong[0].size


def test_the_acquisitions_match_their_closed_forms_and_a_batch_spreads_out():
    means, covariance = np.array([0, 0.5, 0.5, 9]), np.diag([1e-12, 1, 1, 1.0])
    covariance[1, 2] = covariance[2, 1] = 0.999
    plain = stats.norm.pdf(0.5) - 0.5 * stats.norm.sf(0.5)
    found = [expected_improvement(means, np.diag(covariance), noise, 0)[1] for noise in (0, 3)]
    close(found, [plain, plain * (1 - 0.75**0.5)])
    close(knowledge_gradient(means, covariance, 3)[1], 0.5 * 0.083315, rtol=0.01)
    means[3] = 0.6
    for name in "expected-improvement", "knowledge-gradient":
        assert chosen(name, means, covariance, 0.01, 2) == [1, 3]


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["rsm", "strong", "metamodel", "bayesian"])
def test_three_thousand_calls_close_99_percent_of_the_bowl_s_gap(solver):
    left = []
    for seed in range(6 if solver == "bayesian" else 30):
        problem, gap = bowl(**COPIES[seed % 6])
        result = sj.solve(problem, seed, solver=solver, budget=3000, evaluations=2)
        assert result.replications <= 3000
        left.append(gap(result.x))
    assert np.mean(np.array(left) <= 0.01) >= 0.9


@pytest.mark.slow
def test_on_200_calls_of_noisy_branin_kriging_beats_blind_search():
    function, problem = CASES["Branin"][0], noisy(*CASES["Branin"])
    blind = [sj.solvers.get(name, common_keys=False) for name in ("ce", "random-search")]
    kriging = sj.solvers.Bayesian(gradients=False, acquisition="knowledge-gradient")
    ours, *others = (
        np.mean([function(sj.solve(problem, s, solver=each, budget=200).x) for s in range(runs)])
        for each, runs in zip([kriging, *blind], [5, 20, 20], strict=True)
    )
    assert ours < min(others)


def test_the_default_turns_to_kriging_for_a_python_simulator_on_a_small_budget():
    model = sj.blackbox(lambda x, generator: (x - generator.normal(3.0, 0.1)) ** 2)
    result = sj.solve(sj.Problem(model, 0.0, (-5, 5)), 0, budget=30)
    assert (result.solver, result.replications) == ("bayesian", 30)
    assert result.x == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: sj.solve(bowl(box=(-np.inf, 9))[0], 0, solver="bayesian", budget=99),
            "finite bounds",
        ),
        (lambda: sj.solve(toy_problem([2, -1]), 0, solver="rsm", budget=999), "cannot take"),
        (lambda: sj.solve(bowl()[0], 0, solver="strong", budget=9), "budget=9 is too small"),
        (lambda: sj.solvers.Bayesian(acquisition="ei"), "Unknown acquisition"),
        (
            lambda: sj.inference.kkt_test(sj.problems.get("blend"), [0.5, 0.5], 0, n=9, radius=1),
            "only bounds",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_kriging_takes_gradients_only_where_the_code_shows_them_valid():
    jumping = sj.Problem(lambda x, key: 1.0 * (sj.random.uniform(key) < x), 0.5, (0, 1))
    states = [sj.solvers.Bayesian().init(each, 0, budget=99) for each in (bowl()[0], jumping)]
    assert [state.search.means.shape[1] for state in states] == [3, 1]


def test_strong_moves_only_as_often_as_its_t_test_allows_where_nothing_is_to_be_gained():
    """The test's risk at step 100 is 0.5 * 0.98 ** 100. The ratio alone would pass every second."""
    solver = sj.solvers.STRONG(radius=1.0, replications=5, common_keys=False)
    problem = sj.Problem(lambda x, key: sj.random.normal(key, 0 * x), 0.0)
    state = solver.init(problem, 0, budget=1000)
    state = state._replace(search=state.search._replace(steps=state.search.steps + 100))
    moved = [solver.step(problem, state, seed)[0].search.point[0] != 0 for seed in range(400)]
    assert_mean(1.0 * np.array(moved), 0.5 * 0.98**100)


def test_the_bayesian_search_simulates_most_of_its_later_points_near_the_optimum():
    problem = sj.Problem(lambda x, key: sj.random.normal(key, (x - 3) ** 2, 0.1), 0.0, (-10, 10))
    solver = sj.solvers.Bayesian(points=24, gradients=False)
    state = solver.init(problem, 0, budget=24)
    while not state.done:
        state, _ = solver.step(problem, state, int(state.steps))
    later = (state.search.points * state.scale)[6:]
    assert np.mean(np.abs(later - 3) < 1) > 0.6  # where a tenth of blind ones would lie
