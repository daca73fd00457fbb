"""Users' observations as an array of numbers, and checks that they are like independent draws."""

import collections
import datetime
import decimal
import numbers
import re
from typing import Any, NamedTuple

import numpy as np
import scipy

from simjax._src.stats.series import correlation_time
from simjax._src.util.checks import one_of, warn

SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86_400, "week": 604_800}
_SURPRISE = 3.5  # standard errors
_LEAST_CORRELATION = 0.05
# What text may stand for, by the names of the kinds that have been read.
_FORMS = {
    "f8": r"(?!\d\d?\.\d\d?\.\d+$)[-+]?[\d.,]*\d[.,]?([eE][-+]?\d+)?",
    "m8[us]": r"(-?\d+ days?,? )?\d+:\d\d(:\d\d(\.\d+)?)?",
    "M8[us]": r"(?=.*\d{2}.*\d).*(\d[-/.]\d+[-/.]\d|\d[ -]\w{3,9}[ -]\d|\w{3} \d+, \d).*",
}
_REMEDIES = {
    "f8": "Convert the column with pandas.to_numeric, or give read_csv decimal= and thousands=.",
    "m8[us]": "Convert the column with pandas.to_timedelta, from the form hh:mm:ss.",
    "M8[us]": "Convert the column with pandas.to_datetime.",
}


def seconds_in(name: str, unit: Any) -> int:
    """Those in a unit of time, whose name may be plural."""
    return SECONDS[one_of(name, unit.removesuffix("s") if isinstance(unit, str) else unit, SECONDS)]


def _rows(data: Any, count: int) -> Any:
    rows: Any = getattr(data, "index", None)
    return rows.tolist() if hasattr(rows, "tolist") else range(count)


def as_column(name: str, data: Any, advice: str = "", has_dates: bool = False) -> np.ndarray:
    """One column of numbers, durations or dates. `advice` is for any entry that is missing."""
    if hasattr(data, "columns"):
        if len(data.columns) != 1:
            raise ValueError(f"{name} has the columns {list(data.columns)}. Give one of them.")
        data = data.iloc[:, 0]
    if isinstance(data, str | bytes | dict | set) or not np.iterable(data):
        raise TypeError(
            f"{name} must be a list, an array or a Series of observations, not a "
            f"{type(data).__name__}. Read a file with pandas."
        )
    array = np.asarray(data) if hasattr(data, "__array__") else np.array(list(data), object)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise ValueError(f"{name} has the shape {array.shape}. Give one column of it.")
    array = array.ravel()
    rows = _rows(data, len(array))
    if not len(array):
        raise ValueError(f"{name} is empty. Give some observations.")
    if (missing := _missing(data, array)).any():
        raise ValueError(
            f"{name} has {missing.sum():,} missing values, the first in row "
            f"{rows[missing.argmax()]!r}. Drop them with dropna() if that biases nothing.{advice}"
        )
    array = _typed(name, array, rows, has_dates) if array.dtype.kind not in "biufmM" else array
    if array.dtype.kind == "f" and (endless := np.isinf(array)).any():
        raise ValueError(f"{name} is infinite in row {rows[endless.argmax()]!r}. Mend or drop it.")
    return array


def _missing(data: Any, array: np.ndarray) -> np.ndarray:
    if hasattr(data, "isna") or np.ma.isMaskedArray(data):
        flags = data.isna() if hasattr(data, "isna") else np.ma.getmaskarray(data) | (data != data)
        return np.array(flags, bool).ravel()
    if array.dtype.hasobject:  # pandas's NA is neither equal nor unequal to itself
        return np.array([x is None or str(x != x) in ("True", "<NA>") for x in array])
    return array != array


