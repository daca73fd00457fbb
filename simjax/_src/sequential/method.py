"""What the methods for a decision process share: the criterion, the options, and the result."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.sequential.processes import Simulator
from simjax._src.stats.estimate import STATIC
from simjax._src.util.checks import as_integer, number_in, true_or_false

DISCOUNTED, AVERAGE, FINITE = "discounted", "average-reward", "finite-horizon"
_AVERAGE_MEMORY = 10  # steps, in place of a discount's


class Criterion(NamedTuple):
    """What is to be largest."""

    kind: str
    discount: float
    horizon: int  # 0 if there is none

    @property
    def memory(self) -> float:
        """About how many steps ahead matter."""
        return {DISCOUNTED: 1 / (1 - self.discount + 1e-12), AVERAGE: _AVERAGE_MEMORY}.get(
            self.kind, self.horizon
        )

    def length(self, neglected: float) -> int:
        """The steps after which at most this share of the weight is left."""
        return self.horizon or math.ceil(math.log(neglected) / math.log(max(self.discount, 1e-12)))


def criterion_of(discount: Any, horizon: Any, average: Any) -> Criterion:
    """A user's criterion."""
    steps = 0 if horizon is None else as_integer("horizon", horizon, 1)
    if true_or_false("average", average):
        if discount is not None:
            raise TypeError("average=True takes no discount. Leave one of them out.")
        return Criterion(AVERAGE, 1.0, steps)
    if discount is None and not steps:
        raise TypeError("Give a discount, a horizon, or average=True.")
    factor = 1.0 if discount is None else number_in("discount", discount, 0, 1, ends="[]")
    if factor == 1 and not steps:
        raise ValueError(
            "With discount=1 and no end, the total reward can diverge. Give a horizon, a discount "
            "below 1, or average=True in its place."
        )
    return Criterion(FINITE if steps else DISCOUNTED, factor, steps)


class Found(NamedTuple):
    """What a method hands back. Tables have the stage first, if there is a horizon."""

    policy: Any = None  # by default, greedy in q
    q: Any = None
    values: Any = None  # by default, the largest of q
    gain: Any = None
    weights: Any = None
    transitions: Any = 0
    sound: Any = True  # whether every reward was finite
    untried: Any = 0  # allowed actions, in states that were reached


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """The outcome of `sj.sequential.solve`. What a method does not find is None.

    With a horizon, each table has the stage as its first axis. A learner's numbers are its own
    estimates, with no error attached: `evaluate` and `exact_value` say what its policy is worth.

    Attributes:
        policy: An action for each state. If the states are not numbered, a function of the state.
        q: The value of each state and action; -inf where that is not allowed.
        values: That of each state. Under the average reward, only their differences count.
        gain: The reward for a step in the long run, from the start.
        weights: Those of the features, for each action.
        transitions: How many were simulated.
        solver: The method's name.
    """

    policy: Any
    q: Any
    values: Any
    gain: Any
    weights: Any
    transitions: Any
    solver: str = dataclasses.field(metadata=STATIC)

    def __repr__(self) -> str:
        shown = self.policy if isinstance(self.policy, np.ndarray) else "..."
        return f"Solution({self.solver!r}, transitions={self.transitions}, policy={shown})"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Method(abc.ABC):
    """A method with its options."""

    name: ClassVar[str]
    _criteria: ClassVar[tuple[str, ...]] = (DISCOUNTED,)

    def _features(self) -> Callable[[Any], Array] | None:
        """What stands in for a table, if anything."""
        return None

    def _least_budget(self, mdp: Simulator, criterion: Criterion) -> int:
        return (mdp.states or 1) * (mdp.actions or 1) * (criterion.horizon or 1)

    @abc.abstractmethod
    def _run(self, mdp: Any, criterion: Criterion, key: Array, budget: int) -> Found:
        """Solve, in at most so many transitions."""


def masked(values: Array, allowed: Any) -> Array:
    """The values, with -inf for each action that is not allowed."""
    return jnp.where(allowed, values, -jnp.inf)


def drawn(weights: Array, level: Array) -> Array:
    """A place on the last axis, with a chance in proportion to its weight."""
    size, weights = weights.shape[-1], weights.astype(level.dtype)
    below = jnp.where(np.tri(size, dtype=bool), weights[..., None, :], 0).sum(-1)
    mark = jnp.minimum(level[..., None], 1 - 2e-7) * below[..., -1:]
    return jnp.minimum((below <= mark).sum(-1, dtype=jnp.int32), size - 1)


def policy_table(name: str, policy: Any, mdp: Simulator, criterion: Criterion) -> np.ndarray:
    """A user's actions by state, with the stage first if there is a horizon."""
    table, stages = (
        np.asarray(policy.policy if isinstance(policy, Solution) else policy),
        criterion.horizon,
    )
    shapes: list[Any] = [
        (mdp.states,),
        *([(stages, mdp.states)] if criterion.kind == FINITE else []),
    ]
    if table.shape not in shapes or table.dtype.kind not in "iu":
        raise ValueError(f"{name} must be integers, of the shape {' or '.join(map(str, shapes))}.")
    allowed = np.asarray(mdp._allowed)
    known = (table >= 0) & (table < allowed.shape[1])
    if not (fine := known & allowed[np.arange(len(allowed)), table * known]).all():
        place = tuple(np.argwhere(~fine)[0])
        raise ValueError(
            f"{name} takes action {table[place]} in state {place[-1]}, which is not allowed."
        )
    return np.broadcast_to(table, shapes[-1]).astype(np.int32)
