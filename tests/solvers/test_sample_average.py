"""What sets the variants of sample average approximation apart."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import simjax as sj
from experiments.runs import many
from simjax._src.inference import batches
from simjax._src.metamodels.quadratic import design
from simjax._src.problem.problem import flattened
from simjax._src.util.keys import as_key
from tests.constrained import problem
from tests.helpers import assert_agrees, bowl


def stepped(solver, given, key, budget, steps):
    state = solver.init(given, key, budget=budget)
    keys = jax.random.split(jax.random.fold_in(key, 1), steps)
    return jax.lax.scan(lambda s, key: (solver.step(given, s, key)[0],) * 2, state, keys)


@pytest.mark.slow
def test_retrospective_approximation_keeps_work_times_squared_error_level():
    solver = sj.solvers.Retrospective(sample_size=2, tolerance=1.0, gain=0.5, averaging=False)
    given = problem("half square", x0=5.0, bounds=None)
    start = solver.init(given, 0, budget=10**7)

    def run(key):
        first, others = jax.random.split(key)
        sample = start.search.sample._replace(key=jax.random.key_data(first))
        state, found = start._replace(search=start.search._replace(sample=sample)), []
        for solved in 8, 14:
            state = jax.lax.while_loop(
                lambda s, solved=solved: s.search.solved < solved,
                lambda s: solver.step(given, s, jax.random.fold_in(others, s.steps))[0],
                state,
            )
            found.append(
                (state.replications - start.replications) * solver.recommend(given, state) ** 2
            )
        return jnp.stack(found)

    products = np.array(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 600)))
    assert np.all(np.abs(products.mean(0) - 2.4) < 4 * stats.sem(products) + 0.05)


@pytest.mark.parametrize("solver", ["retrospective", "multistart-saa", "metamodel"])
@pytest.mark.parametrize("seeds", [1, pytest.param(30, marks=pytest.mark.slow)])
def test_they_close_the_bowl_s_gap_at_any_scale(solver, seeds):
    for copy in {}, {"x_scale": 1e-3, "y_scale": 1e3}, {"shift": 1000.0}:
        given, gap = bowl(**copy)
        results = [sj.solve(given, seed, solver=solver, budget=200_000) for seed in range(seeds)]
        assert np.mean([gap(result.x) < 0.005 for result in results]) >= 0.9
        assert max(result.replications for result in results) <= 200_000


def wells(x, key):
    """Its basins are at -1 and, a little worse, at 1."""
    return (x**2 - 1) ** 2 + x * sj.random.normal(key, 0.1)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_a_local_search_ends_at_the_nearest_critical_point():
    def answer(x0, solver):
        return sj.solve(sj.Problem(wells, x0), 0, solver=solver, budget=10**6).x

    descent = sj.solvers.Retrospective(gain=0.02)  # a line search from 2 leaps the ridge
    assert [answer(2.0, descent), answer(-2.0, descent)] == pytest.approx([1, -1], abs=0.03)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_more_starts_find_the_basin_that_one_misses():
    def basins(x, key):
        actual = sj.random.normal(key, x, 0.1)
        return jnp.minimum((actual - 3) ** 2 + 1, 4 * (actual + 3) ** 2)

    def answer(starts):
        solver = sj.solvers.MultistartSAA(starts=starts)
        return sj.solve(sj.Problem(basins, 3.5, (-5, 5)), 0, solver=solver, budget=10**5).x

    assert [answer(1), answer(20)] == pytest.approx([3, -3], abs=0.05)


def test_nested_saa_equals_a_grid_search_on_the_same_sample():
    given, solver = sj.problems.get("inventory"), sj.solvers.NestedSAA(gaps=41, sample_size=4)
    state = stepped(solver, given, jax.random.key(0), 10**4, 16)[0]
    keys = jax.vmap(jax.random.fold_in, (None, 0))(as_key(state.search.key), np.arange(4))
    cost = jax.jit(jax.vmap(lambda x: jax.vmap(given.model, (None, 0))(x, keys).mean()))
    gaps, levels = np.meshgrid(np.array(state.search.gaps), np.arange(0, 4000, 4))
    grid = np.stack([levels - gaps, levels], -1).reshape(-1, 2)
    grid = grid[((grid >= given.bounds[0]) & (grid <= given.bounds[1])).all(1)]
    answer = np.array(solver.recommend(given, state))
    costs = np.array(cost(np.vstack([answer, grid])))
    assert state.done
    assert costs[0] == pytest.approx(costs[1:].min(), rel=1e-4)
    with pytest.raises(ValueError, match=r"the pair \(s, S\)"):
        sj.solve(problem("x"), 0, solver="nested-saa", budget=10**4)


def bus(time, key):
    arrivals = jnp.cumsum(sj.random.exponential(key, 0.1, shape=40))
    return jnp.where(arrivals <= time, time - arrivals, jnp.maximum(1 - arrivals, 0)).sum()


def test_a_quadratic_fitted_to_the_bus_s_jumping_sample_is_the_true_objective():
    given, solver = sj.Problem(bus, 0.1, (0, 1)), sj.solvers.Metamodel(radius=1.0)
    states = [solver.init(given, 0, budget=10**5)] * 21
    for step in range(8):
        states = [solver.step(given, each, 8 * run + step)[0] for run, each in enumerate(states)]
    fits = [design(1, True).fit(each.search.means)[0] for each in states]
    # 10 x² - 10 x + 5, with x = (1 + t) / 2, is 2.5 t² + 2.5.
    found = np.array([(fit.gradient[0], fit.hessian[0, 0] / 2) for fit in fits])
    assert np.all(np.abs(found.mean(0) - [0, 2.5]) < 4 * stats.sem(found))
    assert [solver.recommend(given, each) for each in states] == pytest.approx([0.5] * 21, abs=0.01)
    lopsided = sj.Problem(bus, 0.1, (0, 0.8))  # so that no point of the design is the best
    assert sj.solve(lopsided, 0, solver=solver, budget=10**5).x == pytest.approx(0.5, abs=0.015)


def test_a_metamodel_says_when_it_does_not_fit_or_its_region_holds_it_back():
    def message(model, **options):
        solver = sj.solvers.Metamodel(**options)
        return sj.solve(sj.Problem(model, 0.0, (-2, 2)), 0, solver=solver, budget=10**4).message

    assert "fits badly" in message(wells, radius=2.0)
    assert "edge of the region" in message(wells, radius=0.1)


def blend(width, share, key):
    qualities = sj.random.normal(key, np.array([3.0, 2.0]))
    lack = 1 - share * qualities[0] - (1 - share) * qualities[1]
    return sj.gradients.smooth_indicator(lack, width)


@pytest.mark.slow
def test_a_narrow_smooth_indicator_leads_to_the_blend_s_optimum():
    given = sj.Problem(jax.tree_util.Partial(blend, 0.05), 0.2, (0, 1))
    x = sj.solve(given, 0, solver="retrospective", budget=10**7).x
    assert x == pytest.approx(2 / 3, abs=0.02)
    assert_agrees(sj.estimate(jax.tree_util.Partial(blend, 1e-4), x, 0, n=10**6), 0.012674)


@pytest.mark.slow
def test_kim_s_saa_on_100_draws_scatters_as_its_normal_limit_says():
    given = sj.problems.get("newsvendor")
    flat_problem = batches.flat_around(given, flattened(given).start, jax.random.key(0))[0]
    found = batches.side_by_side(flat_problem, jax.random.key(1), 100, 800, 1)
    spreads = (found.points[:, 0] * np.asarray(flat_problem.objective.scale)).std(0)
    assert spreads == pytest.approx([1.0, 1.6], rel=4 / 1600**0.5)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_a_latin_hypercube_removes_the_newsvendor_s_optimism():
    """With plain draws, the mean is 1.14286."""
    solver = sj.solvers.SAA(sample_size=20, sampling="lhs")
    given, values = (
        sj.Problem(
            lambda x, key: 4 * jnp.minimum(x, sj.random.uniform(key)) - x, 0.5, (0, 1), True
        ),
        [],
    )
    for seed in range(100):
        values.append(sj.solve(given, seed, solver=solver, budget=3000).history.value[1:].max())
    assert abs(np.mean(values) - 1.125) < 4 * stats.sem(values) < 0.008


@pytest.mark.slow
@pytest.mark.parametrize(
    ("gain", "averaging", "variance"),
    [(lambda k: 2 / (k + 1), 0, 4 / 3), (lambda k: (k + 1.0) ** -0.7, 1, 1.09)],
)
def test_stochastic_approximation_has_the_root_n_rate_that_saa_lacks(gain, averaging, variance):
    solver = sj.solvers.SA(rule=optax.sgd(gain), batch=1, averaging=averaging)
    runs = many(solver, [problem("half square", x0=0.0, bounds=None)] * 1500, [4000])
    scaled = runs.replications * runs.x[:, 0] ** 2
    assert abs(scaled.mean() - variance) < 4 * stats.sem(scaled)


@pytest.mark.slow
def test_kim_s_projected_batches_end_near_the_optimum():
    given = sj.Problem(sj.problems.get("newsvendor").model, np.full(2, 5.0), (1, 50), True)
    solver = sj.solvers.SA(rule=optax.sgd(lambda k: 20 / (k + 1)), batch=100, averaging=0)
    assert sj.solve(given, 0, solver=solver, budget=10**5).x == pytest.approx(
        [11.446, 16.783], abs=0.25
    )
