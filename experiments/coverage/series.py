"""Trials on correlated series, whose long-run means are known."""

import functools
from collections.abc import Callable

import numpy as np
import scipy

import simjax as sj
from experiments.coverage.trials import Trial, covers

Rows = Callable[[np.random.Generator, tuple[int, int]], np.ndarray]


def _waits(load: float, generator: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    steps = generator.exponential(load, shape) - generator.exponential(1, shape)
    walk = np.c_[np.zeros(shape[0]), steps[:, :-1].cumsum(1)]
    return walk - np.minimum.accumulate(walk, 1)


def _late(load: float, generator: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    return _waits(load, generator, shape) > 10


def _autoregressive(
    memory: float, generator: np.random.Generator, shape: tuple[int, int]
) -> np.ndarray:
    noise = generator.standard_normal(shape)
    noise[:, 0] /= (1 - memory**2) ** 0.5
    return scipy.signal.lfilter([1], [1, -memory], noise)


# How each is made, its mean, and whether it starts afresh whenever it is 0.
SERIES: dict[str, tuple[Rows, float, bool]] = {
    **{
        f"M/M/1 at {x}": (functools.partial(_waits, x), x**2 / (1 - x), True)
        for x in (0.5, 0.8, 0.9, 0.95)
    },
    **{
        f"AR(1) at {x}": (functools.partial(_autoregressive, x), 0, False)
        for x in (0, 0.7, 0.95, 0.99)
    },
    "waits over 10 at 0.7": (functools.partial(_late, 0.7), 0.7 * np.exp(-10 * 0.3 / 0.7), False),
}
SHAPES = (1, 1000), (1, 10_000), (1, 100_000), (100, 1000)


def by_batches(name: str, count: int) -> Trial:
    """`batch_means` of so many rows, after `warmup`."""
    make, mean, _ = SERIES[name]

    def trial(length: int, key: int) -> bool:
        rows = make(np.random.default_rng(key), (count, length))
        return covers(sj.events.batch_means(rows[:, sj.events.warmup(rows) :]), mean)

    return trial


def by_cycles(name: str, count: int) -> Trial:
    """`regenerative` of so many rows."""
    make, mean, _ = SERIES[name]

    def trial(length: int, key: int) -> bool:
        rows = make(np.random.default_rng(key), (count, length))
        return covers(sj.events.regenerative(rows, rows == 0), mean)

    return trial
