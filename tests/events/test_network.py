"""Queueing networks against exact answers and against Ciw, and their gradients."""

import ciw
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import simjax as sj
from simjax.events import Arrivals, Breakdowns, Schedule, Station, network
from tests import chains
from tests.helpers import assert_agrees

pytestmark = pytest.mark.optimized(True)

LONG = {"until": 4200.0, "warmup": 200.0, "max_events": 10**5}


def exponential(mean):
    return lambda key: sj.random.exponential(key, mean)


def assert_measures(model, x, exact, n=512, precision=0.01):
    """`exact` holds, for each station, some of its measures."""

    def chosen(found, wanted):
        if not isinstance(wanted, dict):
            return found
        return {name: chosen(found[name], part) for name, part in wanted.items()}

    found = sj.estimate(model, x, 0, n=n)
    found = sj.Estimate(chosen(found.mean, exact), chosen(found.stderr, exact), n)
    assert_agrees(found, exact, precision=precision)


def centre(x, key):
    calls = Station(
        exponential(x["service"]),
        servers=x["servers"],
        max_servers=4,
        buffer=x["buffer"],
        capacity=40,
        patience=exponential(x["patience"]),
        target=0.5,
    )
    return network(key, {"calls": calls}, Arrivals("calls", x["rate"]), **LONG)


@pytest.mark.slow
def test_m_m_c_erlang_a_and_a_loss_system_with_servers_and_buffers_as_decisions():
    x = {"rate": 2.0, "service": 1.0, "servers": 3.0, "buffer": 40.0, "patience": 1e12}
    exact = {
        "wait": 4 / 9,
        "queue": 8 / 9,
        "service_level": chains.erlang_service_level(2, 1, 3, 0.5),
    }
    assert_measures(centre, x, {"calls": exact})
    impatient = x | {"rate": 4.5, "servers": 4.0, "buffer": 5.0, "patience": 2.0}
    assert_measures(centre, impatient, {"calls": chains.erlang(4.5, 1, 4, 5, 2)})
    assert_measures(
        centre, x | {"servers": 2.0, "buffer": 0.0}, {"calls": chains.erlang(2, 1, 2, 0)}
    )
    with pytest.warns(sj.SimjaxWarning, match="100 of 100"):
        sj.estimate(centre, x | {"servers": 5.0}, 0, n=100)
    with pytest.warns(sj.SimjaxWarning, match="outran"):
        sj.estimate(centre, x | {"rate": 4.0, "buffer": 99.0}, 0, n=100)


@pytest.mark.slow
def test_shifts_at_a_station_follow_the_forward_equations():
    """Nobody serves at first, and one of the three servers that follow leaves once it is free."""

    def model(staff, key):
        shifts = Schedule([1.0, 3.0], staff)
        desk = Station(exponential(1.0), servers=shifts, max_servers=3)
        span = {"until": 6.0, "windows": 6, "max_events": 500}
        return network(key, {"desk": desk}, Arrivals("desk", 2.0), **span)["desk"]["queue"]

    waiting, busy = np.indices((60, 4))

    def flow(chances, staff):
        chances, change = chances.reshape(60, 4), np.zeros((60, 4))
        for w, b in zip(waiting[:-1].flat, busy[:-1].flat, strict=True):
            joined = (w, b + 1) if b < staff else (w + 1, b)
            left = (w - 1, b) if w and b <= staff else (w, b - 1)
            for rate, target in (2.0, joined), (b, left):
                change[w, b] -= rate * chances[w, b]
                change[target] += rate * chances[w, b]
        return change.ravel()

    chances, exact = np.eye(240)[0], []
    for staff in 0, 3, 3, 2, 2, 2:
        starting, started = np.clip(staff - busy, 0, waiting), np.zeros((60, 4))
        np.add.at(started, (waiting - starting, busy + starting), chances.reshape(60, 4))
        times = np.linspace(0, 1, 101)
        path = integrate.odeint(lambda y, _, staff=staff: flow(y, staff), started.ravel(), times)
        chances = path[-1]
        exact.append(integrate.simpson(path @ waiting.ravel(), x=times))
    assert_agrees(sj.estimate(model, jnp.array([3.0, 2.0]), 0, n=200_000), exact, precision=0.01)


@pytest.mark.slow
def test_hundreds_may_wait_by_default():
    def model(rate, key):
        desk = Station(exponential(1.0), servers=20, patience=exponential(20.0))
        span = {"until": 400.0, "warmup": 200.0, "max_events": 10**5}
        return network(key, {"desk": desk}, Arrivals("desk", rate), **span)["desk"]["queue"]

    exact = chains.erlang(45, 1, 20, 900, 20)["queue"]
    assert exact == pytest.approx(500)
    assert_agrees(sj.estimate(model, 45.0, 0, n=256), exact, precision=0.005)


