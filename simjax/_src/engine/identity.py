"""A model taken apart into its data, which may change freely, and the rest."""

import argparse
import functools
import hashlib
import numbers
import random
import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

from simjax._src.analysis.fingerprint import Same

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
    function: Any = model.func
    if isinstance(model, Partial):
        function = function.fun if type(function).__name__ == "_HashableCallableShim" else function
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
    near = [value for _, value in _within_reach(parts)]
    near += [node.value for node in _nodes(parts) if isinstance(node, Fixed)]
    states = [each.bit_generator.state for each in near if isinstance(each, np.random.Generator)]
    numbers = jax.tree.leaves([np.random.get_state(legacy=False), states])  # noqa: NPY002
    return [random.getstate(), *(np.asarray(each).tolist() for each in numbers)]


def _nodes(parts: Any) -> list[Any]:
    return jax.tree.leaves(parts, is_leaf=lambda node: isinstance(node, Fixed))


def _within_reach(parts: Any) -> list[tuple[tuple, Any]]:
    """Globals, closures and attributes, through the functions of the model's own module."""
    found: list[tuple[tuple, Any]] = []
    visited: set[int] = set()

    def visit(owner: Any, path: tuple, module: Any) -> None:
        if id(owner) in visited:
            return
        visited.add(id(owner))
        for name, value in _visible(owner):
            found.append(((*path, name), value))
            own = getattr(value, "__module__", None) == module and not isinstance(value, type)
            if own or isinstance(value, types.SimpleNamespace | argparse.Namespace):
                visit(value, (*path, name), module)

    for place, node in enumerate(_nodes(parts)):
        if isinstance(node, Fixed):
            visit(node.value, (place,), getattr(node.value, "__module__", ""))
    return found


def _visible(owner: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(owner, types.MethodType):
        yield from (("function", owner.__func__), ("self", owner.__self__))
    elif isinstance(owner, types.FunctionType):
        for name in sorted(_names_used(owner.__code__) & owner.__globals__.keys()):
            yield name, owner.__globals__[name]
        for name, cell in zip(owner.__code__.co_freevars, owner.__closure__ or (), strict=True):
            if cell != types.CellType():  # an empty cell has no contents
                yield name, cell.cell_contents
    else:
        yield from list(getattr(owner, "__dict__", {}).items())


@functools.lru_cache(maxsize=1024)
def _names_used(code: types.CodeType) -> frozenset[str]:
    inner = (_names_used(each) for each in code.co_consts if isinstance(each, types.CodeType))
    return frozenset(code.co_names).union(*inner)


def innermost(parts: Any) -> Any:
    """The parts of the callable under any partial applications."""
    while "call" in parts:
        parts = parts["call"]
    return parts


def model_name(model: Any) -> str:
    """The name of the function under any partial applications."""
    function = assemble(innermost(dismantle(model)))
    return getattr(function, "__name__", type(function).__name__)
