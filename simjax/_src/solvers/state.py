"""A search's state, and the books that are kept on each of its steps."""

import enum
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from simjax._src.problem.means import NonfiniteRuns
from simjax._src.util.arrays import choose

MOST_BAD_STEPS = 30  # in a row, before a search has failed


class Phase(enum.IntEnum):
    """Whether a search goes on, and if not, why."""

    RUNNING = 0
    OUT_OF_BUDGET = 1
    CONVERGED = 2
    FAILED = 3
    INFEASIBLE = 4


class State(NamedTuple):
    """All that a solver's next step needs: a pytree of arrays.

    Users may read `replications`, the model calls so far, and `done`.
    """

    search: Any  # the algorithm's own state
    scale: Array
    replications: Array
    budget: Array
    steps: Array
    phase: Array
    bad_steps: Array  # in a row
    nonfinite: NonfiniteRuns

    @property
    def done(self) -> Array:
        """Whether the search has stopped. Further steps then change nothing."""
        return self.phase != Phase.RUNNING


class Info(NamedTuple):
    """What one step saw: its model calls, and its estimate of the objective where it sampled."""

    replications: Array
    value: Array
    stderr: Array
    nonfinite: Array


class Outcome(NamedTuple):
    """What an algorithm's step hands back, in the units of its `FlatProblem`."""

    search: Any
    calls: Any
    value: Array
    stderr: Array
    nonfinite: NonfiniteRuns
    usable: Any  # False if values that were not finite left nothing to learn from
    exhausted: Any  # whether the budget allows no further step
    converged: Any = False
    infeasible: Any = False
    failed: Any = False  # at once, with no point in another try


def booked(state: State, outcome: Outcome, sign: int) -> tuple[State, Info]:
    """The state after a step with this outcome, and what the step saw."""
    calls = jnp.asarray(outcome.calls, int)
    bad_steps = jnp.where(outcome.usable, 0, state.bad_steps + 1)
    never_usable = outcome.exhausted & (bad_steps > state.steps)
    endings = {
        Phase.FAILED: (bad_steps >= MOST_BAD_STEPS) | never_usable | outcome.failed,
        Phase.INFEASIBLE: outcome.infeasible,
        Phase.CONVERGED: outcome.converged,
        Phase.OUT_OF_BUDGET: outcome.exhausted,
    }
    nonfinite = choose(state.nonfinite.count > 0, state.nonfinite, outcome.nonfinite)
    after = state._replace(
        search=outcome.search,
        replications=state.replications + calls,
        steps=state.steps + 1,
        phase=jnp.select([*endings.values()], [*map(int, endings)]).astype(int),
        bad_steps=bad_steps,
        nonfinite=nonfinite._replace(count=state.nonfinite.count + outcome.nonfinite.count),
    )
    return after, Info(calls, sign * outcome.value, outcome.stderr, outcome.nonfinite.count)


def idle(state: State) -> Info:
    """What a step sees once the search has stopped."""
    nothing = jnp.full((), jnp.nan, state.scale.dtype)
    return Info(jnp.zeros((), int), nothing, nothing, jnp.int32(0))
