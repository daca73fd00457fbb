"""Pursuit learning automata, stage by stage from the last."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax._src.model.program import replication_key
from simjax._src.sequential.learner import Learner, Moment, Table, trajectory
from simjax._src.sequential.method import FINITE, Criterion, Found, drawn, masked
from simjax._src.sequential.processes import Simulator
from simjax._src.sequential.rounds import Rounds
from simjax._src.util.checks import scheduled


@dataclasses.dataclass(frozen=True, kw_only=True)
class PursuitAutomata(Learner):
    r"""Pursuit automata: in each stage and state, sample ever more of the action that looks best.

    It works backwards from the last stage, so each state's samples see settled values. Choose it
    for a horizon, with few states and many actions. On a small budget its values are too hopeful.
    Sources: Chang et al. (2007); Fu's handbook, section 13.5.2.

    With $Q$ the means of the samples so far, the actions' probabilities move by

    $$p(a) \leftarrow (1 - \alpha) p(a) + \alpha \, 1\{a = \arg\max_b Q(b)\}$$

    Args:
        step_size: How far the actions' probabilities move after a sample. By default, so far that
            all of a state's samples take them half the way.

    Example:
        >>> import simjax as sj
        >>> eager = sj.sequential.PursuitAutomata(step_size=0.01)
    """

    name = "pursuit-automata"
    _criteria = (FINITE,)

    def _rounds(self, mdp: Simulator, criterion: Criterion, key: Array, budget: Array) -> Rounds:
        states = jnp.arange(len(mdp._allowed), dtype=jnp.int32)
        each = budget // (criterion.horizon * len(states))

        def pursue(later: Array, key: Array, state: Array) -> Table:
            def advance(carry: tuple, now: Moment) -> tuple:
                table, chances = carry
                action = drawn(chances, now.levels[0])
                following, reward = mdp.step(state, action, now.key)
                table = table.moved(
                    (action,),
                    reward + criterion.discount * later[following],
                    lambda visits: 1 / visits,
                )
                best = jnp.arange(len(chances)) == masked(table.values, table.visits > 0).argmax()
                rate = -jnp.expm1(-jnp.log(2) / each)
                if self.step_size is not None:
                    rate = scheduled(self.step_size, now.number, now.number)
                return table, chances + rate * (best - chances)

            allowed = mdp._allows(state)
            first = Table.zeros(mdp.actions), allowed / allowed.sum()
            return trajectory(advance, first, replication_key(key, state), each).whole()[0]

        def stage(number: Array, carry: tuple[Array, Table]) -> tuple[Array, Table]:
            (later, tables), place = carry, criterion.horizon - 1 - number
            table = lax.map(lambda state: pursue(later, keys[place], state), states)
            tables = jax.tree.map(lambda rows, own: rows.at[place].set(own), tables, table)
            return masked(table.values, table.visits > 0).max(1), tables

        def finish(carry: tuple[Array, Table]) -> Found:
            table = carry[1]
            q = masked(table.values, table.visits > 0)
            return table.found(mdp, each * criterion.horizon * len(states), q=q)

        keys = jax.random.split(key, criterion.horizon)
        first = jnp.zeros(len(states)), Table.zeros(criterion.horizon, len(states), mdp.actions)
        return Rounds(criterion.horizon, stage, first, finish)
