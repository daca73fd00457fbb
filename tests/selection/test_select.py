"""`sj.select` on models: its keys, its accounts, and bad input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from simjax._src.selection.select import PROCEDURES
from tests.helpers import compilations

NEEDED = {"paulson": {"std": 1}, "bechhofer": {"std": 1}, "esp": {"cost": 1e-5}}
SUBSETS = {"gupta": {"std": 1}, "subset": {"budget": 600}}


def output(x, key):
    return sj.random.normal(key, x[0], x[1])


def run(method, means, stds, key=0, **options):
    asked = SUBSETS.get(method) or {"delta": 0.2, **NEEDED.get(method, {})}
    alternatives = np.stack(np.broadcast_arrays(np.float32(means), np.float32(stds)), 1)
    return sj.select(output, alternatives, key, method=method, **asked | options)


@pytest.mark.parametrize("method", PROCEDURES)
def test_every_method_finds_a_clear_best_and_survives_ties_and_constants(method):
    assert run(method, [3, 0, 1.5], 1).index == 1
    assert run(method, [3, 0, 1.5], 1, maximize=True).index == 0
    for means, stds in ([1, 0, 0], 1), ([1, 0, 0], 0), ([0, 0, 0], 0), ([2, 0, 0], [1, 0, 1]):
        found = run(method, means, stds)
        assert means[found.index] == 0
        assert "nan" not in str(found)
        assert found.chances.sum() == pytest.approx(1)
        assert 0 <= found.expected_loss < 0.3
    assert "never varied" in run("kn", [1, 0, 0], 0).guarantee


def test_one_alternative_is_the_best():
    found = run("kn", [5], 1)
    assert (found.index, found.replications, found.chances.tolist()) == (0, 20, [1])


def test_kn_s_keys_are_common_and_the_others_are_independent():
    paired = run("kn", [0, 0.01, 0.02], 1, first_stage=20)
    assert (paired.index, paired.replications) == (0, 60)
    alone = sj.estimate(output, np.float32([0, 1]), 0, n=20)
    assert paired.estimates[0].mean == pytest.approx(alone.mean, abs=1e-6)
    assert paired.estimates[0].stderr == pytest.approx(alone.stderr, rel=1e-5)
    for method in PROCEDURES:
        found = run(method, [0, 0, 0], 1, common_keys=False)
        assert len({each.mean for each in found.estimates}) == 3
    with compilations() as seen:
        again = run("kn", [0, 0.01, 0.02], 1, first_stage=20)
    assert not seen
    assert str(again) == str(paired)


@pytest.mark.slow
def test_the_promise_holds_on_the_engine_s_own_keys():
    runs = [run("nsgs", [0] + [0.5] * 9, 1, key, delta=0.5) for key in range(2000)]
    assert np.mean([each.index == 0 for each in runs]) == pytest.approx(0.982, abs=0.012)
    assert np.mean([each.replications for each in runs]) == pytest.approx(706, rel=0.02)


def test_an_eliminated_alternative_costs_nothing_more():
    seen = []

    def simulate(x, generator):
        seen.append(float(x))
        return generator.normal(x, 1 + x)

    found = sj.select(sj.blackbox(simulate), [0.0, 0.1, 9.0], 0, delta=0.02)
    assert [seen.count(x) for x in np.float32([0, 0.1, 9]).tolist()] == found.counts.tolist()
    assert found.counts[2] > 20
    assert found.counts[0] == found.counts.max() > found.counts.min()


def test_lists_and_stacked_pytrees_agree_and_integers_stay_whole():
    def model(x, key):
        cost = jnp.array([3.0, 1, 2])[x["kind"]] + x["size"].sum() * sj.random.exponential(key)
        return {"cost": cost, "other": jnp.zeros(2)}

    listed = [{"kind": kind, "size": np.ones(2)} for kind in range(3)]
    together = {"kind": jnp.arange(3), "size": np.ones((3, 2))}
    first, second = (
        sj.select(model, a, 0, budget=900, objective="cost") for a in (listed, together)
    )
    assert str(first) == str(second)
    assert (first.method, first.x["kind"], first.replications) == ("ocba", 1, 900)
    assert str(first).splitlines()[1].startswith("chosen      1  {'kind': 1, 'size': [1, 1]}")


def test_many_alternatives_in_float64_and_the_best_few():
    means = np.random.default_rng(0).permutation(700)
    with jax.enable_x64(True):
        found = sj.select(
            output, np.c_[1e9 + means, 1 + means % 2], 0, delta=0.5, common_keys=False
        )
    assert found.index == means.argmin()
    assert "and 680 more" in str(found)
    few = sj.select(output, np.c_[means, np.ones(700)], 0, budget=8000, top=5)
    assert sorted(means[list(few.subset)]) == [0, 1, 2, 3, 4]


def test_the_stopping_rules_stop_when_they_are_met():
    sure, unsure = (run("ll", [0, 0.1, 1], 1, delta=0.01, level=level) for level in (0.999, 0.8))
    assert sure.replications > unsure.replications
    assert sure.chances[sure.index] > 0.99
    found = run("knowledge-gradient", [0, 0.1, 1], 1, stop="eoc", delta=0.001)
    assert found.replications > 30
    assert 0.0005 < found.expected_loss < 0.002  # the rule's bound takes Welch's approximation
    cheap, expensive = (run("esp", [0, 0, 0], 1, cost=cost).replications for cost in (1e-5, 1))
    assert cheap > expensive == 30


@pytest.mark.parametrize("method", ["kn", "paulson", "ocba"])
def test_a_budget_that_runs_out_voids_the_promise(method):
    with pytest.warns(sj.SimjaxWarning, match="stopped early"):
        found = run(method, [0, 0, 0], 1, delta=1e-4, budget=500, level=0.9999, common_keys=False)
    assert 497 <= found.replications <= 500


def test_a_long_run_average_can_be_judged():
    def unavailability(repair_rate, key):
        up, down = sj.random.exponential(key, jnp.array([1, 1 / repair_rate]), shape=(500, 2)).sum(
            0
        )
        return down / (up + down)

    found = sj.select(unavailability, [4.0, 9.0], 0, budget=200, method="equal").estimates[1]
    assert abs(found.mean - 0.1) < 4 * found.stderr < 0.003


@pytest.mark.parametrize(
    ("alternatives", "options", "message"),
    [
        (None, {}, "Give delta"),
        (None, {"delta": 0}, "delta=0 could take for ever"),
        (None, {"delta": -1}, "delta must lie in"),
        (None, {"delta": 1e-12, "common_keys": False}, "delta=1e-12 is too small"),
        (None, {"delta": 1e-12, "method": "paulson", "std": 1}, "delta=1e-12 is too small"),
        (None, {"delta": 0.01, "method": "rinott", "budget": 100}, "Raise delta or the budget"),
        (None, {"budget": 29}, "first_stage of 10 .* Use budget=30"),
        (None, {"delta": 1, "level": 95}, "level must lie in"),
        (None, {"delta": 1, "method": "bechhofer"}, "needs std"),
        (None, {"delta": 1, "method": "nsgs", "common_keys": True}, "takes no common_keys"),
        (None, {"budget": 99, "method": "obca"}, "Did you mean 'ocba'"),
        (None, {"budget": 99, "top": 3}, "keeps all 3"),
        (None, {"method": "ll", "stop": "pcs"}, "needs delta"),
        ([], {"delta": 1}, "one or more decisions"),
        (["a", "b"], {"delta": 1}, "only real numbers"),
        ([np.ones(2), np.ones(3)], {"delta": 1}, "differ in form"),
        ((np.ones(2), np.ones(2)), {"delta": 1}, "two ways"),
        (np.float32([[0, 1], [0, -1], [1, 1]]), {"delta": 1}, "Alternative 1, x=.0, -1., gave nan"),
    ],
)
def test_bad_input_is_named(alternatives, options, message):
    alternatives = np.float32([[0, 1], [1, 1], [2, 1]]) if alternatives is None else alternatives
    with pytest.raises((ValueError, TypeError), match=message):
        sj.select(output, alternatives, 0, **options)
