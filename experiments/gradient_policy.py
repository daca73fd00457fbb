"""The default gradient against each named method, and the jump estimator on large event models.

No rule of the policy was made or changed for the models in `SET_ASIDE`, except one for the
epidemic. Run from the repository's root: python -m experiments.gradient_policy
"""

import argparse
import contextlib
import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import simjax as sj
from experiments.timing import print_head, print_row, seconds
from simjax import random as r
from simjax._src.engine.host import summarize
from simjax._src.gradients.running import checked
from simjax.events import Arrivals, Resource, Source, Station, network, processes
from tests.gradients.gallery import BROKEN, VALID, Case
from tests.helpers import flat

_SEEN = np.random.default_rng(0).normal(size=60) * np.exp(np.sin(np.arange(60) / 6))
_STATIONS = 100


def volatility_filter(x: Array, key: Array) -> Array:
    """A bootstrap particle filter's log likelihood, for a model of stochastic volatility."""

    def step(logs: Array, given: tuple) -> tuple:
        move, pick = jax.random.split(given[1])
        logs = x[0] * logs + x[1] * r.normal(move, shape=32)
        weights = jax.scipy.stats.norm.logpdf(given[0], 0, jnp.exp(logs / 2))
        return logs[r.categorical(pick, logits=weights, shape=32)], jax.nn.logsumexp(weights)

    return lax.scan(step, jnp.zeros(32), (_SEEN, jax.random.split(key, len(_SEEN))))[1].sum()


def full_queue(x: Array, key: Array) -> Array:
    """Those who are lost at three servers with room for four to wait."""
    stations = {"desk": Station(lambda key: r.gamma(key, 2.0, x[1] / 2), servers=3, buffer=4)}
    found = network(key, stations, Arrivals("desk", x[0]), until=100.0, max_events=2000)
    return found["desk"]["counts"]["lost"]


def early_exercise(levels: Array, key: Array) -> Array:
    """A put that is exercised once the price is under a line between two levels."""
    prices = 36 * jnp.exp(r.normal(key, 0.04 / 25, 0.2 / 5, shape=25).cumsum())
    stops = (prices < jnp.linspace(levels[0], levels[1], 25)).at[-1].set(True)
    return (jnp.exp(-0.06 * jnp.arange(1, 26) / 25) * jnp.maximum(40 - prices, 0))[stops.argmax()]


def long_replacement(limit: Array, key: Array) -> Array:
    """The cost of 2,000 days of replacing a part once its wear passes a limit."""

    def day(wear: Array, key: Array) -> tuple:
        wear += r.exponential(key, 0.2)
        return jnp.where(wear > limit, 0, wear), jnp.where(wear > limit, 3.0, wear**2)

    return lax.scan(day, 0.0, jax.random.split(key, 2000))[1].mean()


def epidemic(x: Array, key: Array) -> Array:
    """The size of an outbreak among 200 people."""

    def day(state: tuple, key: Array) -> tuple:
        (well, ill), keys = state, jax.random.split(key)
        new = r.binomial(keys[0], well, -jnp.expm1(-x[0] * ill / 200))
        return (well - new, ill + new - r.binomial(keys[1], ill, x[1])), new

    return lax.scan(day, (195, 5), jax.random.split(key, 30))[1].sum()


def soft_barrier(spot: Array, key: Array) -> Array:
    """A knock-out option whose barrier is a steep logistic curve."""
    prices = spot * jnp.exp(r.normal(key, 0.0, 0.03, shape=40).cumsum())
    return jax.nn.sigmoid(50 * (130 - prices)).prod() * jnp.maximum(prices[-1] - 100, 0)


def admission(weights: Array, key: Array) -> Array:
    """Sixty offers, each accepted with a chance that 30 weights set, while 15 units last."""

    def offer(left: Array, key: Array) -> tuple:
        keys = jax.random.split(key)
        features = r.normal(keys[0], shape=30)
        takes = r.bernoulli(keys[1], logits=features @ weights - 1) & (left > 0)
        return left - takes, takes * (1 + features[:3].sum())

    return lax.scan(offer, 15, jax.random.split(key, 60))[1].sum()


def reactions(rates: Array, key: Array) -> Array:
    """The predators at time 2, in a Gillespie simulation of Lotka and Volterra's model."""

    def react(state: tuple) -> tuple:
        time, counts, key = state
        key, gap, pick = jax.random.split(key, 3)
        speeds = rates * jnp.array([counts[0], counts.prod() / 20, counts[1]]) + 1e-6
        time += r.exponential(gap, 1 / speeds.sum())
        change = jnp.array([[1, 0], [-1, 1], [0, -1]])[r.categorical(pick, speeds)]
        return time, jnp.maximum(counts + (time < 2) * change, 0), key

    return lax.while_loop(lambda state: state[0] < 2, react, (0.0, jnp.array([20, 10]), key))[1][1]


def lost_sales(x: Array, key: Array) -> Array:
    """The share of 200 days without a shortage, under a base stock and a gamma demand."""

    def day(state: tuple, demand: Array) -> tuple:
        stock, coming = state
        left = jnp.maximum(stock - demand, 0) + coming
        return (left, jnp.maximum(x[0] - left, 0)), demand < stock

    return lax.scan(day, (x[0], 0.0), r.gamma(key, 3.0, x[1], shape=200))[1].mean()


def hang_ups(patience: Array, key: Array) -> Array:
    """The callers who give up after a fixed wait."""
    agents = Resource(5)

    def caller(p: Any) -> None:
        talk = r.lognormal(p.key(), 0.0, 0.6)
        with p.use(agents, patience=patience) as served:
            p.wait(talk)
        p.record("left", ~served)

    return processes(key, Source(caller, 4.0), until=60.0, max_events=2000).totals["left"]


