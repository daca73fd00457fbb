"""The end of a run: those who are left waiting, and doors that close."""

import numpy as np
import pytest

import simjax as sj
from simjax.events import (
    Arrivals,
    Breakdowns,
    Resource,
    Schedule,
    Source,
    Station,
    network,
    processes,
)
from tests.events.test_time import once
from tests.helpers import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore:The output of model ignores its key")


def test_those_who_wait_past_the_target_at_the_end_count_against_the_service_level():
    """One comes each minute, and the desk shuts at 5.5. Those of minutes 6 and 7 are overdue."""

    def model(x, key):
        desk = Station(lambda key: 0.5, servers=Schedule([0, 5.5], [1, 0]), target=2.0)
        callers = Arrivals("desk", gaps=lambda key: 1.0)
        return network(key, {"desk": desk}, callers, until=10.0, max_events=99)["desk"]

    found = once(model)
    counts = {"arrived": 10, "started": 5, "on_time": 5, "overdue": 2, "departed": 5}
    assert found["counts"] == counts | {"abandoned": 0, "lost": 0}
    assert found["service_level"] == pytest.approx(5 / 7)


@pytest.mark.slow
def test_a_ratio_of_a_network_s_counts_is_erlang_s_loss_even_in_short_windows():
    def model(rate, key):
        desk = {"desk": Station(sj.random.exponential, servers=2, buffer=0)}
        found = network(key, desk, Arrivals("desk", rate), until=11.0, warmup=10.0, max_events=999)
        return found["desk"]["counts"]

    found = sj.estimate(model, 2.0, 0, n=100_000, covariance=True)
    assert_agrees(
        found.apply(lambda means: means["lost"] / means["arrived"]), 2 / 5, precision=0.01
    )


def test_closed_doors_let_those_inside_finish_whatever_goes_on_for_ever():
    def model(x, key):
        desk = Resource(Schedule([0, 4, 6], [1, 0, 1], period=8))

        def caller(p):
            with p.use(desk):
                p.wait(3.0)
            p.start(lambda p: (p.wait(0.5), p.record("filed", p.now)))

        clock = Source(lambda p: p.forever(lambda: (p.wait(1.0), p.record("ticks"))))
        sources = [Source(caller, gaps=lambda key: 1.0), clock]
        run = processes(key, sources, until=4.0, finish=True, max_events=99)
        return run.totals, run.duration

    assert once(model) == ({"filed": 4.5 + 9.5 + 12.5 + 17.5, "ticks": 17}, 17.5)


@pytest.mark.slow
def test_a_network_that_finishes_serves_all_who_came():
    def model(rate, key):
        wear = Breakdowns(sj.random.exponential, lambda key: 0.2, while_idle=True)
        line = {
            "a": Station(sj.random.exponential, routes="b", breakdowns=wear),
            "b": Station(lambda key: 1.0),
        }
        found = network(key, line, Arrivals("a", rate), until=10.0, finish=True, max_events=999)
        return found["a"]["counts"]["arrived"], found["b"]["counts"]["departed"]

    came, left = sj.simulate(model, 2.0, 0, n=2000)
    np.testing.assert_array_equal(came, left)
    assert abs(came.mean() - 20) < 4 * (20 / 2000) ** 0.5


@pytest.mark.slow
def test_a_schedule_that_repeats_does_not_keep_an_empty_run_going():
    def model(x, key):
        desk = Resource(Schedule([0, 4], [0, 1], period=8))

        def caller(p):
            with p.use(desk):
                p.wait(5.0)

        return processes(key, Source(caller, count=2), max_events=99).duration

    assert once(model) == 17


@pytest.mark.slow
def test_those_on_overtime_take_no_room_from_a_buffer():
    def model(x, key):
        desk = Station(lambda key: 50.0, servers=Schedule([0, 3.5], [3, 1]), buffer=2)
        callers = Arrivals("desk", gaps=lambda key: 1.0)
        return network(key, {"desk": desk}, callers, until=9.0, max_events=99)["desk"]["counts"]

    assert once(model)["lost"] == 9 - 3 - 2


@pytest.mark.slow
def test_a_station_may_have_infinitely_many_servers():
    def model(rate, key):
        field = {"field": Station(sj.random.exponential, servers=np.inf)}
        found = network(
            key, field, Arrivals("field", rate), until=20.0, warmup=10.0, max_events=9999
        )
        return found["field"]["present"], found["field"]["queue"]

    found = sj.estimate(model, 30.0, 0, n=2000)
    assert abs(found.mean[0] - 30) < 4 * found.stderr[0]
    assert found.mean[1] == 0
