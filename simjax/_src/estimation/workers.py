"""Running a Python simulator's replications, here or in worker processes."""

import pickle
import random
import signal
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import BrokenExecutor, wait
from typing import Any, NamedTuple

import jax
import numpy as np

from simjax._src.model.identity import model_name
from simjax._src.model.python_code import users_modules
from simjax._src.util import formatting

Simulator = Callable[[Any, np.random.Generator], Any]
Job = tuple[Any, int]  # x and the seed
_TASKS_PER_WORKER = 4
_MOST_REPEATED = 32
_SECONDS_BETWEEN_LOOKS = 0.05

_received: dict[str, Simulator] = {}  # in a worker


class BlackboxError(RuntimeError):
    """A blackbox's simulator raised an exception, which is this one's cause.

    `fn(error.x, numpy.random.default_rng(error.seed))` raises it again.
    """

    def __init__(self, message: str, x: Any = None, seed: int | None = None) -> None:
        super().__init__(message)
        self.x, self.seed = x, seed


class Batch(NamedTuple):
    """The values of some replications."""

    values: list[Any]  # numbers, or dicts of arrays
    has_drawn: bool  # whether the first of them drew from its generator
    repeatable: bool | None = None  # whether they came out the same again, if that was tried


def simulated(fn: Simulator, jobs: Iterable[Job], check: bool) -> Batch:
    """Run the jobs. With `check`, some are repeated if a global generator has moved meanwhile."""
    before = _global_states() if check else None
    done: list = []
    values, has_drawn = [], False
    for job in jobs:
        generator = np.random.default_rng(job[1])
        values.append(_replicate(fn, job, generator))
        has_drawn = has_drawn or (not done and _has_drawn(generator, job[1]))
        done.append(job)
    if not check or _global_states() == before:
        return Batch(values, has_drawn)
    # The simulator may have seeded the global one.
    again = [_replicate(fn, job, np.random.default_rng(job[1])) for job in done[:_MOST_REPEATED]]
    pairs = zip(*map(jax.tree.leaves, (again, values[:_MOST_REPEATED])), strict=False)
    return Batch(values, has_drawn, all(np.array_equal(a, b, equal_nan=True) for a, b in pairs))


def _has_drawn(generator: np.random.Generator, seed: int) -> bool:
    bits: Any = generator.bit_generator
    return bits.seed_seq.n_children_spawned > 0 or bits.state != type(bits)(seed).state


def _global_states() -> tuple:
    return random.getstate(), pickle.dumps(np.random.get_state(legacy=False))  # noqa: NPY002


def _replicate(fn: Simulator, job: Job, generator: np.random.Generator) -> Any:
    x, seed = job
    try:
        return _checked(fn(jax.tree.map(lambda leaf: leaf.copy(), x), generator))
    except Exception as error:
        raise BlackboxError(
            f"{model_name(fn)} raised {error!r} at x={formatting.numbers(x)}, with the generator "
            f"numpy.random.default_rng({seed}).",
            x,
            seed,
        ) from error


def _checked(found: Any) -> Any:
    if isinstance(found, float):
        return found
    if isinstance(found, Mapping) and found:
        arrays = {name: np.array(each) for name, each in found.items()}
        for name, each in arrays.items():
            if not isinstance(name, str) or each.dtype.kind not in "biuf":
                raise TypeError(
                    f"fn's dict must hold numbers under names, not {name!r}: {found[name]!r}"
                )
        return arrays
    value = np.asarray(found)
    if value.size != 1 or value.dtype.kind not in "biuf":
        raise TypeError(
            f"fn must return one number, or a dict of numbers and arrays, not {value.tolist()!r}"
        )
    return float(value.item())


def packed(fn: Simulator) -> bytes:
    """The simulator as it is now, with the user's code and values that it reads.

    If those hold something that cannot be sent, such as a lock, a worker imports it by its name.
    """
    import cloudpickle

    registered = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in users_modules(fn) - registered if name in sys.modules]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(fn)
    except (pickle.PicklingError, AttributeError, TypeError) as obstacle:
        try:
            return pickle.dumps(fn)
        except (pickle.PicklingError, AttributeError, TypeError):
            raise TypeError(
                f"fn cannot be sent to a worker ({obstacle}). Define it at the top level of a "
                "module, or create that object inside it."
            ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


class Pool:
    """Worker processes that hold one `packed` simulator."""

    def __init__(self, simulator: bytes, workers: int) -> None:
        import loky

        self.simulator, self._workers = simulator, workers
        by_name = b"cloudpickle" not in simulator  # then the script may be where it is found
        self._executor = loky.ProcessPoolExecutor(
            workers,
            context=loky.backend.get_context("loky_init_main" if by_name else "loky"),
            initializer=_receive,
            initargs=(simulator,),
            env={"JAX_PLATFORMS": "cpu"},  # else each that uses JAX would claim most of a GPU
        )

    def batches(self, jobs: list[Job], check: bool, wanted: Callable[[], bool]) -> Iterator[Batch]:
        """`simulated` for the jobs in order, for as long as they are `wanted`."""
        each = -(-len(jobs) // (_TASKS_PER_WORKER * self._workers)) or 1
        parts = [jobs[first : first + each] for first in range(0, len(jobs), each)]
        try:
            for task in [self._executor.submit(_work, part, check) for part in parts]:
                while wait([task], _SECONDS_BETWEEN_LOOKS).not_done:
                    if not wanted():
                        return
                yield task.result()
        except BrokenExecutor as error:
            raise BlackboxError(
                "A worker died, by a crash in the simulator or while importing it. A script that "
                "defines it may need to start its work under `if __name__ == '__main__':`. Its "
                f"batch began at x={formatting.numbers(jobs[0][0])}."
            ) from error

    def close(self) -> None:
        """End the workers, even if they are stuck."""
        self._executor.shutdown(kill_workers=True)


def _receive(simulator: bytes) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the owner decides what Ctrl-C ends
    _received["fn"] = pickle.loads(simulator)  # from the owner's memory, never from a file


def _work(jobs: list[Job], check: bool) -> Batch:
    return simulated(_received["fn"], jobs, check)
