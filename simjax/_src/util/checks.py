"""Checks of users' arguments, and the warning that simjax issues."""

import datetime
import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Iterable
from typing import Any, cast

import jax
import numpy as np

from simjax._src.jaxpr.private import is_tracing
from simjax._src.util.arrays import plain_array

PACKAGE_FOLDER = os.path.dirname(os.path.dirname(os.path.dirname(__file__))) + os.sep


class SimjaxWarning(UserWarning):
    """A number was returned, but there is a reason to doubt it.

    To make every doubt an error:

    >>> import warnings
    >>> import simjax as sj
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", sj.SimjaxWarning)
    """


def warn(message: str) -> None:
    """Warn, pointing at the nearest caller outside simjax."""
    level, frame = 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(PACKAGE_FOLDER):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, SimjaxWarning, stacklevel=level)


def refuse_tracing(function: str, advice: str = "Call it outside.") -> None:
    """Raise if a function that works on the host is being traced."""
    if is_tracing():
        raise TypeError(f"{function} cannot run under jit, vmap or grad. {advice}")


def _plain(name: str, value: Any) -> Any:
    """A scalar array as a Python number; anything else unchanged."""
    if isinstance(value, jax.core.Tracer):
        raise TypeError(
            f"{name} is a traced value, but it must be known before compiling. "
            "Pass a Python number, or mark it static in jax.jit."
        )
    if isinstance(value, np.ndarray | np.generic | jax.Array) and value.ndim == 0:
        return value.item()
    return value


def as_integer(name: str, value: Any, least: int, why: str = "") -> int:
    """`value` as an int of at least `least`. Floats such as 1e6 pass."""
    value = _plain(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if not math.isfinite(value) or value != math.floor(value):
        raise ValueError(f"{name} must be an integer, not {value!r}.")
    if value < least:
        raise ValueError(f"{name}={value} is too small{why}. Use {name}={least} or more.")
    return int(cast(int, value))


def number_in(
    name: str, value: Any, low: float, high: float = math.inf, *, ends: str = "()"
) -> float:
    """`value` as a float between `low` and `high`; `ends` says which of them are allowed."""
    value = _plain(name, value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    at_an_end = (number == low and ends[0] == "[") or (number == high and ends[1] == "]")
    if not (low < number < high or at_an_end):
        raise ValueError(f"{name} must lie in {ends[0]}{low:g}, {high:g}{ends[1]}, not {value!r}.")
    return number


def refuse_dates(name: str, given: Any) -> None:
    """Raise if these are dates or durations, which NumPy would read in a unit of its own."""
    while isinstance(given, list | tuple) and given:
        given = given[0]
    kind = getattr(getattr(given, "dtype", None), "kind", "")
    if kind == "O" and np.size(given):
        given = np.asarray(given).flat[0]
    if kind in ("m", "M") or isinstance(given, datetime.date | datetime.time | datetime.timedelta):
        raise TypeError(
            f"{name} holds dates or durations, but needs plain numbers in the model's unit of "
            "time. Subtract the start from dates, and divide by the unit, as in "
            "(dates - start) / np.timedelta64(1, 'm')."
        )


def as_floats(name: str, given: Any) -> np.ndarray:
    """A user's numbers, in float64."""
    refuse_dates(name, given)
    if hasattr(given, "isna") or hasattr(given, "toarray"):
        given = plain_array(name, given)
    elif isinstance(given, list | tuple) and all(hasattr(each, "toarray") for each in given):
        given = [each.toarray() for each in given]
    try:
        return np.array(given, float)
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be an array of numbers, with rows of one length.") from None


def finite_numbers(name: str, given: Any, advice: str = "Give finite numbers.") -> np.ndarray:
    """A user's finite numbers, in float64."""
    array = as_floats(name, given)
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or infinity. {advice}")
    return array


def settle_count(options: Any, name: str, least: int) -> None:
    """Make a frozen dataclass's option an `as_integer`, unless it is None by default."""
    if _is_given(options, name):
        object.__setattr__(options, name, as_integer(name, getattr(options, name), least))


def settle_number(
    options: Any, name: str, low: float, high: float = math.inf, *, ends: str = "()"
) -> None:
    """Make a frozen dataclass's option a `number_in` the range, unless it is None by default."""
    if _is_given(options, name):
        number = number_in(name, getattr(options, name), low, high, ends=ends)
        object.__setattr__(options, name, number)


def settle_number_or_function(
    options: Any, name: str, low: float, high: float = math.inf, *, ends: str = "()"
) -> None:
    """`settle_number`, for an option that may also be a function."""
    if not callable(given := getattr(options, name)):
        try:
            settle_number(options, name, low, high, ends=ends)
        except TypeError:
            raise TypeError(f"{name} must be a number or a function, not {given!r}.") from None


def scheduled(given: Any, *arguments: Any) -> Any:
    """The value of an option that is a number or a function."""
    return given(*arguments) if callable(given) else given


def _is_given(options: Any, name: str) -> bool:
    return getattr(options, name) is not None or getattr(type(options), name, 0) is not None


def true_or_false(name: str, value: Any) -> bool:
    """`value`, if it is a bool."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def one_of(kind: str, name: Any, known: Iterable[str]) -> str:
    """`name`, if it is known. The error suggests the nearest known name."""
    names = list(known)
    if isinstance(name, str) and name in names:
        return name
    nearest = difflib.get_close_matches(str(name).lower(), names, n=1, cutoff=0.5)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise ValueError(f"Unknown {kind} {name!r}.{hint} Choose from: {', '.join(names)}.")
