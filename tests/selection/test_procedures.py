"""The procedures' constants and rules against independent values, and their promises."""

import numpy as np
import pytest
from scipy import integrate, stats

import simjax as sj
from experiments.selection import SLIPPAGE, repeated
from simjax._src.selection import allocation, constants, posterior
from simjax._src.selection.plan import Request
from simjax._src.selection.posterior import Beliefs
from simjax._src.selection.stopping import economics
from simjax._src.selection.tally import Tally

THREE = Beliefs(np.array([0, 0.5, 1]), np.array([4, 2.25, 1]), np.full(3, 10))
ASKED = Request(first_stage=10, cost=0.001)


def assert_share(hits, expected, rounding=0.0):
    error = (expected * (1 - expected) / len(hits)) ** 0.5
    assert np.mean(hits) == pytest.approx(expected, abs=4 * error + rounding)


def test_the_constants_match_dunnett_s_table_and_rinott_s():
    found = [constants.bechhofer(size, 0.95) for size in (2, 3, 5, 10, 100)]
    assert found == pytest.approx([1.6449, 1.9163, 2.1603, 2.4170, 3.0448], abs=1e-4)
    cases = (20, 2, 0.95), (20, 10, 0.95), (10, 10, 0.975), (51, 10, 0.975), (20, 10, 0.975)
    found = [constants.rinott(*case) for case in cases]
    assert found == pytest.approx([2.4525, 3.8753, 4.8182, 4.0453, 4.2836], abs=1e-4)
    assert constants.screening(20, 10, 0.975) == pytest.approx(3.1216, abs=1e-4)
    assert constants.kim_nelson(20, 10, 0.95) == pytest.approx(11.511, abs=1e-3)
    assert constants.paulson(10, 0.95, 1, 0.5) == pytest.approx(20.772, abs=1e-3)
    # With two replications the difference of two t variables is Cauchy's, with the scale 2.
    assert constants.rinott(2, 2, 0.95) == pytest.approx(2 * stats.cauchy.ppf(0.95), rel=1e-4)


@pytest.mark.parametrize(
    ("method", "runs", "right", "spent"),
    [
        ("bechhofer", 8000, 0.9508, 470),
        ("nsgs", 4000, 0.982, 706),
        ("rinott", 4000, None, 605.7),  # ten times 3.8753² / 0.5², rounded up by a half on average
        pytest.param("paulson", 2000, 0.983, 296, marks=pytest.mark.slow),
        pytest.param("kn", 2000, 0.972, 325, marks=pytest.mark.slow),
    ],
)
def test_each_keeps_its_promise_where_that_is_hardest(method, runs, right, spent):
    known = {"std": 1} if method in ("bechhofer", "paulson") else {}
    kept, counts = repeated(method, SLIPPAGE, 1, runs, delta=0.5, **known)
    hits = [each[0] == 0 for each in kept]
    assert np.mean(hits) > 0.95 - 3 * (0.0475 / runs) ** 0.5
    if right:
        assert_share(hits, right, 0.001)
    assert counts.mean() == pytest.approx(spent, abs=4 * counts.std() / runs**0.5 + 0.004 * spent)


@pytest.mark.slow
def test_kn_keeps_its_promise_in_batches_and_with_unequal_variances():
    kept, counts = repeated("kn", np.array([0.1, 0, 0]), [2, 0.5, 1], 300, delta=0.1)
    assert counts.mean() > 2000
    assert np.mean([each[0] == 0 for each in kept]) > 0.95 - 3 * (0.0475 / 300) ** 0.5


def test_gupta_s_subset_keeps_each_of_equal_means_at_its_level():
    kept = repeated("gupta", np.zeros(10), 1, 5000, std=1)[0]
    assert_share([0 in each for each in kept], 0.95)
    assert np.mean([len(each) for each in repeated("gupta", np.arange(10.0), 1, 50, std=1)[0]]) < 2


@pytest.mark.slow
def test_ocba_is_right_far_more_often_than_equal_allocation():
    for method, runs, right, options in (
        ("equal", 4000, 0.889, {"batch": 1000}),
        ("ocba", 1000, 0.989, {}),
    ):
        kept, spent = repeated(method, np.arange(10.0), 6, runs, budget=1100, **options)
        assert set(spent) == {1100}
        assert_share([each[0] == 9 for each in kept], right, 0.002)


def test_feeding_the_most_starving_reaches_the_published_probability():
    generator, rows = np.random.default_rng(0), np.arange(2000)
    first = generator.normal(np.arange(10.0), 6, (10, len(rows), 10))
    counts, sums, squares = np.full(first.shape[1:], 10), first.sum(0), (first**2).sum(0)
    for _ in range(1000):
        beliefs = Beliefs(sums / counts, (squares - sums**2 / counts) / (counts - 1), counts)
        fed = rows, allocation.most_starving(beliefs, 1, ASKED).argmax(1)
        values = generator.normal(fed[1], 6)
        counts[fed], sums[fed], squares[fed] = (
            counts[fed] + 1,
            sums[fed] + values,
            squares[fed] + values**2,
        )
    assert_share((sums / counts).argmax(1) == 9, 0.989)


