"""The random searches against exact chains, hitting times and one-step updates."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj
from simjax._src.problem.problem import flattened
from simjax._src.solvers.random_search import walks
from simjax._src.solvers.random_search.annealing import metropolis
from simjax._src.solvers.random_search.archive import Archive
from simjax._src.solvers.random_search.blind import ball_averages
from simjax._src.solvers.random_search.chains import Trial
from simjax._src.solvers.random_search.comparisons import usual_tests
from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.random_search.hit_and_run import selection_weights
from simjax.constraints import Linear
from simjax.solvers import AdaptiveSearch, Annealing, StochasticRuler
from tests.helpers import FALSE_ALARM, bowl
from tests.searches import (
    FOUR_VALUES,
    assert_mean,
    ramp,
    steps_until,
    table,
    traced,
    with_memory,
)

BOLTZMANN = [0.237, 0.087, 0.644, 0.032]
ANYWHERE = {"radius": 9.0, "replications": 1, "capacity": 6, "common_keys": False}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    ("solver", "values", "std", "shares"),
    [
        (Annealing(temperature=1, **ANYWHERE), FOUR_VALUES, 0, BOLTZMANN),
        (Annealing(temperature=1, **ANYWHERE), FOUR_VALUES, 1, [0.271, 0.141, 0.518, 0.071]),
        slow(Annealing(temperature=1, pooled=True, **ANYWHERE), FOUR_VALUES, 1, BOLTZMANN),
        slow(
            Annealing(temperature=1, **ANYWHERE | {"replications": lambda step: 8 + step // 4}),
            *(FOUR_VALUES, 1, BOLTZMANN),
        ),
        (
            StochasticRuler(ruler=(0, 1), tests=3, **ANYWHERE),
            [0.3, 0.5, 0.7],
            0,
            [0.693, 0.253, 0.055],
        ),
        slow(
            StochasticRuler(ruler=(-1, 4), tests=2, **ANYWHERE),
            *(FOUR_VALUES, 0, [0.3, 0.133, 0.533, 0.033]),
        ),
        slow(
            sj.solvers.StochasticComparison(tests=2, **ANYWHERE),
            *(FOUR_VALUES, 1, [0.088, 0.007, 0.904, 0.0005]),
        ),
    ],
)
def test_a_chain_spends_its_time_as_the_exact_one_does(solver, values, std, shares):
    def visits(state):
        archive = state.search.archive
        return (
            jnp.zeros(len(values))
            .at[(archive.points * state.scale)[:, 0].astype(int)]
            .add(archive.visits)
        )

    seen = traced(solver, table(values, std), 800, visits, runs=200)
    later = seen[:, -1] - seen[:, 200]
    assert_mean((later - np.outer(later.sum(1), shares)) / later.sum(1).mean(), 0, 0.001)
    assert np.abs(later.sum(0) / later.sum() - shares).max() < 0.02


def test_the_ruler_s_tests_grow_with_the_logarithm_of_the_step():
    search = StochasticRuler().init(table(FOUR_VALUES), 0, budget=1000).search
    steps = jnp.array([0, 19, 20, 620])
    assert usual_tests(search._replace(taken=steps)).tolist() == [1, 1, 2, 4]


def test_the_answer_goes_by_visits_or_by_the_pooled_mean():
    """The outputs are 3, 3 and 0 at the first point, and 1 at the second."""
    archive = Archive(jnp.arange(2.0)[:, None], *[jnp.array(e) for e in ([3, 1], [2.0, 1], [3, 1])])
    search = Annealing(radius=1).init(ramp(), 0, budget=100).search._replace(archive=archive)
    picks = [Annealing(answer=rule)._rules().scores(search).argmin() for rule in ("visits", "mean")]
    assert picks == [0, 1]
    assert (Annealing().answer, Annealing(temperature=1).answer) == ("last", "mean")


def test_with_a_level_only_a_significant_rise_counts():
    search = Annealing(radius=1).init(ramp(), 0, budget=100).search
    trial = Trial(jnp.array([0.1, 1.7]), jnp.zeros(2), jnp.ones(2))
    for level, expected in (0.95, [True, False]), (None, [False, False]):
        solver = Annealing(temperature=1e-6, level=level, chains=2)
        assert (
            metropolis(solver, None).passes(search, trial, jax.random.key(0))[0].tolist()
            == expected
        )


def test_hit_and_run_fills_a_simplex_and_a_face_uniformly():
    for size, side in (3, "at_most"), (4, "equal"):
        rows = Linear(np.ones(size), **{side: 1})
        problem = ramp(np.eye(size)[0], constraints=rows)
        points = sj.solvers.parts.feasible_points(problem, 0, n=5000)
        assert np.all(points.sum(1) <= 1 + 1e-5)
        assert stats.kstest(points[:, 0], stats.beta(1, 3).cdf).pvalue > FALSE_ALARM
        assert_mean(points, 0.25)


@pytest.mark.parametrize("move", ["box", slow("sphere"), slow("lattice"), slow("nearby")])
def test_each_integer_move_tends_to_the_uniform_law_on_a_triangle(move):
    rows = Linear([1, 1], at_most=4)
    flat_problem = flattened(ramp(np.zeros(2), 0, (0, 4), constraints=rows, integer=True)).scaled(
        np.float32([2, 4])
    )
    directions = Directions.of(flat_problem)

    def step(point, key):
        if move == "lattice":
            return walks.along_the_lattice(flat_problem, directions, point, key), None
        if move == "nearby":
            return walks.nearby(flat_problem, directions, point, jnp.ones(2), key), None
        return walks.along_a_pattern(
            flat_problem, directions, point, key, move == "sphere", 2.0
        ), None

    keys = jax.random.split(jax.random.key(0), (15_000, 150 if move == "nearby" else 40))
    ends = jax.jit(jax.vmap(lambda own: jax.lax.scan(step, flat_problem.start, own)[0]))(keys)
    counts = np.unique(ends, axis=0, return_counts=True)[1]
    assert len(counts) == 15
    assert stats.chisquare(counts).pvalue > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_patterns_fill_a_mixed_region_in_proportion_to_its_volume():
    rows = Linear([1, 1], at_most=3)
    problem = ramp(np.zeros(2), 0, (0, 3), constraints=rows, integer=[True, False])
    solver = sj.solvers.HideAndSeek(temperature=1e30, replications=1, chains=50, capacity=4)
    ends = traced(solver, problem, 80, lambda s: s.search.memory.points * s.scale, 60)[:, -1]
    counts = np.bincount(ends[..., 0].astype(int).ravel(), minlength=4)
    assert counts[3] < 10  # a corner, of no volume
    counts = counts[:3]
    assert stats.chisquare(counts, counts.sum() * np.array([3, 2, 1]) / 6).pvalue > FALSE_ALARM


def norm(x, key):
    return jnp.linalg.norm(x) + 0 * sj.random.uniform(key)


@pytest.mark.slow
@pytest.mark.parametrize(("size", "calls"), [(2, 364), (5, 1780), (10, 5360)])
def test_improving_hit_and_run_needs_polynomially_many_calls_in_a_ball(size, calls, monkeypatch):
    def chord_of_the_ball(flat_problem, point, direction):
        length = direction @ direction
        middle = -point @ direction / length
        reach = jnp.sqrt(
            middle**2 + (1 / flat_problem.objective.scale[0] ** 2 - point @ point) / length
        )
        return middle - reach, middle + reach

    def from_anywhere(state, key):
        outer = jax.random.normal(key, (1, size + 2))
        return with_memory(state, points=(outer / jnp.linalg.norm(outer))[:, :size] / state.scale)

    monkeypatch.setattr(walks, "chord", chord_of_the_ball)
    solver = sj.solvers.HitAndRun(replications=1, capacity=4)
    problem = sj.Problem(norm, np.zeros(size), (-1, 1))
    found = steps_until(
        solver, problem, lambda s: s.search.memory.values[0] <= 0.01, 300, change=from_anywhere
    )
    assert_mean(found, calls, 0.02 * calls)


def test_hide_and_seek_settles_into_boltzmann_s_law():
    solver = sj.solvers.HideAndSeek(temperature=0.2, replications=1, capacity=4)
    ends = traced(solver, ramp(), 50, lambda s: s.search.memory.values[0], runs=4000)[:, -1]
    assert stats.kstest(ends, stats.truncexpon(5, scale=0.2).cdf).pvalue > FALSE_ALARM
    assert_mean(ends, 0.1932)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_particles_never_refuse_and_so_crowd_closer_than_boltzmann_s_law():
    weights = selection_weights(jnp.arange(3.0), 1.0)
    np.testing.assert_allclose(weights / weights.sum(), [0.665, 0.245, 0.090], atol=1e-3)
    solver = sj.solvers.Particles(temperature=0.2, population=200, replications=1)
    points, record = traced(
        solver,
        ramp(np.full(5, 0.5)),
        60,
        lambda s: (s.search.memory.points * s.scale, (s.search.answer * s.scale).sum()),
    )
    assert points[0, -1].mean() < 0.1 < 0.193
    assert record[0, -1] <= points.sum(-1).min() + 1e-6


def test_a_ball_averages_its_neighbours():
    points = jnp.array([[0], [0.1], [1], [0.05]]) / 0.2
    found = ball_averages(points, jnp.ones(4, int), jnp.array([1, 3, 9, jnp.inf]))
    assert found.tolist() == [2, 2, 9, np.inf]


def test_five_steps_of_three_points_with_two_runs_each_are_thirty_calls():
    solver = sj.solvers.RandomSearch(points=15, population=3, replications=2)
    result = sj.solve(ramp(), 0, solver=solver, budget=100, cleanup=0)
    assert result.history.replications.tolist() == [0, 6, 12, 18, 24, 30]


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_a_grid_and_a_sequence_leave_smaller_holes_than_chance_does():
    def widest_hole(design):
        solver = sj.solvers.RandomSearch(design=design, points=125, replications=1)
        archive = traced(solver, ramp(np.zeros(2)), 8, lambda s: s.search.archive)
        points = archive.points[0, -1][archive.counts[0, -1] > 0] / 2
        probes = np.random.default_rng(0).random((5000, 1, 2))
        return np.linalg.norm(probes - points, axis=2).min(1).max(), points

    (grid, lattice), (sequence, _), (chance, _) = map(
        widest_hole, ["grid", "low-dispersion", "uniform"]
    )
    np.testing.assert_allclose(np.unique(lattice), np.linspace(0, 1, 11), atol=1e-6)
    assert grid < sequence < min(chance, 0.11)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_multistart_descends_from_each_point():
    solver = sj.solvers.RandomSearch(points=4, population=4, local_steps=400, replications=1)
    assert sj.solve(ramp(np.ones(5)), 0, solver=solver, budget=2000, cleanup=0).x.sum() < 0.05


@pytest.mark.slow
def test_pure_random_search_waits_a_geometric_time():
    solver = sj.solvers.RandomSearch(population=1, replications=1, capacity=4)
    waits = steps_until(solver, ramp(), lambda s: s.search.archive.means.min() <= 0.01, 4000)
    assert_mean(waits, 100)
    assert_mean((waits - 100) ** 2, 9900)


def between(key, low, high):
    return sj.random.uniform(key, low.clip(0, 1), high.clip(0, 1))


@pytest.mark.parametrize(
    ("options", "mean", "variance"),
    [
        ({"sampler": between}, 5.605, 4.605),
        slow({"sampler": between, "better": 0.5, "blind": 0.5}, 8.844, None),
        slow({"sampler": between, "better": 0.5}, 10.21, None),
        slow({"sampler": between, "better": 0.6, "worse": 0.1}, 10.95, None),
        slow({"population": 8}, 5.605, 4.605),
    ],
)
@pytest.mark.optimized(False)
def test_the_idealised_searches_take_their_expected_iterations(options, mean, variance):
    counts = steps_until(
        AdaptiveSearch(replications=1, capacity=4, **options),
        ramp(),
        lambda state: state.search.memory.value <= 0.01,
        8000 if "sampler" in options else 1000,
        lambda state: state.search.memory.iterations,
    )
    assert_mean(counts, mean)
    if variance:
        assert_mean((counts - mean) ** 2, variance)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_annealing_adaptive_search_draws_from_boltzmann_s_law_by_rejection():
    solver = AdaptiveSearch(temperature=0.2, bound=0.0, replications=1, population=4, capacity=4)
    draws = steps_until(
        solver,
        ramp(),
        lambda s: s.search.memory.iterations == 3,
        4000,
        lambda s: s.search.memory.value,
    )
    assert stats.kstest(draws, stats.truncexpon(5, scale=0.2).cdf).pvalue > FALSE_ALARM
    assert_mean(draws, 0.1932)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_a_duel_on_eight_runs_each_is_right_as_often_as_the_normal_law_says():
    solver = sj.solvers.Duel(replications=8, common_keys=False, capacity=4)
    chains = traced(solver, table([0.5, 0], 1.0), 1, lambda s: s.search.memory, runs=20_000)
    assert_mean(1.0 * (chains.points > 0)[chains.candidates > 0], 0.841)


def test_r_beese_shares_its_steps_as_its_probabilities_say():
    solver, problem = sj.solvers.RBEESE(radius=1e-4), ramp(0.5)
    state = solver.init(problem, 0, budget=1000)
    flat_problem, search = flattened(problem).scaled(state.scale), state.search._replace(taken=1)
    propose = jax.vmap(lambda key: solver._propose(flat_problem, search, key, 1)[0].points[0, 0])
    moves = np.abs(
        jax.jit(propose)(jax.random.split(jax.random.key(0), 20_000)) - flat_problem.start
    )
    assert_mean(
        1.0 * np.c_[moves == 0, moves > 1e-3, (moves > 0) & (moves < 1e-3)], [0.2, 0.4, 0.4], 1e-3
    )


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_a_beese_stays_local_while_that_pays():
    solver = sj.solvers.ABEESE(radius=0.002, replications=1)
    climbing, flat = (
        traced(solver, problem, 400, lambda s: s.search.memory.explores).mean()
        for problem in (ramp(np.ones(6)), ramp(np.zeros(6)))
    )
    assert climbing < 0.05
    assert flat == pytest.approx(0.25, abs=0.03)


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_rejected_and_discarded_points_get_no_more_runs():
    kept = {}
    for variant in "yakowitz-lugosi", "asr", "asrd":
        solver = sj.solvers.ASRD(variant=variant, replications=25)
        archive = traced(solver, ramp(1.0, 0.05), 300, lambda s: s.search.archive)
        kept[variant] = archive.means[0, -1][archive.counts[0, -1] > 0]
    assert np.median(kept["yakowitz-lugosi"]) > 0.3 > np.median(kept["asr"])
    assert kept["asr"].max() > 0.9  # the start
    assert kept["asrd"].max() < 0.06


def noisy_ramp(x, key):
    return x + 0.2 * (1 + x) * sj.random.normal(key)


@pytest.mark.slow
def test_pbnb_s_interval_covers_the_quantile_and_narrows():
    solver, problem = (
        sj.solvers.PBnB(replications=100, cells=16, capacity=4),
        sj.Problem(noisy_ramp, 0.5, (0, 1)),
    )
    intervals = traced(solver, problem, 6, lambda s: s.search.memory.interval, 300, 6 * 12_800)
    covers = (intervals[..., 0] <= 0.1) & (intervals[..., 1] >= 0.1)
    assert np.all(covers.mean(0) >= 0.95 - 3 * (0.0475 / 300) ** 0.5)
    widths = np.median(np.diff(intervals)[..., 0], 0)
    assert widths[-1] < min(0.2, 0.85 * widths[1])


@pytest.mark.slow
def test_pbnb_s_boxes_bracket_the_bowl_s_best_tenth(tmp_path):
    problem, gap = bowl()
    result = sj.solve(problem, 0, solver="pbnb", budget=10**7, evaluations=2)
    result.save(tmp_path / "found.json")
    details, level = sj.Result.load(tmp_path / "found.json").details, 20 / np.pi  # an area of 10
    assert details["quantile"][0] < 5 + level < details["quantile"][1]
    assert len(details["inside"][0])
    probes = np.random.default_rng(0).uniform(-5, 5, (20_000, 1, 2))
    inside, undecided = (
        ((details[name][0] <= probes) & (probes <= details[name][1])).all(2).any(1)
        for name in ("inside", "undecided")
    )
    good = 45 * gap(probes[:, 0]) < level
    assert good[inside].mean() > 0.98
    assert (inside | undecided)[good].mean() > 0.98
    assert (inside.mean() > 0.03, undecided.mean() < 0.15) == (True, True)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["annealing", "particles", "asrd"])
def test_mixed_integers_are_solved_through_feasible_points_in_float64(solver):
    def strict(x, key):
        sound = (x[0] % 1 == 0) & (x.sum() <= 5.5001) & (abs(x[1] - 2 * x[2]) < 1e-6)
        return jnp.where(
            sound, ((x - sj.random.normal(key, np.array([3.4, 2.2, 1.1]))) ** 2).sum(), jnp.nan
        )

    rows = Linear([1, 1, 1], at_most=5.5), Linear([0, 1, -2], equal=0)
    with jax.enable_x64(True):
        problem = sj.Problem(strict, np.zeros(3), (0, 9), False, None, rows, [True, False, False])
        result = sj.solve(problem, 0, solver=solver, budget=200_000)
    assert result.nonfinite is None
    assert result.x == pytest.approx([3, 5 / 3, 5 / 6], abs=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sj.solve(ramp(0, 0, None), 0, solver="duel", budget=99), "finite bounds"),
        (lambda: sj.solvers.parts.feasible_points(ramp(0, 0, None), 0, n=1), "finite bounds"),
        (lambda: Annealing(temperature=0), "temperature must lie in"),
        (lambda: Annealing(level=0.9, pooled=True), "Leave one of them out"),
        (lambda: Annealing(answer="best"), "Unknown answer"),
        (lambda: StochasticRuler(ruler=(1, 0)), "ruler's high end"),
        (lambda: AdaptiveSearch(worse=0.5), "add up to 1.5"),
        (lambda: AdaptiveSearch(temperature=1), "give a sampler, or a bound"),
        (
            lambda: sj.solvers.RandomSearch(design="grid", points=3).init(bowl()[0], 0, budget=99),
            "Use 4 or more",
        ),
        (lambda: sj.solvers.PBnB(share=10), "share must lie in"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_the_shrinking_ball_judges_a_point_by_its_neighbours_and_not_by_its_luck():
    """Of 512 draws of spread 1 on a ramp of height 2, the luckiest is seldom at its foot."""
    solver = sj.solvers.ShrinkingBall(capacity=512, radius=0.3, replications=1)
    problem = ramp(2.0, 1.0, (0.0, 2.0))
    answers = traced(solver, problem, 32, lambda s: s.search.answer * s.scale, runs=40)[:, -1]
    assert np.mean(answers < 0.2) >= 0.9


@pytest.mark.slow
def test_pbnb_raises_its_replications_only_where_noise_could_swap_two_points():
    def ramp(noise, x, key):
        return sj.random.normal(key, x, noise)

    def spent(noise):
        problem = sj.Problem(jax.tree_util.Partial(ramp, noise), 0.5, (0.0, 1.0))
        result = sj.solve(problem, 0, solver="pbnb", budget=200_000, cleanup=0, evaluations=2)
        return np.diff(result.history.replications)

    noisy, exact = spent(1.0), spent(0.0)
    assert noisy[-2] > 2 * noisy[0]
    assert exact[-2] == exact[0] == noisy[0]
