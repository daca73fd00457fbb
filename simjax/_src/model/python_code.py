"""What can be told of a user's Python code without running it. It is a guess, unlike a trace."""

import argparse
import dis
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np

_INSTALLED = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_SCALARS = bool | int | float | complex | str | bytes | None | np.number
_NAMESPACES = types.SimpleNamespace | argparse.Namespace
_MOST_OBJECTS = 10_000


def _is_users(module_name: str | None) -> bool:
    name = module_name or ""
    if name.partition(".")[0] in ("simjax", *sys.builtin_module_names):
        return False
    return not (getattr(sys.modules.get(name), "__file__", None) or "").startswith(_INSTALLED)


def _all_code(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for each in code.co_consts:
        if isinstance(each, types.CodeType):
            yield from _all_code(each)


def within_reach(root: Any, containers: bool) -> Iterator[tuple[str, Any]]:
    """Each object that can be reached, with its name there. Of a library's, only closures count."""
    waiting, seen = [("", root)], dict[int, Any]()
    while waiting and len(seen) < _MOST_OBJECTS:
        name, value = waiting.pop()
        if not isinstance(value, _SCALARS):
            if id(value) in seen:
                continue
            seen[id(value)] = value
            waiting += _members(value, containers)
        yield name, value


def _members(value: Any, containers: bool) -> list[tuple[str, Any]]:
    if isinstance(value, types.FunctionType):
        cells = zip(value.__code__.co_freevars, value.__closure__ or (), strict=True)
        found = [(name, cell.cell_contents) for name, cell in cells if cell != types.CellType()]
        if _is_users(value.__module__):
            names = sorted({name for code in _all_code(value.__code__) for name in code.co_names})
            found += [
                (name, value.__globals__[name]) for name in names if name in value.__globals__
            ]
            for module in [each for _, each in found if isinstance(each, types.ModuleType)]:
                own = vars(module) if _is_users(module.__name__) else {}
                found += [(name, own[name]) for name in names if name in own]
        return [*found, ("", value.__defaults__), *(value.__kwdefaults__ or {}).items()]
    if isinstance(value, types.MethodType):
        return [("", value.__func__), ("", value.__self__)]
    if isinstance(value, functools.partial):
        return [("", value.func), ("", value.args), *value.keywords.items()]
    if isinstance(value, tuple) or (containers and isinstance(value, list)):
        return [("", each) for each in value]
    if isinstance(value, dict):
        return [(str(name), each) for name, each in value.items()] if containers else []
    if isinstance(value, type):
        bases = [base for base in value.__mro__ if _is_users(base.__module__)]
        own = {name: each for base in bases for name, each in vars(base).items()}
        return [
            (name, each)
            for name, each in own.items()
            if name[:2] != "__" or name in ("__init__", "__call__")
        ]
    ours = type(value).__module__.startswith("simjax.")
    if isinstance(value, types.ModuleType) or not (
        ours or _is_users(type(value).__module__) or isinstance(value, _NAMESPACES)
    ):
        return [("", getattr(value, "__wrapped__", None))]
    return [("", type(value)), *getattr(value, "__dict__", {}).items()]


def _is_users_function(value: Any) -> bool:
    return isinstance(value, types.FunctionType) and _is_users(value.__module__)


def users_code(root: Any) -> bool:
    """Whether a function of the user's own is within reach."""
    return any(_is_users_function(each) for _, each in within_reach(root, True))


def users_modules(root: Any) -> set[str]:
    """The names of the modules in which those functions were defined."""
    return {each.__module__ for _, each in within_reach(root, True) if _is_users_function(each)}


def code_digest(root: Any, *, containers: bool) -> str:
    """A digest of the user's functions within reach, and of the plain values that they can read.

    What the code itself assigns to, such as a count of calls, is left out. Without `containers`, so
    are lists, dicts and arrays, which it may be filling.
    """
    reached, digest = list(within_reach(root, containers)), hashlib.sha256()
    functions = [each for _, each in reached if _is_users_function(each)]
    codes = [code for each in functions for code in _all_code(each.__code__)]
    assigned = {
        step.argval
        for code in codes
        for step in dis.get_instructions(code)
        if step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
        and code.co_name not in ("__init__", "__post_init__")
        and step.argval not in code.co_cellvars
    }
    for code in codes:
        constants = [each for each in code.co_consts if isinstance(each, _SCALARS | tuple)]
        digest.update(code.co_code + repr((constants, code.co_names)).encode())
    for name, value in reached:
        if isinstance(value, _SCALARS) and name not in assigned:
            digest.update(repr((name, value)).encode())
        elif containers and isinstance(value, np.ndarray) and not value.dtype.hasobject:
            digest.update(value.tobytes())
    return digest.hexdigest()[:16]
