"""Many light steps in one native loop, between two looks at the history."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax._src.engine import chunks, traced
from simjax._src.engine.plan import Plan
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.base import Solver, advanced
from simjax._src.solvers.state import Info, State, idle
from simjax._src.util.keys import as_key

_ROUNDS = 400
_LIGHT = 2**11  # operations in a step's model calls
_KEYS_AT_ONCE = 64  # a vector of keys costs little more than one


def is_light(calls: int, plan: Plan) -> bool:
    """Whether a step's model calls cost so little that the loop should hold the model's code."""
    return calls * plan.work < _LIGHT


def light_steps(
    solver: Solver, flat: FlatProblem, state: State, key: Array, light: bool
) -> tuple[State, Info]:
    """Steps until they have spent a small share of the budget, and what the last one saw.

    Each takes the key of its own number.
    """
    flat, end = flat.scaled(state.scale), state.replications + state.budget // _ROUNDS

    def goes_on(carry: tuple[State, Info]) -> Array:
        return (carry[0].replications <= end) & ~carry[0].done

    def block(carry: tuple[State, Info]) -> tuple[State, Info]:
        first = carry[0].steps
        keys = chunks.chunk_keys(as_key(key), chunks.index(first), _KEYS_AT_ONCE)
        words = jax.random.key_data(keys)

        def step(carry: tuple[State, Info]) -> tuple[State, Info]:
            state = carry[0]
            own = lax.dynamic_index_in_dim(
                words, (state.steps - first).astype(jnp.uint32), 0, False
            )
            return advanced(solver, flat, state, as_key(own))

        return lax.while_loop(
            lambda carry: goes_on(carry) & (carry[0].steps < first + _KEYS_AT_ONCE), step, carry
        )

    def blocks() -> tuple[State, Info]:
        return lax.while_loop(goes_on, block, (state, idle(state)))

    return traced.natively(blocks) if light else blocks()
