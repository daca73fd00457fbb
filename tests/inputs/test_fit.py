"""Fitted and empirical laws and arrival rates, from data as they really come."""

import datetime
import decimal
import io

import jax
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial
from scipy import stats

import simjax as sj
from tests.helpers import FALSE_ALARM, assert_agrees, compilations, slowly

pytestmark = pytest.mark.optimized(False)
TRUE = {
    "exponential": stats.expon(scale=3e-5),
    "gamma": stats.gamma(2.5, scale=4),
    "lognormal": stats.lognorm(0.8, scale=1e6),
    "weibull": stats.weibull_min(3.0, scale=2),
    "log_logistic": stats.fisk(2.5, scale=7),
    "normal": stats.norm(-1000, 2),
    "student_t": stats.t(3, 1, 2),
    "beta": stats.beta(3, 1.2),
    "uniform": stats.uniform(2, 3),
    "poisson": stats.poisson(4),
    "negative_binomial": stats.nbinom(2.5, 0.2),
    "geometric": stats.geom(0.2),
    "binomial": stats.binom(10, 0.7),
}
TIMES = np.random.default_rng(0).gamma(3.0, 2.0, 300)


def draw(law, x, key):
    return law(key)


@pytest.mark.slow
@pytest.mark.parametrize("family", TRUE)
def test_each_family_is_recognised_and_draws_as_scipy_s_form_of_it(family):
    data = TRUE[family].rvs(5000, random_state=1)
    law = sj.inputs.fit(data)
    assert law.family == family
    levels = TRUE[family].cdf(quartiles := TRUE[family].ppf([0.25, 0.5, 0.75]))
    np.testing.assert_allclose(law.distribution.cdf(quartiles), levels, atol=4 * 0.5 / 5000**0.5)
    draws = sj.simulate(Partial(draw, law), 0.0, 0, n=20_000).astype(float)
    assert stats.ks_2samp(draws, law.distribution.rvs(20_000, random_state=2)).pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    ("family", "law"), [("weibull", stats.weibull_min), ("gamma", stats.gamma)]
)
@pytest.mark.parametrize("limit", [np.inf, 6.0])
def test_the_maximum_is_scipy_s_own_with_and_without_censoring(family, law, limit):
    seen, cut = TIMES.clip(max=limit), limit < TIMES
    alpha, _, scale = law.fit(stats.CensoredData.right_censored(seen, cut), floc=0)
    found = sj.inputs.fit(seen, families=family, censored=cut).parameters
    assert found == pytest.approx({"alpha": alpha, "scale": scale}, rel=2e-3)


def test_sales_that_ran_out_of_stock_give_the_demand():
    demand = np.random.default_rng(0).poisson(10, 2000)
    law = sj.inputs.fit(demand.clip(max=9), censored=demand >= 9)
    assert law.distribution.mean() == pytest.approx(10, abs=4 * 0.1)


@pytest.mark.parametrize(
    ("given", "unit"),
    [
        (TIMES.tolist(), None),
        (iter(TIMES), None),
        (TIMES[:, None], None),
        (pd.DataFrame({"minutes": TIMES}), None),
        (pd.Series(TIMES, dtype="Float64", index=np.arange(300)[::-1]), None),
        (pd.Series(TIMES, dtype=object), None),
        (pd.Series(TIMES, dtype="category"), None),
        ([decimal.Decimal(each) for each in TIMES], None),
        (pd.Series(pd.to_timedelta(TIMES, "min")), "minute"),
        ([datetime.timedelta(hours=each) for each in TIMES], "hours"),
    ],
)
def test_every_form_of_a_column_gives_the_same_law(given, unit):
    law = sj.inputs.fit(given, families="gamma", unit=unit)
    assert law.parameters["alpha"] == pytest.approx(stats.gamma.fit(TIMES, floc=0)[0], rel=1e-3)
    assert law.distribution.mean() == pytest.approx(TIMES.mean(), rel=1e-4)


