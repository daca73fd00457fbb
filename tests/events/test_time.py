"""Times and amounts are exact in float32, however late, small or fractional they are."""

import functools
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.tree_util import Partial

import simjax as sj
from simjax._src.events import wide
from simjax._src.events.widening import Kinds, Widener, widened
from simjax.events import Arrivals, Resource, Schedule, Source, Station, Stock, Variable, processes
from tests.helpers import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore:The output of model ignores its key")
slow = pytest.mark.slow
UNIX = 1_700_000_000.0


def once(model, x=0.0):
    return jax.tree.map(lambda rows: rows[0], sj.simulate(model, x, 0, n=1))


CODE = {
    "sums": lambda np, a, b: (a + 3.0) - (b - a) - a,
    "choices": lambda np, a, b: np.where(a < b, a, -b) + np.maximum(a, b) - abs(-a),
    "remainders": lambda np, a, b: a % 24.0 + (-b) % 7.0,
    "whole parts": lambda np, a, b: np.ceil(a) - np.floor(b),
    "arrays": lambda np, a, b: (
        np.stack([a, b, a + 1]).max() - np.stack([b, a])[np.stack([b, a]).argmin()]
    ),
}


@pytest.mark.parametrize("name", CODE)
def test_the_pass_keeps_the_digits_of_float64(name):
    draw = np.random.default_rng(0)
    a, b = UNIX + draw.integers(0, 2**18, (2, 200)) / 1024
    jaxpr = jax.make_jaxpr(functools.partial(CODE[name], jnp))(1.0, 1.0)
    given = [wide.given(each)._replace(slack=np.zeros(200, np.float32)) for each in (a, b)]
    found = jax.jit(jax.vmap(lambda *x: widened(*Widener(Kinds()).run(jaxpr, x))))(*given)
    wanted = [CODE[name](np, *pair) for pair in zip(a, b, strict=True)]
    np.testing.assert_array_equal(np.float64(found.high) + np.float64(found.low), wanted)


def test_the_slack_of_a_long_sum_bounds_its_error():
    tenths = np.random.default_rng(0).integers(-30, 99, 3000)
    for terms in tenths / 10, np.float32(tenths / 10):
        add = jax.jit(
            lambda rows: lax.scan(lambda x, row: (wide.add(x, row), None), wide.exact(0), rows)[0]
        )
        high, low, slack = (Fraction(float(each)) for each in add(wide.given(terms)))
        assert abs(high + low - Fraction(int(tenths.sum()), 10)) <= slack
        assert slack < (1e-6 if terms.dtype == float else 2e-3)


def test_durations_are_exact_at_unix_seconds_through_loops_children_and_variables():
    def model(service, key):
        desk, last = Resource(1), Variable(0.0)

        def check(p, came):
            p.record("stay", p.now - came)
            p.record("since the last", p.now - p.read(last), where=p.number > 0)
            p.write(last, p.now)

        def caller(p):
            with p.use(desk):
                began = lax.fori_loop(
                    0, 2, lambda _, at: (p.wait(service), jnp.minimum(at, p.now))[1], p.now
                )
            p.record("in time", p.now - began <= 2 * service)
            p.start(check, began)

        run = processes(key, Source(caller, times=UNIX + np.array([0, 0.25, 7])), max_events=99)
        return run.totals | {"busy": run.averages["desk"]["in_use"] * run.duration}

    wanted = {"stay": 1.8, "since the last": 7, "in time": 3, "busy": 1.8}
    assert once(model, 0.3) == pytest.approx(wanted, rel=1e-4)


def burst(opens, unit, key):
    server = Resource(1)

    def request(p):
        came = p.now
        with p.use(server):
            p.record("wait", (p.now - came) / unit)
            p.wait(sj.random.exponential(p.key(), 0.004 * unit))

    rate = Schedule(np.array([opens, opens + 1]) * unit, np.array([200.0, 0.0]) / unit)
    return processes(key, Source(request, rate), max_events=9999).means["wait"]


