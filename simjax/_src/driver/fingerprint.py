"""What identifies a run, so that a checkpoint resumes only the run that wrote it."""

import dataclasses
import hashlib
import sys
import types
from collections.abc import Iterable, Iterator
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.driver.strategy import Strategy
from simjax._src.model.python_code import code_digest, users_code
from simjax._src.problem.flat import FlatProblem
from simjax._src.util.version import VERSION

_DEEPEST = 12


def digest(parts: Iterable[Any]) -> str:
    """A short digest of arrays, numbers and text."""
    found = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        array = np.asarray(part)
        found.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return found.hexdigest()[:16]


def settings(strategy: Strategy, key: Array) -> dict[str, str]:
    """The run's inputs, in terms that no release of simjax or JAX changes."""
    problem, flat = strategy.problem, strategy.flat
    limits = flat.formulation.identity()
    return {
        "model": flat.program.name,
        "precision": str(flat.start.dtype),
        "model data": digest(flat.objective.model.data),
        "x0": digest([*flat.layout.unlabelled().names(), flat.start]),
        "bounds": digest([flat.low, flat.high, *(flat.region or ()), *limits]),
        "objective": f"{'maximize' if problem.maximize else 'minimize'} {problem.objective or ''}",
        "solver": strategy.name,
        "key": digest([key]),
        "budget": str(strategy.budget),
    }


def versions() -> str:
    """The releases on which `code` depends."""
    python = f"Python {sys.version_info.major}.{sys.version_info.minor}"
    return f"simjax {VERSION}, jax {jax.__version__}, optax {metadata.version('optax')}, {python}"


def code(strategy: Strategy) -> dict[str, str]:
    """Digests of what the model computes, and of the solver's options."""
    flat, options = strategy.flat, digest(_contents(strategy.options))
    found = {"model code": flat.program.marks[0].digest[:16], "solver options": options}
    if users_code(strategy.options):
        found["solver options"] += code_digest(strategy.options, containers=False)
    if flat.program.callbacks:
        simulators = [callback.function for callback in flat.program.callbacks]
        found["model code"] += code_digest(tuple(simulators), containers=False) + _behaviour(flat)
    return found


def _behaviour(flat: FlatProblem) -> str:
    """A digest of two replications at x0, which show what a Python simulator has read elsewhere."""
    first = flat.evaluator.table(flat.start, 0, 2)
    repeats = np.array_equal(flat.evaluator.table(flat.start, 0, 1), first[:1], equal_nan=True)
    return digest([first.astype(np.float32)]) if repeats else ""


def _contents(value: Any, depth: int = 0) -> Iterator[Any]:
    """The plain values inside options, closures such as optax's included."""
    inner: Any = ()
    if isinstance(value, int | float | str | None):
        yield repr(value)
    elif isinstance(value, np.ndarray | np.generic | jax.Array):
        yield value
    elif isinstance(value, list | tuple):
        inner = value
    elif isinstance(value, types.FunctionType):
        cells = [cell for cell in value.__closure__ or () if cell != types.CellType()]
        inner = [value.__qualname__, value.__code__.co_consts, *(c.cell_contents for c in cells)]
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        fields = dataclasses.fields(value)
        inner = [
            type(value).__name__,
            *(getattr(value, field.name) for field in fields if field.init),
        ]
    for item in inner if depth < _DEEPEST else ():
        yield from _contents(item, depth + 1)