@pytest.mark.parametrize("learn", [sj.inputs.fit, sj.inputs.empirical])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1.0, None, 2.0], "1 missing values, the first in row 1"),
        ([1.0, pd.NA], "missing"),
        (pd.Series([1, None], ["a", "b"], dtype="Int64"), "missing values, the first in row 'b'"),
        (pd.to_timedelta([1, None], "s"), "missing"),
        (np.ma.masked_less([1.0, -999, 3], 0), "missing"),
        ([1.0, np.inf], "infinite in row 1"),
        (pd.read_csv(io.StringIO("t\n1.5\n2.5\n-\n"))["t"], "'-' in row 2, which is text"),
        (["1,5", "2,5"], "'1,5'.*decimal="),
        (pd.to_timedelta([1, 2], "s"), "unit='minute'"),
        (pd.date_range("2024-01-01", periods=9, tz="UTC"), "dates.*arrival_rate"),
        ([], "empty"),
        ("calls.csv", "Read a file with pandas"),
        (np.ones((5, 2)), "one column"),
    ],
)
def test_what_is_not_a_clean_column_is_named(learn, given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        learn(given)


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        ([2.5] * 20, {}, "For a constant, use the number"),
        ([0] * 20, {}, "For a constant, use the number"),
        ([1.5, 2.5], {}, "A fit needs 5"),
        (TIMES, {"families": "gama"}, "Did you mean 'gamma'"),
        (TIMES, {"counts": True}, "which is no count"),
        (-TIMES, {"families": "gamma"}, "None of the families"),
        (TIMES, {"censored": [True]}, "for each of the 300"),
        (TIMES, {"unit": "minute"}, "unit is for durations"),
        (pd.Series(TIMES), {"censored": pd.Series(TIMES > 9)[::-1]}, "different rows"),
    ],
)
def test_what_cannot_be_fitted_is_explained(given, options, message):
    with pytest.raises(ValueError, match=message):
        sj.inputs.fit(given, **options)


def test_zeros_keep_their_share_and_ties_raise_no_alarm():
    law = sj.inputs.fit(TIMES * (np.random.default_rng(1).random(300) > 0.3))
    assert "of its draws are 0" in str(law)
    found = sj.estimate(Partial(lambda law, x, key: law(key) == 0, law), 0.0, 0, n=20_000)
    assert_agrees(found, np.mean(law.observations == 0))
    rounded = np.random.default_rng(2).gamma(9.0, 0.5, 3000).round().clip(1)
    assert sj.inputs.fit(rounded, counts=False).family == "gamma"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (TIMES * np.linspace(1, 3, 300), "has a trend: it rises"),
        (TIMES + np.roll(TIMES, 1), "is correlated"),
        (np.abs(np.random.default_rng(3).normal(3, 1, 300)), "misses their sign"),
    ],
)
def test_doubts_are_voiced(given, message):
    with pytest.warns(sj.SimjaxWarning) as caught:
        sj.inputs.fit(given, families=["normal"] if "sign" in message else None)
    assert any(message in str(each.message) for each in caught)


@pytest.mark.slow
def test_sound_data_seldom_get_a_warning(recwarn):
    for seed in range(150):
        sj.inputs.fit(TRUE[["exponential", "gamma", "poisson"][seed % 3]].rvs(200, seed))
    assert len(recwarn) <= 3


def test_a_law_prints_its_ranking_and_new_data_compile_nothing():
    law = sj.inputs.fit(TIMES)
    assert law.to_frame().index[0] == law.family == str(law).splitlines()[1].split()[0]
    sj.estimate(Partial(draw, law), 0.0, 0, n=1000)
    with compilations() as seen:
        doubled = sj.estimate(Partial(draw, sj.inputs.fit(2 * TIMES)), 0.0, 0, n=1000)
    assert not seen
    assert_agrees(doubled, 2 * TIMES.mean())
    assert jax.jit(lambda law: law(0, shape=(2, 3)))(law).shape == (2, 3)