@slow
@pytest.mark.parametrize(("opens", "unit"), [(31_536_000, 1.0), (0, 1e-6), (86_400, 1 / 60)])
def test_shifting_and_rescaling_time_changes_no_replication(opens, unit):
    def waits(*given):
        return sj.simulate(lambda x, key: burst(*given, key), 0.0, 0, n=64)

    np.testing.assert_allclose(waits(opens, unit), waits(0, 1.0), rtol=2e-4)


@slow
def test_a_draw_near_a_given_time_is_no_tie():
    def model(mean, key):
        done = Variable(False)

        def job(p):
            p.wait(mean)
            p.wait(sj.random.exponential(p.key(), 1e-3))
            p.write(done, True)

        look = Source(lambda p: p.record("done", p.read(done)), times=[1e6 + 1e-3])
        return processes(key, [Source(job), look], max_events=9).totals["done"]

    assert_agrees(sj.estimate(model, 1e6, 0, n=40_000), 1 - np.exp(-1), precision=0.01)


@slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_decimals_that_add_up_tie_and_others_do_not(is_traced):
    def model(x, key):
        steps, turn = x if is_traced else [0.1, 0.2, 0.3, 0.300001], Variable(0)

        def runner(name, waits, p):
            for each in waits:
                p.wait(steps[each])
            p.record(name, p.read(turn))
            p.write(turn, p.read(turn) + 1)

        plans = {"sum": [0, 1], "later": [3], "whole": [2], "the other way": [1, 0]}
        sources = [Source(functools.partial(runner, *each)) for each in plans.items()]
        return processes(key, sources, max_events=99).totals

    found = once(model, jnp.array([0.1, 0.2, 0.3, 0.300001]))
    assert found == {"whole": 0, "sum": 1, "the other way": 2, "later": 3}


@pytest.mark.parametrize("unit", [1.0, pytest.param(0.1, marks=slow)])
def test_a_window_holds_its_start_and_the_last_its_end(unit):
    def model(unit, key):
        def day(p):
            p.record("days")
            p.wait(unit)

        span = {"until": 11 * unit, "warmup": 2 * unit, "windows": 3, "max_events": 99}
        by_processes = processes(key, Source(lambda p: p.forever(lambda: day(p))), **span)

        def tick(state, clocks, event):
            event.record("days")
            return state, {"day": unit}

        by_handlers = sj.events.run(
            key, state=0, clocks={"day": 0.0}, handlers={"day": tick}, **span
        )
        return by_processes.counts["days"], by_handlers.counts["days"]

    assert np.array(once(model, unit)).tolist() == [[3, 3, 4]] * 2


def test_a_handler_s_times_are_exact_late_in_a_run():
    def model(x, key):
        def begin(began, clocks, event):
            return event.time, clocks | {"end": x, "rival": x + 1e-5}

        def end(began, clocks, event):
            event.record("took", event.time - began)
            event.record("rival has left", clocks["rival"])
            return began, clocks

        handlers = {"begin": begin, "rival": lambda *given: given[:2], "end": end}
        clocks = {"begin": 3e7 + 0.7, "rival": np.inf, "end": np.inf}
        return sj.events.run(key, state=0.0, clocks=clocks, handlers=handlers, events=3).totals

    assert once(model, 0.5) == pytest.approx({"took": 0.5, "rival has left": 1e-5}, rel=0.02)


def test_stocks_count_decimals_and_small_amounts_and_fill_to_the_brim():
    def model(dose, key):
        flask, screws, tank = Stock(1.0), Stock(5e7), Stock(100.0, capacity=100.0)

        def user(p):
            p.record("doses", p.get(flask, dose, patience=0.0))
            p.get(screws, 1.0)
            p.get(tank, sj.random.uniform(p.key(), 5.0, 25.0))
            p.record("filled", p.put(tank, 100 - p.level(tank), patience=0.0))
            p.record("used", 5e7 - p.level(screws), where=p.number == 200)

        run = processes(key, Source(user, gaps=lambda key: 1.0, count=201), max_events=999)
        return run.totals | {"left": run.state["flask"]["level"]}

    found = sj.simulate(model, 0.1, 0, n=32)
    wanted = {"doses": 10, "filled": 201, "used": 201, "left": 0}
    assert {name: set(rows.tolist()) for name, rows in found.items()} == {
        k: {x} for k, x in wanted.items()
    }


