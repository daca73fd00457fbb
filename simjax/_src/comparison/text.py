"""A study's table as aligned text, CSV and JSON values."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

from simjax._src.util import formatting

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def plain_row(row: Any) -> dict[str, Any]:
    """The row's fields by name, with None for what is not finite."""
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in row._asdict().items()
    }


def as_csv(rows: Sequence[Any]) -> str:
    """A header, and a line for each row."""

    def inert(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip(" ").startswith(_FORMULA_STARTS)
        return f"'{value}" if risky else value

    buffer = io.StringIO()
    writer = csv.writer(buffer)
    writer.writerow(rows[0]._fields)
    writer.writerows(map(inert, plain_row(row).values()) for row in rows)
    return buffer.getvalue()


def _with_interval(mean: float, low: float, high: float) -> list[str]:
    """The numbers, rounded where the second digit of the interval's width falls."""
    if math.isnan(mean):
        return ["-", ""]
    width, size = high - low, max(abs(mean), abs(low), abs(high))
    if not width > 1e-7 * size:
        return [f"{mean:.6g}", ""]
    places = 1 - math.floor(math.log10(width))
    form = f".{max(places, 0)}f"
    if not -6 <= places <= 7:
        form = f".{places + math.floor(math.log10(size))}e"
    return [f"{mean:{form}}", f"({low:{form}} to {high:{form}})"]


def printed(rows: Sequence[Any], problems: Mapping[str, Any], complete: bool) -> str:
    """A block for each problem, with its solvers in aligned columns."""
    blocks = []
    for label, setup in problems.items():
        cells = [
            ["solver", "value", "(95% interval)", "behind best", "", "runs", "failed", "calls"]
        ]
        for row in rows:
            if row.problem == label:
                figures = *_with_interval(*row[2:5]), *_with_interval(*row[5:8])
                counts = (f"{each:,.0f}" for each in row[8:])
                cells.append([_one_line(row.solver), *figures, *counts])
        lines = formatting.columns(cells, "<><><>>>")
        goal = "maximize" if setup.maximize else "minimize"
        blocks.append("\n  ".join([f"{_one_line(label)}: {goal}, budget {setup.budget:,}", *lines]))
    return "\n\n".join(blocks + ([] if complete else ["Interrupted: some runs are missing."]))


def _one_line(label: str) -> str:
    return label if label.isprintable() else repr(label)
