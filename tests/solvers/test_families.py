"""Sampling families, and the weightings of model-based annealing."""

import dataclasses
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj
from simjax.solvers.parts import Family, Permutation
from tests.helpers import FALSE_ALARM
from tests.searches import assert_mean, ramp, table, traced


def peak(x, key):
    return -((x - 1) ** 2) / 2 + 0 * sj.random.normal(key)


def lowered(x, key):
    return peak(x, key) - 100


def test_mars_moves_its_moments_part_of_the_way_to_boltzmann_s():
    solver = sj.solvers.MARS(
        temperature=0.5, smoothing=0.5, spread=2, population=50_000, replications=1, exploration=0
    )

    def moments(state):
        return jnp.r_[
            state.search.law.mean * state.scale, (state.search.law.std * state.scale) ** 2
        ]

    found = traced(solver, sj.Problem(peak, 0.0, maximize=True), 1, moments, runs=20)
    assert_mean(found[:, 0], [0.5, 2.5], 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "baseline", "least", "most"),
    [(peak, 0.0, 0, 0.01), (lowered, 0.0, 0.1, 1), (lowered, None, 0, 0.01)],
)
def test_mars_sa_converges_on_ten_candidates_unless_its_level_is_wrong(
    model, baseline, least, most
):
    solver = sj.solvers.MARSSA(
        temperature=lambda k: (k + 1) ** -0.5,
        smoothing=lambda k: 3 * (k + 10) ** -0.8,
        averaging_gain=lambda k: (k + 1) ** -0.6,
        population=10,
        spread=2,
        replications=1,
        exploration=0,
        baseline=baseline,
    )
    problem = sj.Problem(model, 0.0, maximize=True)
    means = traced(solver, problem, 3000, lambda s: s.search.law.mean * s.scale, runs=32)
    assert least < np.abs(means[:, -1] - 1).mean() < most


@pytest.mark.parametrize("by", ["successor", "position"])
def test_a_permutation_s_law_is_its_density(by):
    family, weights = Permutation(by=by), np.random.default_rng(0).dirichlet(np.full(4, 5), 5)
    weights, orders = jnp.asarray(weights), np.array(list(itertools.permutations(range(4))))
    chances = np.exp(jax.jit(jax.vmap(family.log_density, (None, 0)))(weights, orders), dtype=float)
    assert chances.sum() == pytest.approx(1, abs=1e-5)
    keys = jax.random.split(jax.random.key(0), 20_000)
    drawn = jax.jit(jax.vmap(family.sample, (None, 0)))(weights, keys)
    counts = (np.asarray(drawn)[:, None] == orders).all(2).sum(0)
    assert stats.chisquare(counts, 20_000 * chances / chances.sum()).pvalue > FALSE_ALARM


CITIES = np.random.default_rng(0).random((9, 2))
ROADS = np.linalg.norm(CITIES[:, None] - CITIES, axis=2)


def tour(order, key):
    stops, times = order.astype(int), ROADS * sj.random.exponential(key, shape=(9, 9))
    return times[stops, jnp.roll(stops, 1)].sum()


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ce", "mars-sa"])
def test_a_noisy_tour_comes_close_to_the_shortest_of_all(solver):
    orders = np.array([(0, *rest) for rest in itertools.permutations(range(1, 9))])
    shortest = ROADS[orders, np.roll(orders, 1, 1)].sum(1).min()
    problem = sj.Problem(tour, np.arange(9), (0, 8), integer=True)
    chosen = sj.solvers.get(solver, family="permutation")
    found = np.array([sj.solve(problem, s, solver=chosen, budget=300_000).x for s in range(5)], int)
    assert np.all(np.sort(found) == np.arange(9))
    assert np.median(ROADS[found, np.roll(found, 1, 1)].sum(1)) < 1.02 * shortest


@pytest.mark.slow
def test_bernoulli_draws_fill_a_knapsack():
    worth, sizes = np.random.default_rng(1).integers(1, 20, (2, 12))
    packs = np.array(list(itertools.product([0, 1], repeat=12)))
    fits = sj.constraints.Linear(sizes, at_most=50)
    problem = sj.Problem(
        lambda x, key: x @ sj.random.normal(key, 1.0 * worth),
        np.zeros(12),
        (0, 1),
        True,
        None,
        fits,
        True,
    )
    found = sj.solve(problem, 0, solver=sj.solvers.SMRAS(family="bernoulli"), budget=200_000).x
    assert found @ sizes <= 50
    assert found @ worth >= 0.98 * (packs @ worth)[packs @ sizes <= 50].max()


@dataclasses.dataclass(frozen=True)
class Exponential(Family):
    def start(self, x0, low, high):
        return x0

    def sample(self, means, key):
        return sj.random.exponential(key, means)

    def log_density(self, means, point):
        return -(point / means + jnp.log(means)).sum()

    def statistics(self, point):
        return point

    def centre(self, means):
        return means


def test_a_user_s_family_is_refitted_to_the_weighted_statistics():
    """Boltzmann's law for x at a temperature of 0.2 on [0, 1] has the mean 0.1932."""
    solver = sj.solvers.MARS(
        family=Exponential(), temperature=0.2, smoothing=1, population=5000, replications=1
    )
    found = traced(solver, ramp(0.5), 1, lambda s: solver.recommend(ramp(0.5), s), runs=20)
    assert_mean(found, 0.1932, 1e-4)


def test_the_normal_family_is_full_or_diagonal_as_asked():
    for family, population, correlated in (
        ("full-normal", 20, True),
        ("diagonal-normal", 900, False),
    ):
        solver = sj.solvers.CE(family=family, population=population, spread=1)
        law = solver.init(ramp(np.zeros(3)), 0, budget=10**5).search.law
        assert (law.correlation is not None) == correlated


class Misshapen(Exponential):
    def statistics(self, point):
        return point, point**2


@pytest.mark.parametrize(
    ("family", "message"),
    [
        (Misshapen(), "Make them agree"),
        ("permutation", "holds each of 0 to 1 once"),
        ("bernoulli", r"bounds=\(0, 1\)"),
        ("permutations", "Did you mean 'permutation'"),
    ],
)
def test_a_family_that_does_not_fit_is_named(family, message):
    with pytest.raises(ValueError, match=message):
        sj.solvers.CE(family=family).init(ramp(np.ones(2), 0, (0, 2)), 0, budget=999)


def test_stochastic_averaging_takes_the_categorical_family():
    solver = sj.solvers.MARSSA(family="categorical")
    assert sj.solve(table([3, 1, 0, 2], 1.0), 0, solver=solver, budget=5000).x == 2