def test_an_empirical_law_keeps_rows_whole():
    table = pd.DataFrame({"items": [3, 1, 2], "time": pd.to_timedelta([3, 1, 2], "min")})
    rows = sj.inputs.empirical(table, unit="second")(0, shape=3000)
    assert rows["items"].dtype.kind == "i"
    np.testing.assert_array_equal(rows["time"], 60 * rows["items"])
    assert stats.chisquare(np.bincount(rows["items"])[1:]).pvalue > FALSE_ALARM


def calls(days, rates=(0.0, 0.5, 2.0, 1.0), seed=0):
    """In minutes, with a rate for each quarter of the day."""
    generator = np.random.default_rng(seed)
    counts = generator.poisson(360 * np.tile(rates, days))
    return 360 * (np.arange(4 * days).repeat(counts) + generator.random(counts.sum()))


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_an_arrival_rate_follows_the_local_clock_and_drives_an_event_model(zone):
    stamps = pd.Timestamp("2024-03-06", tz=zone) + pd.to_timedelta(calls(10), "min")
    rate = sj.inputs.arrival_rate(pd.Series(stamps).sample(frac=1, random_state=0), step=360)
    np.testing.assert_allclose(rate.values, [0, 0.5, 2, 1], atol=4 * (2 / 3600) ** 0.5)

    def day(rate, x, key):
        source = sj.events.Source(lambda p: p.record("came", 1.0), rate)
        return sj.events.processes(key, [source], until=1440.0, max_events=9999).counts["came"]

    assert_agrees(sj.estimate(Partial(day, rate), 0.0, 0, n=200), len(stamps) / 10)