SET_ASIDE = {
    "reactions": (Case(reactions, np.array([1.0, 1.0, 0.8]), None), 10**4),
    "lost sales": (Case(lost_sales, np.array([8.0, 1.0]), None), 10**4),
    "fixed patience": (Case(hang_ups, 0.5, None), 4000),
    "particle filter": (Case(volatility_filter, np.array([0.8, 0.5]), None, (0.01, 0.99)), 2000),
    "full queue": (Case(full_queue, np.array([3.0, 1.0]), None), 4000),
    "early exercise": (Case(early_exercise, np.array([32.0, 38.0]), None), 10**5),
    "long horizon": (Case(long_replacement, 1.2, None), 4000),
    "epidemic": (Case(epidemic, np.array([0.4, 0.2]), None, (0.01, 0.99)), 10**4),
    "steep barrier": (Case(soft_barrier, 105.0, None), 10**5),
    "sampled policy": (Case(admission, np.full(30, 0.1), None), 10**4),
}


def _cost(case: Case, n: int, method: Any) -> tuple[sj.Estimate, float]:
    """A gradient; and its squared error, over x's sizes, times the seconds of its main run."""
    found = sj.gradient(case.model, case.x, 0, n=n, method=method, bounds=case.bounds)
    call: Any = checked(case.model, case.x, 0, n, case.bounds, None)
    task = found.method._tuning.task(call.objective, call.setting)  # type: ignore[union-attr]
    time = min(seconds(summarize, task, seed, n) for seed in (1, 2)[: 1 + (n > 256)])
    return found, (
        (flat(found.stderr) * (abs(flat(case.x)) + (flat(case.x) == 0))) ** 2
    ).sum() * time


def _named(case: Case, n: int, default: sj.Estimate) -> Iterator[tuple[float, str]]:
    """The costs of those that are valid. IPA counts as valid if it agrees with the default."""
    for method in "ipa", "jump", "score", "weak", "fd", "sp":
        with contextlib.suppress(ValueError):
            found, cost = _cost(case, n, method)
            gap = abs(flat(found.mean) - flat(default.mean))
            if (
                0 < cost < np.inf
                and (gap <= 5 * np.hypot(*map(flat, (found.stderr, default.stderr)))).all()
            ):
                yield cost, method


def report_policy(cases: dict[str, tuple[Case, int]]) -> None:
    """The default's standard error at equal time, over that of the best named method."""
    print_head("The default", ["Model", "n", "It takes", "Best named", "Its error over that one's"])
    for name, (case, n) in cases.items():
        default, own = _cost(case, n, "auto")
        costs = {method: cost for cost, method in _named(case, n, default)}
        method = min(costs, key=costs.__getitem__)
        # Two timings of one estimator differ only by noise.
        ratio = 1.0 if method == default.method else (own / costs[method]) ** 0.5
        print_row(name, n, default.method, method, ratio)


def _line(buffer: int | None, measure: str, rates: Array, key: Array) -> Array:
    stations = {
        str(k): Station(
            functools.partial(r.exponential, mean=1 / rates[k]),
            buffer=buffer,
            routes=str(k + 1) if k + 1 < _STATIONS else None,
        )
        for k in range(_STATIONS)
    }
    found = network(key, stations, Arrivals("0", 0.5), until=200.0, max_events=40_000)
    return (
        sum(each["present"] for each in found.values())
        if measure == "present"
        else (found["0"]["counts"]["lost"])
    )


def _mesh(rates: Array, key: Array) -> Array:
    """Each customer skips ahead at random, and leaves after four services on average."""
    desks = Resource(np.ones(_STATIONS), name="desks")

    def job(p: Any) -> None:
        def visit(state: tuple) -> tuple:
            with p.use(desks[state[0]]):
                p.wait(r.exponential(p.key(), 1 / rates[state[0]]))
            return (state[0] + r.integers(p.key(), 1, 4)) % _STATIONS, r.bernoulli(p.key(), 0.75)

        lax.while_loop(lambda state: state[1], visit, (r.integers(p.key(), 0, _STATIONS), True))

    run = processes(
        key, Source(job, 0.175 * _STATIONS), until=30.0, max_events=10_000, max_processes=400
    )
    return (run.averages["desks"]["waiting"] + run.averages["desks"]["in_use"]).sum()


def report_networks() -> None:
    """Differences take a step of 5%, with no bound on their bias, as one would by hand."""
    title = "100 rates: the squared error times time of differences, over that of a method"
    print_head(title, ["Network", "Method", "Ratio"])
    for name, model in (
        ("A line, and those present", functools.partial(_line, None, "present")),
        ("A line with blocking, and those lost", functools.partial(_line, 1, "lost")),
        ("Random routes, and those present", _mesh),
    ):
        case = Case(model, np.ones(_STATIONS), None)
        by_hand = _cost(case, 32, sj.gradients.FiniteDifferences(0.05))[1]
        for method in sj.gradients.Jump(0.1), "score":
            found, cost = _cost(case, 256, method)
            print_row(name, found.method, by_hand / cost if cost else "met no jump")


def main() -> None:
    """Run the parts that the command line names."""
    gallery = {name: (case, 10**6) for name, case in (VALID | BROKEN).items()}
    parts = {
        "gallery": lambda: report_policy(gallery),
        "new": lambda: report_policy(SET_ASIDE),
        "networks": report_networks,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    warnings.simplefilter("ignore", sj.SimjaxWarning)
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
