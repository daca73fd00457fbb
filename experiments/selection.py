"""The selection procedures: how often they are right, what they spend, and how they scale.

Run from the repository's root: python -m experiments.selection
"""

import argparse
import resource
import time
from typing import Any

import numpy as np

import simjax as sj
from experiments.timing import print_head, print_row
from simjax._src.selection.select import PROCEDURES, request
from simjax._src.selection.tally import Tally

SLIPPAGE = np.r_[0.5, np.zeros(9)]  # the least favourable means for a delta of 0.5


def repeated(method: str, means: Any, std: Any, runs: int, /, **options: Any) -> tuple:
    """Each run's verdict and replications, on NumPy's normal draws. Larger means are better."""
    generator, spreads = np.random.default_rng(0), np.broadcast_to(std, len(means))
    asked = request(method, len(means), 0.95, options)

    def source(which: np.ndarray, indices: np.ndarray) -> np.ndarray:
        return means[which] + spreads[which] * generator.standard_normal(len(which))

    tallies = [Tally(source, len(means)) for _ in range(runs)]
    verdicts = [PROCEDURES[method].run(tally, asked) for tally in tallies]
    return [each.kept for each in verdicts], np.array([tally.spent for tally in tallies])


def _table(title: str, means: np.ndarray, std: float, runs: int, methods: dict[str, dict]) -> None:
    print_head(f"{title}, {runs:,} runs", ["Method", "Right", "Replications"])
    for method, options in methods.items():
        kept, spent = repeated(method, means, std, runs, **options)
        right = np.mean([each[0] == means.argmax() for each in kept])
        error = (right * (1 - right) / runs) ** 0.5
        print_row(method, f"{right:.4f} ({error:.4f})", f"{spent.mean():.0f}")


def _output(mean: Any, key: Any) -> Any:
    return sj.random.normal(key, mean)


def _scale() -> None:
    print_head("Means in slippage", ["Method", "Alternatives", "Calls", "Seconds", "Peak GB"])
    settings: dict[str, Any] = {"kn": {"delta": 0.5, "common_keys": False}, "nsgs": {"delta": 0.5}}
    for method in "kn", "nsgs", "ocba":
        for size in 1000, 10_000:
            means, began = 0.5 * (np.arange(size) > 0), time.perf_counter()
            options = settings.get(method, {"budget": 200 * size})
            found = sj.select(_output, means, 0, method=method, **options)
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
            print_row(method, size, found.replications, time.perf_counter() - began, peak)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20_000)
    runs, zone = parser.parse_args().runs, {"delta": 0.5}
    _scale()
    known = dict.fromkeys(["bechhofer", "paulson"], zone | {"std": 1})
    _table("Slippage", SLIPPAGE, 1, runs, known | dict.fromkeys(["rinott", "nsgs", "kn"], zone))
    rules = ["equal", "ocba", "ll", "ocba-starving", "ocba-eoc", "knowledge-gradient"]
    budget = {"budget": 1100}
    _table("Means 0 to 9", np.arange(10.0), 6, runs // 2, dict.fromkeys(rules[:3], budget))
    _table("Means 0 to 9", np.arange(10.0), 6, runs // 20, dict.fromkeys(rules[3:], budget))


if __name__ == "__main__":
    main()
