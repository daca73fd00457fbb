"""A model taken apart into its data, which may change freely, and the rest."""

import functools
import hashlib
import numbers
import random
import types
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from simjax._src.jaxpr import private
from simjax._src.jaxpr.fingerprint import Same
from simjax._src.model.python_code import within_reach

_DEEPEST = 6
_MOST_HASHED_BYTES = 2**16
_PLAIN = (numbers.Number, str, bytes, type(None))
_CODE = (types.FunctionType, types.ModuleType)


def _signature(value: Any, depth: int = 0) -> Any:
    """Equal for equal plain data, and otherwise for the same object."""
    if type(value) in _CODE:  # these compare by identity
        return value
    if isinstance(value, _PLAIN):
        return type(value), repr(value)
    if isinstance(value, np.ndarray) and value.nbytes <= _MOST_HASHED_BYTES:
        return value.shape, value.dtype, hashlib.blake2b(value.tobytes()).digest()
    if isinstance(value, types.MethodType):
        return value.__func__, Same(value.__self__)
    if depth < _DEEPEST:
        if isinstance(value, list | tuple):
            return type(value), *[_signature(item, depth + 1) for item in value]
        if isinstance(value, dict):
            return type(value), _signature(list(value.items()), depth + 1)
    if depth and type(value).__hash__ not in (None, object.__hash__):
        try:
            return type(value), hash(value), value
        except TypeError:
            pass
    return Same(value)


@jax.tree_util.register_static
class Fixed:
    """A value that is compiled into the model, as a pytree without leaves.

    The model's own function is held `weakly`, so that the caches do not keep it alive.
    """

    def __init__(self, value: Any, *, weakly: bool = False) -> None:
        self._read = weakref.ref(value) if weakly else lambda: value
        self._signature = self._read if weakly else _signature(value, depth=1)
        self._hash = hash(self._signature)

    @property
    def value(self) -> Any:
        """The value; None if it was held weakly, and is gone."""
        return self._read()

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Fixed) and other._signature == self._signature


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biuf"
    return isinstance(leaf, bool | int | float | jax.Array)


def dismantle(model: Any) -> Any:
    """The model as a pytree whose leaves are its data; `assemble` undoes it."""
    if type(model) is types.FunctionType:
        return {"whole": Fixed(model, weakly=True)}
    if not isinstance(model, functools.partial):
        return {"whole": _data_and_fixed(model)}
    function = private.partial_function(model)
    if isinstance(model, Partial):
        return {"call": dismantle(function), "data": _data_and_fixed((model.args, model.keywords))}
    return {"call": dismantle(function), "sizes": Fixed((model.args, model.keywords))}


def _data_and_fixed(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf if _is_number(leaf) else Fixed(leaf), tree)


def assemble(parts: Any) -> Callable[..., Any]:
    """The callable that `dismantle` took apart."""

    def restored(tree: Any) -> Any:
        return jax.tree.map(
            lambda node: node.value if isinstance(node, Fixed) else node,
            tree,
            is_leaf=lambda node: isinstance(node, Fixed),
        )

    if "whole" in parts:
        return restored(parts["whole"])
    args, keywords = restored(parts.get("data", parts.get("sizes")))
    bind = Partial if "data" in parts else functools.partial
    return bind(assemble(parts["call"]), *args, **keywords)


def generator_states(parts: Any) -> list[Any]:
    """The states of NumPy's and Python's global generators, and of those around the model."""
    nodes = jax.tree.leaves(parts, is_leaf=lambda node: isinstance(node, Fixed))
    fixed = tuple(node.value for node in nodes if isinstance(node, Fixed))
    near = [value for _, value in within_reach(fixed, containers=False)]
    states: list = [
        each.bit_generator.state for each in near if isinstance(each, np.random.Generator)
    ]
    states += [x.get_state(legacy=False) for x in near if isinstance(x, np.random.RandomState)]
    states += [hash(each.getstate()) for each in near if type(each) is random.Random]
    numbers = jax.tree.leaves([np.random.get_state(legacy=False), states])  # noqa: NPY002
    return [random.getstate(), *(np.asarray(each).tolist() for each in numbers)]


def innermost(parts: Any) -> Any:
    """The parts of the callable under any partial applications."""
    while "call" in parts:
        parts = parts["call"]
    return parts


def model_name(model: Any) -> str:
    """The name of the function under any partial applications."""
    function = assemble(innermost(dismantle(model)))
    return getattr(function, "__name__", type(function).__name__)
