"""How a model-based search weighs its candidates."""

import abc
import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array


class Generation(NamedTuple):
    """One iteration's candidates, best first, as a `Weighting` sees them.

    Attributes:
        points: A flat row for each. Times `scale`, it is in the units of x.
        losses: Their mean losses; infinite for a row that is unused, infeasible or not finite.
        log_density: Of the law that they were drawn from, at each, up to a constant.
        elites: How many of them the solver's `elite_fraction` takes.
        population: How many were drawn.
        iteration: Its number, from 0.
        noise: The standard error of the elites' losses; 0 on common keys.
        revisited: The fresh loss of the point that the weighting asked to see again, if it did.
        scale: A power of two for each coordinate.
    """

    points: Array
    losses: Array
    log_density: Array
    elites: Array
    population: Array
    iteration: Array
    noise: Any
    revisited: Array
    scale: Array

    @property
    def cut(self) -> Array:
        """The loss of the worst elite."""
        return self.losses[self.elites - 1]


@dataclasses.dataclass(frozen=True)
class Weighting(abc.ABC):
    """How much each candidate counts when the law is refitted. Subclass it as a frozen dataclass.

    The model-based methods differ in little else. Give one as `weighting=` to `CE`, or to another
    of them, to try a method of your own on the same sampling, refitting and budget. It may also
    define `revisit(memory)`, which names a row of an earlier generation's `points` to simulate
    again. Source: Fu's handbook, sections 12.2 to 12.4.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> class ByRank(sj.solvers.parts.Weighting):
        ...     def weigh(self, memory, generation):
        ...         return -jnp.arange(len(generation.losses)) / generation.elites, memory
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> solver = sj.solvers.CE(weighting=ByRank())
        >>> print(f"{sj.solve(sj.Problem(loss, 0.0), 0, solver=solver, budget=10**6).x:.1f}")
        3.0
    """

    def start(self, point: np.ndarray) -> Any:
        """The first memory, as any pytree of arrays. `point` is x0, like a row of `points`."""
        return ()

    @abc.abstractmethod
    def weigh(self, memory: Any, generation: Generation) -> tuple:
        """The candidates' log weights and the next memory. It is traced.

        A third item, if there is one, is the next population. `MRAS` and `SMRAS` allow a larger.
        """
