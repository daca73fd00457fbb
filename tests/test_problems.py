"""The ready problems have the optima that they claim, and every solver finds Kim's."""

import functools

import numpy as np
import pytest
from scipy import stats

import simjax as sj
from experiments.smras import buffers, functions, inventory
from tests import chains
from tests.helpers import SOLVERS, assert_agrees
from tests.oracles import KIM, true_profit


@pytest.mark.parametrize("name", KIM)
def test_the_oracle_gives_the_stated_optimum(name):
    about = sj.problems.describe(name)
    assert true_profit(name, about.x) == pytest.approx(KIM[name], abs=5e-4)
    assert about.value == KIM[name]


@pytest.mark.parametrize("name", [*KIM, "mm1", "san", "depot"])
def test_the_value_is_right_and_the_gradient_vanishes_at_the_optimum(name):
    problem, about = sj.problems.get(name), sj.problems.describe(name)
    found = sj.gradient(problem.model, about.x, 0, n=2**17)
    assert found.method == "ipa"
    assert_agrees(found.value, about.value, precision=0.005)
    assert np.all(np.abs(found.mean) < 4 * found.stderr)
    assert np.all(found.stderr < 0.006)


@pytest.mark.slow
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_solver_comes_within_002_on_kim_s_cases(solver):
    """The solvers take alternate cases; `experiments.solver_accuracy` runs each on all."""
    for seed, name in [*enumerate(KIM)][SOLVERS.index(solver) % 2 :: 2]:
        result = sj.solve(sj.problems.get(name), seed, solver=solver, budget=10**6)
        assert KIM[name] - true_profit(name, result.x) < 0.02, name
        assert_agrees(result.value, true_profit(name, result.x))


@pytest.mark.parametrize("name", sj.problems.names()[6:19])
def test_the_papers_problems_have_their_stated_values(name):
    problem, about = sj.problems.get(name), sj.problems.describe(name)
    found = sj.estimate(problem.model, about.x, 0, n=2000 if "line" in name else 400_000)
    # A line's finite run, and the reciprocal of a mean, leave a bias of under 0.2%.
    assert_agrees(found, about.value, precision=0.02, rounding=0.002 * ("line" in name) + 4e-5)


# Measured in SimOpt 1.2.4: the value and its standard error at the start, and at the best known x.
@pytest.mark.parametrize(
    ("name", "n", "at_start", "at_best"),
    [
        ("MM1-1", 20_000, (2.7865, 0.0006), (1.5534, 0.0026)),
        ("SAN-1", 200_000, (54.265, 0.080), (18.038, 0.013)),
        ("SSCONT-1", 40_000, (620.38, 0.32), (517.69, 0.40)),
        ("CNTNEWS-1", 400_000, (0, 0), (0.4634, 0.0009)),
        ("DYNAMNEWS-1", 2000, (120, 0), (169.5, 0)),
        ("IRONORECONT-1", 30_000, (132_066, 1458), (251_833, 775)),
        ("PARAMESTI-1", 400_000, (-9.113, 0.008), (-4.628, 0.003)),
        ("DUALSOURCING-1", 4000, (3296.3, 0.8), (3192.4, 0.7)),
    ],
)
@pytest.mark.filterwarnings("ignore:All .* replications gave the same output")
def test_simopt_s_problems_agree_with_simopt(name, n, at_start, at_best):
    problem, best = sj.problems.get(f"simopt/{name}"), sj.problems.describe(f"simopt/{name}").x
    for x, (mean, stderr) in (problem.x0, at_start), (best, at_best):
        found = sj.estimate(problem.model, np.float32(x), 0, n=n)
        assert abs(found.mean - mean) <= 4 * np.hypot(found.stderr, stderr) + 4e-5 * abs(mean)
        assert found.stderr <= stderr + 4e-5 * abs(mean)


def test_the_four_functions_have_their_values_away_from_the_optimum():
    points = [1, 1], [0] * 5, [1, 2, 3, 4, 5], [1] * 10
    found = [
        functions.true_values(name, np.float32(x))
        for name, x in zip(functions.BUDGETS, points, strict=True)
    ]
    np.testing.assert_allclose(found, [1876, 5, 463.94395, 2.054259], rtol=1e-5)


def test_the_inventories_optima_are_those_of_the_long_run_cost():
    for name, costs in inventory.CASES.items():
        about = sj.problems.describe(name)
        nearby = about.x + np.array([[0, 0], [5, 0], [0, 5], [0, -5], [5, 5]])
        best, *others = chains.inventory_cost(nearby, *costs)
        assert best == pytest.approx(about.value)
        assert best < min(others)


@pytest.mark.slow
def test_the_lines_chains_give_the_printed_throughputs_and_optima():
    for machines, (allocations, printed, *_) in buffers.PRINTED.items():
        exact = [
            chains.line_throughput(buffers.RATES[machines], list(map(int, each)), 0.05, 0.5)
            for each in allocations.split()[::3]
        ]
        np.testing.assert_allclose(exact, printed[::3], atol=6.5e-4)
        assert exact[-1] == pytest.approx(
            sj.problems.describe(f"unreliable-line-{machines}").value, abs=1e-4
        )
    flows = [chains.line_throughput([6, 7, 7], [first - 1, 19 - first]) for first in range(1, 20)]
    assert (np.argmax(flows) + 1, max(flows)) == (12, pytest.approx(5.77612, abs=1e-5))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "budget", "loss"),
    [("unreliable-line-5", 5000, 0.0035), ("flow-line", 15_000, 0.03), ("blend", 10**6, 0.001)],
)
def test_solve_needs_no_options_for_constraints_and_integers(name, budget, loss):
    @functools.cache
    def value(*x):
        x = np.array(x, float)
        if name == "blend":
            return stats.norm.sf(x @ [2, 1] / np.hypot(*x))
        if name == "flow-line":
            return chains.line_throughput(x[:3], x[3:] - 1)
        return chains.line_throughput(buffers.RATES[5], x, 0.05, 0.5)

    problem = sj.problems.get(name)
    values = [value(*sj.solve(problem, seed, budget=budget, evaluations=2).x) for seed in range(3)]
    assert np.median(values) == pytest.approx(sj.problems.describe(name).value, abs=loss)


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'newsvendor'"):
        sj.problems.get("newsvender")