def _typed(name: str, array: np.ndarray, rows: Any, has_dates: bool) -> np.ndarray:
    """An array of objects, as one of the kind that they all are."""
    is_clock = [isinstance(each, datetime.time) for each in array]
    if any(is_clock) and has_dates:
        raise TypeError(f"{name} holds times of day without their dates. Add each one's date.")
    if any(is_clock):  # as a spreadsheet gives durations of under a day
        array = np.array(
            [_since_midnight(x) if flag else x for x, flag in zip(array, is_clock, strict=True)]
        )
    kinds: dict[str, Any] = {
        "m8[us]": datetime.timedelta | np.timedelta64,
        "M8[us]": datetime.date | np.datetime64,
        "f8": numbers.Real | decimal.Decimal | np.bool_,
    }
    found = [next((x for x in kinds if isinstance(each, kinds[x])), None) for each in array]
    if found[0] == "M8[us]" and len(set(found)) == 1:  # by the local clock
        array = np.array([x.replace(tzinfo=None) if hasattr(x, "tzinfo") else x for x in array])
    if found[0] and len(set(found)) == 1:
        return array.astype(found[0])
    # The entry that is unlike most is why the column was not read as what they are.
    forms = [kind or _form_of(str(each)) for kind, each in zip(found, array, strict=True)]
    usual = collections.Counter(forms).most_common(1)[0][0]
    place = next((k for k, each in enumerate(forms) if each != usual), None)
    if place is None or usual == "text":
        place = found.index(None)
        remedy = _REMEDIES.get(usual, "Give a column of numbers, durations or dates.")
    else:
        remedy = f"Mend or drop that row. {_REMEDIES.get(usual, '') * (found.count(None) > 1)}"
    kind = "text" if isinstance(array[place], str) else "not like the others"
    where = f"{array.tolist()[place]!r} in row {rows[place]!r}"
    raise TypeError(f"{name} holds {where}, which is {kind}. {remedy}".strip())


def _since_midnight(time: datetime.time) -> datetime.timedelta:
    return datetime.datetime.combine(datetime.date.min, time, None) - datetime.datetime.min


def _form_of(text: str) -> str:
    return next((name for name, form in _FORMS.items() if re.fullmatch(form, text.strip())), "text")


def as_numbers(name: str, column: np.ndarray, unit: Any, data_unit: Any = None) -> np.ndarray:
    """A column in float64, with durations in the unit. Plain numbers may be in a `data_unit`."""
    if column.dtype.kind == "M":
        raise TypeError(
            f"{name} holds dates. Subtract to get durations, or use sj.inputs.arrival_rate."
        )
    if column.dtype.kind != "m" and data_unit is None:
        if unit is not None:
            raise ValueError(
                f"unit is for durations, but {name} holds numbers. Give their data_unit too, or "
                "leave it out."
            )
        return column.astype(float)
    if unit is None:
        raise ValueError(f"{name} holds durations. Give your model's unit, as in unit='minute'.")
    if column.dtype.kind != "m":
        return column.astype(float) * seconds_in("data_unit", data_unit) / seconds_in("unit", unit)
    return column / np.timedelta64(seconds_in("unit", unit), "s")


def refuse_negative(name: str, data: Any, values: np.ndarray, advice: str = "") -> None:
    """Raise, and name the first row, if one of the data's values is negative."""
    if (is_negative := values < 0).any():
        row = _rows(data, len(values))[is_negative.argmax()]
        raise ValueError(
            f"{name} is negative in row {row!r}, and in {is_negative.sum():,} of {len(values):,} "
            f"in all. Mend or drop those, which may stand for values that are missing.{advice}"
        )


class Order(NamedTuple):
    """What the order of some observations shows."""

    memory: Any = 1.0  # how many are worth one that is independent
    has_runs: Any = False  # clearly
    has_trend: Any = False


def order_of(name: str, values: np.ndarray) -> Order:
    """It warns if the values' ranks drift, or follow the ones before. Sorted ones show nothing."""
    ranks, count, steps = scipy.stats.rankdata(values), len(values), np.diff(values)
    if (
        count < 10
        or (steps >= 0).all()
        or (steps <= 0).all()
        or not np.ptp(ranks[1:]) * np.ptp(ranks[:-1])
    ):
        return Order()
    trend = np.corrcoef(np.arange(count), ranks)[0, 1]
    lagged = np.corrcoef(ranks[1:], ranks[:-1])[0, 1]
    memory = (
        max(correlation_time(x[None]) for x in (ranks, values)) if lagged > 2 / count**0.5 else 1.0
    )
    least = max(_SURPRISE / count**0.5, _LEAST_CORRELATION)
    rest = ranks - np.polyval(np.polyfit(range(count), ranks, 1), range(count))
    found = Order(
        memory,
        abs(lagged) > least,
        abs(trend) > least * min(correlation_time(rest[None]), memory) ** 0.5,
    )
    if found.has_trend:
        warn(
            f"{name} has a trend: it {'rises' if trend > 0 else 'falls'} with its order, by a rank "
            f"correlation of {trend:.2f}. One law will mix unlike periods, so fit each apart."
        )
    elif found.has_runs:
        warn(
            f"{name} is correlated: neighbours have a rank correlation of {lagged:.2f}. Draws from "
            "one law are independent, so they will miss its runs."
        )
    return found
