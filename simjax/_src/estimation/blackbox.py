"""Any Python simulator as a model."""

import itertools
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine import foreign
from simjax._src.engine.identity import model_name
from simjax._src.estimation.workers import Batch, Job, Pool, Simulator, packed, simulated
from simjax._src.util.checks import as_integer, warn
from simjax._src.util.keys import as_key

_numbers = itertools.count()
_runners: "weakref.WeakValueDictionary[int, _Runner]" = weakref.WeakValueDictionary()


def blackbox(fn: Simulator, *, workers: int = 0) -> "Blackbox":
    """Make a model from a Python simulator `fn(x, generator)`, such as one written in SimPy.

    Choose it when the model cannot be written in JAX. Every method that needs no autodiff takes
    it. The simulator gets x as NumPy float64, and a `numpy.random.Generator` seeded from the
    replication's key: so decisions are compared on common random numbers, if it draws from nothing
    else. It is called once for each replication that a budget counts, and by one thread at a time.
    If it moves a global generator, a few replications are repeated, and a difference gets a
    warning.

    Args:
        fn: Runs one replication and returns a number. An exception in it stops the call with a
            `BlackboxError` that holds the x and the seed; NaN counts as it does in any model.
        workers: How many processes share the replications; with 0, this one runs them. They get a
            copy of `fn` and of what it reads, start at the first call, and end with the program or
            at the model's `close()`.

    Example:
        >>> import simjax as sj
        >>> def loss(x, generator):
        ...     return (x - generator.normal(3.0)) ** 2
        >>> print(f"{sj.estimate(sj.blackbox(loss), 3.0, 0, n=1000).mean:.0f}")
        1
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function fn(x, generator), not {fn!r}.")
    workers = as_integer("workers", workers, 0)
    return Blackbox(_Runner(fn, workers), model_name(fn))


class Blackbox(foreign.Simulator):
    """A model whose replications run in Python."""

    def __init__(self, runner: "_Runner", name: str) -> None:
        self._runner, self.__name__ = runner, name

    def __call__(self, x: Any, key: Any) -> Array:
        """One replication."""
        runner = self._runner
        runner.guest.sign_in()
        runner.refresh()
        return _replication(lambda: runner, (), x, key)

    def close(self) -> None:
        """End the worker processes. A later call starts new ones."""
        self._runner.close()


def _by_number(number: Array, x: Any, key: Any) -> Array:
    return _replication(lambda numbers: _runners[int(np.ravel(numbers)[0])], (number,), x, key)


def _replication(find: Callable[..., "_Runner"], clues: tuple, x: Any, key: Any) -> Array:
    """One replication by the runner that `find` gives for the values of the clues."""
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, x))
    dtype, words = jnp.result_type(float), jax.random.key_data(as_key(key))
    shapes = [leaf.shape for leaf in leaves]

    def simulate(clues: tuple, words: Any, *leaves: Any) -> np.ndarray:
        seeds = [high << 32 | low for high, low in np.reshape(words, (-1, 2)).tolist()]
        runner = find(*clues)
        columns = [
            _widened(leaf).reshape(len(seeds), *shape)
            for leaf, shape in zip(leaves, shapes, strict=True)
        ]
        values = runner.guest.guarded(lambda: runner.run(structure, columns, seeds), len(seeds))
        with np.errstate(over="ignore"):
            return values.astype(dtype).reshape(words.shape[:-1])

    output = jax.ShapeDtypeStruct((), dtype)
    return jax.pure_callback(simulate, output, clues, words, *leaves, vmap_method="broadcast_all")


def _widened(leaf: Any) -> np.ndarray:
    return np.array(leaf, float if leaf.dtype.kind == "f" else leaf.dtype)


class _Runner:
    """Runs replications here or in workers."""

    # With slots, no attribute is taken for the model's input.
    __slots__ = ("__weakref__", "_busy", "_checked", "_packed", "_pool", "fn", "guest", "workers")

    def __init__(self, fn: Simulator, workers: int) -> None:
        self.fn, self.workers, number = fn, workers, next(_numbers)
        self.guest = foreign.Guest(fn, Partial(_by_number, np.uint32(number)))
        _runners[number] = self
        self._pool: Pool | None = None
        self._busy, self._checked = threading.Lock(), False
        self.refresh()

    def refresh(self) -> None:
        """Take the simulator as it is now, for the workers."""
        self._packed = packed(self.fn) if self.workers else b""

    def run(self, structure: Any, columns: list[np.ndarray], seeds: list[int]) -> np.ndarray:
        values = np.full(len(seeds), np.nan)
        broken = np.any([np.isnan(each).reshape(len(seeds), -1).any(1) for each in columns], 0)
        places = np.flatnonzero(~np.broadcast_to(broken, len(seeds)))
        jobs = [
            (structure.unflatten([c[place] for c in columns]), seeds[place]) for place in places
        ]
        with self._busy:
            batches = self._in_workers(jobs) if self.workers else [self._here(jobs)]
        found = [value for batch in batches for value in batch.values]
        values[places[: len(found)]] = found
        self._checked |= any(batch.repeatable is not None for batch in batches)
        if any(batch.repeatable is False for batch in batches):
            warn(
                f"{model_name(self.fn)} draws from the global generator of random or numpy.random, "
                "so its results cannot be repeated and decisions get no common random numbers. "
                "Draw from the generator that it is given."
            )
        return values

    def _is_wanted(self, job: Job | None = None) -> bool:
        return self.guest.failure is None  # else Ctrl-C has come, on another thread

    def _here(self, jobs: list[Job]) -> Batch:
        return simulated(self.fn, itertools.takewhile(self._is_wanted, jobs), not self._checked)

    def _in_workers(self, jobs: list[Job]) -> list[Batch]:
        if self._pool is None or self._pool.simulator != self._packed:
            self.close()
            self._pool = Pool(self._packed, self.workers)
        done = False
        try:
            batches = list(self._pool.batches(jobs, not self._checked, self._is_wanted))
            done = self._is_wanted()
        finally:
            if not done:
                self.close()
        return batches

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.close()
