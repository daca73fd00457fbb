"""What the driver may ask of a solver, beyond its public methods."""

import copy
import dataclasses
from typing import Any

import numpy as np

from simjax._src.model.python_code import code_digest, users_code
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.base import Account, Hints, Solver, Traits
from simjax._src.solvers.gradient_based import Gradients
from simjax._src.solvers.state import State


def traits_of(solver: Solver) -> Traits:
    """Its traits."""
    return solver._traits


def hints_of(solver: Solver) -> Hints:
    """Its hints."""
    return solver._hints


def hinted(solver: Solver, **hints: Any) -> Solver:
    """A copy of it with these hints."""
    changed = copy.copy(solver)
    object.__setattr__(changed, "_hints", dataclasses.replace(solver._hints, **hints))
    return changed


def as_it_is_now(solver: Solver) -> Solver:
    """The solver, made unequal to itself of before an edit to what its functions read."""
    if not users_code(solver):
        return solver
    return hinted(solver, code=code_digest(solver, containers=True))


def takes_any_start(solver: Solver) -> bool:
    """Whether a restart may begin at any feasible point."""
    return solver._takes_any_start()


def calls_per_step(solver: Solver, flat: FlatProblem, state: State) -> int:
    """About how many model calls a step makes."""
    return solver._calls_per_step(flat.scaled(state.scale), state.search)


def gradients_of(solver: Solver, state: State) -> Gradients | None:
    """How the search gets its gradients, if it follows any."""
    return solver._gradients(state.search)


def finalists_of(solver: Solver, state: State) -> np.ndarray | None:
    """The flat points that the search has kept, best first, if it keeps any."""
    return solver._finalists(state)


def account_of(solver: Solver, state: State) -> Account:
    """What to tell the user of the search, beginning with where its gradients came from."""
    account, gradients = solver._account(state), gradients_of(solver, state)
    return account._replace(note=f"{gradients or ''} {account.note}".strip())
