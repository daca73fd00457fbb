"""One run of a recursion; or the two phases of Ghadimi and Lan (2013): several, and a review."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.approximation.step import Iterates
from simjax._src.solvers.state import Outcome
from simjax._src.util.arrays import choose
from simjax._src.util.keys import as_key

_REVIEW_SHARE = 4  # a candidate's search takes so many times its review's replications


class Shortlist(NamedTuple):
    """The best of the candidates that have been reviewed."""

    key: Array  # of the reviews, as raw key data
    reviewed: Array
    point: Array
    score: Array


class Runs(NamedTuple):
    """How many runs from x0 share the budget, and how a fresh sample picks among their answers."""

    candidates: int = 1
    review_size: int | None = None
    choose_by: str = "gradient"

    def least_budget(self, for_a_run: int, for_a_gradient: int) -> int:
        """The fewest model calls in all."""
        review = (self.review_size or 1) * for_a_gradient * (self.candidates > 1)
        return self.candidates * (for_a_run + review)

    def draws_each(self, draws: int) -> int:
        """Of so many replications, those that are left for each run's steps."""
        if self.candidates == 1:
            return draws
        each = draws // self.candidates
        return each - (self.review_size or -(-each // (_REVIEW_SHARE + 1)))

    def first_shortlist(self, start: Array, key: Array) -> Shortlist | None:
        """Before any review."""
        if self.candidates == 1:
            return None
        return Shortlist(
            jax.random.key_data(key), jnp.zeros((), int), start, 0 * start[0] + jnp.inf
        )

    def step(
        self,
        solver: Any,
        flat: FlatProblem,
        search: Iterates,
        key: Array,
        step: Callable[[], Outcome],
    ) -> Outcome:
        """The run's next `step`; or, once it has ended, its review."""
        if self.candidates == 1:
            return step()
        return lax.cond(
            search.taken < search.setup.steps,
            lambda: step()._replace(exhausted=False),
            lambda: self._reviewed(solver, flat, search, key),
        )

    def _reviewed(self, solver: Any, flat: FlatProblem, search: Iterates, key: Array) -> Outcome:
        """Judge the run that has ended, and begin the next."""
        setup, listed, point = search.setup, search.own, solver._answer_of_run(search)
        n = self.review_size or jnp.maximum(setup.steps * setup.batch // _REVIEW_SHARE, 1)
        n = jnp.where(search.taken < setup.steps, 0, n)  # under vmap, every step comes here
        if solver.common_keys:  # every review takes the key of the first
            words = jnp.where(listed.reviewed == 0, jax.random.key_data(key), listed.key)
            listed, key = listed._replace(key=words), as_key(words)
        found, _ = solver._gradient(flat, search._replace(point=point), key, n)
        score, gradient = found.mean
        if self.choose_by == "gradient":  # only the part that the set lets a step follow counts
            short = jnp.abs(gradient / setup.lengths).max() * 64
            allowed = (solver._project(flat, point - gradient / short) - point) * short
            score = jnp.where(short == 0, 0, jnp.linalg.norm(allowed))
        listed = choose(score < listed.score, listed._replace(point=point, score=score), listed)
        listed = listed._replace(reviewed=listed.reviewed + 1)
        return Outcome(
            solver._first(search.gradients, flat, setup, key)._replace(own=listed),
            jnp.asarray(n * search.gradients.estimator.calls(flat.objective), int),
            found.mean[0],
            found.stderr[0],
            found.nonfinite._replace(point=point / setup.lengths),
            usable=found.nonfinite.count == 0,
            exhausted=listed.reviewed >= self.candidates,
        )

    def best(self, search: Iterates, of_this_run: Array) -> Array:
        """The point to recommend."""
        if self.candidates == 1:
            return of_this_run
        listed = jnp.isfinite(search.own.score) & ~search.diverged
        return jnp.where(listed, search.own.point, of_this_run)
