"""Bandit rules against worked values, and their regret against what is known of it."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import simjax as sj
from simjax.sequential import arm_scores, gittins_index, play
from tests.helpers import assert_agrees

close = np.testing.assert_allclose
SEEN = [5, 0], [10, 2]


def test_the_rules_give_the_worked_scores():
    close(arm_scores(*SEEN, 0, policy="greedy"), [0.5, 0])
    close(arm_scores(*SEEN, 0, policy="ucb"), [1.205, 1.576], atol=1e-3)
    # A win would lift the second arm from 1/2 to 2/3, past the first at 3/5.
    found = arm_scores([2, 0], [3, 0], 0, policy="knowledge-gradient", rounds=30)
    close(found, [0.6, 0.5 + 30 * (2 / 3 - 0.6) / 2], rtol=1e-5)
    shift = 2 / 12**0.5
    worth = shift * stats.norm.expect(lambda z: z - 1 / shift, lb=1 / shift)
    found = arm_scores([3, 0], [3, 3], 0, policy="knowledge-gradient", std=2, rounds=10)
    close(found, [1 + 10 * worth, 10 * worth], rtol=1e-4)


def test_gittins_indices_match_the_published_table():
    """Gittins, Glazebrook and Weber (2011), at a discount of 0.9."""
    cases = {(0, 0): 0.7029, (1, 0): 0.8001, (0, 1): 0.5001, (1, 1): 0.6346}
    close([gittins_index(*each, discount=0.9) for each in cases], [*cases.values()], atol=1e-4)
    wins, losses = np.array([*cases, (70, 130)]).T
    tabled = arm_scores(wins, wins + losses, 0, policy="gittins", exploration=0.9)
    close(tabled, [*cases.values(), gittins_index(70, 130, discount=0.9)], atol=1e-3)


def test_thompson_sampling_plays_an_arm_as_often_as_it_may_be_the_best():
    chance = stats.beta(1, 3).expect(stats.beta(6, 6).cdf)
    picks = [arm_scores(*SEEN, seed).argmax() for seed in range(2000)]
    assert np.mean(picks) == pytest.approx(chance, abs=4 * (chance * (1 - chance) / 2000) ** 0.5)


def test_random_play_loses_the_mean_gap_in_every_round():
    found = play([0.2, 0.5], 0, rounds=200, runs=500, policy="epsilon-greedy", exploration=1)
    assert_agrees(found.total, 30, precision=0.01)
    axes = sj.plot.regret(found, ax=Figure().subplots())
    close(axes.lines[0].get_ydata(), found.curve.mean)


@pytest.mark.slow
@pytest.mark.parametrize("std", [None, 0.5])
def test_greedy_play_can_lock_in_and_the_others_regret_slows_down(std):
    def later_share(policy):
        curve = play([0.3, 0.5, 0.7], 0, rounds=4000, runs=64, policy=policy, std=std).curve.mean
        return curve[-1] / curve[999] - 1, curve[-1]

    (growth, greedy), (ucb_growth, ucb), (_, thompson) = map(
        later_share, ["greedy", "ucb", "thompson"]
    )
    assert growth > 2.5
    assert ucb_growth < 1
    assert thompson < ucb < min(greedy, 8 * np.log(4000) * (1 / 0.2 + 1 / 0.4))
    assert later_share("knowledge-gradient" if std else "gittins")[1] < greedy / 3


def context(key):
    return sj.random.normal(key, shape=3)


@pytest.mark.slow
def test_only_the_linear_rule_learns_from_a_context():
    options = {"rounds": 1000, "std": 0.5, "context": context}
    blind = play(np.eye(3), 0, policy="ucb", **options).total
    assert_agrees(blind, 1000 * 1.5 / np.pi**0.5)  # the mean of the largest of three normals
    assert play(np.eye(3), 0, **options).total.mean < blind.mean / 20


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: play([0.5, 2], 0, rounds=9), "Give std"),
        (lambda: play([0.5, 1], 0, rounds=9, std=1, context=context), "means has the shape"),
        (lambda: play([0.5, 1], 0, rounds=9, policy="gittins", std=1), "payoffs of 0 or 1"),
        (lambda: play([0.5, 1], 0, rounds=9, exploration=1), "takes no exploration"),
        (lambda: arm_scores([3], [2], 0), "between 0 and plays"),
        (lambda: arm_scores(*SEEN, 0, policy="knowledge-gradient"), "needs rounds"),
        (lambda: gittins_index(0, 0, discount=1), "discount must lie in"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
