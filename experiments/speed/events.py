"""Event models against a compiled loop, SimPy and Cimba, on one core.

Cimba's C engine is timed too if CIMBA_PREFIX names the folder in which it is installed.
"""

import functools
import os
import random
import subprocess
import tempfile
from collections.abc import Callable, Mapping
from typing import Any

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
    "Urgent care centre": "urgent_care",
}
_FIRST_ANSWER = """
import functools
from experiments.speed.event_models import in_simjax
model = functools.partial(in_simjax.{})
for key in range(6):
    sj.estimate(model, 1.0, key, n=16)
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


def _numba(run: Callable[..., np.ndarray], sized: Any) -> Way:
    return _theirs(lambda n, seed: run(np.random.Generator(np.random.SFC64(seed)), sized, n))


def _in_c(prefix: str, servers: int, folder: str) -> Way:
    program, source = f"{folder}/queue", ROOT / "experiments/speed/event_models/in_cimba.c"
    flags = "-O3 -march=native -flto -DNDEBUG -DNASSERT -include assert.h -include stdbool.h"
    library = f"-I{prefix}/include", f"-L{prefix}/lib", "-lcimba", "-lm"
    subprocess.run(["cc", *flags.split(), source, *library, "-o", program], check=True)

    def values(n: int, seed: int) -> np.ndarray:
        words = map(str, (servers, n, seed, sizes.LOAD, sizes.CUSTOMERS))
        return np.array(subprocess.check_output([program, *words]).split(), float)

    return _theirs(values)


def _small_calls(model: str, bytecode: str) -> tuple[float, float]:
    """The seconds of the first estimate from 16 replications in a process, and of a later one."""
    table = [laps(_FIRST_ANSWER.format(model), bytecode, "off")[1:] for _ in range(2)]
    return min(each[0] for each in table), min(min(each[1:]) for each in table)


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


def _report_queues(rounds: int, shrink: int, folder: str) -> None:
    prefix = os.environ.get("CIMBA_PREFIX")
    names = ["processes", "network", "run", "numba", "Cimba", "SimPy"]
    print_head("M/M/c: ns an event", ["Servers", *names, *["Cimba in C"] * bool(prefix)])
    for servers in 3, 30, 300:
        ways = {
            "processes": (_ours(in_simjax.queue, servers), 512 // shrink),
            "network": (_ours(in_simjax.queue_network, servers), 512 // shrink),
            "run": (_ours(in_simjax.queue_handlers, servers), 256 // shrink),
            "numba": (_numba(in_numba.queue, servers), 256 // shrink),
            "Cimba": (_theirs(functools.partial(in_cimba.queue, servers)), 32 // shrink),
            "SimPy": (_simpy(in_simpy.queue, servers), 2),
        }
        ways |= {"C": (_in_c(prefix, servers, folder), 32 // shrink)} if prefix else {}
        taken = _seconds_each(ways, rounds).values()
        print_row(servers, *(1e9 * each / 2 / sizes.CUSTOMERS for each in taken))


def _report_lines(rounds: int, shrink: int, folder: str) -> None:
    firsts = ["First answer, s", "by network"]
    print_head("A line: ns a service", ["Stations", "processes", "network", "numba", *firsts])
    for stations in (2, 8, 32, 200)[: 2 if shrink > 1 else None]:
        ways = {
            "processes": (_ours(in_simjax.line, stations), 256 // shrink),
            "network": (_ours(in_simjax.line_network, stations), 256 // shrink),
            "numba": (_numba(in_numba.line, sizes.spreads(stations)), 128 // shrink),
        }
        taken = [1e9 * each / sizes.SERVICES for each in _seconds_each(ways, rounds).values()]
        models = (f"{name}, {stations}" for name in ("line", "line_network"))
        print_row(stations, *taken, *(_small_calls(each, folder)[0] for each in models))


def _report_realistic(rounds: int, shrink: int, folder: str) -> None:
    columns = ["Model", "processes", "Cimba", "SimPy", "SimPy / processes"]
    print_head("Milliseconds a replication", [*columns, "First answer, s", "Again, s"])
    for label, name in _REALISTIC.items():
        ways = {
            "processes": (_ours(getattr(in_simjax, name)), 512 // shrink),
            "SimPy": (_simpy(getattr(in_simpy, name)), 2),
        }
        if hasattr(in_cimba, name):
            ways["Cimba"] = _theirs(getattr(in_cimba, name)), 32 // shrink
        each = {way: 1e3 * taken for way, taken in _seconds_each(ways, rounds).items()}
        ours, simpy, small = each["processes"], each["SimPy"], _small_calls(name, folder)
        print_row(label, ours, each.get("Cimba", ""), simpy, simpy / ours, *small)


def report(rounds: int, shrink: int) -> None:
    """Print the tables. An event of M/M/c is an arrival or an end of service."""
    with tempfile.TemporaryDirectory() as folder:
        for each in _report_queues, _report_lines, _report_realistic:
            each(rounds, shrink, folder)
