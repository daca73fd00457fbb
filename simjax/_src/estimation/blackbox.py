"""Any Python simulator as a model."""

import itertools
import multiprocessing
import pickle
import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine import foreign
from simjax._src.engine.identity import model_name
from simjax._src.util import formatting
from simjax._src.util.checks import as_integer
from simjax._src.util.keys import as_key

Simulator = Callable[[Any, np.random.Generator], float]
_TASKS_PER_WORKER = 4
_IMPORTABLE = (
    "With workers, fn must be defined at the top level of a file, and a script must start its work "
    "under `if __name__ == '__main__':`."
)

_numbers = itertools.count()
_runners: "weakref.WeakValueDictionary[int, _Runner]" = weakref.WeakValueDictionary()


class BlackboxError(RuntimeError):
    """A blackbox's simulator raised an exception, which is this one's cause.

    `fn(error.x, numpy.random.default_rng(error.seed))` raises it again.
    """

    def __init__(self, message: str, x: Any = None, seed: int | None = None) -> None:
        super().__init__(message)
        self.x, self.seed = x, seed


def blackbox(fn: Simulator, *, workers: int = 0) -> "Blackbox":
    """Make a model from a Python simulator `fn(x, generator)`, such as one written in SimPy.

    Choose it when the model cannot be written in JAX. Every method that needs no autodiff takes
    it. The simulator gets x as NumPy float64, and a `numpy.random.Generator` seeded from the
    replication's key: so decisions are compared on common random numbers, if it draws from nothing
    else. It is called once for each replication that a budget counts, and by one thread at a time.

    Args:
        fn: Runs one replication and returns a number. An exception in it stops the call with a
            `BlackboxError` that holds the x and the seed; NaN counts as it does in any model.
        workers: How many processes share the replications; with 0, this one runs them. They start
            at the first call, and end with the program or at the model's `close()`.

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
    if workers:
        try:
            pickle.dumps(fn)
        except (pickle.PicklingError, AttributeError, TypeError) as error:
            raise TypeError(f"fn cannot be sent to a worker ({error}). {_IMPORTABLE}") from None
    return Blackbox(_Runner(fn, workers), model_name(fn))


class Blackbox(foreign.Simulator):
    """A model whose replications run in Python."""

    def __init__(self, runner: "_Runner", name: str) -> None:
        self._runner, self.__name__ = runner, name

    def __call__(self, x: Any, key: Any) -> Array:
        """One replication."""
        runner = self._runner
        runner.guest.sign_in()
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
    __slots__ = ("__weakref__", "_busy", "_pool", "fn", "guest", "workers")

    def __init__(self, fn: Simulator, workers: int) -> None:
        self.fn, self.workers, number = fn, workers, next(_numbers)
        self.guest, _runners[number] = foreign.Guest(Partial(_by_number, np.uint32(number))), self
        self._pool: ProcessPoolExecutor | None = None
        self._busy = threading.Lock()

    def run(self, structure: Any, columns: list[np.ndarray], seeds: list[int]) -> np.ndarray:
        values = np.full(len(seeds), np.nan)
        broken = np.any([np.isnan(each).reshape(len(seeds), -1).any(1) for each in columns], 0)
        places = np.flatnonzero(~np.broadcast_to(broken, len(seeds)))
        jobs = [
            (structure.unflatten([c[place] for c in columns]), seeds[place]) for place in places
        ]
        with self._busy:
            for place, value in zip(places, self._values(jobs), strict=True):
                if self.guest.failure is not None:  # Ctrl-C, on another thread
                    break
                values[place] = value
        return values

    def _values(self, jobs: list[tuple[Any, int]]) -> Iterator[float]:
        if not self.workers:
            yield from (_replicate(self.fn, job) for job in jobs)
            return
        if self._pool is None:  # a fork would copy JAX's locks without its threads
            context, deaf = multiprocessing.get_context("spawn"), (signal.SIGINT, signal.SIG_IGN)
            self._pool = ProcessPoolExecutor(self.workers, context, signal.signal, deaf)
        each = -(-len(jobs) // (_TASKS_PER_WORKER * self.workers)) or 1
        try:
            yield from self._pool.map(_replicate, itertools.repeat(self.fn), jobs, chunksize=each)
        except BrokenProcessPool as error:
            self.close()
            raise BlackboxError(
                f"A worker died, by a crash in the simulator or while importing it. {_IMPORTABLE} "
                f"Its batch began at x={formatting.numbers(jobs[0][0])}."
            ) from error

    def close(self) -> None:
        pool, self._pool = self._pool, None
        if pool is not None:
            pool.shutdown(cancel_futures=True)


def _replicate(fn: Simulator, job: tuple[Any, int]) -> float:
    x, seed = job
    try:
        value = np.asarray(
            fn(jax.tree.map(lambda leaf: leaf.copy(), x), np.random.default_rng(seed))
        )
        if value.size != 1 or value.dtype.kind not in "biuf":
            raise TypeError(f"fn must return one number, not {value.tolist()!r}")
        return float(value.item())
    except Exception as error:
        raise BlackboxError(
            f"{model_name(fn)} raised {error!r} at x={formatting.numbers(x)}, with the generator "
            f"numpy.random.default_rng({seed}).",
            x,
            seed,
        ) from error
