"""What sets each method apart."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import simjax as sj
from simjax._src.solvers.model_based.normal import Normal
from tests.gradients.gallery import bus
from tests.helpers import FALSE_ALARM, bowl
from tests.searches import weighed


def quiet(function):
    """A model with no noise that still uses its key."""
    return lambda x, key: function(x) + 0 * sj.random.uniform(key)


def many_runs(solver, problem, budget, steps, runs):
    state = solver.init(problem, 0, budget=budget)

    def run(key):
        keys = jax.random.split(key, steps)
        last, _ = jax.lax.scan(lambda state, key: solver.step(problem, state, key), state, keys)
        return solver.recommend(problem, last), last.steps

    return jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), runs))


def test_sa_follows_the_projected_recursion_in_the_user_s_units_and_averages():
    problem = sj.Problem(quiet(lambda x: -((x - 5) ** 2) / 2), 0.0, (-100.0, 6.0), maximize=True)
    solver = sj.solvers.SA(rule=optax.sgd(lambda k: 1.5 / (k + 1)), batch=1, averaging=1)
    result, iterates = sj.solve(problem, 0, solver=solver, budget=20), [0.0]
    for k in range(19):
        iterates.append(min(iterates[-1] - 1.5 / (k + 1) * (iterates[-1] - 5), 6))
    np.testing.assert_allclose(result.history.x[1:], np.cumsum(iterates) / np.arange(1, 21), 1e-5)


def test_robbins_monro_has_mean_squared_error_one_over_n():
    problem = sj.Problem(lambda x, key: (x - sj.random.normal(key)) ** 2 / 2, 3.0)
    solver = sj.solvers.SA(rule=optax.sgd(lambda k: 1 / (k + 1)), batch=1, averaging=0)
    x, steps = many_runs(solver, problem, budget=200, steps=200, runs=4000)
    assert np.mean(steps * x**2) == pytest.approx(1, abs=4 * (2 / 4000) ** 0.5)


def test_spsa_shrinks_the_square_by_nine_tenths_a_step_on_two_calls():
    problem = sj.Problem(quiet(lambda x: (x**2).sum() / 2), np.ones(10))
    solver = sj.solvers.SPSA(rule=optax.sgd(0.1), batch=1, averaging=0, perturbation=lambda k: 0.5)
    x, steps = many_runs(solver, problem, budget=10, steps=6, runs=20_000)
    squares = np.asarray(x**2, float).sum(1)
    assert np.all(steps == 5)
    assert abs(squares.mean() - 10 * 0.9**5) < 4 * squares.std() / 20_000**0.5 < 0.1


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"rule": optax.adam(0.05)},
        {"estimator": "fd"},
        {"estimator": sj.gradients.RandomDirections()},
    ],
)
def test_sa_takes_any_rule_and_estimator(options):
    problem, gap = bowl()
    assert gap(sj.solve(problem, 0, solver=sj.solvers.SA(**options), budget=200_000).x) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["sa", "spsa", "saa"])
def test_a_pole_at_the_bound_does_not_throw_the_search_away(solver):
    problem = sj.Problem(
        lambda x, key: x * sj.random.exponential(key) + 4 / x, 1000.0, (1e-3, np.inf)
    )
    for seed in range(5):
        assert sj.solve(problem, seed, solver=solver, budget=200_000).x == pytest.approx(2, abs=0.1)


def test_saa_returns_the_frozen_sample_s_own_quantile():
    def newsvendor(order, key):
        return 4 * jnp.minimum(order, sj.random.uniform(key)) - order

    problem, solver = (
        sj.Problem(newsvendor, 0.1, (0.0, 1.0), maximize=True),
        sj.solvers.SAA(sample_size=21),
    )
    state = solver.init(problem, 0, budget=10_000)
    demands = sj.simulate(lambda x, key: sj.random.uniform(key), 0.0, state.search.key, n=21)
    while not state.done:
        state, _ = solver.step(problem, state, 0)
    assert solver.recommend(problem, state) == pytest.approx(np.sort(demands)[15], abs=1e-4)


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum()


@pytest.mark.parametrize(
    "function", [rosenbrock, lambda x: 10 * jnp.abs(x[1] - x[0] ** 2) + jnp.abs(x[0] - 1)]
)
def test_saa_follows_curved_valleys_smooth_or_kinked(function):
    problem = sj.Problem(quiet(function), np.array([-1.2, 1.0]), (-5.0, 5.0))
    result = sj.solve(problem, 0, solver=sj.solvers.SAA(sample_size=1), budget=2000)
    np.testing.assert_allclose(result.x, 1, atol=0.01)
    assert result.status == "converged"


def law_after(solver, function, steps):
    """The mean and variance of the sampling law after each step."""
    problem = sj.Problem(quiet(function), 0.0, maximize=True)
    state, found = solver.init(problem, 0, budget=2 * steps * solver.population), []
    for step in range(steps):
        state, _ = solver.step(problem, state, step)
        law = state.search.law
        found.append([float((law.mean * state.scale)[0]), float((law.std * state.scale)[0] ** 2)])
    return found


ONE_STEP = {"population": 400_000, "smoothing": 1}


def test_ce_fits_the_top_tenth_with_equal_weights():
    solver = sj.solvers.CE(**ONE_STEP, iterations=1, spread=1)
    assert law_after(solver, lambda x: x, 1)[0] == pytest.approx([1.755, 0.169], abs=0.012)


def test_mras_divides_by_the_density_and_so_tracks_its_reference_law():
    solver = sj.solvers.MRAS(**ONE_STEP, iterations=3, spread=2, rate=1, elite_fraction=1)
    _, first, second = law_after(solver, lambda x: -((x - 1) ** 2) / 2, 3)
    assert first == pytest.approx([1, 1], abs=0.015)
    assert second == pytest.approx([1, 0.5], abs=0.01)


def test_noise_in_the_means_leaves_mras_s_reference_law_where_it_was():
    def peak(x, key):
        return sj.random.normal(key, -((x - 1) ** 2) / 2)

    options = {"spread": 2, "rate": 1, "elite_fraction": 1, "replications": 10, "smoothing": 1}
    solver = sj.solvers.MRAS(population=100_000, common_keys=False, **options)
    problem = sj.Problem(peak, 0.0, maximize=True)
    state = solver.init(problem, 0, budget=4 * 10**6)
    for step in range(3):
        state, _ = solver.step(problem, state, step)
    law = state.search.law
    assert np.r_[law.mean * state.scale, (law.std * state.scale) ** 2] == pytest.approx(
        [1, 0.5], abs=0.012
    )


def test_three_points_get_the_handbook_s_weights():
    """Their performances are 3, 2 and 1, and count by their squares."""
    gains = jnp.array([3.0, 2, 1])
    squares = weighed(sj.solvers.MRAS(rate=1), -jnp.log(gains), elites=3, iteration=2)[0]
    smras = sj.solvers.SMRAS(rate=1, improvement=1.0)
    fading = weighed(smras, 3 - gains, elites=1, threshold=0.5)[0]  # it stalls, and sees 0.5 again
    np.testing.assert_allclose(squares / squares.sum(), np.array([9, 4, 1]) / 14, rtol=1e-5)
    np.testing.assert_allclose(11 * squares * fading / (squares @ fading), [9, 2, 0], rtol=1e-5)


def test_mras_gives_no_weight_beyond_the_elites_but_mars_does():
    losses, density = jnp.arange(4.0), jnp.array([1.0, 2, 1, 1])
    tilted = np.exp(-losses) / density
    for solver, kept in (sj.solvers.MRAS(rate=1), [1, 1, 0, 0]), (sj.solvers.MARS(rate=1), 1):
        weights = weighed(solver, losses, jnp.log(density), elites=2, iteration=1)[0]
        np.testing.assert_allclose(weights, tilted * np.array(kept), rtol=1e-6)


def test_smoothing_blends_moments_not_variances():
    points = 1 + 0.5**0.5 * stats.norm.ppf(np.linspace(0, 1, 10_001)[1:-1])[:, None]
    law = Normal(jnp.zeros(1), jnp.full(1, 2.0), None).refitted(
        points, jnp.full(9999, 1 / 9999), 0.5
    )
    assert [law.mean[0], law.std[0] ** 2] == pytest.approx([0.5, 2.5], abs=2e-3)


def test_the_sampling_law_s_density_is_exact_inside_a_box():
    law = Normal(jnp.array([0.9, 0.0]), jnp.array([1.0, 2.0]), jnp.array([[1, -0.6], [-0.6, 1]]))
    box = (jnp.array([0.0, -1.0]), jnp.array([1.0, 2.0]))
    points = law.sample(jax.random.key(0), 2**17, *box)
    assert np.all((points >= box[0]) & (points <= box[1]))
    # Weighted by one over their density, the points measure the area of any part of the box.
    corner = (
        np.exp(-law.log_density(points, *box)) * (2 * np.pi) * (np.asarray(points) < 0.5).all(1)
    )
    assert stats.ttest_1samp(np.asarray(corner, float), 0.75).pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    ("old", "threshold", "setter", "population", "weights"),
    [
        (np.inf, 3.0, 3, 20, [1, 1, 1, 1, 0.5, 0]),  # the elite quantile improves on it
        (3.5, 1.0, 1, 20, [1, 1, 0.5, 0, 0, 0]),  # only a better quantile does
        (1.0, 0.5, -1, 21, [1, 0.75, 0.25, 0, 0, 0]),  # none does: simulate again, and grow
    ],
)
def test_smras_moves_its_threshold_by_the_paper_s_three_cases(
    old, threshold, setter, population, weights
):
    solver = sj.solvers.SMRAS(population=20, elite_fraction=0.2, improvement=2.0, rate=1.0)
    found, memory, size = weighed(solver, jnp.arange(30.0), elites=4, population=20, threshold=old)
    assert (memory.threshold, memory.point, size) == (threshold, setter, population)
    np.testing.assert_allclose(found[:6], weights)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ce", "mras", "smras"])
def test_model_based_search_leaves_a_local_basin_whatever_the_objective_s_offset(solver):
    def two_basins(x, key):
        x = x + sj.random.normal(key, 0.0, 0.1)
        return 1e4 + jnp.minimum((x - 3) ** 2 + 1, (x + 3) ** 2)

    problem = sj.Problem(two_basins, 3.0, (-5.0, 5.0))
    answers = [sj.solve(problem, seed, solver=solver, budget=50_000).x for seed in range(20)]
    assert np.mean(np.abs(np.add(answers, 3)) < 0.2) >= 0.9


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["sa", "saa"])
def test_gradient_solvers_find_the_bus_s_optimum_and_not_ipa_s(solver):
    result = sj.solve(sj.Problem(bus, 0.2, (0.0, 1.0)), 0, solver=solver, budget=10**6)
    assert result.x == pytest.approx(0.5, abs=0.03)
    assert "IPA is biased" in result.message


@pytest.mark.slow
def test_forcing_ipa_on_the_bus_warns_and_ends_at_zero():
    with pytest.warns(sj.SimjaxWarning, match="IPA is biased"):
        result = sj.solve(
            sj.Problem(bus, 0.2, (0.0, 1.0)), 0, solver=sj.solvers.SA(estimator="ipa"), budget=10**5
        )
    assert result.x < 0.02


def hidden_penalty(x, key):
    """Smooth near x0 = 9. Below 3 a penalty moves the optimum from 0 to 2."""
    noise, level = sj.random.uniform(key, shape=2)
    return (x - noise + 0.5) ** 2 + 24 * (x < 6 * level - 3)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["sa", "saa"])
def test_a_bias_that_shows_only_at_the_answer_is_found_and_mended(solver, tmp_path):
    problem, path = sj.Problem(hidden_penalty, 9.0, (-2.0, 10.0)), tmp_path / "run.npz"
    result = sj.solve(problem, 0, solver=solver, budget=2 * 10**6, checkpoint=path)
    assert result.x == pytest.approx(2, abs=0.4)
    assert "not at the first answer" in result.message
    assert result.replications <= 2 * 10**6
    again = sj.solve(problem, 0, solver=solver, budget=2 * 10**6, checkpoint=path)
    assert again.to_json() == result.to_json()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "size", "budget", "method"),
    [("saa", 1, 10**6, "weak"), ("sa", 20, 45_000, "score"), ("sa", 20, 10**6, "fd")],
)
def test_solvers_differentiate_discrete_laws(solver, size, budget, method):
    """Only the larger budget pays for a pilot."""

    def model(rate, key):  # the mean is (rate - 5)² + rate
        return ((sj.random.poisson(key, rate, shape=size) - 5.0) ** 2).mean()

    result = sj.solve(sj.Problem(model, 9.0, (0.1, 20.0)), 0, solver=solver, budget=budget)
    assert result.x == pytest.approx(4.5, abs=0.1)
    assert f"Gradients by '{method}'" in result.message


@pytest.mark.parametrize(
    ("lowest", "threshold", "population", "kept"),
    [(-9.0, -6.0, 20, 4), (-1.0, -1.0, 20, 1), (0.25, 0.5, 22, 1)],
)
def test_mras_moves_its_threshold_by_the_paper_s_three_cases(lowest, threshold, population, kept):
    """The threshold is 0.5. The quantile improves it by 1; only a better one does; or none does."""
    solver = sj.solvers.MRAS(population=20, improvement=1.0, rate=1.0)
    losses = lowest + jnp.arange(30.0)
    found, memory, size = weighed(solver, losses, elites=4, population=20, threshold=0.5)
    assert (memory.threshold, size, np.count_nonzero(found)) == (threshold, population, kept)


def test_mras_runs_on_a_budget_of_just_its_population_and_iterations():
    solver = sj.solvers.MRAS(population=50, iterations=4, spread=1.0)
    assert 190 < sj.solve(bowl()[0], 0, solver=solver, budget=200).replications <= 200