def jackson(share, key):
    stations = {
        "a": Station(exponential(0.3), routes={"b": share, "a": 0.1}),
        "b": Station(exponential(1.0), servers=2, routes={"a": 0.4}),
    }
    return network(key, stations, [Arrivals("a", 0.8), Arrivals("b", 0.2)], **LONG)


def test_a_jackson_network_with_feedback():
    first, second = np.linalg.solve(np.eye(2) - np.array([[0.1, 0.4], [0.5, 0]]), [0.8, 0.2])
    exact = {"a": chains.erlang(first, 0.3, 1), "b": chains.erlang(second, 1, 2)}
    kept = ("present", "queue", "throughput", "utilization")
    assert_measures(jackson, 0.5, {name: {k: own[k] for k in kept} for name, own in exact.items()})


@pytest.mark.slow
def test_m_g_1_with_priorities_follows_cobham_s_formula():
    def model(x, key):
        service = {"urgent": lambda key: sj.random.gamma(key, 2.0, x), "routine": lambda key: 1.0}
        arrivals = [
            Arrivals("desk", 0.3, name="routine", priority=1),
            Arrivals("desk", 0.6, name="urgent"),
        ]
        return network(key, {"desk": Station(service)}, arrivals, **LONG)

    residual = (0.6 * 6 * 0.25**2 + 0.3) / 2
    waits = {"urgent": {"wait": residual / 0.7}, "routine": {"wait": residual / 0.7 / 0.4}}
    assert_measures(model, 0.25, {"desk": {"classes": waits, "utilization": 0.6}})


@pytest.mark.slow
def test_an_unreliable_line_with_blocking_matches_its_markov_chain():
    def model(buffers, key):
        wear = Breakdowns(exponential(20.0), exponential(2.0))
        # So many arrive that the first machine all but never starves.
        sizes, rates, ahead = [12, *buffers], [1, 1.2, 1.4], ["b", "c", None]
        stations = {
            name: Station(
                exponential(1 / rate), buffer=size, capacity=3, routes=to, breakdowns=wear
            )
            for name, rate, size, to in zip("abc", rates, sizes, ahead, strict=True)
        }
        return network(key, stations, Arrivals("a", 2.5), **LONG)

    for buffers in (1.0, 0.0), (3.0, 2.0):
        exact = chains.line_throughput([1, 1.2, 1.4], buffers, 0.05, 0.5)
        measures = {"c": {"throughput": exact, "utilization": exact / 1.4}}
        measures["a"] = {"blocked": 1 - exact * 1.1}
        assert_measures(model, buffers, measures, precision=0.005)


@pytest.mark.slow
def test_servers_that_fail_while_idle_match_their_markov_chain():
    def model(x, key):
        wear = Breakdowns(exponential(x), exponential(1.0), while_idle=True)
        return network(
            key,
            {"a": Station(exponential(1.0), buffer=3, breakdowns=wear)},
            Arrivals("a", 0.7),
            **LONG,
        )

    def moves(state):
        present, up = state
        yield 0.7 * (present < 4), (present + 1, up)
        yield 1.0 * (up and present > 0), (present - 1, up)
        yield 0.25 if up else 1.0, (present, not up)

    states, shares = chains.stationary((0, True), moves)
    present = np.array(states)[:, 0]
    assert_measures(
        model, 4.0, {"a": {"present": shares @ present, "lost": shares @ (present == 4)}}
    )


@pytest.mark.slow
def test_a_varying_rate_gives_the_infinite_server_queue_s_mean_in_each_window():
    def model(bound, key):
        arrivals = Arrivals("a", lambda time: 2 + 2 * jnp.sin(time), max_rate=bound)
        stations = {"a": Station(exponential(1.0), servers=20, capacity=0)}
        found = network(key, stations, arrivals, until=8.0, windows=4, max_events=500)
        return {"a": {"present": found["a"]["present"]}}

    def mean(time):
        return 2 + np.sin(time) - np.cos(time) - np.exp(-time)

    exact = np.array([integrate.quad(mean, start, start + 2)[0] / 2 for start in (0, 2, 4, 6)])
    assert_measures(model, 4.0, {"a": {"present": exact}}, n=50_000, precision=0.005)
    with pytest.warns(sj.SimjaxWarning, match="Raise max_rate"):
        sj.replay(model, 2.5, 0, index=0)


