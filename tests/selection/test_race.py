"""A race among decisions."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import simjax as sj


def noisy(x, key):
    """Its mean is x[0], and x[1] turns its noise. NaN where x[0] is negative."""
    first, second = sj.random.normal(key, shape=2)
    return x[0] + jnp.cos(x[1]) * first + jnp.sin(x[1]) * second + 0 * jnp.sqrt(x[0])


PROBLEM = sj.Problem(noisy, np.ones(2), (-5.0, 5.0))


@pytest.mark.slow
@pytest.mark.optimized(False)
def test_close_rivals_are_picked_as_often_as_the_normal_law_says():
    rivals, races = [np.array([1.1, 0.0]), np.array([1.0, np.pi / 2])], 300
    right = np.mean([sj.race(PROBLEM, rivals, seed, budget=256).index for seed in range(races)])
    exact = stats.norm.cdf(0.1 * (128 / 2) ** 0.5)
    assert right == pytest.approx(exact, abs=4 * (exact * (1 - exact) / races) ** 0.5)


def test_common_keys_settle_a_small_difference_early_and_nan_drops_out():
    rivals = [np.array([x, 0.0]) for x in (-1, 1.001, 1, 1, 3)]
    winner = sj.race(PROBLEM, rivals, 0, budget=256)
    assert (winner.index, winner.clearly) == (2, True)
    assert winner.replications < 64
    highest = sj.Problem(noisy, np.ones(2), maximize=True)
    assert sj.race(highest, rivals, 0, budget=256).x.tolist() == [3, 0]


@pytest.mark.parametrize(
    ("alternatives", "budget", "message"),
    [
        ([], 100, "must be a list"),
        ([np.ones(2), 1.0], 100, r"alternatives\[1\] is 1.0. Give it the shape"),
        ([np.full(2, 9.0)], 100, r"alternatives\[0\]"),
        ([np.ones(2), np.zeros(2)], 3, "budget=3 is too small"),
    ],
)
def test_bad_input_is_named(alternatives, budget, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sj.race(PROBLEM, alternatives, 0, budget=budget)
