"""Linear constraints on the decision."""

import copy
from typing import Any

import jax
import numpy as np

from simjax._src.model.layout import Layout
from simjax._src.util import formatting
from simjax._src.util.checks import finite_numbers
from simjax._src.util.labels import LabelError, aligned, is_default, labelled, labels_of


class Linear:
    """`A @ x` is at most, at least, or equal to given numbers.

    Choose it for budgets, shares that add up to one, and orderings. The model only sees points that
    satisfy it, to rounding.

    Args:
        A: Coefficients shaped like x. In a dict or a Series they go by name, and those left out are
            0. For several constraints, give a list of such, or a DataFrame with a row for each. A
            plain row or matrix is for x flattened, with a dict's names in sorted order.
        at_most: A number, or one for each row. It may be given together with `at_least`.
        at_least: Likewise.
        equal: Likewise, in place of both.

    Example:
        >>> import simjax as sj
        >>> sj.constraints.Linear([1, -1], at_most=0)  # x[0] <= x[1]
        Linear([[1.0, -1.0]], at_most=[0.0])
        >>> budget = sj.constraints.Linear({"tea": 2.0, "coffee": 3.0}, at_most=100)
    """

    def __init__(
        self, A: Any, *, at_most: Any = None, at_least: Any = None, equal: Any = None
    ) -> None:
        self._named, labels = _named_rows(A), labels_of(A)
        if any(isinstance(row, dict) for row in self._named):
            self._matrix = np.ones((len(self._named), 0))
        else:
            self._matrix = _checked(np.atleast_2d(finite_numbers("A", A)), A)
        self._whole = labelled(self._matrix, labels if len(labels) == 2 else ())
        if (equal is None) == (at_most is None and at_least is None):
            raise TypeError("Give Linear either equal, or at_most, at_least or both of those.")
        self._sides: dict[str, np.ndarray] = {}
        for name, side in {"at_most": at_most, "at_least": at_least, "equal": equal}.items():
            if side is not None:
                side = aligned(name, side, labels[:-1])
                side = finite_numbers(name, side, "Leave out a side that is free.")
                if side.shape not in ((), self._matrix.shape[:1]):
                    raise ValueError(
                        f"{name} has the shape {side.shape}, but A has {len(self._matrix)} rows. "
                        "Give one number, or one for each row."
                    )
                self._sides[name] = np.broadcast_to(side, len(self._matrix))

    def _on(self, layout: Layout) -> np.ndarray:
        """The coefficients of the flat x."""
        matrix = self._matrix
        is_plain = not layout.labels and jax.tree_util.treedef_is_leaf(layout.structure)
        is_like_a_table = layout.shapes == (matrix.shape,) and len(matrix) > 1
        if is_like_a_table and all(np.ptp(side) == 0 for side in self._sides.values()):
            return _flat_row(self._whole, layout)[None]
        if self._named and not (is_plain and matrix.size):
            return _checked(np.array([_flat_row(row, layout) for row in self._named]), self._named)
        if matrix.shape[1] != layout.size:
            raise ValueError(
                f"A has {matrix.shape[1]} columns, but x0 has {layout.size} numbers. Give "
                f"a column for each, in the order {', '.join(layout.names()[:4])} and so on."
            )
        return matrix

    def __repr__(self) -> str:
        sides = ", ".join(f"{name}={side.tolist()}" for name, side in self._sides.items())
        shown = self._matrix.tolist() if self._matrix.size else formatting.numbers(self._named)
        return f"Linear({shown}, {sides})"


def _checked(matrix: np.ndarray, given: Any) -> np.ndarray:
    if matrix.ndim > 2 or not matrix.any(-1).all():
        raise ValueError(f"A must be a row or a matrix, with no row of zeros, not {given!r}.")
    return matrix


def _named_rows(given: Any) -> list[Any]:
    """The rows of A, if they name their coefficients."""
    rows = [row for _, row in given.iterrows()] if hasattr(given, "iterrows") else given
    rows = rows if isinstance(rows, list | tuple) else [rows]
    named = [
        isinstance(row, dict) or (labels_of(row) and not is_default(labels_of(row)[0]))
        for row in rows
    ]
    return copy.deepcopy(list(rows)) if rows and all(named) else []


def _flat_row(row: Any, layout: Layout) -> np.ndarray:
    try:
        coefficients = layout.spread(layout.leaves_of("A", row, 0.0), float)
    except LabelError:
        raise
    except (TypeError, ValueError):
        raise ValueError(f"A holds {row!r}. Give each name a number, or its shape in x0.") from None
    return finite_numbers("A", coefficients)
