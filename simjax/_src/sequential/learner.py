"""The loop of the methods that learn from one long trajectory."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax import random
from simjax._src.engine import chunks
from simjax._src.model.program import replication_key
from simjax._src.sequential.method import Found, drawn, masked
from simjax._src.sequential.processes import Simulator
from simjax._src.sequential.rounds import InRounds, Rounds
from simjax._src.stats.estimate import compensated
from simjax._src.util.checks import scheduled, settle_number, settle_number_or_function
from simjax._src.util.keys import as_key

_BLOCK = 256  # steps, whose own draws are made at once
_LEVELS = 4

Schedule = float | Callable[..., Any] | None


class Moment(NamedTuple):
    """What a learner knows of the step that it is taking."""

    number: Array  # from 1, as a float
    share: Array  # of the budget that is spent
    levels: Array  # uniform: two to choose an action, and two for a restart
    key: Array  # for the process


def trajectory(advance: Callable[[Any, Moment], Any], carry: Any, key: Array, count: Any) -> Rounds:
    """`advance` applied `count` times, in rounds of a block of steps."""

    def block(number: Array, carry: Any) -> Any:
        own, first = replication_key(key, number), number * _BLOCK
        levels = random.uniform(replication_key(own, _BLOCK), shape=(_BLOCK, _LEVELS))
        words = jax.random.key_data(chunks.chunk_keys(own, chunks.FIRST, _BLOCK))

        def step(place: Array, carry: Any) -> Any:
            taken = (first + place + 1).astype(levels.dtype)
            return advance(carry, Moment(taken, taken / count, levels[place], as_key(words[place])))

        return lax.fori_loop(0, jnp.minimum(count - first, _BLOCK), step, carry)

    return Rounds((count - 1) // _BLOCK + 1, block, carry, is_light=True)


def put(table: Array, place: tuple, value: Any) -> Array:
    """The table with one entry or row replaced. Unlike `at`, it can be part of a native loop."""
    update = jnp.asarray(value, table.dtype)[(None,) * len(place)]
    corner: list[Any] = [
        *(jnp.asarray(each, jnp.int32) for each in place),
        *[np.int32(0)] * (table.ndim - len(place)),
    ]
    return lax.dynamic_update_slice(table, update, corner)


class Table(NamedTuple):
    """Estimates, with how often each was updated."""

    values: Array
    visits: Array
    remainders: Array  # what rounding has taken from them

    @classmethod
    def zeros(cls, *shape: Any) -> "Table":
        """Before any update."""
        return cls(jnp.zeros(shape), jnp.zeros(shape, jnp.int32), jnp.zeros(shape))

    def moved(self, place: tuple, target: Array, rate: Callable[[Array], Any]) -> "Table":
        """With one estimate moved towards a target, by a rate that may depend on its visits."""
        old, visits = self.values[place], self.visits[place] + 1
        table = self.shifted(place, rate(visits.astype(old.dtype)) * (target - old))
        return table._replace(visits=put(self.visits, place, visits))

    def shifted(self, place: tuple, change: Array) -> "Table":
        """With a change added by Kahan's rule: float32 would round small steps with a bias."""
        new, lost = compensated(self.values[place], self.remainders[place], change)
        return Table(put(self.values, place, new), self.visits, put(self.remainders, place, lost))

    def found(self, mdp: Simulator, budget: Any, **others: Any) -> Found:
        """The result of a table by state and action."""
        tried = self.visits > 0
        untried = (mdp._allowed & ~tried & tried.any(-1, keepdims=True)).sum()
        q, sound = masked(self.values, mdp._allowed), jnp.isfinite(self.values).all()
        policy = masked(q, tried | ~tried.any(-1, keepdims=True)).argmax(-1)
        return Found(policy, q, transitions=budget, sound=sound, untried=untried)._replace(**others)


def any_allowed(mdp: Simulator, state: Any, now: Moment) -> Array:
    """A uniform action."""
    return drawn(mdp._allows(state), now.levels[0])


def mostly_greedy(q: Array, exploration: Any, now: Moment) -> tuple[Array, Array]:
    """The best action by a masked row, or with some probability another; and if it is the best."""
    best = q.argmax().astype(jnp.int32)
    others = (q > -jnp.inf) & (jnp.arange(len(q)) != best)
    explores = (now.levels[1] < exploration) & others.any()
    return jnp.where(explores, drawn(others, now.levels[0]), best), ~explores


@dataclasses.dataclass(frozen=True, kw_only=True)
class Learner(InRounds):
    """The options of the methods that learn step by step."""

    step_size: Schedule = None

    def __post_init__(self) -> None:
        settle_number_or_function(self, "step_size", 0, 1, ends="(]")

    def _rate(self, now: Moment, memory: Any) -> Callable[[Array], Any]:
        """The step size, from the visits. By default, Wainwright's (2019) rescaled linear one."""
        if self.step_size is None:
            return lambda visits: memory / (memory + visits - 1)
        return lambda visits: scheduled(self.step_size, now.number, visits)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Restarting(Learner):
    """A learner whose trajectory begins anew now and then, so that no state is out of reach."""

    restart: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_number(self, "restart", 0, 1, ends="[]")

    def _onward(self, mdp: Simulator, following: Any, now: Moment) -> tuple[Any, Array]:
        """The state of the next step, and whether that is a new beginning."""
        return onward(mdp, following, now, self.restart)


def onward(mdp: Simulator, following: Any, now: Moment, restart: float) -> tuple[Any, Array]:
    """With some probability, any numbered state or else the start; and whether it came to that."""
    anew, other = now.levels[2] < restart, mdp.start
    if mdp.states is not None:
        other = jnp.minimum((now.levels[3] * mdp.states).astype(jnp.int32), mdp.states - 1)
    return jax.tree.map(lambda one, own: jnp.where(anew, one, own), other, following), anew
