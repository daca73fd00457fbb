"""A search under way: many compiled steps for each host call, with history and checkpoints."""

import functools
import operator
import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from simjax._src.driver.checkpoint import Checkpoint
from simjax._src.driver.inner_loop import burst, is_light
from simjax._src.driver.result import History
from simjax._src.driver.strategy import Leg, Route, Turn, from_point
from simjax._src.engine import mesh, processes
from simjax._src.engine.compiling import compiled
from simjax._src.engine.linking import linked
from simjax._src.engine.model import replication_key
from simjax._src.engine.plan import Plan, plan
from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Phase, Solver, State
from simjax._src.solvers.space import Space
from simjax._src.util.keys import as_words

_ROWS = 200
_SECONDS_PER_CALL = 0.25
_PILOTS, _STEPS, _REVIEW = range(3)  # each leg's keys
_BEGINNING = 2**16  # the key of what precedes all legs


class Record(NamedTuple):
    """The history so far. Row i holds the last step that ended in the i-th part of the budget."""

    replications: Any  # negative in an empty row
    point: Any
    value: Any
    stderr: Any


class Position(NamedTuple):
    """All that a checkpoint holds. It is replaced whole, so Ctrl-C never finds it half changed."""

    leg: Leg
    state: State
    record: Record
    findings: Any = None  # the route's


def _record(record: Record, budget: Array, row: Record) -> Record:
    place = jnp.clip((row.replications / budget * (_ROWS - 1)).astype(int) + 1, 1, _ROWS - 1)
    return jax.tree.map(lambda old, new: old.at[place].set(new), record, row)


_recorded = linked(_record)


def _one_step(
    solver: Solver, light: bool, at: Position, problem: Problem, key: Array, budget: Array
) -> Position:
    """A step's key follows from its number, not from how steps are grouped."""
    problem = from_point(problem, at.leg.start)
    if solver._has_light_steps:
        state, info = burst(solver, problem, at.state, key, light)
    else:
        state, info = solver.step(problem, at.state, replication_key(key, at.state.steps))
    point = solver._flat_recommendation(problem, state)
    row = Record(at.leg.spent + state.replications, point, info.value, info.stderr)
    return Position(at.leg, state, _recorded(at.record, budget, row))


def _steps_traced(
    solver: Solver,
    light: bool,
    at: Position,
    problem: Problem,
    key: Array,
    budget: Array,
    count: Array,
) -> Position:
    """Up to `count` steps."""

    def step(carry: tuple[Any, State, Record]) -> tuple[Any, State, Record]:
        taken, state, record = carry
        after = _one_step(solver, light, Position(at.leg, state, record), problem, key, budget)
        return taken + 1, after.state, after.record

    _, state, record = lax.while_loop(
        lambda carry: (carry[0] < count) & ~carry[1].done, step, (0, at.state, at.record)
    )
    return Position(at.leg, state, record)


def _steps_on_mesh(members: Mesh, solver: Solver, light: bool, *arguments: Any) -> Position:
    return mesh.together(functools.partial(_steps_traced, solver, light), members)(*arguments)


_steps = linked(_steps_traced, static_argnums=(0, 1))
_team_steps = compiled(_steps_on_mesh, static_argnums=(0, 1, 2))


def _steps_abreast(
    solver: Solver, light: bool, at: Position, problem: Problem, keys: Array, *rest: Any
) -> Any:
    """`_steps_traced` for runs that are stacked on a first axis."""
    return jax.vmap(lambda at, key: _steps_traced(solver, light, at, problem, key, *rest))(at, keys)


_stacked_steps = linked(_steps_abreast, static_argnums=(0, 1))


def _next_count(count: int, began: float) -> int:
    speedup = _SECONDS_PER_CALL / max(time.monotonic() - began, 1e-6)
    return int(np.clip(count * min(speedup, 8), 1, 2**30))


