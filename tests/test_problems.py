"""The ready problems have the optima that they claim, and every solver finds Kim's."""

import numpy as np
import pytest

import simjax as sj
from tests.helpers import SOLVERS, assert_agrees
from tests.oracles import KIM, true_profit


@pytest.mark.parametrize("name", KIM)
def test_the_oracle_gives_the_stated_optimum(name):
    about = sj.problems.describe(name)
    assert true_profit(name, about.x) == pytest.approx(KIM[name], abs=5e-4)
    assert about.value == KIM[name]


@pytest.mark.parametrize("name", sj.problems.names())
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
    for seed, name in enumerate(KIM):
        result = sj.solve(sj.problems.get(name), seed, solver=solver, budget=10**6)
        assert KIM[name] - true_profit(name, result.x) < 0.02, name
        assert_agrees(result.value, true_profit(name, result.x))


def test_an_unknown_name_suggests_the_nearest():
    with pytest.raises(ValueError, match="Did you mean 'newsvendor'"):
        sj.problems.get("newsvender")
