"""Linear constraints on the decision."""

from typing import Any

import numpy as np

from simjax._src.util.checks import finite_numbers


class Linear:
    """`A @ x` is at most, at least, or equal to given numbers.

    x is flattened as `jax.flatten_util.ravel_pytree` orders it: a dict by its sorted names. Choose
    it for budgets, shares that add up to one, and orderings. The model only sees points that
    satisfy it, to rounding.

    Args:
        A: A row of coefficients, or a matrix with a row for each constraint.
        at_most: A number, or one for each row. It may be given together with `at_least`.
        at_least: Likewise.
        equal: Likewise, in place of both.

    Example:
        >>> import simjax as sj
        >>> sj.constraints.Linear([1, -1], at_most=0)  # x[0] <= x[1]
        Linear([[1.0, -1.0]], at_most=[0.0])
    """

    def __init__(
        self, A: Any, *, at_most: Any = None, at_least: Any = None, equal: Any = None
    ) -> None:
        self._matrix = np.atleast_2d(finite_numbers("A", A))
        if self._matrix.ndim > 2 or not self._matrix.any(-1).all():
            raise ValueError(f"A must be a row or a matrix, with no row of zeros, not {A!r}.")
        if (equal is None) == (at_most is None and at_least is None):
            raise TypeError("Give Linear either equal, or at_most, at_least or both of those.")
        self._sides: dict[str, np.ndarray] = {}
        for name, side in {"at_most": at_most, "at_least": at_least, "equal": equal}.items():
            if side is not None:
                side = finite_numbers(name, side, "Leave out a side that is free.")
                if side.shape not in ((), self._matrix.shape[:1]):
                    raise ValueError(
                        f"{name} has the shape {side.shape}, but A has {len(self._matrix)} rows. "
                        "Give one number, or one for each row."
                    )
                self._sides[name] = np.broadcast_to(side, len(self._matrix))

    def __repr__(self) -> str:
        sides = ", ".join(f"{name}={side.tolist()}" for name, side in self._sides.items())
        return f"Linear({self._matrix.tolist()}, {sides})"
