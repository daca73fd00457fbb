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
from simjax._src.driver.inner_loop import is_light, light_steps
from simjax._src.driver.result import History
from simjax._src.driver.review import EARLIER, Review, reviewed, reviewed_if_infeasible
from simjax._src.driver.strategy import Stage, Strategy, Transition
from simjax._src.engine import mesh, processes
from simjax._src.engine.compiling import compiled
from simjax._src.engine.linking import linked
from simjax._src.engine.plan import Plan
from simjax._src.model.program import replication_key
from simjax._src.problem.problem import Problem, flattened, started_at
from simjax._src.solvers.base import Solver, recommended_point
from simjax._src.solvers.driving import calls_per_step, traits_of
from simjax._src.solvers.state import Phase, State
from simjax._src.util.keys import as_words

_ROWS = 200
_SECONDS_PER_CALL = 0.25
_PILOTS, _STEPS, _AFTER = range(3)  # each stage's keys
_BEGINNING, _REVIEW = 2**16, 2**16 + 1  # the keys of what precedes all stages, and follows them


class Record(NamedTuple):
    """The history so far. Row i holds the last step that ended in the i-th part of the budget."""

    replications: Any  # negative in an empty row
    point: Any
    value: Any
    stderr: Any


class Position(NamedTuple):
    """All that a checkpoint holds. It is replaced whole, so Ctrl-C never finds it half changed."""

    stage: Stage
    state: State
    record: Record
    findings: Any = None  # the strategy's


def _record(record: Record, budget: Array, row: Record) -> Record:
    place = jnp.clip((row.replications / budget * (_ROWS - 1)).astype(int) + 1, 1, _ROWS - 1)
    return jax.tree.map(lambda old, new: old.at[place].set(new), record, row)


_recorded = linked(_record)


def _one_step(
    solver: Solver, light: bool, at: Position, problem: Problem, key: Array, budget: Array
) -> Position:
    """A step's key follows from its number, not from how steps are grouped."""
    problem = started_at(problem, at.stage.start)
    if traits_of(solver).has_light_steps:
        state, info = light_steps(solver, flattened(problem), at.state, key, light)
    else:
        state, info = solver.step(problem, at.state, replication_key(key, at.state.steps))
    point = recommended_point(solver, flattened(problem), state)
    row = Record(at.stage.spent + state.replications, point, info.value, info.stderr)
    return Position(at.stage, state, _recorded(at.record, budget, row))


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
        after = _one_step(solver, light, Position(at.stage, state, record), problem, key, budget)
        return taken + 1, after.state, after.record

    _, state, record = lax.while_loop(
        lambda carry: (carry[0] < count) & ~carry[1].done, step, (0, at.state, at.record)
    )
    return Position(at.stage, state, record)


def _steps_on_mesh(devices: Mesh, solver: Solver, light: bool, *arguments: Any) -> Position:
    return mesh.together(functools.partial(_steps_traced, solver, light), devices)(*arguments)


_steps = linked(_steps_traced, static_argnums=(0, 1))
_mesh_steps = compiled(_steps_on_mesh, static_argnums=(0, 1, 2))


def _steps_stacked(
    solver: Solver, light: bool, at: Position, problem: Problem, keys: Array, *rest: Any
) -> Any:
    """`_steps_traced` for runs that are stacked on a first axis."""
    return jax.vmap(lambda at, key: _steps_traced(solver, light, at, problem, key, *rest))(at, keys)


_stacked_steps = linked(_steps_stacked, static_argnums=(0, 1))


def next_count(count: int, began: float) -> int:
    """How many steps the next call should take, after one of `count` that `began` then."""
    speedup = _SECONDS_PER_CALL / max(time.monotonic() - began, 1e-6)
    return int(np.clip(count * min(speedup, 8), 1, 2**30))


