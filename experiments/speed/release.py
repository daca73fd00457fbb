"""The same compiled calls in the last release and in this tree, on one core."""

import functools
import os
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import simjax as sj
from experiments.earlier import ROOT, released_source
from experiments.speed import models, samplers, wide
from experiments.speed.scaling import fresh_process
from experiments.speed.workloads import WORKLOADS
from experiments.timing import print_head, print_row, seconds

Call = Callable[[int], Any]  # of a seed

_IPA = functools.partial(sj.gradient, method="ipa")
_SEARCHES = ("sa", "saa", "ce", "smras", "robbins-monro", "kiefer-wolfowitz", "random-search")


def _without_a_kernel(mean_service: Array, key: Array) -> Array:
    queue_key, other_key = jax.random.split(key)
    spectrum = jnp.fft.rfft(sj.random.normal(other_key, shape=4))
    return models.queue_drawing_inside(sj.random, mean_service, queue_key) + abs(spectrum[1])


def _repeated(call: Call, seed: int) -> None:
    for each in range(100):
        call(seed + each)


def _small_calls() -> dict[str, Call]:
    network = WORKLOADS["Activity network"]
    calls = {
        call.__name__: functools.partial(call, network.model(), network.x, n=100)
        for call in (sj.estimate, sj.gradient, sj.simulate)
    }
    return {name: functools.partial(_repeated, call) for name, call in calls.items()}


def _wide_models(shrink: int) -> dict[str, Call]:
    return {
        label.format(size): functools.partial(
            _IPA, *make(size), n=wide.replications(2 * cost(size) * shrink)
        )
        for label, (make, sizes, cost) in wide.MODELS.items()
        for size in (sizes[0], sizes[-1])
    }


@functools.cache
def _calls(shrink: int) -> dict[str, dict[str, Call]]:
    """By the kind of call, and then by name."""
    newsvendor = sj.problems.get("newsvendor")
    return {
        "Workloads": {
            label: functools.partial(_IPA, each.model(), each.x, n=each.n // 4 // shrink)
            for label, each in WORKLOADS.items()
        },
        "Draws": {
            samplers.label(*case): samplers.by_simjax(*case, 1, 2**20 // shrink)
            for case in samplers.CASES
        },
        "Small calls": _small_calls(),
        "Searches of the newsvendor": {
            name: functools.partial(sj.solve, newsvendor, solver=name, budget=10**6 // shrink)
            for name in _SEARCHES
        },
        "Wide models": _wide_models(shrink),
        "Without a kernel": {
            "A queue and an FFT": functools.partial(_IPA, _without_a_kernel, 0.5, n=2**15 // shrink)
        },
    }


def _timed(shrink: int, kind: str, name: str, seed: int) -> float:
    return seconds(_calls(shrink)[kind][name], seed)


def _source() -> str:
    return sj.__file__


def report(rounds: int, shrink: int) -> None:
    """Print the table."""
    print_head("The release's time over this tree's, on one core", ["Kind", "Call", "Ratio"])
    core = {min(os.sched_getaffinity(0))}
    with released_source() as folder, fresh_process(core) as old, fresh_process(core) as new:
        for process, source in (old, folder), (new, str(ROOT)):
            with mock.patch.object(sys, "path", [source, *sys.path]):  # a new process inherits it
                if not process.submit(_source).result().startswith(source):
                    raise RuntimeError(f"simjax was not imported from {source}.")
        for kind, calls in _calls(shrink).items():
            for name in calls:
                table = [
                    [each.submit(_timed, shrink, kind, name, seed).result() for each in (old, new)]
                    for seed in range(rounds + 1)
                ]
                print_row(kind, name, np.divide(*np.median(table[1:], axis=0)))
