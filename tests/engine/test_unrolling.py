"""What XLA would be given on a GPU, run on the CPU."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

import simjax as sj
from experiments.gpu import cases
from simjax._src.engine import tuning
from simjax._src.engine.backends.unrolling import for_a_gpu
from simjax._src.engine.bodies import Body
from simjax._src.engine.plan import plan_of
from simjax._src.jaxpr.internals import all_equations, definition
from simjax._src.model.program import Model, as_arrays, trace
from simjax._src.random import rejection
from simjax._src.solvers.random_search.archive import Archive
from simjax._src.solvers.sample_average import quasi_newton
from tests.helpers import flat, slowly

pytestmark = pytest.mark.optimized(False)


@pytest.fixture
def tuned_for_a_gpu():
    """A context manager."""
    own = tuning.current()._replace(is_sequential=False)
    return mock.patch.object(tuning, "current", return_value=own)


def sliced_draws(mean, key):
    """Windows that start at odd places, rows with a width, and steps left over."""
    one, other = jax.random.split(key)
    draws, pairs = (
        sj.random.exponential(one, mean, shape=144),
        sj.random.gamma(other, 2.0, shape=(69, 3)),
    )

    def step(total, row):
        return (total := 0.9 * total + row[0] * row[1] + row[2]), total

    return lax.scan(step, 0.0, (draws[3:72], jnp.exp(-draws[72:141]), pairs[:, 1]))


@pytest.mark.parametrize("name", slowly([*cases.MODELS, "slices"], ["M/M/1", "slices"]))
@pytest.mark.parametrize("wide", slowly([False, True], [False]))
def test_unrolled_loops_with_their_draws_inside_give_the_same_outputs(name, wide):
    model, x = cases.MODELS.get(name, (sliced_draws, 2.0))
    with jax.enable_x64(wide):
        x, keys = as_arrays("x", x), jax.random.split(jax.random.key(0), 8)
        plan = plan_of(task := Partial(Model.__call__, trace(model, x), x))
        found = jax.jit(jax.vmap(lambda key: for_a_gpu(plan.body)(key, *plan.operands(task))))(keys)
        expected = jax.jit(jax.vmap(lambda key: model(x, key)))(keys)
    np.testing.assert_allclose(flat(found), flat(expected), rtol=2e-4, atol=1e-5)


def test_a_user_s_matrix_products_keep_float32_unless_they_ask_otherwise():
    def lowered(**options):
        def model(matrix):
            return [lax.fori_loop(0, 3, lambda _, own: jnp.matmul(own, matrix, **options), matrix)]

        body = Body(model, [np.eye(3, dtype="f4")])
        return jax.jit(for_a_gpu(body)).lower(np.eye(3, dtype="f4")).as_text()

    assert "HIGHEST" in lowered()
    assert "HIGHEST" not in lowered(precision="high")


def test_attempts_without_a_loop_give_the_same_draws():
    def draws():
        jaxpr = jax.make_jaxpr(lambda: sj.random.gamma(0, 0.01, shape=2**14))()
        (equation,) = (each for each in walked(jaxpr) if each.primitive is rejection.rejection_p)
        return equation

    def walked(jaxpr):
        for each in all_equations(jaxpr):
            own = each.primitive.name in ("simjax_draw", "simjax_noise")
            yield from walked(definition(each)) if own else [each]

    options, one = draws().params, np.ones(1, "f4")
    operands = -np.ones(2**16, "f4"), np.uint32([1]), np.uint32([2]), np.arange(2**16, dtype="u4")
    operands += (2 / 3 * one, one / 6**0.5)  # the least shape, which rejects the most
    looped, once, eight = (rejection._fill(*operands, **options, at_once=k) for k in (0, 1, 8))
    np.testing.assert_allclose(eight, looped, rtol=1e-4, atol=1e-9)
    assert 0.04 < np.mean(np.abs(once - looped) > 1e-3) < 0.052  # so eight fail once in 2e10


def test_the_quasi_newton_direction_is_the_same_by_matrices(tuned_for_a_gpu):
    generator = np.random.default_rng(0)
    moves = np.float32(generator.normal(size=(40, 5)) * (np.arange(40) < 9)[:, None])
    changes = np.float32(moves * [1, 2, 5, 9, 30] * np.where(np.arange(40) == 3, -1, 1)[:, None])
    at = quasi_newton.Evaluation(jnp.zeros(5), 0.0, jnp.arange(-2.0, 3))
    given = at, at.gradient, moves, changes, -jnp.ones(5), jnp.ones(5)
    with tuned_for_a_gpu:
        found = quasi_newton._direction(*given)
    np.testing.assert_allclose(found, quasi_newton._direction(*given), rtol=1e-4, atol=1e-6)


def test_an_archive_pools_repeated_slots_with_no_scattered_sum_of_floats(tuned_for_a_gpu):
    archive = Archive(
        jnp.zeros((3, 1)), jnp.array([2, 0, 1]), jnp.array([1, np.inf, 5]), jnp.zeros(3)
    )
    given = jnp.array([0, 1, 0]), jnp.array([1, 2, 1]), jnp.array([3.0, 4.0, 7.0])
    with tuned_for_a_gpu:
        assert archive.added(*given).means.tolist() == [3, 4, 5]
        assert "f32[3] = scatter-add" not in str(jax.make_jaxpr(archive.added)(*given))
