"""Event models in which the order of events makes outputs jump, each with its exact gradient.

Each runs from empty until `END`, and its expectation comes from a Markov chain or a closed form.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, special, stats

from simjax import random as r
from simjax.events import (
    Arrivals,
    Breakdowns,
    Resource,
    Schedule,
    Source,
    Station,
    Stock,
    network,
    processes,
)
from tests.gradients.gallery import Case, slope

END = 6.0
SMALL = {"until": END, "max_events": 400, "max_processes": 40}


def expected(moves, start, x):
    """The reward until the end. `moves(x, *state)` gives a rate, a state and a reward for each."""
    states, rows = [start], []
    for state in states:
        rows.append([each for each in moves(x, *state) if each[0] > 0])
        states += [
            each for each in dict.fromkeys(to for _, to, _ in rows[-1]) if each not in states
        ]
    rates = np.zeros((len(states) + 1,) * 2)
    for place, row in enumerate(rows):
        for rate, to, reward in row:
            rates[place, [place, -1]] += -rate, rate * reward
            rates[place, states.index(to)] += rate
    return linalg.expm(END * rates)[0, -1]


def by_chain(model, moves, start, x):
    return Case(model, np.array(x), slope(functools.partial(expected, moves, start), x))


def after(mean):
    return lambda key: r.exponential(key, mean)


def abandonment(x, key):
    agents = Resource(2)

    def caller(p):
        with p.use(agents, patience=r.exponential(p.key(), x[2])) as served:
            p.wait(r.exponential(p.key(), x[1]))
        p.record("left", ~served)

    return processes(key, Source(caller, x[0]), **SMALL).totals["left"]


def abandonment_moves(x, n):
    leaving = min(n, 2) / x[1], max(n - 2, 0) / x[2]
    return [(x[0] * (n < 25), (n + 1,), 0), (leaving[0], (n - 1,), 0), (leaving[1], (n - 1,), 1)]


def blocking(x, key):
    stations = {
        "first": Station(after(x[0]), buffer=1, routes="second"),
        "second": Station(after(x[1]), buffer=0),
    }
    found = network(key, stations, Arrivals("first", 1.5), until=END, max_events=400)
    return found["first"]["counts"]["lost"]


def blocking_moves(x, first, second):
    """The second station is idle (0) or busy (1), or blocks the first too (2)."""
    done = (first - 1, 1) if second == 0 else (first, 2)
    return [
        (1.5, (min(first + 1, 2), second), first == 2),
        ((first > 0 and second < 2) / x[0], done, 0),
        ((second > 0) / x[1], (first - (second == 2), second - 1), 0),
    ]


def two_classes(preemptive, x, key):
    desk = Resource(1, preemptive=preemptive)

    def job(rank, p):
        with p.use(desk, priority=rank):
            p.wait(r.exponential(p.key(), x[rank]))
        p.record("done", rank)

    sources = [Source(functools.partial(job, rank), 0.7) for rank in (0, 1)]
    return processes(key, sources, **SMALL).totals["done"]


def two_classes_moves(preemptive, x, high, low, serving):
    def state(high, low, serving=None):
        return high, low, int(not high) if serving is None or preemptive else serving

    own, room = serving if high + low else None, high + low < 22
    return [
        (0.7 * room, state(high + 1, low, own), 0),
        (0.7 * room, state(high, low + 1, own), 0),
        ((own == 0) / x[0], state(high - 1, low), 0),
        ((own == 1) / x[1], state(high, low - 1), 1),
    ]


def breakdowns(while_idle, x, key):
    wear = Breakdowns(after(x[1]), after(x[2]), while_idle)
    stations = {"mill": Station(after(x[0]), breakdowns=wear, capacity=30)}
    found = network(key, stations, Arrivals("mill", 1.0), until=END, max_events=400)
    return found["mill"]["counts"]["departed"]


def breakdowns_moves(while_idle, x, n, is_up):
    return [
        (1.0 * (n < 25), (n + 1, is_up), 0),
        ((n > 0 and is_up) / x[0], (n - 1, True), 1),
        ((is_up and (n > 0 or while_idle)) / x[1], (n, False), 0),
        ((not is_up) / x[2], (n, True), 0),
    ]


def preference(weights, lengths, module=jnp):
    return weights[4] * module.tanh(weights[:4].reshape(2, 2) @ lengths).sum() + weights[5]


def routing(is_sampled, weights, key):
    desks = Resource([1, 1], name="desks")

    def job(p):
        logit = preference(weights, p.in_use(desks) + p.waiting(desks))
        own = p.key()
        if is_sampled:
            which = r.bernoulli(own, logits=logit).astype(int)
        else:
            which = (jax.random.logistic(own) < logit).astype(int)
        with p.use(desks[which]):
            p.wait(r.exponential(p.key(), 0.5 + which))

    return END * processes(key, Source(job, 1.5), **SMALL).averages["desks"]["waiting"].sum()


def routing_moves(weights, first, second):
    share, room = special.expit(preference(weights, [first, second], np)), first + second < 22
    return [
        (1.5 * room * (1 - share), (first + 1, second), 0),
        (1.5 * room * share, (first, second + 1), 0),
        ((first > 0) / 0.5, (first - 1, second), 0),
        ((second > 0) / 1.5, (first, second - 1), 0),
        (1.0, (first, second), max(first - 1, 0) + max(second - 1, 0)),
    ]


def departures(stay, key):
    visit = Source(lambda p: (p.wait(stay), p.record("left")), 2.0)
    return processes(key, visit, **SMALL).totals["left"]


def at_once(x, key):
    """Those who do not wait, which jumps just where an arrival and a departure swap."""
    desk = Resource(1)

    def job(p):
        came = p.now
        with p.use(desk):
            p.record("at once", p.now - came <= 0)
            p.wait(r.exponential(p.key(), x[0]))

    return processes(key, Source(job, 1.0), **SMALL).totals["at once"]


def at_once_moves(x, n):
    return [(1.0 * (n < 25), (n + 1,), n == 0), ((n > 0) / x[0], (n - 1,), 0)]


def race(delays, key):
    """Equal delays: the two come in the order in which they left, until x parts them."""
    prize = Stock(1.0)

    def runner(number, p):
        p.wait(r.exponential(p.key()))
        p.wait(delays[number])
        p.record("won", number * p.get(prize, patience=0.0))

    sources = [Source(functools.partial(runner, number)) for number in (0, 1)]
    return processes(key, sources, max_events=40).totals["won"]


def appointment(time, key):
    """A lateness that is drawn outside the run, against a fixed end of shift."""
    times = jnp.stack([time + r.exponential(key)])
    desk = Resource(Schedule([0, 3], [1, 0]))
    visit = Source(lambda p: p.record("seen", p.capacity(desk)), times=times)
    return processes(jax.random.key(0), visit, until=100.0, max_events=40).totals["seen"]


def opening_hours(finish, rates, key):
    rate = rates[0] if finish else Schedule([0, 2, 3, END], [rates[0], 0, rates[1], 9.0])
    visit = Source(lambda p: (p.record("came"), p.wait(0.3)), rate)
    return processes(key, visit, warmup=1.0, finish=finish, **SMALL).totals["came"]


def tank(level, key):
    fuel = Stock(level)

    def driver(p):
        p.wait(1.0 + p.number)
        p.record("served", p.get(fuel, r.exponential(p.key()), patience=0.0))

    return processes(key, Source(driver, count=2), max_events=40).totals["served"]


def tank_served(level):
    first = stats.expon.cdf(level)
    return first + stats.gamma.cdf(level, 2) + (1 - first) * first


def ranking(bias, key):
    desk = Resource(1)

    def job(p):
        with p.use(desk, priority=r.normal(p.key()) + bias * (p.number == 1)):
            p.record("second", (p.number == 1) & (p.now == 1))
            p.wait(1.0)

    return processes(key, Source(job, count=3), max_events=40).totals["second"]


def time_of_day(mean, key):
    def job(p):
        p.wait(r.exponential(p.key(), mean))
        p.record("hour", p.now % 2.0)

    return processes(key, Source(job), max_events=40).totals["hour"]


def late(target, key):
    """Nobody is served, so all who came before the end less the target are overdue."""
    stations = {
        "desk": Station(after(1.0), servers=Schedule([0, 99], [0, 1]), target=target, capacity=40)
    }
    found = network(key, stations, Arrivals("desk", 1.5), until=END, max_events=400)
    return found["desk"]["counts"]["overdue"]


WEIGHTS = [0.5, -0.4, 0.3, -0.6, 1.0, -0.2]
CASES = {
    "abandonment": by_chain(abandonment, abandonment_moves, (0,), [2.0, 1.2, 0.8]),
    "blocking": by_chain(blocking, blocking_moves, (0, 0), [0.6, 0.8]),
    "served at once": by_chain(at_once, at_once_moves, (0,), [0.7]),
    "departures": Case(departures, 2.0, -2.0),
    "equal delays": Case(race, np.ones(2), [0.5, -0.5]),
    "appointment": Case(appointment, 2.0, -np.exp(-1)),
    "opening hours": Case(functools.partial(opening_hours, False), np.array([2.0, 1.0]), [1, 3]),
    "closed doors": Case(functools.partial(opening_hours, True), np.array([2.0]), [END - 1]),
    "tank": Case(tank, 1.5, slope(tank_served, 1.5)),
    "ranking": Case(ranking, 0.5, -stats.norm.pdf(0.5, 0, 2**0.5)),
    "time of day": Case(time_of_day, 0.7, slope(lambda x: x - 2 / np.expm1(2 / x), 0.7)),
    "overdue": Case(late, 2.0, -1.5),
}
for name, flag in ("priorities", False), ("preemption", True):
    model, moves = (functools.partial(each, flag) for each in (two_classes, two_classes_moves))
    CASES[name] = by_chain(model, moves, (0, 0, 1), [0.5, 0.9])
for name, flag in ("breakdowns", False), ("breakdowns while idle", True):
    model, moves = (functools.partial(each, flag) for each in (breakdowns, breakdowns_moves))
    CASES[name] = by_chain(model, moves, (0, True), [0.6, 1.5, 0.8])
for name, flag in ("sampled routing", True), ("routing by a threshold", False):
    CASES[name] = by_chain(functools.partial(routing, flag), routing_moves, (0, 0), WEIGHTS)