def test_closed_days_are_left_out():
    weekdays = calls(14)[calls(14) // 1440 % 7 < 5]
    for skip_empty, days in (None, 10), (True, 10):
        assert sj.inputs.arrival_rate(weekdays, skip_empty=skip_empty).counts.shape == (days, 24)
    assert len(sj.inputs.arrival_rate(weekdays, skip_empty=False).counts) == 12
    with pytest.raises(ValueError, match="must divide"):
        sj.inputs.arrival_rate(weekdays, step=7)


def test_simulated_days_differ_as_much_as_the_logs_do():
    generator = np.random.default_rng(0)
    totals = generator.poisson(100 * generator.lognormal(0, 0.3, 60))
    log = np.concatenate([day + np.sort(generator.random(n)) for day, n in enumerate(totals)])
    rate = sj.inputs.arrival_rate(log, unit="day", period=1, step=0.25, skip_empty=False)

    def days(rate, x, key):
        source = sj.events.Source(lambda p: p.record("came"), rate)
        run = sj.events.processes(key, source, until=2.0, windows=2, max_events=9999)
        first, second = run.counts["came"] - totals.mean()
        return first, second**2, first * second

    found = sj.estimate(Partial(days, rate), 0.0, 0, n=4000)
    assert_agrees(found, (0.0, totals.var(ddof=1), 0.0))
    assert sj.inputs.arrival_rate(calls(10)).variance is None


def test_only_the_time_that_was_watched_counts():
    def assert_right(times, days, **options):
        rates = sj.inputs.arrival_rate(times, step=360, **options).values
        np.testing.assert_allclose(rates[:4], [0, 0.5, 2, 1], atol=4 * (2 / 360 / days) ** 0.5)

    whole = calls(21)
    assert_right(whole[(whole > 900) & (whole < 2 * 1440 + 800)], 1)
    assert_right(whole[whole // 1440 != 7], 2, period="week")  # a holiday
    seldom = np.random.default_rng(0).uniform(0, 1440 * 400, 400)  # whose empty days are chance
    assert len(sj.inputs.arrival_rate(seldom).counts) > 390
    often = np.random.default_rng(0).uniform(0, 1440 * 2100, 4200)
    rate = sj.inputs.arrival_rate(often[often // 1440 % 7 < 5], step="day")  # and weekends are not
    assert 1440 * rate.values[0] == pytest.approx(2, abs=4 * 0.045)


def test_times_that_have_lost_a_part_are_refused():
    stamps = pd.Series(pd.Timestamp("2024-03-06") + pd.to_timedelta(np.sort(calls(3)), "min"))
    for given, message in [
        (stamps.dt.time, "without their dates"),
        (stamps - stamps.dt.normalize(), "without their dates"),
        (pd.to_datetime(stamps.dt.strftime("%H:%M"), format="%H:%M").sort_values(), "their dates"),
        (stamps.dt.date, "no time of day"),
        (stamps.dt.floor("2h"), "too coarse"),
        ([*stamps.astype(str), "Total"], "'Total' in row .*Mend or drop.*to_datetime"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            sj.inputs.arrival_rate(given)


def odd_data(name):
    draw = np.random.default_rng(0)
    kind, noise = draw.choice(3, 2000, p=[0.6, 0.3, 0.1]), draw.lognormal(0, 0.1, 2000)
    return {
        "two kinds": noise * np.array([2, 2, 30])[kind],
        "three kinds": noise * np.array([2, 9, 40])[kind],
        "capped": draw.exponential(5, 2000).clip(max=9),
        "often zero": noise * np.array([0, 3, 3])[kind],
        "rounded": draw.lognormal(0.5, 1.2, 2000).round(),
        "in fives": 5 * draw.gamma(2.0, 2.0, 2000).round(),
        "idle days": draw.poisson(20, 2000) * (kind > 0),
        "signed": draw.gamma(2.0, 1.0, 2000) - 2,
    }[name]


ODD = (
    "two kinds",
    "three kinds",
    "capped",
    "often zero",
    "rounded",
    "in fives",
    "idle days",
    "signed",
)


@pytest.mark.parametrize("name", slowly(ODD, ["three kinds", "idle days"]))
def test_a_law_has_the_mean_the_tail_and_the_sign_of_odd_data_and_scipy_s_form_draws_alike(name):
    law = sj.inputs.fit(data := odd_data(name))
    draws, error = sj.simulate(Partial(draw, law), 0.0, 0, n=50_000), stats.sem(data)
    assert draws.mean() == pytest.approx(data.mean(), abs=4 * error)
    assert law.distribution.mean() == pytest.approx(draws.mean(), abs=4 * float(stats.sem(draws)))
    high = np.quantile(data, 0.98)
    assert (draws > high).mean() == pytest.approx(
        (data > high).mean(), abs=4 * (0.02 / 2000) ** 0.5
    )
    assert ((draws < 0).any(), (draws % 1).any()) == ((data < 0).any(), (data % 1).any())
    theirs = law.distribution.rvs(size=5000, random_state=0)
    assert stats.ks_2samp(draws.round(4), np.float32(theirs).round(4)).pvalue > FALSE_ALARM
    assert law.to_frame()["data's mean"].iloc[0] == pytest.approx(data.mean())
    kinds = {"two kinds": "mixture", "three kinds": "tail", "capped": "tail"}
    assert kinds.get(name, "") in law.family


def test_a_stray_negative_time_is_named_and_a_bell_s_lower_end_is_not():
    times = pd.Series(TIMES, index=np.arange(300) + 2)
    times[19] = -1
    with pytest.raises(ValueError, match=r"negative in row 19.*signed=True"):
        sj.inputs.fit(times)
    assert sj.inputs.fit(times, signed=True).distribution.cdf(0) > 0
    bell = np.random.default_rng(0).normal(2.2, 1, 300)
    assert (sj.inputs.fit(bell).family, bell.min() < 0) == ("normal", True)


def test_durations_as_plain_numbers_or_as_a_spreadsheet_s_times():
    seconds = (60 * TIMES).round()
    clocks = [datetime.time(0, *divmod(int(each), 60)) for each in seconds]
    for learnt in (
        sj.inputs.fit(seconds, unit="minute", data_unit="second").observations,
        sj.inputs.empirical(seconds, unit="minute", data_unit="second").observations,
        sj.inputs.fit(clocks, unit="minute").observations,
    ):
        assert learnt.mean() == pytest.approx(seconds.mean() / 60)
