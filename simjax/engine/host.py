"""The host's side of the engine: blocks of chunks on threads, merged in float64."""

import collections
import dataclasses
import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax import Array

from simjax._checks import warn, whole_number
from simjax._jaxpr import is_tracing
from simjax.engine import kernel
from simjax.engine.compiling import compiled
from simjax.engine.plan import Task, plan

_WORK_PER_BLOCK = 2**25  # some milliseconds: the call's cost vanishes, and Ctrl-C is felt

_moments = compiled(kernel.moments, static_argnums=3)
_stacked = compiled(kernel.stacked, static_argnums=(2, 3))


@dataclasses.dataclass(frozen=True)
class Summary:
    """The mean and standard deviation of `n` replications; NumPy float64 unless traced."""

    n: int
    mean: Any
    spread: Any
    nonfinite: Any
    first_nonfinite: Any

    @property
    def stderr(self) -> Any:
        """The standard error of the mean."""
        return jax.tree.map(lambda spread: spread / (self.n - 1) ** 0.5, self.spread)

    def joined(self, later: "Summary") -> "Summary":
        """The summary of these replications and later ones."""
        n = self.n + later.n
        share = later.n / n

        def spread(own: Any, other: Any, own_mean: Any, other_mean: Any) -> Any:
            within = np.hypot((1 - share) ** 0.5 * own, share**0.5 * other)
            return np.hypot(within, (share * (1 - share)) ** 0.5 * (other_mean - own_mean))

        return Summary(
            n,
            jax.tree.map(lambda own, other: own + share * (other - own), self.mean, later.mean),
            jax.tree.map(spread, self.spread, later.spread, self.mean, later.mean),
            self.nonfinite + later.nonfinite,
            self.first_nonfinite if self.nonfinite else later.first_nonfinite,
        )

    def warn_of_nonfinite(self, what: str = "output", advice: str = "") -> None:
        """Say how many replications were not finite, and how to replay the first."""
        if not is_tracing() and self.nonfinite:
            warn(nonfinite_message(self.nonfinite, self.n, self.first_nonfinite, what) + advice)


def nonfinite_message(count: int, n: int, first: int, what: str = "output") -> str:
    """The sentence that reports replications that were not finite."""
    return (
        f"{count:,} of {n:,} replications gave a NaN or infinite {what}, or gave a law impossible "
        f"parameters. None was dropped. Replay the first with sj.replay(model, x, key, "
        f"index={first})."
    )


def summarize(
    task: Task, key: Array, n: int, *, start: int = 0, chunk_size: int | None = None
) -> Summary:
    """Run replications `start` to `start + n` of the task, on every core, in constant memory."""
    chunk, block = _sizes(task, n, chunk_size)
    if is_tracing():
        found = kernel.moments(task, key, n, chunk, _index(start))
        return Summary(n, found.mean, found.spread, found.nonfinite, found.first_nonfinite)
    task = _resident(task, n > block)

    def run(first: int) -> Summary:
        count = min(block, start + n - first)
        found = jax.device_get(_moments(task, key, np.int32(count), chunk, _index(first)))
        mean = jax.tree.map(lambda a, b: a.astype(float)[()] + b, found.mean, found.remainder)
        spread = jax.tree.map(lambda a: a.astype(float)[()], found.spread)
        return Summary(
            count, mean, spread, int(found.nonfinite), first + int(found.first_nonfinite)
        )

    return functools.reduce(Summary.joined, _in_order(run, range(start, start + n, block)))


def collect(task: Task, key: Array, n: int, *, chunk_size: int | None = None) -> Any:
    """The outputs of `n` replications, stacked on their first axis; NumPy arrays unless traced."""
    chunk, block = _sizes(task, n, chunk_size)
    if is_tracing():
        return jax.tree.map(lambda rows: rows[:n], kernel.stacked(task, key, -(-n // chunk), chunk))
    chunks = 1 if n <= 8 * chunk else min(block // chunk, 16)
    task, starts = _resident(task, n > chunks * chunk), range(0, n, chunks * chunk)
    blocks = _in_order(
        lambda first: jax.device_get(_stacked(task, key, chunks, chunk, _index(first))), starts
    )
    whole: Any = None
    for first, part in zip(starts, blocks, strict=True):
        if whole is None:
            whole = jax.tree.map(lambda rows: np.empty((n, *rows.shape[1:]), rows.dtype), part)
        for target, rows in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[first : first + len(rows)] = rows[: n - first]
    return whole


def _sizes(task: Task, n: int, chunk_size: int | None) -> tuple[int, int]:
    """The chunk, and the replications per host call. Neither depends on the number of cores."""
    needs = plan(task)
    chunk = needs.chunk(n) if chunk_size is None else whole_number("chunk_size", chunk_size, 1)
    return chunk, chunk * max(1, int(_WORK_PER_BLOCK / (needs.work * chunk)))


def _resident(task: Task, reused: bool) -> Task:
    return jax.device_put(task) if reused else task


def _index(number: int) -> kernel.Index:
    return np.uint32(number >> 32), np.uint32(number & 0xFFFFFFFF)


def _in_order(run: Callable[[int], Any], starts: range) -> Iterator[Any]:
    """`map(run, starts)`, on a thread for each core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    workers = min(cores or 1, len(starts))
    if workers == 1 or jax.default_backend() != "cpu":
        yield from map(run, starts)
        return
    # JAX's context managers hold for one thread only.
    wide, device = (
        jax.config.read("jax_enable_x64"),
        getattr(jax.config, "jax_default_device", None),
    )

    def run_alike(start: int) -> Any:
        with jax.enable_x64(wide), jax.default_device(device):
            return run(start)

    pending: collections.deque[Future] = collections.deque()
    pool = ThreadPoolExecutor(workers)
    try:
        for start in starts:
            pending.append(pool.submit(run_alike, start))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)
