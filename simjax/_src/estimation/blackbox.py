"""Any Python simulator as a model."""

import contextlib
import itertools
import math
import threading
import weakref
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from simjax._src.estimation.workers import Batch, Job, Pool, Simulator, packed, simulated
from simjax._src.model import callbacks
from simjax._src.model.identity import model_name
from simjax._src.model.program import Metadata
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
        fn: Runs one replication and returns a number, or a dict of numbers and arrays. A dict's
            shapes are learnt from one more replication, at the first use. An exception stops the
            call with a `BlackboxError` that holds the x and the seed; NaN counts as in any model.
        workers: How many processes share the replications; with 0, this one runs them. They get a
            copy of `fn` and of what it reads, start at the first call, and end with the program or
            at the model's `close()`.

    Returns:
        A model, which takes `(x, key)` like any other.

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


class Blackbox(callbacks.Simulator):
    """A model whose replications run in Python."""

    def __init__(self, runner: "_Runner", name: str) -> None:
        self._runner, self.__name__ = runner, name

    def _learn_outputs(self, x: Any) -> None:
        if not self._runner.has_run:
            self._runner.refresh()
            with contextlib.suppress(callbacks.OutputsLearnt):
                decisions = jax.tree.map(lambda leaf: np.asarray(leaf)[None], x)
                self._runner.run(decisions, np.zeros((1, 2), np.uint32))

    def __call__(self, x: Any, key: Any) -> Any:
        """One replication."""
        runner = self._runner
        runner.callback.record()
        runner.refresh()
        return _replication(lambda: runner, (), runner.shapes, x, key)

    def close(self) -> None:
        """End the worker processes. A later call starts new ones."""
        self._runner.close()


def _by_number(shapes: Metadata, number: Array, x: Any, key: Any) -> Any:
    def find(numbers: Any) -> "_Runner":
        return _runners[int(np.ravel(numbers)[0])]

    return _replication(find, (number,), shapes.value, x, key)


def _replication(find: Callable[..., "_Runner"], clues: tuple, named: Any, x: Any, key: Any) -> Any:
    """One replication by the runner that `find` gives for the values of the clues."""
    width = _width(named)
    leaves, structure = jax.tree.flatten(jax.tree.map(jnp.asarray, x))
    dtype, words = jnp.result_type(float), jax.random.key_data(as_key(key))
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]

    def simulate(clues: tuple, words: Any, _: list, *sent: Any) -> np.ndarray:
        runner, pairs = find(*clues), np.reshape(words, (-1, 2))
        columns = [
            np.ascontiguousarray(each).view(like.dtype).reshape(len(pairs), *like.shape)
            for each, like in zip(sent, shapes, strict=True)
        ]
        decisions = jax.tree.unflatten(structure, columns)

        def run() -> np.ndarray:
            if runner.shapes != named:  # which another call has learnt since this one was traced
                raise callbacks.OutputsLearnt(
                    "The simulator returns a dict. Trace the model again."
                )
            return runner.run(decisions, pairs)

        values = runner.callback.guarded(run, (len(pairs), width))
        with np.errstate(over="ignore"):
            return values.astype(dtype).view(output.dtype).reshape(*words.shape[:-1], *output.shape)

    # The callback may run on a thread to which `jax.enable_x64` does not reach, so wide numbers
    # cross as pairs of words. They are also passed as they are, so that autodiff still refuses.
    wide = [leaf for leaf in leaves if leaf.dtype.itemsize == 8]
    sent = [_as_words(leaf) if leaf.dtype.itemsize == 8 else leaf for leaf in leaves]
    output = jax.ShapeDtypeStruct(
        *(((width, 2), np.uint32) if dtype.itemsize == 8 else ((width,), dtype))
    )
    found = jax.pure_callback(
        simulate, output, clues, words, wide, *sent, vmap_method="broadcast_all"
    )
    found = lax.bitcast_convert_type(found, dtype) if output.dtype != dtype else found
    if not named:
        return found[0]
    parts = jnp.split(found, np.cumsum([math.prod(shape) for _, shape in named])[:-1])
    return {name: part.reshape(shape) for (name, shape), part in zip(named, parts, strict=True)}


