"""Solve many distinct models in one process, and print its memory as it goes. It needs Linux."""

import argparse
import functools
import time
from collections.abc import Iterator
from pathlib import Path

import jax.numpy as jnp
from jax import Array

import simjax as sj
from experiments.timing import print_head, print_row


def _profit(price: float, order: Array, key: Array) -> Array:
    return price * jnp.minimum(order, sj.random.exponential(key, 10.0)) - order


def sweep(count: int, solver: str) -> Iterator[tuple[float, int]]:
    """After each solve, the resident megabytes and the memory maps. Each price is compiled in."""
    for number in range(count):
        model = functools.partial(_profit, 2 + number / count)
        problem = sj.Problem(lambda x, key, model=model: model(x, key), 5.0, (0, 50), maximize=True)
        sj.solve(problem, number, solver=solver, budget=10_000)
        resident = Path("/proc/self/status").read_text().partition("VmRSS:")[2].split()[0]
        yield int(resident) / 1024, Path("/proc/self/maps").read_bytes().count(b"\n")


def main() -> None:
    """Print a row for each twentieth of the solves."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--solver", default="sa")
    options, began = parser.parse_args(), time.monotonic()
    print_head("A sweep over distinct models", ["Solves", "Resident MB", "Memory maps", "Seconds"])
    for done, figures in enumerate(sweep(options.count, options.solver), 1):
        if done % max(options.count // 20, 1) == 0:
            print_row(f"{done:,}", *(f"{each:,.0f}" for each in figures), time.monotonic() - began)


if __name__ == "__main__":
    main()
