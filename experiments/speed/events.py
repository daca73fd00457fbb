"""Event models against a compiled loop, SimPy and Cimba, on one core."""

import functools
import random
import tempfile
from collections.abc import Callable, Mapping

import numpy as np

import simjax as sj
from experiments.speed.event_models import in_cimba, in_numba, in_simjax, in_simpy, sizes
from experiments.speed.first_answers import laps
from experiments.timing import ROOT, interleaved, print_head, print_row

# A way takes a number of replications and a seed, and returns the mean and its standard error.
Way = Callable[[int, int], tuple[float, float]]
_REALISTIC = {
    "Call centre": "call_centre",
    "Emergency department": "emergency_department",
    "Job shop": "job_shop",
}
_FIRST_ANSWER = """
from experiments.speed.event_models import in_simjax
sj.estimate(in_simjax.{}, 1.0, 0, n=100)
lap()
"""


def _ours(model: Callable, *arguments: int) -> Way:
    model = functools.partial(model, *arguments)

    def way(n: int, seed: int) -> tuple[float, float]:
        found = sj.estimate(model, 1.0, seed, n=n)
        return float(found.mean), float(found.stderr)

    return way


def _theirs(values: Callable[[int, int], np.ndarray]) -> Way:
    def way(n: int, seed: int) -> tuple[float, float]:
        found = values(n, seed)
        return found.mean(), found.std(ddof=1) / n**0.5

    return way


def _simpy(run: Callable[..., float], *arguments: int) -> Way:
    def values(n: int, seed: int) -> np.ndarray:
        draw = random.Random(seed)
        return np.array([run(*arguments, draw) for _ in range(n)])

    return _theirs(values)


def _numba(servers: int) -> Way:
    return _theirs(
        lambda n, seed: in_numba.queue(np.random.Generator(np.random.SFC64(seed)), servers, n)
    )


def _seconds_each(ways: Mapping[str, tuple[Way, int]], rounds: int) -> dict[str, float]:
    """The time of one more replication, once each way has agreed with the first."""
    (mean, stderr), *others = (way(max(n, 24), 0) for way, n in ways.values())
    if not all(abs(mean - other) <= 4.5 * np.hypot(stderr, error) for other, error in others):
        raise RuntimeError(f"{mean} disagrees with one of {others}.")
    runs = {
        (name, times): functools.partial(way, times * n)
        for name, (way, n) in ways.items()
        for times in (1, 3)
    }
    taken = interleaved(runs, rounds)
    return {name: (taken[name, 3] - taken[name, 1]) / 2 / n for name, (_, n) in ways.items()}


def _report_queues(rounds: int, shrink: int) -> None:
    ours = ["processes", "network", "run"]
    ratios = ["numba / processes", "numba / network", "Cimba / processes"]
    print_head("M/M/c: ns an event", ["Servers", *ours, "numba", "Cimba", "SimPy", *ratios])
    for servers in 3, 30, 300:
        ways = {
            "processes": (_ours(in_simjax.queue, servers), 512 // shrink),
            "network": (_ours(in_simjax.queue_network, servers), 512 // shrink),
            "run": (_ours(in_simjax.queue_handlers, servers), 256 // shrink),
            "numba": (_numba(servers), 256 // shrink),
            "Cimba": (_theirs(functools.partial(in_cimba.queue, servers)), 32 // shrink),
            "SimPy": (_simpy(in_simpy.queue, servers), 2),
        }
        each = {k: 1e9 * x / 2 / sizes.CUSTOMERS for k, x in _seconds_each(ways, rounds).items()}
        pairs = (ratio.split(" / ") for ratio in ratios)
        print_row(servers, *each.values(), *(each[above] / each[below] for above, below in pairs))


def _report_realistic(rounds: int, shrink: int) -> None:
    columns = ["Model", "processes", "Cimba", "SimPy", "Cimba / processes", "SimPy / processes"]
    print_head("Milliseconds a replication", [*columns, "First answer, s"])
    with tempfile.TemporaryDirectory() as bytecode:
        for label, name in _REALISTIC.items():
            ways = {
                "processes": (_ours(getattr(in_simjax, name)), 512 // shrink),
                "Cimba": (_theirs(getattr(in_cimba, name)), 32 // shrink),
                "SimPy": (_simpy(getattr(in_simpy, name)), 2),
            }
            ours, cimba, simpy = (1e3 * each for each in _seconds_each(ways, rounds).values())
            first = min(laps(str(ROOT), _FIRST_ANSWER.format(name), bytecode)[1] for _ in range(2))
            print_row(label, ours, cimba, simpy, cimba / ours, simpy / ours, first)


def report(rounds: int, shrink: int) -> None:
    """Print both tables. An event of M/M/c is an arrival or an end of service."""
    _report_queues(rounds, shrink)
    _report_realistic(rounds, shrink)