class Run:
    """Takes a search along its strategy, from its start or from a checkpoint."""

    def __init__(self, strategy: Strategy, key: Array, file: Checkpoint | None = None) -> None:
        self.strategy, self.problem, self.key, self.file = strategy, strategy.problem, key, file
        self.flat = strategy.flat
        self.position: Position | None = None
        self.ending: Transition | None = None
        self.review, self._integer = Review(), jnp.result_type(int)

    def _key(self, stage: Stage, purpose: int) -> Array:
        return replication_key(self.key, 3 * int(stage.number) + purpose)

    def solver(self, at: Position) -> Solver:
        """The solver that runs this stage."""
        return self.strategy.solver_for(self._charged(at.stage), at.findings)[0]

    def _charged(self, stage: Stage) -> Stage:
        """The stage as the strategy sees it, for which the review's calls are as good as spent."""
        held_back = self.strategy.review * self.strategy.review_counts
        return stage._replace(spent=stage.spent + held_back)

    def _initial_state(self, stage: Stage, findings: Any) -> State:
        solver, budget = self.strategy.solver_for(self._charged(stage), findings)
        problem = started_at(self.problem, stage.start)
        return solver.init(problem, self._key(stage, _PILOTS), budget=budget)

    def _first_record(self) -> Record:
        start = self.flat.start
        spent = np.where(np.arange(_ROWS) == 0, 0, -1).astype(self._integer)
        unknown = np.full(_ROWS, np.nan, start.dtype)
        return Record(spent, np.tile(start, (_ROWS, 1)), unknown, unknown)

    def _stage(self, transition: Transition, before: int) -> Stage:
        number, spent = np.array([transition.number, before + transition.calls], self._integer)
        return Stage(number, transition.point, spent)

    def begin(self) -> None:
        """Run the pilots, and take up the checkpoint's position if there is one."""
        record = self._first_record()
        if self.file is None or not self.file.found:
            transition = self.strategy.begin(replication_key(self.key, _BEGINNING))
            stage, findings = self._stage(transition, 0), transition.findings
            self.position = Position(stage, self._initial_state(stage, findings), record, findings)
            return
        # The pilots run again: their choices fix the structure that the saved arrays fill.
        stage = self.file.restore("stage", self._stage(Transition(0, self.flat.start, 0), 0))
        findings = self.file.restore("findings", self.strategy.blank_findings())
        solver = self.strategy.solver_for(self._charged(stage), findings)[0]
        state = self.file.restore("state", self._initial_state(stage, findings), solver)
        self.position = Position(stage, state, self.file.restore("record", record), findings)

    def save(self, *, only_if_due: bool = False) -> None:
        """Write the checkpoint, if there is one."""
        if self.file is not None and self.position is not None:
            self.file.write(self.position._asdict(), self.solver(self.at), only_if_due=only_if_due)

    def finish(self, bar: Any) -> None:
        """Run until the strategy ends, on every core or device that pays."""
        self.begin()
        while self.ending is None:
            self.save()
            self.finish_stage(lambda: bar.update(self.replications - bar.n), self._mesh())
            self.save()
            self.next_stage()

    @property
    def at(self) -> Position:
        """The position of a run that has begun."""
        assert self.position is not None
        return self.position

    def step_plan(self) -> tuple[int, Plan]:
        """The model calls in a step of this stage, and what one of them needs."""
        calls = calls_per_step(self.solver(self.at), self.flat, self.at.state)
        return calls, self.flat.evaluator.plan(self.flat.start)

    def has_light_steps(self) -> bool:
        """Whether this stage's steps should be compiled together with the model."""
        return traits_of(self.solver(self.at)).has_light_steps and is_light(*self.step_plan())

    def _mesh(self) -> Mesh | None:
        if traits_of(self.solver(self.at)).on_host:
            return None
        calls, plan = self.step_plan()
        return mesh.assemble(plan, calls)

    def _step_inputs(self) -> tuple[Position, Array, np.ndarray]:
        words = as_words(self._key(self.at.stage, _STEPS))
        return (
            self.at._replace(findings=None),
            words,
            np.asarray(self.strategy.budget, self._integer),
        )

    def finish_stage(self, tick: Callable[[], Any], devices: Mesh | None = None) -> None:
        """Step until the stage's solver stops, calling `tick` a few times a second."""
        solver, findings, count = self.solver(self.at), self.at.findings, 1
        position, words, budget = self._step_inputs()
        processes.check_same((self.problem, position, words, budget))
        light = self.has_light_steps()
        steps = _steps if devices is None else functools.partial(_mesh_steps, devices)
        held, *shared = mesh.handed_to(devices, (position, self.problem, words, budget))
        while int(self.at.state.phase) == Phase.RUNNING:
            began = time.monotonic()
            if traits_of(solver).on_host:
                held = _one_step(solver, light, held, *shared)
            else:
                with mesh.placed(devices):
                    held = steps(solver, light, held, *shared, np.int32(count))
            self.position = mesh.taken_back(held)._replace(findings=findings)
            count = processes.of_first(next_count(count, began))
            tick()
            self.save(only_if_due=True)

    def recommendation(self) -> np.ndarray:
        """The flat answer if the search stopped now."""
        if self.ending is not None:
            return self.ending.point
        if self.position is None:
            return self.flat.start
        return self.history_rows().point[-1]

    def next_stage(self) -> None:
        """After a stage: begin the next, or end the search."""
        stage, state, record, findings = self.at
        end = np.asarray(record.point)[np.argmax(np.asarray(record.replications))]
        path = np.asarray(record.point)[np.asarray(record.replications) > stage.spent]
        findings = self.strategy.noted(stage, findings, state, path)
        key = self._key(stage, _AFTER)
        transition = self.strategy.after(self._charged(stage), findings, state, end, key)
        if transition.number is None:
            self.ending = self._reviewed(transition)
            return
        stage, record = self._stage(transition, self.replications), self._shown_record()
        fresh = self._initial_state(stage, transition.findings)
        if state.nonfinite.count:  # it is kept in a stage's own units
            point = state.nonfinite.point * state.scale / fresh.scale
            fresh = fresh._replace(nonfinite=state.nonfinite._replace(point=point))
        self.position = Position(stage, fresh, record, transition.findings)

    def _reviewed(self, ending: Transition) -> Transition:
        """The ending, with the review's calls. The default goes back to an x0 that is better."""
        strategy, rows = self.strategy, self.history_rows()
        phase, key = (
            strategy.phase(ending.findings, self.at.state),
            replication_key(self.key, _REVIEW),
        )
        if phase == Phase.INFEASIBLE:
            self.review = reviewed_if_infeasible(self.flat, key, strategy.review)
        elif phase != Phase.FAILED:
            earlier = rows.point[rows.replications <= EARLIER * self.replications][-1]
            self.review = reviewed(self.flat, ending.point, earlier, key, strategy.review)
        if self.review.prefers_start and strategy.is_default:
            ending = ending._replace(point=self.flat.start)
        return ending._replace(calls=ending.calls + self.review.calls * strategy.review_counts)

    @property
    def replications(self) -> int:
        """The model calls so far."""
        if self.position is None:
            return 0
        closing = 0 if self.ending is None else self.ending.calls
        return int(self.at.stage.spent) + int(self.at.state.replications) + closing

    def _shown_record(self) -> Record:
        """The record, with the strategy's incumbent in place of this stage's recommendations."""
        stage, _, record, findings = self.at
        incumbent = self.strategy.incumbent(stage, findings)
        if incumbent is None:
            return record
        own = np.asarray(record.replications) > stage.spent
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
        x = self.flat.layout.shown(points)
        return History(spent.astype(int), x, value.astype(float), stderr.astype(float))


def finish_stages_stacked(runs: Sequence[Run], width: int, tick: Callable[[], Any]) -> None:
    """`finish_stage` under vmap, for at most `width` runs whose stages share solver and sizes."""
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
        count = next_count(count, began)
        tick()
    held = jax.device_get(held)
    for place, run in enumerate(runs):
        own = jax.tree.map(operator.itemgetter(place), held)
        run.position = own._replace(findings=run.at.findings)
