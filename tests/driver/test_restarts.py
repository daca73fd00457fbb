"""Restarts, and the clean-up by selection."""

import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from simjax._src.driver import restarts
from simjax._src.problem.problem import flattened
from simjax._src.selection.halving import halved, most_finalists
from tests.searches import ramp, table


def two_basins(x, key):
    """The start lies in the basin at 1, and the better one is at 7. Past 9 there is nothing."""
    noise = sj.random.normal(key, 0.0, 0.1)
    return jnp.where(x < 9, jnp.minimum((x - 1 - noise) ** 2 + 1, (x - 7 - noise) ** 2), jnp.nan)


PROBLEM = sj.Problem(two_basins, 0.0, (0.0, 12.0))


@pytest.mark.filterwarnings("ignore:.*NaN or infinite:simjax.SimjaxWarning")
def test_restarts_leave_a_basin_survive_a_bad_start_and_resume_exactly(tmp_path, monkeypatch):
    options = {"solver": sj.solvers.Annealing(radius=0.1, temperature=1e-3, answer="last")}
    options |= {"budget": 100_000, "starts": 20}
    results = [sj.solve(PROBLEM, seed, **options) for seed in range(8)]
    for result in results:
        assert (result.x, result.status) == (pytest.approx(7, abs=0.1), "budget")
        assert result.replications <= 100_000
    assert "A clean-up among" in results[0].message
    assert results[0].nonfinite is not None

    def interrupt(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(restarts, "halved", interrupt)
        stopped = sj.solve(PROBLEM, 0, checkpoint=tmp_path / "run.npz", **options)
    assert (stopped.status, stopped.x) == ("interrupted", pytest.approx(1, abs=0.2))
    resumed = sj.solve(PROBLEM, 0, checkpoint=tmp_path / "run.npz", **options)
    assert resumed.to_json() == results[0].to_json()


@pytest.mark.slow
@pytest.mark.parametrize("solver", [None, "sa"])
def test_any_search_can_restart_and_clean_up(solver):
    problem = sj.Problem(two_basins, 0.0, (0.0, 8.9))
    result = sj.solve(problem, 0, solver=solver, budget=40_000, starts=10, cleanup=0.2)
    assert result.x == pytest.approx(7, abs=0.1)
    assert result.replications <= 40_000


def test_the_clean_up_takes_more_than_a_twentieth_of_the_points_and_undoes_luck():
    problem, right = table(np.arange(200) / 20, 1.0, x0=100), []
    solver = sj.solvers.RandomSearch(design="grid", points=200, replications=1, common_keys=False)
    for share in 0, 0.99:
        results = [
            sj.solve(problem, s, solver=solver, budget=20_000, cleanup=share) for s in range(9)
        ]
        right.append(np.mean([result.x for result in results]))
    assert "among 64 finalists" in results[0].message
    assert right[1] < 1 < 3 < right[0]


def test_halving_keeps_to_its_budget_and_passes_over_nan():
    assert [most_finalists(each) for each in (3, 4, 15, 16, 768)] == [1, 2, 2, 4, 64]
    winner, calls = halved(flattened(PROBLEM), np.float32([[10], [1], [7], [6], [3]]), 0, 100)
    assert (winner, 90 < calls <= 100) == (2, True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"starts": 0}, "starts=0 is too small"),
        ({"starts": 2000}, "too many"),
        ({"starts": 51}, "too small for 51 searches"),
        ({"cleanup": 1}, "cleanup must lie in"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        sj.solve(ramp(), 0, solver="duel", budget=100, **options)
