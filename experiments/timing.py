"""Interleaved timing, and the tables that report it."""

import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parents[1]


def seconds(run: Callable[..., Any], *arguments: Any) -> float:
    """How long one call takes. It must return NumPy values, so that nothing is left running."""
    began = time.perf_counter()
    run(*arguments)
    return time.perf_counter() - began


def interleaved(runs: Mapping[Any, Callable[[int], Any]], rounds: int) -> dict[Any, float]:
    """Each run's median seconds, over rounds that call them all in turn with a new seed."""
    table = [[seconds(run, seed) for run in runs.values()] for seed in range(1, rounds + 1)]
    return dict(zip(runs, np.median(table, axis=0).tolist(), strict=True))


def print_row(*cells: Any) -> None:
    """One row of a Markdown table, with numbers to three figures."""
    texts = (each if isinstance(each, str) else f"{float(f'{each:.3g}'):,g}" for each in cells)
    print("|", " | ".join(texts), "|", flush=True)


def print_head(title: str, columns: Sequence[str]) -> None:
    """A table's title and column names."""
    print(f"\n{title}\n")
    print_row(*columns)
    print("|---" * len(columns) + "|")
