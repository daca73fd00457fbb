"""An answer that is no optimum, or rests on rounding, says so."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import simjax as sj
from simjax._src.driver import diagnostics
from simjax._src.problem.problem import flattened


def profit(order, key):
    return 3 * jnp.minimum(order, sj.random.exponential(key, 10.0)) - order


@pytest.mark.parametrize("solver", ["quasi-newton", "constrained-saa"])
def test_a_profit_minimised_by_mistake_fails(solver):
    with pytest.warns(sj.SimjaxWarning, match="x ran off to -.*no minimum.*maximize=False"):
        result = sj.solve(sj.Problem(profit, 5.0), 0, solver=solver, budget=20_000)
    assert result.status == "failed"
    assert result.message.startswith("x ran off")


@pytest.mark.parametrize(
    ("x0", "bounds", "point", "doubted"),
    [
        (0.0, None, 1e9, False),
        (0.0, None, 1e13, True),
        (1e6, None, 1e13, False),
        (0.0, (-np.inf, 1e14), 1e13, False),
        (0.0, (-np.inf, 1e14), -1e13, True),
    ],
)
def test_only_a_far_point_on_a_free_side_has_run_off(x0, bounds, point, doubted):
    assert (
        bool(diagnostics.runaway(flattened(sj.Problem(profit, x0, bounds)), np.float32([point])))
        == doubted
    )


def with_overhead(overhead, order, key):
    return profit(order, key) - overhead


@pytest.mark.parametrize(("overhead", "doubted"), [(1e4, False), (1e8, True)])
def test_noise_that_is_lost_in_rounding_is_reported(overhead, doubted):
    problem = sj.Problem(Partial(with_overhead, overhead), 5.0, (0, 50), maximize=True)
    result = sj.solve(problem, 0, solver="quasi-newton", budget=20_000)
    assert ("rounding in float32" in result.message) == doubted


def test_a_value_that_never_varied_is_reported():
    problem = sj.Problem(Partial(with_overhead, 0.0), 0.0, (0, 1e-9), maximize=True)
    result = sj.solve(problem, 0, solver="quasi-newton", budget=20_000)
    assert (result.value.stderr, np.ptp(result.value.ci()) > 0) == (0, True)
