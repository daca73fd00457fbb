"""Checks every way in against the CPU, and times our kernel on an NVIDIA GPU beside its peers.

Run from the repository's root: python -m experiments.gpu. It stops before 8 minutes are up, and
says what it had to leave out. It fails if an answer differs, but not if a target is missed.
"""

import argparse
import functools
import shutil
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np

import simjax as sj
from experiments.gpu import cases, cuda_c
from experiments.speed import jax_peers
from experiments.speed.workloads import WORKLOADS
from experiments.timing import interleaved, print_head, print_row, seconds

_TIMED = ["M/M/1", "M/M/1, draws in the step", "(s, S)", "Rejection loop in the step", "Newsvendor"]
_LARGER = 128  # than a workload's n for one core
_MOST_FOR_PLAIN_JAX = 2**28  # steps in a call, whose intermediate arrays must fit in memory
_MOST_OF_C, _LEAST_OVER_PLAIN_JAX = 1.5, 10
_DEADLINES = {"speed": 170, "checks": 390, "rule": 450}  # seconds, after which nothing more starts


def _in_time(items: Iterable[Any], part: str, began: float) -> Iterator[Any]:
    for item in items:
        if time.monotonic() - began < _DEADLINES[part]:
            yield item
        else:
            print_row(str(item), "left out, for lack of time")


def _by(backend: str, run: Callable[..., Any], *arguments: Any) -> Any:
    with cases.by(backend):
        return run(*arguments)


def speed(began: float, shrink: int) -> list[str]:
    """Time the whole call, tracing included, after a first that compiles."""
    columns = ["Our kernel", "XLA's path", "Plain JAX", "CUDA C", "Plain JAX / ours", "Ours / C"]
    print_head("Value and gradient: ps a step", ["Workload", *columns, "First call, s"])
    verdicts = []
    for label in _in_time(_TIMED[: 1 if shrink > 1 else None], "speed", began):
        workload = WORKLOADS[label]
        n, ours = max(_LARGER * workload.n // shrink, 256), jax_peers.simjax(workload)
        peers = {
            "ours": (functools.partial(_by, "gpu-kernel", ours), n),
            "xla": (functools.partial(_by, "xla", ours), n),
            "plain": (
                jax_peers.plain_jax(workload),
                min(n, _MOST_FOR_PLAIN_JAX // workload.units // 4),
            ),
        }
        if label == "M/M/1" and shutil.which("nvcc"):
            peers["c"] = cuda_c.queue(workload.x), n
        runs = {name: lambda seed, own=own: own[0](seed, own[1]) for name, own in peers.items()}
        first, expected = seconds(runs["ours"], 0), runs["ours"](0)
        for name, run in runs.items():
            jax_peers.check_agreement(f"{name} on {label}", expected, run(0))
        found = interleaved(runs, 1 if shrink > 1 else 5)
        each = {name: 1e12 * found[name] / peers[name][1] / workload.units for name in peers}
        gain, loss = each["plain"] / each["ours"], each["ours"] / each.get("c", np.nan)
        print_row(
            label,
            *(each.get(x, "") for x in ("ours", "xla", "plain", "c")),
            gain,
            loss if "c" in each else "",
            first,
        )
        if workload.units > 1 and gain < _LEAST_OVER_PLAIN_JAX:
            verdicts.append(f"{label}: {gain:.1f} times plain JAX, for {_LEAST_OVER_PLAIN_JAX}.")
        if label == "M/M/1" and not loss <= _MOST_OF_C:
            verdicts.append(f"{label}: {loss:.2f} times CUDA C, for {_MOST_OF_C} (nan: no nvcc).")
    print("\nTargets missed:", " ".join(verdicts) or "none")
    return []


def checks(began: float, shrink: int) -> list[str]:
    """Return the ways in that failed. Giving way to XLA counts as a failure."""
    print_head("The GPU's kernel against the CPU's", ["Way in", "Outcome"])
    failed = []
    for name in _in_time(
        [*cases.WAYS_IN, *cases.SEARCHES][: 2 if shrink > 1 else None], "checks", began
    ):
        try:
            fault = cases.disagreement(name)
        except Exception as error:
            fault = repr(error)
        print_row(name, fault or "agrees")
        failed += [name] * bool(fault)
    return failed


def rule(began: float, shrink: int) -> list[str]:
    """Show where a call gains by leaving the host, which `engine/tuning.py` should match."""
    print_head(
        "An estimate of a traced model: ms", ["Workload", "n", "Host", "GPU", "The rule takes"]
    )
    for label in _in_time(["Newsvendor", "M/M/1"][: 1 if shrink > 1 else None], "rule", began):
        model, x = cases.MODELS[label]
        traced = sj.trace(model, x)
        for n in [2**power for power in range(8, 22, 2)][: 1 if shrink > 1 else None]:
            estimate = functools.partial(sj.estimate, traced, x, n=n)
            runs = {each: functools.partial(_by, each, estimate) for each in ("cpu", "gpu-kernel")}
            interleaved(runs, 1)
            times = [1e3 * each for each in interleaved(runs, 9).values()]
            print_row(label, f"{n:,}", *times, sj.backend(traced, x, n=n).name)
    return []


def main() -> int:
    began, parts = time.monotonic(), {each.__name__: each for each in (speed, checks, rule)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--quick", action="store_true", help="only see that each part runs")
    options = parser.parse_args()
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        parser.error("JAX finds no GPU. Install the cuda12 or the cuda13 extra.")
    print(
        f"simjax {sj.__version__}, JAX {jax.__version__}, "
        f"{jax.local_device_count()} of {device.device_kind}"
    )
    warnings.filterwarnings("error", "XLA runs this model")
    failed = [
        name for each in options.parts for name in parts[each](began, 2**16 if options.quick else 1)
    ]
    print(f"\n{time.monotonic() - began:.0f} s. Failed: {', '.join(failed) or 'none'}")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
