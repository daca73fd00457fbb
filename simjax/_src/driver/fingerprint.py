"""What identifies a run, so that a checkpoint resumes only the run that wrote it."""

import dataclasses
import hashlib
import types
from collections.abc import Iterable, Iterator
from importlib import metadata
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.driver.strategy import Strategy
from simjax._src.random.law import Law
from simjax._src.util import internals
from simjax._src.util.version import VERSION

_DEEPEST = 12


def _digest(parts: Iterable[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        if isinstance(part, jax.Array) and jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
            part = jax.random.key_data(part)
        array = np.asarray(part)
        digest.update(f"{array.dtype}{array.shape}".encode() + array.tobytes())
    return digest.hexdigest()[:16]


def settings(strategy: Strategy, key: Array) -> dict[str, str]:
    """The run's inputs, in terms that no release of simjax or JAX changes."""
    problem, flat = strategy.problem, strategy.flat
    limits = flat.formulation.identity()
    return {
        "model": flat.program.name,
        "precision": str(flat.start.dtype),
        "model data": _digest(flat.objective.model.data),
        "x0": _digest([*flat.layout.names(), flat.start]),
        "bounds": _digest([flat.low, flat.high, *(flat.region or ()), *limits]),
        "objective": f"{'maximize' if problem.maximize else 'minimize'} {problem.objective or ''}",
        "solver": strategy.name,
        "key": _digest([key]),
        "budget": str(strategy.budget),
    }


def versions() -> str:
    """The releases on which `code` depends."""
    return f"simjax {VERSION}, jax {jax.__version__}, optax {metadata.version('optax')}"


def code(strategy: Strategy) -> dict[str, str]:
    """Digests of what the model computes, and of the solver's options."""
    return {
        "model code": _digest(_computation(strategy.flat.program.jaxpr)),
        "solver options": _digest(_contents(strategy.options)),
    }


def _computation(jaxpr: internals.Jaxpr) -> Iterator[Any]:
    body = internals.opened(jaxpr)
    numbers: dict[Any, int] = {}

    def named(atoms: list) -> Iterator[Any]:
        for atom in atoms:
            yield atom.val if internals.is_literal(atom) else numbers.setdefault(atom, len(numbers))
            yield str(getattr(atom.aval, "shape", ""))

    yield from internals.constants(jaxpr)
    yield from named([*body.constvars, *body.invars])
    for equation in body.eqns:
        yield equation.primitive.name
        yield from named([*equation.invars, *equation.outvars])
        for _, option in sorted(equation.params.items()):
            if all(isinstance(each, int | float | str | Law) for each in jax.tree.leaves(option)):
                yield str(option)
        for inner in internals.inner_jaxprs(equation):
            yield from _computation(inner)
    yield from named(body.outvars)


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
        inner = [type(value).__name__, *(getattr(value, field.name) for field in fields)]
    for item in inner if depth < _DEEPEST else ():
        yield from _contents(item, depth + 1)
