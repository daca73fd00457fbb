"""The jump estimator against differences and its peers, and the default's coverage.

Run from the repository's root: python -m experiments.jumps
"""

import argparse
import collections
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import stats

import simjax as sj
from experiments.timing import interleaved, print_head, print_row
from tests.gradients import random_models, thresholds
from tests.helpers import flat

_WIDTH, _PERIOD, _JITTER = 10, 4, 0.5  # of the grid of signals
_SENSORS, _UNITS = 24, 40


def maintenance(weights: Array, key: Array) -> Array:
    """A network with 1,000 weights decides each day, from noisy readings, to replace a part."""
    hidden, last = weights[:-_UNITS].reshape(_UNITS, _SENSORS), weights[-_UNITS:]

    def day(wear: Array, noise: Array) -> tuple[Array, Array]:
        replace = last @ jnp.tanh(hidden @ (wear + 0.3 * noise[1:])) > 1
        worn = wear + 0.2 * jnp.exp(0.5 * noise[0])
        return jnp.where(replace, 0, worn), jnp.where(replace, 3.0, wear**2)

    return jax.lax.scan(day, 0.0, sj.random.normal(key, shape=(30, _SENSORS + 1)))[1].sum()


def _traffic(offsets: Array, key: Array) -> tuple[Array, Array]:
    """The junctions passed on a torus of signals; and the offsets that the signals really have."""
    offset_key, arrival_key = jax.random.split(key)
    actual = sj.random.normal(offset_key, offsets, _JITTER)

    def tick(queues: tuple, given: tuple) -> tuple:
        time, arrivals = given
        eastward = (actual <= time) & (time < actual + _PERIOD / 2)
        east, south = (queues[0] > 0) & eastward, (queues[1] > 0) & ~eastward
        rows = (queues[0] - east + jnp.roll(east, 1, 1)).at[:, 0].add(arrivals[0])
        columns = (queues[1] - south + jnp.roll(south, 1, 0)).at[0].add(arrivals[1])
        return (rows, columns), east.sum() + south.sum()

    arrivals = sj.random.poisson(arrival_key, 0.5, shape=(_WIDTH, 2, _WIDTH))
    times, empty = 1.0 * (np.arange(_WIDTH) % _PERIOD), jnp.zeros(offsets.shape, int)
    return jax.lax.scan(tick, (empty, empty), (times, arrivals))[1].sum(), actual


def traffic(offsets: Array, key: Array) -> Array:
    """A simpler form of the traffic grid of Kreikemeyer and Andelfinger (2023)."""
    return _traffic(offsets, key)[0]


def signal_control(weights: Array, key: Array) -> Array:
    """Waiting at two junctions in a row, whose lights one network of 120 weights sets."""
    hidden, last = weights[:-24].reshape(24, 4), weights[-24:]

    def tick(queues: Array, key: Array) -> tuple[Array, Array]:
        sensor_key, arrival_key = jax.random.split(key)
        readings = queues + sj.random.normal(sensor_key, shape=(2, 2))  # by junction and direction
        eastward = jnp.tanh(jnp.hstack([readings, readings[::-1]]) @ hidden.T) @ last > 0
        moving = jnp.minimum(queues, 2) * jnp.stack([eastward, ~eastward], 1)
        arrivals = sj.random.poisson(arrival_key, 0.7, shape=(2, 2)).at[1, 0].set(moving[0, 0])
        return queues - moving + arrivals, queues.sum()

    return jax.lax.scan(tick, jnp.zeros((2, 2), int), jax.random.split(key, 20))[1].mean()