def test_the_allocation_rules_give_the_worked_values():
    close = np.testing.assert_allclose
    counted = THREE._replace(counts=np.array([3, 5, 5]))
    levelled = allocation.in_integers(allocation.equal(counted, 4, ASKED), 4)
    assert sorted(counted.counts + levelled) == [5, 6, 6]
    close(allocation.ocba_shares(THREE), [0.2070, 0.4657, 0.3273], atol=1e-4)
    now, removed = allocation.loss_reductions(THREE, 5)
    close([now, *(now - removed)], [0.0848, 0.0722, 0.0668, 0.0734], atol=1e-4)
    four = Beliefs(np.array([1.0, 2, 4, 5]), np.array([1.0, 1, 9, 1]), np.full(4, 10))
    close(allocation.top_shares(four, 2), [0.052, 0.465, 0.465, 0.019], atol=1e-3)
    close(allocation.linear_loss(THREE, 30, ASKED), [10.375, 11.849, 7.775], atol=1e-3)
    close(allocation.linear_loss(THREE, 2, ASKED), [0.376, 1.624, 0], atol=1e-3)
    close(1e5 * np.exp(allocation.log_information(THREE, 1)), [4.18, 32.80, 2.09], atol=0.01)
    close(np.prod(economics(THREE.variances, 0.001, 10), 0), [1.233, 0.860, 0.513], atol=1e-3)
    close(allocation.depths(THREE, 0.001), [1.466, 2.750, 0.133], atol=1e-3)
    for rule in "most_starving", "opportunity_cost", "knowledge_gradient", "economic":
        assert getattr(allocation, rule)(THREE, 1, ASKED).tolist() == [0, 1, 0]


def test_the_evidence_gives_the_worked_values():
    assert np.exp(posterior.log_t_loss(1.0, 5.0)) == pytest.approx(0.14791, abs=1e-5)
    assert posterior.most_loss(THREE) == pytest.approx(0.10620, abs=1e-5)
    assert posterior.least_chance(THREE) == pytest.approx(0.73071, abs=1e-5)
    pair = Beliefs(np.array([0.0, 1]), np.full(2, 5e5), np.full(2, 10**6))
    chances, best = posterior.of_the_best(pair)
    assert (chances[1], best - 1) == pytest.approx((0.8413, 0.0833), abs=1e-4)
    # With the variances known, Bonferroni's bound is OCBA's approximate probability.
    known = THREE._replace(variances=1e6 * THREE.variances, counts=10**6 * THREE.counts)
    assert 0.7311 < posterior.of_the_best(known)[0][2] < 0.8
    lead, error, _ = known.contrasts(*known.rivals())
    assert 1 - stats.norm.sf(lead / error).sum() == pytest.approx(0.7311, abs=1e-4)


def test_five_outputs_give_a_t_posterior_with_four_degrees_of_freedom():
    tally = Tally(lambda which, indices: np.where(which == 0, indices + 1.0, 4), 2)
    tally.begin(2)
    tally.add(np.array([3, 3]))
    law = stats.t(4, 3, 0.5**0.5)
    assert law.var() == pytest.approx(1)
    chances, best = posterior.of_the_best(
        Beliefs(tally.means, tally.variances, tally.counts).floored()
    )
    assert chances[0] == pytest.approx(law.sf(4), abs=1e-4)
    assert best - 4 == pytest.approx(integrate.quad(law.sf, 4, np.inf)[0], rel=2e-3)


def test_one_alternative_s_boundary_by_the_fit_and_by_bellman_s_recursion():
    margin = sj.selection.stopping_margin
    found = [margin(1000, 1, n) / 100 for n in (200, 50, 10, 1)]
    assert found == pytest.approx([0.05825, 0.7537, 5.133, 30.34], rel=2e-4)
    found = [margin(1000, 1, n, exact=True) / 100 for n in (50, 10, 400)]
    assert found == pytest.approx([0.635, 4.55, 0], rel=0.01)


def test_ordinal_optimization_s_subset_and_a_pilot_s_size():
    chance = sj.selection.alignment_probability
    assert chance(1000, 50, 56) < 0.95 < chance(1000, 50, 57) == pytest.approx(0.95076, abs=1e-5)
    assert chance(1000, 50, 57) > 1 - 0.95**57 == pytest.approx(0.94627, abs=1e-5)
    assert sj.selection.subset_size(1000, 50) == 57
    assert sj.selection.subset_size(10, 2, overlap=2, level=0.75) == 9  # 9 · 8 / 90
    assert [sj.selection.pilot_size(1, std) for std in (0, 1, 10)] == [2, 9, 770]