def _shapes_of(value: Any) -> tuple:
    """The names and shapes of a dict's outputs, in JAX's order; none for a number."""
    return () if isinstance(value, float) else tuple((x, value[x].shape) for x in sorted(value))


def _width(shapes: tuple) -> int:
    return sum(math.prod(shape) for _, shape in shapes) if shapes else 1


def _as_words(leaf: Array) -> Array:
    return lax.bitcast_convert_type(leaf, np.uint32)


def _widened(leaf: Any) -> np.ndarray:
    return np.array(leaf, float if leaf.dtype.kind == "f" else leaf.dtype)


class _Runner:
    """Runs replications here or in workers."""

    # With slots, no attribute is taken for the model's input.
    __slots__ = (
        "__weakref__",
        "_busy",
        "_checked",
        "_packed",
        "_pool",
        "callback",
        "fn",
        "has_run",
        "number",
        "shapes",
        "workers",
    )

    def __init__(self, fn: Simulator, workers: int) -> None:
        self.fn, self.workers, self.number = fn, workers, next(_numbers)
        self.shapes: tuple = ()
        self.callback = callbacks.Callback(fn, self._as_data(), weakref.WeakMethod(self.run))
        self.has_run, _runners[self.number] = False, self
        self._pool: Pool | None = None
        self._busy, self._checked = threading.Lock(), False
        self.refresh()

    def _as_data(self) -> Partial:
        return Partial(_by_number, Metadata(self.shapes), np.uint32(self.number))

    def refresh(self) -> None:
        """Take the simulator as it is now, for the workers."""
        self._packed = packed(self.fn) if self.workers else b""

    def run(self, decisions: Any, words: np.ndarray) -> np.ndarray:
        """A row of all the outputs' entries, for each row of the decisions and the raw keys."""
        columns, structure = jax.tree.flatten(jax.tree.map(_widened, decisions))
        seeds = [high << 32 | low for high, low in words.tolist()]
        values = np.full((len(seeds), _width(self.shapes)), np.nan)
        broken = np.any([np.isnan(each).reshape(len(seeds), -1).any(1) for each in columns], 0)
        places = np.flatnonzero(~np.broadcast_to(broken, len(seeds)))
        jobs = [
            (jax.tree.unflatten(structure, [c[place] for c in columns]), seeds[place])
            for place in places
        ]
        with self._busy:
            batches = self._batches(jobs)
        if found := [self._entries(value) for batch in batches for value in batch.values]:
            values[places[: len(found)]] = found
        self.callback.has_drawn |= any(x.has_drawn or x.repeatable is not None for x in batches)
        self._checked |= any(batch.repeatable is not None for batch in batches)
        if any(batch.repeatable is False for batch in batches):
            warn(
                f"{model_name(self.fn)} draws from the global generator of random or numpy.random, "
                "so its results cannot be repeated and decisions get no common random numbers. "
                "Draw from the generator that it is given."
            )
        return values

    def _batches(self, jobs: list[Job]) -> list[Batch]:
        if self.has_run or len(jobs) < 2 or self.workers:
            return self._in_workers(jobs) if self.workers else [self._here(jobs)]
        first = self._here(jobs[:1])  # if it gives a dict, the others would be run for nothing
        is_dict = any(map(_shapes_of, first.values))
        return [first] if is_dict else [first, self._here(jobs[1:])]

    def _entries(self, value: Any) -> Any:
        shapes, is_first, self.has_run = _shapes_of(value), not self.has_run, True
        if shapes == self.shapes:
            return (
                np.concatenate([value[each].ravel() for each, _ in shapes]) if shapes else [value]
            )
        name = model_name(self.fn)
        if not is_first:
            raise TypeError(
                f"{name} returned {dict(shapes) or 'a number'} after "
                f"{dict(self.shapes) or 'a number'}. Return the same names and shapes every time."
            )
        self.shapes = shapes
        self.callback.as_data = self._as_data()
        raise callbacks.OutputsLearnt(
            f"{name} returns a dict with the outputs {', '.join(dict(shapes))}. Say which is the "
            f"objective, as in objective={shapes[0][0]!r}."
        )

    def _is_wanted(self, job: Job | None = None) -> bool:
        return self.callback.failure is None  # else Ctrl-C has come, on another thread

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
