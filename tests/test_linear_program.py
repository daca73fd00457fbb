"""The linear program against HiGHS, and as Kim's recourse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import simjax as sj
from simjax._src.gradients.flow import flow
from simjax._src.problem.problem import flattened
from tests.helpers import assert_agrees

SHAPES = [(10,), (5, 10), (5,), (10,)]


@jax.jit
@jax.vmap
def solved(gains, matrix, limits, upper):
    def value(*program):
        best = sj.linear_program(*program[:3], upper=program[3], maximize=True)
        return best.value, best

    slopes, best = jax.grad(value, (0, 1, 2, 3), has_aux=True)(gains, matrix, limits, upper)
    return best, slopes


def programs(kind, count):
    generator = np.random.default_rng(0)
    if kind == "degenerate":  # small integers: ties, repeated rows, zero limits, no solution
        gains, matrix, limits, upper = (
            generator.integers(-1, 3, (count, *s)) * 1.0 for s in SHAPES
        )
        matrix[::3, 1] = matrix[::3, 0]
        matrix[::4, 2], limits[::4, 2] = -matrix[::4, 3], -limits[::4, 3]
        return gains, matrix, limits, np.where(upper < 0, np.inf, upper)
    gains, matrix, limits, upper = (generator.uniform(0, 1, (count, *s)) for s in SHAPES)
    if kind == "signed":
        return gains - 0.3, matrix - 0.55, limits - 0.8, np.where(upper > 0.6, np.inf, upper)
    rows, columns = (
        10 ** generator.uniform(-3, 3, (count, s)) ** (kind == "scaled") for s in (5, 10)
    )
    return (
        gains * columns,
        matrix * rows[..., None] * columns[:, None],
        limits * rows,
        upper / columns,
    )


def by_highs(gains, matrix, limits, upper):
    bounds = np.c_[0 * gains, upper]
    found = optimize.linprog(-gains, matrix, limits, bounds=bounds)
    if found.status == 0:
        return -found.fun, found
    return (
        np.inf
        if optimize.linprog(0 * gains, matrix, limits, bounds=bounds).status == 0
        else -np.inf
    ), found


@pytest.mark.parametrize("kind", ["plain", "scaled", "signed", "degenerate"])
@pytest.mark.parametrize(
    ("wide", "count"),
    [(False, 300), pytest.param(True, 500, marks=[pytest.mark.slow, pytest.mark.optimized(False)])],
)
def test_it_agrees_with_highs(kind, wide, count):
    given, close = programs(kind, count), 1e-6 if wide else 5e-4
    with jax.enable_x64(wide):
        best, slopes = jax.device_get(solved(*given))
    values, theirs = zip(*map(by_highs, *given), strict=True)
    np.testing.assert_allclose(best.value, values, rtol=close, atol=close)
    finite = np.isfinite(values)
    if kind in ("signed", "degenerate"):
        assert min(np.sum(np.equal(values, end)) for end in (-np.inf, np.inf)) >= 3
    assert np.isnan(best.solution[~finite]).all()
    for place in np.flatnonzero(finite):
        (gains, matrix, limits, upper), found = (each[place] for each in given), theirs[place]
        by_gains, by_matrix, by_limits, by_upper = (each[place] for each in slopes)
        if kind == "degenerate":  # the duals are not unique, but must prove the value
            assert min(by_limits.min(), (by_limits @ matrix + by_upper - gains).min()) > -close
            dual = by_limits @ limits + by_upper @ np.nan_to_num(upper, posinf=0)
            assert dual == pytest.approx(values[place], abs=10 * close)
        elif kind != "scaled":
            prices = -found.ineqlin.marginals
            ours = [by_gains, by_limits, by_upper, by_matrix.ravel(), best.prices[place]]
            exact = [
                found.x,
                prices,
                -found.upper.marginals,
                -np.outer(prices, found.x).ravel(),
                prices,
            ]
            np.testing.assert_allclose(np.hstack(ours), np.hstack(exact), 10 * close, 10 * close)


def newsvendor(technology, capacity, key):
    demand = sj.random.gamma(key, 2.0, scale=[5.0, 10.0])
    best = sj.linear_program([3, 2], technology, capacity, upper=demand, maximize=True)
    return {"profit": best.value - capacity.sum(), "sales": best.solution[0]}


def test_the_duals_give_kim_s_gradient_with_no_test():
    model, capacity = jax.tree_util.Partial(newsvendor, np.eye(2)), np.array([10.0, 10.0])
    found = sj.gradient(model, capacity, 0, n=10**5, objective="profit")
    assert (found.method, "only through continuous" in found.method.reason) == ("ipa", True)
    assert_agrees(found, [0.21802, 0.47152], precision=0.03)


def shared(capacity, key):
    levels = sj.random.gaussian_copula(key, 0.5)
    demand = sj.random.quantile(sj.random.gamma, levels, 2.0, scale=[5.0, 10.0])
    return (
        sj.linear_program([3, 2], [[1, 0], [1, 1]], capacity, upper=demand, maximize=True).value
        - capacity.sum()
    )


def test_with_a_shared_resource_the_duals_vanish_at_kim_s_optimum():
    found = sj.gradient(shared, np.array([6.9159, 22.813]), 0, n=10**5)
    assert found.method == "ipa"
    assert_agrees(found.value, 13.410, precision=0.005)
    assert np.all(np.abs(found.mean) < 4 * found.stderr)


def test_the_solution_s_gradient_is_not_trusted():
    model = jax.tree_util.Partial(newsvendor, np.eye(2))
    given = sj.Problem(model, np.ones(2), objective="sales")
    assert "stop_gradient" in {spot.what for spot in flow(flattened(given).objective).jumps}


def test_costs_nan_and_wrong_shapes():
    cheapest = jax.jit(lambda need: sj.linear_program([2, 3], [[-1, -1]], -need, upper=4))
    assert [float(cheapest(jnp.array([need])).value) for need in (5.0, 9.0)] == [11, np.inf]
    assert cheapest(jnp.array([5.0])).prices == -3
    assert np.isnan(cheapest(jnp.array([np.nan])).value)
    with pytest.raises(ValueError, match="a row for each limit"):
        sj.linear_program([1, 2], [[1, 2, 3]], [1])
