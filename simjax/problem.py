"""An optimization problem: a model, a starting decision and its bounds."""

from typing import Any

import jax
import numpy as np

from simjax import _format
from simjax.engine.bounds import flat_bounds
from simjax.engine.objective import flat_objective

__all__ = ["Problem"]


@jax.tree_util.register_pytree_node_class
class Problem:
    """Find the `x` that minimises, or maximises, the expected output of `model(x, key)`.

    The model is traced here, so that mistakes show at once. A problem is an immutable pytree, and
    can be passed through `jax.jit`.

    Args:
        model: A pure function `model(x, key)` that runs one replication.
        x0: The starting decision: any pytree of numbers. Whole numbers become floats.
        bounds: The tuple `(low, high)`, each a number or a pytree like `x0`; infinite where free.
        maximize: Seek the largest expected output, not the smallest.
        objective: The output to optimize, if the model returns a dict.
        constraints: Must be empty: no solver takes constraints yet.
        integer: Must be False: no solver takes integer decisions yet.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def profit(order, key):
        ...     return 3 * jnp.minimum(order, sj.random.gamma(key, 2.0, scale=5.0)) - order
        >>> sj.Problem(profit, x0=5.0, bounds=(0.0, 50.0), maximize=True)
        Problem(maximize profit, x0=5, low=0, high=50)
    """

    def __init__(
        self,
        model: Any,
        x0: Any,
        bounds: Any = None,
        maximize: bool = False,
        objective: str | None = None,
        constraints: Any = (),
        integer: Any = False,
    ) -> None:
        if not isinstance(maximize, bool | np.bool_):
            raise TypeError(f"maximize must be True or False, not {maximize!r}.")
        if constraints:
            raise NotImplementedError("No solver takes constraints yet. Use bounds or a penalty.")
        if any(map(np.any, jax.tree.leaves(integer))):
            raise NotImplementedError(
                "No solver takes integer decisions yet. Round x in the model, and use solver='ce'."
            )
        self._flat, self._start = flat_objective(model, "x0", x0, objective)
        self._low, self._high = flat_bounds(bounds, "x0", self._start, self._flat.layout)
        self._maximize, self._objective = bool(maximize), objective

    @property
    def model(self) -> Any:
        """The model."""
        return self._flat.model.function()

    @property
    def x0(self) -> Any:
        """The starting decision, as floats."""
        return self._flat.layout.unravel(self._start.copy())

    @property
    def bounds(self) -> tuple[Any, Any]:
        """`(low, high)`, each shaped like `x0`."""
        unravel = self._flat.layout.unravel
        return unravel(self._low.copy()), unravel(self._high.copy())

    @property
    def maximize(self) -> bool:
        """Whether larger is better."""
        return self._maximize

    @property
    def objective(self) -> str | None:
        """The name of the output to optimize, if the model returns a dict."""
        return self._objective

    def tree_flatten(self) -> tuple[tuple, tuple]:
        return (self._flat, self._start, self._low, self._high), (self._maximize, self._objective)

    @classmethod
    def tree_unflatten(cls, fixed: tuple, children: tuple) -> "Problem":
        problem = object.__new__(cls)
        problem._flat, problem._start, problem._low, problem._high = children
        problem._maximize, problem._objective = fixed
        return problem

    def __repr__(self) -> str:
        goal = f"{'maximize' if self.maximize else 'minimize'} {self._flat.model.program.name}"
        if self.objective is not None:
            goal += f"[{self.objective!r}]"
        if isinstance(self._start, jax.core.Tracer):
            return f"Problem({goal})"
        x0, low, high = map(_format.numbers, (self.x0, *self.bounds))
        return f"Problem({goal}, x0={x0}, low={low}, high={high})"