class Run:
    """Takes a search along its route, from its start or from a checkpoint."""

    def __init__(self, route: Route, key: Array, file: Checkpoint | None = None) -> None:
        self.route, self.problem, self.key, self.file = route, route.problem, key, file
        self.position: Position | None = None
        self.ending: Turn | None = None
        self._whole = jnp.result_type(int)

    def _key(self, leg: Leg, purpose: int) -> Array:
        return replication_key(self.key, 3 * int(leg.number) + purpose)

    def solver(self, at: Position) -> Solver:
        """The solver that runs this leg."""
        return self.route.stage(at.leg, at.findings)[0]

    def _initial_state(self, leg: Leg, findings: Any) -> State:
        solver, budget = self.route.stage(leg, findings)
        problem = from_point(self.problem, leg.start)
        return solver.init(problem, self._key(leg, _PILOTS), budget=budget)

    def _first_record(self) -> Record:
        start = self.problem._start
        spent = np.where(np.arange(_ROWS) == 0, 0, -1).astype(self._whole)
        unknown = np.full(_ROWS, np.nan, start.dtype)
        return Record(spent, np.tile(start, (_ROWS, 1)), unknown, unknown)

    def _leg(self, turn: Turn, before: int) -> Leg:
        number, spent = np.array([turn.number, before + turn.calls], self._whole)
        return Leg(number, turn.point, spent)

    def begin(self) -> None:
        """Run the pilots, and take up the checkpoint's position if there is one."""
        record = self._first_record()
        if self.file is None or not self.file.found:
            turn = self.route.begin(replication_key(self.key, _BEGINNING))
            leg, findings = self._leg(turn, 0), turn.findings
            self.position = Position(leg, self._initial_state(leg, findings), record, findings)
            return
        # The pilots run again: their choices fix the structure that the saved arrays fill.
        leg = self.file.restore("leg", self._leg(Turn(0, self.problem._start, 0), 0))
        findings = self.file.restore("findings", self.route.blank_findings())
        state = self.file.restore("state", self._initial_state(leg, findings))
        self.position = Position(leg, state, self.file.restore("record", record), findings)

    def save(self, *, only_if_due: bool = False) -> None:
        """Write the checkpoint, if there is one."""
        if self.file is not None and self.position is not None and processes.number() == 0:
            self.file.write(self.position._asdict(), only_if_due=only_if_due)

    def finish(self, bar: Any) -> None:
        """Run until the route ends, on every core or device that pays."""
        self.begin()
        while self.ending is None:
            self.save()
            self.finish_leg(lambda: bar.update(self.replications - bar.n), self._team())
            self.save()
            self.turn()

    @property
    def at(self) -> Position:
        """The position of a run that has begun."""
        assert self.position is not None
        return self.position

    def step_needs(self) -> tuple[int, Plan]:
        """The model calls in a step of this leg, and what one of them needs."""
        space = Space.of(self.problem, self.at.state.scale)
        calls = self.solver(self.at)._calls_per_step(space, self.at.state.search)
        return calls, plan(space.objective.task(space.start))

    def has_light_steps(self) -> bool:
        """Whether this leg's steps should be compiled together with the model."""
        return self.solver(self.at)._has_light_steps and is_light(*self.step_needs())

    def _team(self) -> Mesh | None:
        if self.solver(self.at)._on_host:
            return None
        calls, needs = self.step_needs()
        work = 0 if needs.refusal is None else calls * needs.work  # a kernel has its own threads
        return None if needs.on_host else mesh.assemble(work)

    def _step_inputs(self) -> tuple[Position, Array, np.ndarray]:
        words = as_words(self._key(self.at.leg, _STEPS))
        return self.at._replace(findings=None), words, np.asarray(self.route.budget, self._whole)

    def finish_leg(self, tick: Callable[[], Any], members: Mesh | None = None) -> None:
        """Step until the leg's solver stops, calling `tick` a few times a second."""
        solver, findings, count = self.solver(self.at), self.at.findings, 1
        position, words, budget = self._step_inputs()
        processes.check_same((self.problem, position, words, budget))
        light = self.has_light_steps()
        steps = _steps if members is None else functools.partial(_team_steps, members)
        held, *shared = mesh.handed_to(members, (position, self.problem, words, budget))
        while int(self.at.state.phase) == Phase.RUNNING:
            began = time.monotonic()
            if solver._on_host:
                held = _one_step(solver, light, held, *shared)
            else:
                held = steps(solver, light, held, *shared, np.int32(count))
            self.position = mesh.taken_back(held)._replace(findings=findings)
            count = processes.of_first(_next_count(count, began))
            tick()
            self.save(only_if_due=True)

    def recommendation(self) -> np.ndarray:
        """The flat answer if the search stopped now."""
        if self.ending is not None:
            return self.ending.point
        if self.position is None:
            return self.problem._start
        return self.history_rows().point[-1]

    def turn(self) -> None:
        """After a leg: begin the next, or end the search."""
        leg, state, record, findings = self.at
        end = np.asarray(record.point)[np.argmax(np.asarray(record.replications))]
        path = np.asarray(record.point)[np.asarray(record.replications) > leg.spent]
        findings = self.route.noted(leg, findings, state, path)
        turn = self.route.onward(leg, findings, state, end, self._key(leg, _REVIEW))
        if turn.number is None:
            self.ending = turn
            return
        leg, record = self._leg(turn, self.replications), self._shown_record()
        fresh = self._initial_state(leg, turn.findings)
        if state.trouble.count:  # it is kept in a leg's own units
            point = state.trouble.point * state.scale / fresh.scale
            fresh = fresh._replace(trouble=state.trouble._replace(point=point))
        self.position = Position(leg, fresh, record, turn.findings)

    @property
    def replications(self) -> int:
        """The model calls so far."""
        if self.position is None:
            return 0
        closing = 0 if self.ending is None else self.ending.calls
        return int(self.at.leg.spent) + int(self.at.state.replications) + closing

    def _shown_record(self) -> Record:
        """The record, with the route's incumbent in place of this leg's own recommendations."""
        leg, _, record, findings = self.at
        incumbent = self.route.incumbent(leg, findings)
        if incumbent is None:
            return record
        own = np.asarray(record.replications) > leg.spent
        return record._replace(point=np.where(own[:, None], incumbent, np.asarray(record.point)))

    def history_rows(self) -> Record:
        """The rows recorded so far; the last holds the recommendation."""
        rows = self._first_record() if self.position is None else self._shown_record()
        rows = Record(*(np.asarray(field)[np.asarray(rows.replications) >= 0] for field in rows))
        if self.ending is not None and (self.ending.point != rows.point[-1]).any():
            rows.replications[-1], rows.point[-1] = self.replications, self.ending.point
        return rows

    def history(self) -> History:
        """`history_rows` for users."""
        spent, points, value, stderr = self.history_rows()
        x = self.problem._flat.layout.unravel(points)
        return History(spent.astype(int), x, value.astype(float), stderr.astype(float))


def finish_legs_abreast(runs: Sequence[Run], width: int, tick: Callable[[], Any]) -> None:
    """`finish_leg` under vmap, for at most `width` runs whose legs share solver and sizes."""
    first, count = runs[0], 1
    inputs = [run._step_inputs() for run in runs]
    inputs += inputs[:1] * (width - len(runs))  # so that all groups share their compiled code
    held, keys, budgets = jax.tree.map(lambda *leaves: np.stack(leaves), *inputs)
    solver, problem = first.solver(first.at), first.problem
    light = first.has_light_steps()
    while (np.asarray(held.state.phase) == Phase.RUNNING).any():
        began = time.monotonic()
        held = _stacked_steps(solver, light, held, problem, keys, budgets[0], np.int32(count))
        jax.block_until_ready(held)
        count = _next_count(count, began)
        tick()
    held = jax.device_get(held)
    for place, run in enumerate(runs):
        own = jax.tree.map(operator.itemgetter(place), held)
        run.position = own._replace(findings=run.at.findings)
