"""A journal's entries as JSON. Solvers and estimators go by their names and options."""

import dataclasses
import math
from typing import Any

import numpy as np

from simjax import gradients, solvers
from simjax._src.gradients.jumps.estimator import SizedJump
from simjax._src.solvers.base import Hints, Solver
from simjax._src.solvers.driving import hinted, hints_of
from simjax._src.solvers.gradient_based import NarrowDifferences

_PUBLIC = (getattr(module, name) for module in (gradients, solvers) for name in module.__all__)
_KINDS = {
    each.__name__: each
    for each in (*_PUBLIC, NarrowDifferences, SizedJump)
    if isinstance(each, type) and dataclasses.is_dataclass(each)
}


def encoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """The value in JSON's types. Its arrays are added to the list, and it holds their places."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, list | tuple):
        return [encoded(each, arrays) for each in value]
    if dataclasses.is_dataclass(value):
        if _KINDS.get(type(value).__name__) is not type(value):
            raise TypeError(f"{value!r} is not one of simjax's own.")
        names = [each.name for each in dataclasses.fields(value) if each.init]
        options = {name: encoded(getattr(value, name), arrays) for name in names}
        found = {"kind": type(value).__name__, "options": options}
        return found | {"hints": vars(hints_of(value))} if isinstance(value, Solver) else found
    return value.item() if isinstance(value, np.generic) else value


def decoded(value: Any, arrays: list[np.ndarray]) -> Any:
    """The inverse of `encoded`, but that lists become tuples."""
    if isinstance(value, list):
        return tuple(decoded(each, arrays) for each in value)
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    options = {name: decoded(each, arrays) for name, each in value["options"].items()}
    made: Any = _KINDS[value["kind"]](**options)
    return hinted(made, **vars(Hints(**value["hints"]))) if "hints" in value else made


def joined(arrays: list[np.ndarray], dtype: Any) -> tuple[list, np.ndarray]:
    """The arrays' shapes, and all their numbers in one."""
    numbers = np.concatenate([np.zeros(0), *map(np.ravel, arrays)], dtype=dtype)
    return [each.shape for each in arrays], numbers


def parted(shapes: list, numbers: np.ndarray) -> list[np.ndarray]:
    """The inverse of `joined`."""
    parts = np.split(numbers, np.cumsum([math.prod(each) for each in shapes], dtype=int))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]