def _by_oracle(offsets: np.ndarray, seed: int, n: int) -> np.ndarray:
    """DiscoGrad's oracle: at each input's most even branch, density times the gap between sides."""
    passed, actual = sj.simulate(_traffic, offsets, seed, n=n)
    actual, edges = actual.reshape(n, -1), np.arange(-_PERIOD // 2, _PERIOD)
    beyond = (actual[..., None] > edges).mean(0)
    margins = actual - edges[abs(beyond - 0.5).argmin(1)]
    density = stats.norm.pdf(margins, scale=margins.std(0) * n**-0.2).mean(0)
    above, below = (passed @ side / side.sum(0) for side in (margins > 0, margins <= 0))
    return density * (above - below)


def _tuned(model: Callable, x: Any, method: str, n: int) -> tuple[sj.Estimate, float]:
    """A gradient, and the seconds that it takes once its pilots have run."""
    found = sj.gradient(model, x, 0, n=n, method=method)
    again = jax.jit(lambda key: sj.gradient(model, x, key, n=n, method=found.method).mean)
    np.asarray(again(0))
    return found, interleaved({0: lambda seed: np.asarray(again(seed))}, 3)[0]


def report_reach() -> None:
    """Squared error times time, with any bound on the bias in the error."""
    generator = np.random.default_rng(0)
    weights = 0.1 * abs(generator.normal(size=_UNITS * (_SENSORS + 1))) * 0.5
    offsets = generator.uniform(0, 2, (_WIDTH, _WIDTH))
    rule = 0.2 * generator.normal(size=120)
    columns = ["Model", "Method", "n", "Seconds", "Squared error times time", "Over jump's"]
    print_head("Many parameters", [*columns, "Distance from jump, in standard errors"])
    for name, model, x, sizes in (
        ("Maintenance", maintenance, weights, {"jump": 2**16, "fd": 2**11}),
        ("Signal control", signal_control, rule, {"jump": 2**17, "fd": 2**12}),
        ("Traffic", traffic, offsets, {"jump": 2**17, "fd": 2**12, "score": 2**18}),
    ):
        runs = {method: _tuned(model, x, method, n) for method, n in sizes.items()}
        costs = {each: (found.stderr**2).sum() * time for each, (found, time) in runs.items()}
        for method, (found, time) in runs.items():
            ours = runs["jump"][0]
            gaps = (found.mean - ours.mean) / np.hypot(found.stderr, ours.stderr + 1e-12)
            ratio, distance = costs[method] / costs["jump"], np.sqrt(np.mean(gaps**2))
            print_row(name, method, found.n, time, costs[method], ratio, distance)
        print_row(name, "auto takes", sj.gradient(model, x, 0, n=2**13).method)

    truth = sj.gradient(traffic, offsets, 99, n=2**23, method="score").mean.ravel()
    ways = {
        "jump": lambda seed, n: sj.gradient(traffic, offsets, seed, n=n, method="jump").mean,
        "score": lambda seed, n: sj.gradient(traffic, offsets, seed, n=n, method="score").mean,
        "oracle": lambda seed, n: _by_oracle(offsets, seed, n),
    }
    print_head("Traffic: the error over the gradient's length", ["n", *ways])
    for n in 10**3, 10**4, 10**5:
        errors = ([run(seed, n).ravel() - truth for seed in range(5)] for run in ways.values())
        print_row(n, *(np.linalg.norm(each) / 5**0.5 / np.linalg.norm(truth) for each in errors))


def report_exact() -> None:
    """The models on which the estimator needs no kernel."""
    n = 10**6
    print_head(f"n = {n:,}", ["Model", "Error in standard errors", "Variance of fd over jump's"])
    for name, (model, x, exact, _) in thresholds.EXACT.items():
        jump, other = (sj.gradient(model, x, 0, n=n, method=each) for each in ("jump", "fd"))
        error = abs((flat(jump.mean) - flat(exact)) / flat(jump.stderr)).max()
        print_row(name, error, (flat(other.stderr) ** 2).sum() / (flat(jump.stderr) ** 2).sum())
    walk = thresholds.walk, thresholds.SCALE, 0
    variances = {
        each: n * sj.gradient(*walk, n=n, method=each).stderr ** 2 for each in ("jump", "score")
    }
    variances["stochastic triples"] = thresholds.walk_by_triples(np.random.default_rng(0), n).var()
    print_head("The random walk: a replication's variance", list(variances))
    print_row(*variances.values())


def report_coverage() -> None:
    """The seeds are none of those that the tests use."""
    columns = ["Hazard", "Models", "Methods", "Its entry covered, %", "All entries covered, %"]
    print_head("The default's 95% intervals at n = 20,000", columns)
    everything = []
    for kind in random_models.HAZARDS:
        sizes = (1, 3, 10, 30) if kind in random_models.BY_DIFFERENCES else (1, 10, 100, 1000)
        runs = [
            random_models.covered(kind, size, seed, 20_000)
            for size in sizes
            for seed in range(1000, 1025)
        ]
        counts = collections.Counter(method for method, *_ in runs).most_common()
        everything += (shares := [shares for _, *shares in runs])
        methods = ", ".join(f"{method} {count}" for method, count in counts)
        print_row(kind, len(runs), methods, *100 * np.mean(shares, 0))
    print_row("All", len(everything), "", *100 * np.mean(everything, 0))


def main() -> None:
    """Run the parts that the command line names."""
    parts = {"exact": report_exact, "reach": report_reach, "coverage": report_coverage}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
