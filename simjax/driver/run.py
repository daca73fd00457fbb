"""A search under way: many compiled steps for each host call, with history and checkpoints."""

import copy
import functools
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from simjax.driver.checkpoint import Checkpoint
from simjax.driver.result import History
from simjax.engine import processes, team
from simjax.engine.compiling import compiled
from simjax.engine.model import replication_key
from simjax.engine.plan import plan
from simjax.problem import Problem
from simjax.solvers._base import Phase, Solver, State
from simjax.solvers._space import Space, choose

_ROWS = 200
_SECONDS_PER_CALL = 0.25


class Record(NamedTuple):
    """The history so far. Row i holds the last step that ended in the i-th part of the budget."""

    replications: Array  # negative in an empty row
    point: Array
    value: Array
    stderr: Array


class Leg(NamedTuple):
    """Where a search set out from. A second leg follows a first whose answer failed its review."""

    number: Any
    start: Any
    spent: Any  # model calls before it


class Position(NamedTuple):
    """All that a checkpoint holds. It is replaced whole, so Ctrl-C never finds it half changed."""

    leg: Leg
    state: State
    record: Record


def _steps_traced(
    solver: Solver, at: Position, problem: Problem, key: Array, budget: Array, count: Array
) -> Position:
    """Up to `count` steps. A step's key follows from its number, not from how steps are grouped."""

    def step(carry: tuple[Any, State, Record]) -> tuple[Any, State, Record]:
        taken, state, record = carry
        state, info = solver.step(problem, state, replication_key(key, state.steps))
        spent = at.leg.spent + state.replications
        place = jnp.clip((spent / budget * (_ROWS - 1)).astype(int) + 1, 1, _ROWS - 1)
        row = Record(spent, solver._flat_recommendation(problem, state), info.value, info.stderr)
        return taken + 1, state, jax.tree.map(lambda old, new: old.at[place].set(new), record, row)

    _, state, record = lax.while_loop(
        lambda carry: (carry[0] < count) & ~carry[1].done, step, (0, at.state, at.record)
    )
    return Position(at.leg, state, record)


def _team_steps(solver: Solver, members: Mesh | None, *arguments: Any) -> Position:
    return team.together(functools.partial(_steps_traced, solver), members)(*arguments)


_steps = compiled(_team_steps, static_argnums=(0, 1))


class Run:
    """Takes a solver from its start, or from a checkpoint, to its end."""

    def __init__(
        self, problem: Problem, solver: Solver, key: Array, budget: int, file: Checkpoint | None
    ) -> None:
        self.problem, self.first_solver, self.key = problem, solver, key
        self.budget, self.file = budget, file
        self.position: Position | None = None
        self.review_calls = 0
        self._whole = jnp.result_type(int)

    def solver(self, leg: Leg) -> Solver:
        """The solver that runs this leg."""
        return self.first_solver._second_try() if leg.number else self.first_solver

    def _setting(self, leg: Leg) -> tuple[Problem, Array, Array, Array]:
        """The leg's problem, and its keys for the pilots, the steps and the review."""
        problem = copy.copy(self.problem)
        problem._start = np.asarray(leg.start)
        first = 3 * int(leg.number)
        init, steps, review = (replication_key(self.key, first + each) for each in range(3))
        return problem, init, steps, review

    def _initial_state(self, leg: Leg) -> State:
        problem, key, _, _ = self._setting(leg)
        return self.solver(leg).init(problem, key, budget=self.budget - int(leg.spent))

    def _first_record(self) -> Record:
        start = self.problem._start
        spent = np.where(np.arange(_ROWS) == 0, 0, -1).astype(self._whole)
        unknown = np.full(_ROWS, np.nan, start.dtype)
        return Record(*jax.device_put((spent, np.tile(start, (_ROWS, 1)), unknown, unknown)))

    def _begin(self) -> Position:
        zero = np.zeros((), self._whole)
        leg, record = Leg(zero, self.problem._start, zero), self._first_record()
        if self.file is None or not self.file.found:
            return Position(leg, self._initial_state(leg), record)
        # The pilots run again: their choices fix the structure that the saved arrays fill.
        leg = self.file.restore("leg", leg)
        state = self.file.restore("state", self._initial_state(leg))
        return Position(leg, state, self.file.restore("record", record))

    def save(self, *, only_if_due: bool = False) -> None:
        """Write the checkpoint, if there is one."""
        if self.file is not None and self.position is not None and processes.number() == 0:
            self.file.write(self.position._asdict(), only_if_due=only_if_due)

    def finish(self, bar: Any) -> None:
        """Run until the solver stops."""
        self.position = self._begin()
        while True:
            self.save()
            leg, state, record = self._finish_leg(self.position, bar)
            if leg.number or state.phase == Phase.FAILED:
                return
            problem, _, _, key = self._setting(leg)
            self.review_calls, again = self.first_solver._review(problem, state, key)
            if not again:
                return
            start = self.first_solver._flat_recommendation(problem, state)
            leg = Leg(leg.number + 1, start, state.replications + self.review_calls)
            fresh = self._initial_state(leg)
            # Trouble is kept in the first leg's units, which the new scale may not share.
            earlier = state.trouble._replace(point=state.trouble.point * state.scale / fresh.scale)
            fresh = fresh._replace(trouble=choose(earlier.count > 0, earlier, fresh.trouble))
            self.position, self.review_calls = Position(leg, fresh, record), 0

    def _finish_leg(self, position: Position, bar: Any) -> Position:
        problem, _, key, _ = self._setting(position.leg)
        solver, count = self.solver(position.leg), 1
        budget = np.asarray(self.budget, self._whole)
        space = Space.of(problem, position.state.scale)
        calls = solver._calls_per_step(space, position.state.search)
        members = team.assemble(calls * plan(space.objective.task(space.start)).work)
        processes.check_same((problem, position, key, budget))
        shared = team.handed_to(members, (problem, jax.random.key_data(key), budget))
        held = team.handed_to(members, position)
        while int(position.state.phase) == Phase.RUNNING:
            began = time.monotonic()
            held = _steps(solver, members, held, *shared, np.int32(count))
            self.position = position = team.taken_back(held)
            speedup = _SECONDS_PER_CALL / max(time.monotonic() - began, 1e-6)
            count = processes.of_first(int(np.clip(count * min(speedup, 8), 1, 2**30)))
            bar.update(self.replications - bar.n)
            self.save(only_if_due=True)
        self.save()
        return position

    @property
    def replications(self) -> int:
        """The model calls so far."""
        if self.position is None:
            return 0
        leg, state, _ = self.position
        return int(leg.spent) + int(state.replications) + self.review_calls

    def history(self) -> History:
        """The rows recorded so far; the last holds the recommendation."""
        rows = self._first_record() if self.position is None else self.position.record
        spent, points, value, stderr = (
            np.asarray(field)[np.asarray(rows.replications) >= 0] for field in rows
        )
        x = self.problem._flat.layout.unravel(points)
        return History(spent.astype(int), x, value.astype(float), stderr.astype(float))
