"""The recursions for stations and lines, and the analysis of the series that they give."""

import contextlib

import jax
import numpy as np
import pytest
from scipy import signal, stats

import simjax as sj
from experiments.coverage import series
from tests import chains
from tests.helpers import assert_agrees

pytestmark = pytest.mark.optimized(True)

TIMES = np.random.default_rng(0).exponential(size=(300, 4))


def test_waits_are_those_of_a_list_of_free_times():
    free, expected = [0.0] * 3, []
    for arrival, service in zip(TIMES[:, 0].cumsum(), 2.7 * TIMES[:, 1], strict=True):
        expected.append(max(min(free) - arrival, 0))
        free[np.argmin(free)] = arrival + expected[-1] + service

    def waits(servers):
        return sj.events.waits(TIMES[:, 0], 2.7 * TIMES[:, 1], servers=servers, max_servers=5)

    for found in waits(3), jax.jit(waits)(3.0):
        np.testing.assert_allclose(found, expected, atol=1e-4)
    assert np.isnan(jax.jit(waits)(6.0)).all()


@pytest.mark.parametrize("buffers", [None, (2, 0)])
def test_a_line_s_departures_are_those_of_the_recursion_in_dates(buffers):
    arrivals, dates = 1.5 * TIMES[:, 3].cumsum(), np.zeros((303, 4))
    for job, station in np.ndindex(300, 3):
        ready = dates[job, station - 1] if station else arrivals[job]
        room = dates[job - buffers[station] - 1, station + 1] if buffers and station < 2 else 0
        dates[job, station] = max(max(ready, dates[job - 1, station]) + TIMES[job, station], room)
    flow = sj.events.line(TIMES[:, :3], buffers=buffers, gaps=1.5 * TIMES[:, 3])
    np.testing.assert_allclose(flow.departure_gaps.cumsum(), dates[:300, 2], rtol=1e-5)
    np.testing.assert_allclose(flow.flow_times, dates[:300, 2] - arrivals, atol=1e-3)


def test_a_long_line_keeps_its_accuracy_and_its_buffer_may_be_a_decision():
    def gap(buffer, key):
        times = sj.random.exponential(key, shape=(200_000, 2))
        return sj.events.line(times, buffers=[buffer], max_buffer=2).departure_gaps.mean()

    for buffer, throughput in (0.0, 2 / 3), (2.0, 0.8):
        assert chains.line_throughput([1, 1], [buffer]) == pytest.approx(throughput)
        assert_agrees(sj.estimate(gap, buffer, 0, n=40), 1 / throughput, precision=0.001)
    with pytest.warns(sj.SimjaxWarning, match="40 of 40"):
        sj.estimate(gap, 3.0, 0, n=40)


def gamma_queue(scale, key):
    gap_key, service_key = jax.random.split(key)
    gaps, services = (
        sj.random.exponential(gap_key, shape=20_000),
        sj.random.gamma(service_key, 2.0, scale, shape=20_000),
    )
    return sj.events.waits(gaps, services)


def test_intervals_cover_the_pollaczek_khinchine_wait():
    exact, runs = 6 * 0.25**2 / (2 * 0.5), sj.simulate(gamma_queue, 0.25, 0, n=600)
    least, most = stats.binom.interval(1 - 1e-4, len(runs), 0.95)
    for analyse in sj.events.batch_means, lambda waits: sj.events.regenerative(waits, waits == 0):
        intervals = np.array([analyse(waits).ci() for waits in runs])
        assert least <= ((intervals[:, 0] < exact) & (exact < intervals[:, 1])).sum() <= most
    assert_agrees(sj.events.regenerative(runs[:50], runs[:50] == 0), exact, precision=0.01)


def test_a_regenerative_time_average_weighs_by_duration():
    found = sj.events.regenerative(
        np.tile([0, 4], 50), np.tile([1, 0], 50), weights=np.tile([3, 1], 50)
    )
    assert (found.mean, found.stderr, found.n) == (1, 0, 49)


def test_the_warm_up_removes_a_transient_and_little_else():
    noise = signal.lfilter([1], [1, -0.5], np.random.default_rng(0).normal(size=(200, 2000)))
    transient = 20 * np.exp(-np.arange(2000) / 50)
    cuts = [sj.events.warmup(row + transient) for row in noise]
    assert 100 <= np.quantile(cuts, 0.05) <= np.median(cuts) <= 300
    assert np.median([sj.events.warmup(row) for row in noise[:9]]) <= 25


def test_doubtful_series_are_reported():
    drifting = np.arange(1000.0)
    with pytest.warns(sj.SimjaxWarning, match="still drifting"):
        sj.events.warmup(drifting)
    with pytest.raises(ValueError, match=r"too short.*Run longer"):
        sj.events.batch_means(drifting)
    with pytest.raises(ValueError, match="0 cycles"):
        sj.events.regenerative(drifting, drifting == 0)
    with pytest.raises(ValueError, match="NaN"):
        sj.events.batch_means(drifting * np.nan)
    with pytest.raises(ValueError, match="must list 2 sizes"):
        sj.events.line(TIMES[:, :3], buffers=[1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The series is still drifting")
@pytest.mark.parametrize(("analysis", "rows"), [("batches", 1), ("batches", 50), ("cycles", 100)])
def test_a_long_run_mean_of_a_busy_queue_is_covered_or_refused(analysis, rows):
    trial, held = getattr(series, f"by_{analysis}")("M/M/1 at 0.8", rows), []
    for key in range(200):
        with contextlib.suppress(ValueError):
            held.append(trial(30_000 if rows == 1 else 2000, key))
    assert len(held) > 150
    assert stats.binom.cdf(sum(held), len(held), 0.94) > 1e-4


def test_many_rows_that_have_not_warmed_up_are_refused():
    rows = np.random.default_rng(0).normal(size=(400, 200)) + np.exp(-np.arange(200) / 10)
    with pytest.raises(ValueError, match="begins unlike its rest"):
        sj.events.batch_means(rows)
