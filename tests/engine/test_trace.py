"""A snapshot goes wherever a model goes, gives its answers, and never runs its code again."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import simjax as sj
from tests.helpers import flat, slowly

pytestmark = pytest.mark.optimized(False)

USES = {
    "estimate": lambda model: sj.estimate(model, 2.0, 0, n=100),
    "at an integer": lambda model: sj.estimate(model, 2, 0, n=100),
    "simulate": lambda model: sj.simulate(model, 2.0, 0, n=9),
    "replay": lambda model: sj.replay(model, 2.0, 0, index=3),
    "gradient": lambda model: sj.gradient(model, 2.0, 0, n=100),
    "score": lambda model: sj.gradient(model, 2.0, 0, n=100, method="score"),
    "hessian": lambda model: sj.hessian(model, 2.0, 0, n=100),
    "sobol": lambda model: sj.estimate(model, 2.0, 0, n=256, sampling="sobol"),
    "select": lambda model: sj.select(model, [1.0, 2.0], 0, budget=100).estimates,
    "scenarios": lambda model: sj.scenarios(model, 1.0, 0, cases={"more": 2.0}, n=50).estimates,
    "solve": lambda model: sj.solve(sj.Problem(model, 2.0, (0, 9)), 0, solver="sa", budget=500).x,
    "a problem through jit": lambda model: (
        sj.solve(
            jax.jit(lambda problem: problem)(sj.Problem(model, 2.0)), 0, solver="sa", budget=500
        ).x
    ),
    "grad": lambda model: jax.jit(jax.grad(lambda x: sj.estimate(model, x, 0, n=100).mean))(2.0),
    "within a model": lambda model: sj.estimate(lambda x, key: 2 * model(x, key), 2.0, 0, n=100),
}


@pytest.mark.parametrize(
    "use", slowly(USES, ["estimate", "at an integer", "gradient", "solve", "grad"])
)
def test_a_snapshot_gives_the_model_s_answer_and_no_edit_reaches_it(use):
    weights, traces = np.array([1.0, 2.0]), []

    def model(x, key):
        traces.append(x)
        return (weights * (3 - sj.random.normal(key, x, shape=2)) ** 2).sum()

    expected, snapshot = flat(USES[use](model)), sj.trace(model, 1.0)
    weights[:], count = 7, len(traces)
    np.testing.assert_allclose(flat(USES[use](snapshot)), expected, rtol=1e-6)
    assert len(traces) == count


def scaled(factor, x, key):
    return factor * sj.random.normal(key, x)


def test_its_data_are_copied_and_can_be_differentiated():
    factor = np.array(2.0, np.float32)
    snapshot = sj.trace(Partial(scaled, factor), 1.0)
    factor[()] = 5
    mean = sj.estimate(snapshot, 1.0, 0, n=100).mean
    assert mean == pytest.approx(2 * sj.estimate(Partial(scaled, 1.0), 1.0, 0, n=100).mean)
    slope = jax.grad(lambda model: sj.estimate(model, 1.0, 0, n=100).mean)(snapshot)
    assert flat(slope) == pytest.approx(mean / 2)


def test_one_that_was_traced_at_an_integer_takes_reals_if_the_model_does():
    snapshot = sj.trace(Partial(scaled, 1.0), 10)
    assert sj.estimate(snapshot, 10.5, 0, n=10**4).mean == pytest.approx(10.5, abs=0.04)
    indexed = sj.trace(lambda x, key: sj.random.normal(key, jnp.arange(4.0)[x]), 1)
    assert sj.estimate(indexed, 3, 0, n=10**4).mean == pytest.approx(3, abs=0.04)
    with pytest.raises(TypeError, match="traced for an x like"):
        sj.estimate(indexed, 2.5, 0, n=10)


def test_another_shape_or_precision_is_refused():
    snapshot = sj.trace(Partial(scaled, 1.0), 1.0)
    with pytest.raises(TypeError, match=r"traced for an x like.*float32\[\].*given.*float32\[2\]"):
        sj.estimate(snapshot, np.ones(2), 0, n=10)
    with jax.enable_x64(), pytest.raises(TypeError, match="in another precision"):
        sj.estimate(snapshot, 1.0, 0, n=10)


def test_a_blackbox_keeps_its_named_outputs_and_its_errors():
    def simulator(x, generator):
        return {"root": float(x) ** 0.5 if x >= 0 else 1 / 0, "draw": generator.normal()}

    snapshot = sj.trace(sj.blackbox(simulator), 1.0)
    assert sj.estimate(snapshot, 4.0, 0, n=5).mean["root"] == 2
    with pytest.raises(sj.BlackboxError):
        sj.estimate(snapshot, -1.0, 0, n=5)


@pytest.mark.slow
def test_what_must_run_the_model_s_own_code_does_so_unless_that_has_changed():
    shift = np.zeros(())

    def model(law, x, key):
        return law(key) + x + shift

    bare = Partial(
        model, sj.inputs.fit(np.random.default_rng(0).exponential(2, 50), families=["exponential"])
    )
    snapshot, expected = sj.trace(bare, 0.0), sj.inputs.uncertainty(bare, 0.0, 0, n=2000)
    assert str(sj.inputs.uncertainty(snapshot, 0.0, 0, n=2000)) == str(expected)
    shift[()] = 1
    with pytest.raises(ValueError, match=r"has changed since sj\.trace"):
        sj.inputs.uncertainty(snapshot, 0.0, 0, n=2000)
