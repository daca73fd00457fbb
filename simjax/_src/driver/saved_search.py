"""A search's place in its checkpoint: the journal, the stage under way, and that stage's state."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from simjax._src.driver import journal_json, migration
from simjax._src.driver.checkpoint import Checkpoint
from simjax._src.driver.journal_json import decoded, encoded
from simjax._src.driver.search import Journal, Stage
from simjax._src.driver.strategy import Strategy
from simjax._src.solvers.base import Solver
from simjax._src.solvers.driving import gradients_of, hinted
from simjax._src.solvers.state import State


def save(file: Checkpoint, strategy: Strategy, at: Any, only_if_due: bool) -> None:
    """Write a `Position`."""

    def content() -> tuple[dict, dict]:
        arrays: list[np.ndarray] = []
        stage, own = at.stage, gradients_of(at.stage.solver, at.state)
        # What the user has named is in the call that resumes, and may hold their own code.
        is_chosen = own and getattr(stage.solver, "estimator", None) == "auto"
        notes = {
            "journal": {name: encoded(each, arrays) for name, each in at.journal.items()},
            "solver": None if strategy.solver else encoded(stage.solver, arrays),
            "budget": stage.budget,
            "gradients": encoded(own.decision, arrays) if own and is_chosen else None,
        }
        notes["shapes"], numbers = journal_json.joined(arrays, at.start.dtype)
        trees = {"start": at.start, "spent": at.spent, "state": at.state, "record": at.record}
        return trees | {"journal": numbers}, notes

    file.write(content, only_if_due=only_if_due)


class Saved(NamedTuple):
    """What a checkpoint holds of a search."""

    file: Checkpoint
    journal: Journal
    solver: Solver | None = None
    budget: int | None = None
    gradients: tuple | None = None

    def stage(self, asked: Stage) -> Stage:
        """The stage that was under way, in place of what today's plan asks for."""
        return asked._replace(
            start=self.file.restore("start", np.asarray(asked.start)),
            solver=self.solver or asked.solver,
            budget=self.budget or asked.budget,
        )

    def for_shapes(self, solver: Solver) -> Solver:
        """The solver whose first state has the saved one's structure."""
        if self.file.version == 1:  # which did not record what its pilots had found
            return solver
        return hinted(solver, resumes=True, gradients=self.gradients)

    def state(self, solver: Solver, first: State) -> State:
        """The saved state, which must have the shapes of this one."""
        if self.file.version == 1:
            migration.upgrade_state(self.file.arrays, solver, jax.device_get(first))
        return self.file.restore("state", first)


def saved_in(file: Checkpoint, strategy: Strategy, integer: Any) -> Saved:
    """Read all but the state and the history."""
    dtype = strategy.flat.start.dtype
    with file.reading():
        if file.version == 1:
            entries = migration.journal_of(file.arrays, file.header, strategy)
            return Saved(file, Journal(entries, int(file.restore("spent", np.zeros((), integer)))))
        notes = file.header["notes"]
        numbers = np.zeros(sum(map(math.prod, notes["shapes"])), dtype)
        arrays = journal_json.parted(notes["shapes"], file.restore("journal", numbers))
        entries = {name: decoded(each, arrays) for name, each in notes["journal"].items()}
        journal = Journal(entries, int(file.restore("spent", np.zeros((), integer))))
        solver, gradients = (decoded(notes[name], arrays) for name in ("solver", "gradients"))
        return Saved(file, journal, solver, int(notes["budget"]), gradients)