@pytest.mark.slow
def test_classes_priorities_routing_blocking_and_general_laws_agree_with_ciw():
    def model(x, key):
        service = {"A": lambda key: sj.random.uniform(key, 0.4, 1.6), "B": exponential(x)}
        stations = {
            "1": Station(service, servers=2, buffer=4, routes={"A": {"2": 0.8}, "B": {"2": 0.4}}),
            "2": Station(lambda key: sj.random.gamma(key, 3.0, 0.3), buffer=1),
        }
        gaps = Arrivals(
            "1", gaps=lambda key: sj.random.uniform(key, 0.0, 3.0), name="B", priority=1
        )
        found = network(key, stations, [Arrivals("1", 0.7, name="A"), gaps], **LONG)
        return jnp.array(
            [
                [found[i]["classes"][kind][what] for what in ("wait", "throughput")]
                for i in "12"
                for kind in "AB"
            ]
        )

    def by_ciw(seed):
        laws, second = ciw.dists, ciw.dists.Gamma(3.0, 0.3)
        declared = ciw.create_network(
            arrival_distributions={
                "A": [laws.Exponential(0.7), None],
                "B": [laws.Uniform(0, 3), None],
            },
            service_distributions={
                "A": [laws.Uniform(0.4, 1.6), second],
                "B": [laws.Exponential(2.0), second],
            },
            routing={"A": [[0.0, 0.8], [0.0, 0.0]], "B": [[0.0, 0.4], [0.0, 0.0]]},
            priority_classes={"A": 0, "B": 1},
            number_of_servers=[2, 1],
            queue_capacities=[4, 1],
        )
        ciw.seed(seed)
        simulation = ciw.Simulation(declared)
        simulation.simulate_until_max_time(4200)
        served = [
            each for each in simulation.get_all_records(only=["service"]) if each.exit_date > 200
        ]
        groups = (
            [each.waiting_time for each in served if (each.node, each.customer_class) == (i, kind)]
            for i in (1, 2)
            for kind in "AB"
        )
        return [[np.mean(waits), len(waits) / 4000] for waits in groups]

    ours, theirs = sj.estimate(model, 0.5, 0, n=500), np.array([by_ciw(seed) for seed in range(20)])
    stderr = np.hypot(ours.stderr, theirs.std(0, ddof=1) / 20**0.5)
    assert_agrees(sj.Estimate(ours.mean, stderr, 20), theirs.mean(0), precision=0.025)


def short_queue(buffer, measure):
    def model(mean_service, key):
        stations = {"a": Station(exponential(mean_service), buffer=buffer, capacity=24)}
        return network(key, stations, Arrivals("a", 1.0), until=100.0, warmup=40.0, max_events=400)[
            "a"
        ][measure]

    return model


@pytest.mark.slow
@pytest.mark.parametrize(
    ("buffer", "measure", "verdict"), [(None, "queue", "ok"), (1, "throughput", "biased")]
)
def test_ipa_is_judged_rightly_and_the_gradient_is_right_either_way(buffer, measure, verdict):
    model = short_queue(buffer, measure)
    assert sj.check_gradient(model, 0.4, 0, n=20_000).verdict == verdict
    low, high = (chains.erlang(1, 0.4 + step, 1, buffer or 99)[measure] for step in (-1e-4, 1e-4))
    found = sj.gradient(model, 0.4, 1, n=20_000)
    assert (found.method == "ipa") == (verdict == "ok")
    assert_agrees(found, (high - low) / 2e-4, precision=0.08)


ONE = {"a": Station(sj.random.exponential)}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Station(2.0), "service must be a function from a key"),
        (lambda: Station(abs, servers=0), "servers=0 is too small"),
        (lambda: Station(abs, buffer=1.5), "buffer must be an integer"),
        (
            lambda: sj.estimate(lambda x, key: Station(abs, servers=x), 1.0, 0, n=2),
            "give max_servers",
        ),
        (lambda: Arrivals("a"), "either a rate or gaps"),
        (lambda: Arrivals("a", -1.0), "rate must lie in"),
        (lambda: Arrivals("a", jnp.cos), "Give max_rate"),
        (lambda: network(0, ONE, Arrivals("A", 1.0), events=9), "Did you mean 'a'"),
        (lambda: network(0, ONE, [], events=9), "arrivals must be"),
        (
            lambda: network(
                0,
                {"a": Station(sj.random.exponential, routes={"a": 1.2})},
                Arrivals("a", 1),
                events=9,
            ),
            "at most 1",
        ),
        (
            lambda: network(0, {"a": Station({"vip": abs})}, Arrivals("a", 1), events=9),
            "Unknown class",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
