"""Linear constraints and integers, in the problem and in the model-based solvers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import simjax as sj
from simjax._src.problem.problem import flattened
from simjax._src.solvers.model_based.categorical import Categorical
from simjax._src.solvers.model_based.normal import Normal
from simjax.constraints import Linear
from tests.helpers import FALSE_ALARM

TARGET = np.array([0.9, 3.4, 2.2, 1.1], np.float32)


def distance(x, key):
    return ((x - sj.random.normal(key, TARGET)) ** 2).sum()


def domain(x0, bounds, *constraints, integer=False):
    problem = sj.Problem(distance, np.array(x0), bounds, constraints=constraints, integer=integer)
    return flattened(problem).scaled(jnp.array([1.0, 2, 4, 1]))


def test_a_table_conditioned_on_a_total_has_exactly_that_law():
    flat_problem = domain([5, 0, 0, 0], (0, 5), Linear([1, 1, 2, 1], equal=5), integer=True)
    law = Categorical.uniform(*flat_problem.domain)
    table = np.random.default_rng(0).dirichlet(np.full(6, 4), 4).astype(np.float32)
    law = law._replace(probabilities=jnp.asarray(table))
    feasible = np.array([x for x in itertools.product(range(6), repeat=4) if sum(x) + x[2] == 5])
    exact = table[range(4), feasible].prod(1, dtype=float)
    exact /= exact.sum()

    @jax.jit
    def run(key):
        densities = law.log_density(feasible / flat_problem.objective.scale, *flat_problem.domain)
        return law.sample(
            key, 50_000, *flat_problem.domain
        ) * flat_problem.objective.scale, densities

    points, densities = run(jax.random.key(0))
    counts = (np.asarray(points)[:, None] == feasible).all(2).sum(0)
    assert stats.chisquare(counts, exact * 50_000).pvalue > FALSE_ALARM
    np.testing.assert_allclose(np.exp(densities), exact, rtol=1e-4)


def test_the_normal_law_fills_a_polytope_of_two_equalities_with_an_exact_density():
    # What is left is the triangle of the first two coordinates, whose sum is at most 1.
    rows = Linear([[1, 1, 1, 1], [0, 0, 1, -1]], equal=[1, 0])
    flat_problem = domain([0.2, 0.2, 0.3, 0.3], (0.0, 1.0), rows)
    law = Normal(flat_problem.start, jnp.ones(4), None)

    @jax.jit
    def run(key):
        points = law.sample(key, 2**16, *flat_problem.domain)
        return flat_problem.holds(points), law.log_density(points, *flat_problem.domain)

    feasible, log_density = run(jax.random.key(0))
    assert feasible.mean() > 0.999
    areas = np.where(feasible, np.exp(-np.asarray(log_density, float)), 0) * 2 * np.pi * 2
    assert stats.ttest_1samp(areas, 0.5).pvalue > FALSE_ALARM


BUDGET = Linear([1, 1, 1, 1], at_most=5.5)


@pytest.mark.parametrize("solver", [None, pytest.param("smras", marks=pytest.mark.slow)])
def test_mixed_integers_under_constraints_reach_the_optimum_through_feasible_points(solver):
    def strict(x, key):
        whole = (x[:2] == x[:2].round()).all()
        sound = whole & (x.sum() <= 5.5001) & (abs(x[2] - 2 * x[3]) < 1e-4) & (x >= 0).all()
        return jnp.where(sound, distance(x, key), jnp.nan)

    constraints = [BUDGET, Linear([0, 0, 1, -2], equal=0)]
    problem = sj.Problem(
        strict, np.zeros(4), (0, 9.5), False, None, constraints, [True, True, False, False]
    )
    result = sj.solve(problem, 0, solver=solver, budget=300_000)
    assert result.nonfinite is None
    best, found, first = (((x - TARGET) ** 2).sum() for x in ([0, 3, 5 / 3, 5 / 6], result.x, 0))
    assert (list(result.x[:2]), found - best < 0.01 * (first - best)) == ([0, 3], True)
    assert np.all(result.history.x.sum(1) <= 5.5001)


@pytest.mark.slow
def test_a_polytope_s_optimum_is_scipy_s():
    rows, limits = np.array([[1, 1, 0, 0], [0, 1, 1, 1], [1, 0, -1, 0]]), np.array([3, 4, -1])
    exact = optimize.minimize(
        lambda x: ((x - TARGET) ** 2).sum(),
        np.zeros(4),
        constraints=optimize.LinearConstraint(rows, ub=limits),
    )
    problem = sj.Problem(
        distance, np.array([0, 0, 2, 0]), (-5, 5), constraints=Linear(rows, at_most=limits)
    )
    answers = np.array([sj.solve(problem, seed, budget=300_000).x for seed in range(10)])
    assert np.all(answers @ rows.T <= limits + 1e-4)
    assert np.all(((answers - TARGET) ** 2).sum(1) - exact.fun < 0.05)


def problem_with(x0=(0, 0, 0, 0), **options):
    return sj.Problem(distance, np.array(x0), **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Linear([1, 1]), "either equal"),
        (lambda: Linear([0, 0], equal=0), "no row of zeros"),
        (lambda: Linear([1, 1], at_most=[1, 2]), "A has 1 rows"),
        (lambda: Linear([1, np.nan], at_most=1), "A holds NaN"),
        (lambda: problem_with(constraints=[Linear([1], equal=0)]), "A has 1 columns"),
        (lambda: problem_with(constraints=[abs]), "constraints must list"),
        (lambda: problem_with((9, 0, 0, 0), constraints=[BUDGET]), r"x0 breaks.*\[9.0\]"),
        (lambda: problem_with((0, 0.5, 0, 0), integer=True), r"x\[1\] is an integer"),
        (lambda: problem_with(integer=[0, 1]), "integer must be"),
        (lambda: sj.solve(problem_with(integer=True), 0, solver="sa", budget=999), "Use 'ce'"),
        (
            lambda: sj.solvers.CE(family="categorical").init(
                problem_with(integer=True), 0, budget=999
            ),
            "at most 64 values",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
