"""A model that was traced once, and stays as it was then."""

import contextlib
import dataclasses
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.jaxpr import internals
from simjax._src.model import callbacks, identity, program
from simjax._src.model.program import Model, Pretraced, Program, abstract, as_arrays
from simjax._src.store.memory import Cache
from simjax._src.util.checks import SimjaxWarning, refuse_tracing
from simjax._src.util.keys import as_key


@dataclasses.dataclass(eq=False)
class _Traces:
    """What a snapshot holds beside its data."""

    original: Any
    x: Any
    programs: dict[Any, Program]  # by `abstract(x)`


@internals.pytree_node
class Traced(Pretraced):
    """What `sj.trace` returns. It is a model, and a pytree of the model's data."""

    def __init__(self, traces: _Traces, data: list) -> None:
        self._traces, self._data = traces, data
        self.__name__, self.original = identity.model_name(traces.original), traces.original

    def _flatten(self) -> tuple[list, _Traces]:
        return self._data, self._traces

    @classmethod
    def _unflatten(cls, traces: _Traces, data: list) -> "Traced":
        return cls(traces, list(data))

    def __repr__(self) -> str:
        return f"Traced({self.__name__})"

    def __call__(self, x: Any, key: Any) -> Any:
        """One replication."""
        x = as_arrays("x", x)
        if abstract(x) not in self._traces.programs:
            x = self._as_traced(x)
        own = self._traces.programs[abstract(x)]
        for callback in own.callbacks:
            callback.record()
        inputs = [*self._data, *jax.tree.leaves(x), as_key(key)]
        outputs = internals.evaluate(own.jaxpr, internals.constants(own.jaxpr), inputs)
        return jax.tree.unflatten(jax.tree.structure(own.outputs), outputs)

    def _as_traced(self, x: Any) -> Any:
        """x in the dtypes of a trace, which must hold its values."""
        structure, shapes, wide = abstract(x)
        for known, types, was_wide in self._traces.programs:
            if (known, was_wide) == (structure, wide) and all(map(_holds, types, shapes)):
                pairs = zip(jax.tree.leaves(x), types, strict=True)
                return structure.unflatten(jnp.asarray(leaf, dtype) for leaf, (_, dtype) in pairs)
        then, now = (jax.tree.map(jax.typeof, each) for each in (self._traces.x, x))
        precision = ", in another precision" * (wide != was_wide)
        raise TypeError(
            f"The model was traced for an x like {then}{precision}, and is given {now}. Call "
            "sj.trace with such an x, or pass the model itself."
        )

    def _model_for(self, x: Any) -> Model | None:
        found = self._traces.programs.get(abstract(x))
        return None if found is None else Model(list(self._data), found)

    def _original(self, function: str) -> Any:
        original, x = self._traces.original, self._traces.x
        now, then = _quietly(original, x), self._traces.programs[abstract(x)]
        if now.program.marks != then.marks or not all(map(np.array_equal, now.data, self._data)):
            raise ValueError(
                f"{function} must run the model's own code, which has changed since sj.trace. "
                "Trace it again, or pass the model itself."
            )
        return original


def _holds(wanted: tuple, given: tuple) -> bool:
    return wanted[0] == given[0] and jnp.promote_types(wanted[1], given[1]) == wanted[1]


def _quietly(model: Any, x: Any) -> Model:
    with warnings.catch_warnings(action="ignore", category=SimjaxWarning):
        return program.trace(model, x)


def _as_reals(leaf: Array) -> Any:
    return np.asarray(leaf, jnp.result_type(float, leaf))


def trace(model: Any, x: Any) -> Traced:
    """Trace a model once, and return a snapshot that goes wherever a model goes.

    Choose it for many small calls. A bare function is traced on every call so that edits show,
    which can take longer than its replications do. The snapshot is never traced again: later
    changes to the model's code, or to anything that it reads, do not reach it.

    Args:
        model: A pure function `model(x, key)` that runs one replication.
        x: A decision. The snapshot takes any of the same structure and shapes, in the precision
            that is now in force.

    Returns:
        A model.

    Example:
        >>> import simjax as sj
        >>> def cost(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> traced = sj.trace(cost, 0.0)
        >>> print([f"{sj.estimate(traced, x, 0, n=10_000).mean:.0f}" for x in (1.0, 2.0, 3.0)])
        ['5', '2', '1']
    """
    refuse_tracing("trace", "Trace the model outside, and pass the snapshot in.")
    if isinstance(model, Traced):
        jax.eval_shape(lambda: model(x, 0))
        return model
    x = as_arrays("x", x)
    callbacks.learn_outputs(model, x)
    first = program.trace(model, x)
    found = {abstract(x): first.program}
    if abstract(reals := jax.tree.map(_as_reals, x)) not in found:  # as gradients and searches need
        with contextlib.suppress(Exception):  # the model may take nothing but integers
            found[abstract(reals)] = _quietly(model, reals).program
    data = [each.copy() if isinstance(each, np.ndarray) else each for each in first.data]
    snapshot = Traced(traces := _Traces(model, x, {}), data)
    parts = jax.tree.structure(identity.dismantle(snapshot))
    for name, each in found.items():
        traces.programs[name] = dataclasses.replace(each, parts=parts, function=None, cache=Cache())
    return snapshot
