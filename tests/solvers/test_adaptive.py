"""What sets the adaptive quasi-Newton method and the trust region apart."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import optimize

import simjax as sj
from experiments.default import cases
from simjax._src.metamodels.quadratic import Quadratic, design
from tests.helpers import bowl

TILTED = np.array([[3.0, 2.0], [2.0, 2.0]])


def path(solver, problem, budget, steps):
    """The states before and after each step, stacked."""

    def step(state, key):
        return solver.step(problem, state, key)[0], state

    keys = jax.random.split(jax.random.key(1), steps + 1)
    return jax.jit(lambda state: jax.lax.scan(step, state, keys)[1])(
        solver.init(problem, 0, budget=budget)
    )


def test_quasi_newton_reuses_a_sample_and_grows_it_only_near_the_optimum():
    problem, gap = bowl(box=(-np.inf, np.inf))
    states = path(sj.solvers.QuasiNewton(sample_size=100), problem, 200_000, 80)
    sample = states.search.sample
    sizes, gaps = np.array(sample.size), gap(sample.optimizer.base.point * states.scale)
    renewed = np.diff(np.array(sample[1]), axis=0).any(1)
    assert 10 < renewed.sum() <= 40  # unlike SAA's one sample, and SA's new one at every step
    assert not np.diff(sizes)[~renewed].any()
    assert np.all(sizes[gaps > 0.02] == 100)
    assert sizes.max() > 1000


@pytest.mark.slow
def test_the_budget_s_last_scraps_do_not_undo_the_answer():
    """A few newsvendor days often agree on the gradient exactly, which looks like no noise."""
    study = sj.compare("simopt/CNTNEWS-1", "auto", 0, runs=200, budget=1000, evaluations=2, marks=1)
    misses = [abs(trial.x[0] - 0.18779) for trial in study.trials]
    assert max(misses) < 0.046  # six times their standard deviation


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "case"), [("quasi-newton", cases.valley()), ("trust-region", cases.stepped_valley())]
)
def test_curvature_solves_a_valley_that_descent_does_not(solver, case):
    def left(name):
        return case.gap_left(sj.solve(case.problem(), 0, solver=name, budget=200_000).x)

    assert left(solver) < min(0.01, left("sa") / 3)


def tilted(wall, x, key):
    """A quadratic, least at (1, 1), with a spike there of height `wall`."""
    miss = x - 1
    spike = wall * (jnp.abs(miss).max() < 0.1)
    return miss @ TILTED @ miss + spike + sj.random.normal(key)


def test_the_trust_region_steps_to_the_model_s_minimum_within_its_radius():
    solver = sj.solvers.TrustRegion(radius=2.0, interactions=True, replications=2)
    step = jax.jit(solver.step)

    def first_step(x0, wall=0.0):
        problem = sj.Problem(Partial(tilted, wall), np.array(x0))
        after, _ = step(problem, solver.init(problem, 0, budget=1000), jax.random.key(0))
        return solver.recommend(problem, after), np.prod(after.search.radius * after.scale) ** 0.5

    inside, _ = first_step([2.5, 0.4])
    np.testing.assert_allclose(inside, [1, 1], atol=1e-3)
    at_the_edge, grown = first_step([9.0, 7.0])
    np.testing.assert_allclose(at_the_edge, [7, 5], atol=1e-3)
    refused, shrunk = first_step([2.5, 0.4], wall=50.0)
    np.testing.assert_allclose(refused, [2.5, 0.4])
    assert shrunk < 2 < grown


@pytest.mark.parametrize(("size", "interactions"), [(1, True), (4, True), (4, False)])
def test_a_quadratic_is_recovered_and_minimised_as_scipy_does(size, interactions):
    generator, layout = np.random.default_rng(size), design(size, interactions)
    root = generator.normal(size=(size, size)) * (1 if interactions else np.eye(size))
    gradient, hessian = generator.normal(size=size), root @ root.T + 0.1 * np.eye(size)

    def exact(x):
        return x @ gradient + x @ hessian @ x / 2

    fitted, misfit = jax.jit(layout.fit)(np.float32([7 + exact(x) for x in layout.points]))
    np.testing.assert_allclose(fitted.hessian, hessian, atol=1e-4)
    assert misfit < 1e-4
    best = optimize.minimize(exact, np.zeros(size), bounds=[(-1, 1)] * size, tol=1e-12).x
    np.testing.assert_allclose(jax.jit(Quadratic.minimum)(fitted, np.zeros(size)), best, atol=1e-3)


def test_the_trust_region_adapts_its_radius_and_so_reaches_a_far_optimum():
    problem = sj.Problem(lambda x, key: sj.random.normal(key, (x - 1000) ** 2), 0.0)
    solver = sj.solvers.TrustRegion(radius=0.1, replications=2)
    assert sj.solve(problem, 0, solver=solver, budget=600).x == pytest.approx(1000, abs=1)
