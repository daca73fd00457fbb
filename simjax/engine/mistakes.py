"""Common mistakes in writing a model, recognised from how tracing it failed."""

import inspect
import re
import traceback
from collections.abc import Callable
from typing import Any

from jax import errors

from simjax._checks import PACKAGE_FOLDER
from simjax._jaxpr import JAX_FOLDER

_LIBRARIES = (PACKAGE_FOLDER, JAX_FOLDER)
_SIZE_ERRORS = re.compile(
    r"concrete values of integer type|static|Abstract tracer value|shape was not hashable", re.I
)
_SIZE = (
    "The model uses a traced value as a size or a count{place}. Sizes must be known before "
    "compiling: give them through functools.partial(model, size=...), not through "
    "jax.tree_util.Partial or x."
)


def _place(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if not frame.filename.startswith(_LIBRARIES)]
    return f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""


def check_signature(model: Any) -> None:
    """Refuse what cannot be called as `model(x, key)`."""
    if not callable(model):
        raise TypeError(f"model must be a function model(x, key), not {type(model).__name__}.")
    try:
        signature = inspect.signature(model)
    except (TypeError, ValueError):
        return
    try:
        signature.bind("x", "key")
    except TypeError as error:
        raise TypeError(
            f"model must take the two arguments (x, key), but it takes {signature}: {error}. Bind "
            "data with jax.tree_util.Partial and sizes with functools.partial."
        ) from None


def explain(error: Exception, x: Any, swapped: Callable[[], Any]) -> str | None:
    """The cause and the fix, if `error` from tracing `model(x, key)` is a known mistake.

    `swapped` traces `model(key, x)` instead.
    """
    place = _place(error)
    if _succeeds(swapped):
        return "The model seems to be written as model(key, x). Swap its arguments: model(x, key)."
    if isinstance(error, errors.TracerBoolConversionError):
        return (
            f"The model uses a Python if, while, and, or, min or max on a traced value{place}. Use "
            "jnp.where, jnp.minimum, jnp.maximum, jax.lax.cond or jax.lax.while_loop."
        )
    if isinstance(error, errors.TracerArrayConversionError) or "`float` function" in str(error):
        return (
            f"The model hands a traced value to NumPy, math or float(){place}. Use jax.numpy "
            "instead, and jnp.asarray on an array that a draw indexes."
        )
    if isinstance(error, errors.TracerIntegerConversionError | errors.ConcretizationTypeError):
        return _SIZE.format(place=place)
    if isinstance(error, TypeError | ValueError | IndexError) and "trace" in str(error).lower():
        if _SIZE_ERRORS.search(str(error)):
            return _SIZE.format(place=place)
    elif isinstance(error, TypeError) and isinstance(x, list | tuple):
        kind = type(x).__name__
        if kind in str(error):
            return f"x is a {kind}, so the model gets a {kind}{place}. For a vector use jnp.array."
    return None


def _succeeds(attempt: Callable[[], Any]) -> bool:
    try:
        attempt()
    except Exception:
        return False
    return True