@slow
@pytest.mark.parametrize("is_drawn", [False, True])
def test_fractions_of_a_resource_never_leak(is_drawn):
    def model(x, key):
        link = Resource(1)

        def job(p):
            share = (
                sj.random.uniform(p.key()) if is_drawn else 0.1 * sj.random.integers(p.key(), 1, 8)
            )
            with p.use(link, units=jnp.where(p.number % 1000 == 999, 1, share)):
                p.wait(sj.random.exponential(p.key()))

        run = processes(key, Source(job, 0.8, count=50_000), max_events=10**6)
        return run.state["link"]["in_use"], run.state["link"]["waiting"]

    assert not np.any(sj.simulate(model, 0.0, 0, n=16))


@slow
def test_a_capacity_may_be_infinite():
    def model(x, key):
        gate, field = Resource(Schedule([4.0, 8.0], [np.inf, 1])), Resource(np.inf)

        def visitor(p):
            with p.use(gate), p.use(field):
                p.wait(x)
            p.record("left", p.now)

        run = processes(
            key, Source(visitor, times=[1, 2, 5, 9, 9]), until=12.0, windows=3, max_events=99
        )
        gate = run.averages["gate"] | {"capacity": 1 / (1 + run.averages["gate"]["capacity"])}
        return run.totals["left"], gate, run.averages["field"]["in_use"]

    left, gate, field = once(model, 1.0)
    assert (left.tolist(), field.tolist()) == ([0, 16, 21], [0, 0.75, 0.5])
    assert (gate["capacity"].tolist(), gate["utilization"].tolist()) == (
        [1, 0, 0.5],
        [0, 0, 0.5],
    )


@pytest.mark.parametrize(
    "call",
    [
        lambda dates: Source(print, times=dates),
        lambda dates: Source(print, times=list(dates)),
        lambda dates: Schedule(dates, [1, 2]),
        lambda dates: Schedule([0], [1], period=dates[1]),
        lambda dates: processes(0, Source(lambda p: p.wait(dates[1])), max_events=9),
        lambda dates: processes(0, Source(lambda p: None), until=dates[1], max_events=9),
        lambda dates: sj.events.network(
            0, {"a": Station(lambda key: dates[1])}, Arrivals("a", 1), events=9
        ),
        lambda dates: sj.events.run(
            0, state=0, clocks={"a": dates[1]}, handlers={"a": 0}, events=9
        ),
        lambda dates: sj.events.waits(dates, dates),
    ],
)
def test_dates_and_durations_are_refused_by_name(call):
    import pandas as pd

    dates = pd.Series(pd.to_datetime(["2024-01-01 08:00", "2024-01-01 09:00"]))
    for given in (
        dates,
        dates - dates[0],
        dates.dt.tz_localize("UTC"),
        (dates - dates[0]).to_numpy(),
        dates.dt.time,
    ):
        with pytest.raises(TypeError, match="holds dates or durations"):
            call(given)


@slow
def test_late_times_that_float32_has_blurred_are_refused_and_integers_are_not():
    def model(times, x, key):
        source = Source(lambda p: p.record("second", p.now % 60), times=times)
        return processes(key, source, max_events=9).totals["second"]

    times = UNIX + np.array([0, 10, 15])
    assert once(Partial(model, times.astype(int))) == (times % 60).sum()
    with pytest.warns(sj.SimjaxWarning, match="too late for their gaps"):
        assert np.isnan(once(Partial(model, times)))
    with pytest.raises(ValueError, match="too late for their gaps"):
        model(jnp.asarray(times), 0.0, 0)
