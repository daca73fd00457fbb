"""A stage's steps, many in each compiled call, with the history that they leave."""

import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from simjax._src.engine import chunks, mesh, traced
from simjax._src.engine.compiling import compiled
from simjax._src.engine.linking import linked
from simjax._src.model.program import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.problem import Problem, flattened, started_at
from simjax._src.solvers.base import Solver, advanced, recommended_point
from simjax._src.solvers.driving import traits_of
from simjax._src.solvers.state import Info, State, idle
from simjax._src.util.keys import as_key

ROWS = 200
_SECONDS_PER_CALL = 0.25
_ROUNDS = 400  # of light steps, in a whole budget
_KEYS_AT_ONCE = 64  # a vector of keys costs little more than one


class Record(NamedTuple):
    """The history so far. Row i holds the last step that ended in the i-th part of the budget."""

    replications: Any  # negative in an empty row
    point: Any
    value: Any
    stderr: Any


class Position(NamedTuple):
    """All that a checkpoint holds. It is replaced whole, so Ctrl-C never finds it half changed."""

    start: Any  # of the stage
    spent: Any  # the model calls before it
    state: State
    record: Record
    # Compiled code sees neither of these.
    stage: Any = None
    journal: Any = None  # its entries when the stage began


def _record(record: Record, budget: Array, row: Record) -> Record:
    place = jnp.clip((row.replications / budget * (ROWS - 1)).astype(int) + 1, 1, ROWS - 1)
    return jax.tree.map(lambda old, new: old.at[place].set(new), record, row)


_recorded = linked(_record)


def _light_steps(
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


def one_step(
    solver: Solver, light: bool, at: Position, problem: Problem, key: Array, budget: Array
) -> Position:
    """A step's key follows from its number, not from how steps are grouped."""
    problem = started_at(problem, at.start)
    if traits_of(solver).has_light_steps:
        state, info = _light_steps(solver, flattened(problem), at.state, key, light)
    else:
        state, info = solver.step(problem, at.state, replication_key(key, at.state.steps))
    point = recommended_point(solver, flattened(problem), state)
    row = Record(at.spent + state.replications, point, info.value, info.stderr)
    return at._replace(state=state, record=_recorded(at.record, budget, row))


def _steps_traced(solver: Solver, light: bool, at: Position, *shared: Any) -> Position:
    """Up to `count` steps. That follows the other arguments of `one_step`."""
    *shared, count = shared  # type: ignore[assignment]

    def step(carry: tuple[Any, State, Record]) -> tuple[Any, State, Record]:
        after = one_step(solver, light, Position(at.start, at.spent, *carry[1:]), *shared)
        return carry[0] + 1, after.state, after.record

    _, state, record = lax.while_loop(
        lambda carry: (carry[0] < count) & ~carry[1].done, step, (0, at.state, at.record)
    )
    return at._replace(state=state, record=record)


def _steps_on_mesh(devices: Mesh, solver: Solver, light: bool, *arguments: Any) -> Position:
    return mesh.together(functools.partial(_steps_traced, solver, light), devices)(*arguments)


steps = linked(_steps_traced, static_argnums=(0, 1))
mesh_steps = compiled(_steps_on_mesh, static_argnums=(0, 1, 2))


def _steps_stacked(
    solver: Solver, light: bool, at: Position, problem: Problem, keys: Array, *rest: Any
) -> Any:
    """`_steps_traced` for runs that are stacked on a first axis."""
    return jax.vmap(lambda at, key: _steps_traced(solver, light, at, problem, key, *rest))(at, keys)


stacked_steps = linked(_steps_stacked, static_argnums=(0, 1))


def next_count(count: int, began: float) -> int:
    """How many steps the next call should take, after one of `count` that `began` then."""
    speedup = _SECONDS_PER_CALL / max(time.monotonic() - began, 1e-6)
    return int(np.clip(count * min(speedup, 8), 1, 2**30))
