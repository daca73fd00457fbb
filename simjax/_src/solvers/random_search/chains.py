"""Searches that move a current point: a proposal, an estimate, an acceptance rule and an answer."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.random_search import walks
from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.random_search.step import Growth, Rules, Search, Seen, Visit
from simjax._src.util.checks import one_of, scheduled, settle_count

_GAUGING_STEPS = 10
_COOLING = 1e-5  # the last temperature over the first

Temperature = float | Callable[[Array], Any] | None


class Chains(NamedTuple):
    """A row for each chain."""

    points: Array
    values: Array  # their latest estimates
    candidates: Array
    passed: Array  # the tests that each candidate has passed so far
    radius: Array
    gauge: Array  # what the acceptance rule has learnt of the objective's size


class Trial(NamedTuple):
    """The estimates that an acceptance rule judges by."""

    candidate: Array
    current: Array
    error: Array  # of their difference, were they independent

    @property
    def rise(self) -> Array:
        """How much worse the candidate looks."""
        return self.candidate - self.current


def check_chains(solver: Any) -> None:
    """Check the options `chains` and `answer`."""
    settle_count(solver, "chains", 1)
    one_of("answer", solver.answer, ("last", "mean", "visits"))


def improves(search: Search, trial: Trial, key: Array) -> tuple[Array, Array]:
    """The plainest acceptance rule: a candidate passes if it looks better."""
    return trial.rise < 0, search.memory.gauge


@dataclasses.dataclass(frozen=True)
class Walk:
    """Chains that run side by side."""

    chains: int
    answer: str
    # One chain's proposal, from the problem, its directions, the point, the radius and a key.
    candidate: Callable[[FlatProblem, Directions, Array, Array, Array], Array]
    # Which candidates pass this step's test, and the gauge.
    passes: Callable[[Search, Trial, Array], tuple[Array, Array]] = improves
    tests: Callable[[Search], Any] = lambda search: 1  # that a candidate must pass in a row
    resamples: bool = True  # whether the current point is simulated again beside its candidate
    pools: bool = False  # whether a point is judged by all its replications so far
    first_radius: Callable[[FlatProblem], Array] = lambda flat: jnp.ones_like(flat.start)
    next_radius: Callable[[Array, Array], Array] = lambda radius, moved: radius
    first_gauge: Callable[[FlatProblem], Array] = lambda flat: jnp.zeros((), flat.start.dtype)

    def rules(self, growth: Growth = Growth.PLANNED) -> Rules:
        """The random search that they make."""
        rows = (1 + self.resamples) * self.chains
        parts = self._propose, self._update, self._first_memory, self._scores
        return Rules(lambda *_: rows, *parts, growth=growth)

    def _first_memory(self, flat: FlatProblem, search: Search, key: Array) -> Chains:
        points, radius = (
            jnp.tile(each, (self.chains, 1)) for each in (flat.start, self.first_radius(flat))
        )
        unknown, none = jnp.full_like(points[:, 0], jnp.inf), jnp.zeros(self.chains, int)
        return Chains(points, unknown, points, none, radius, self.first_gauge(flat))

    def _propose(
        self, flat: FlatProblem, search: Search, key: Array, count: Array
    ) -> tuple[Visit, Any]:
        chains = search.memory
        fresh = jax.vmap(lambda *own: self.candidate(flat, search.directions, *own))(
            chains.points, chains.radius, jax.random.split(key, self.chains)
        )
        candidates = jnp.where(chains.passed[:, None] > 0, chains.candidates, fresh)
        if self.resamples:
            points = jnp.concatenate([chains.points, candidates])
        else:  # the first step finds the start's value
            points = candidates = jnp.where(search.taken == 0, chains.points, candidates)
        return Visit(points, count), chains._replace(candidates=candidates)

    def _update(self, flat: FlatProblem, search: Search, seen: Seen, key: Array) -> Search:
        chains, count = search.memory, self.chains
        values = seen.means if self.pools else seen.values
        current = values[:count] if self.resamples else chains.values
        trial = Trial(
            values[-count:], current, jnp.hypot(seen.errors[:count], seen.errors[-count:])
        )
        passes, gauge = self.passes(search, trial, key)
        passed = jnp.where(passes & jnp.isfinite(trial.candidate), chains.passed + 1, 0)
        moved = passed >= self.tests(search)
        went = moved & (chains.candidates != chains.points).any(1)
        chains = Chains(
            jnp.where(moved[:, None], chains.candidates, chains.points),
            jnp.where(moved, trial.candidate, current),
            chains.candidates,
            jnp.where(moved, 0, passed),
            self.next_radius(chains.radius, went[:, None]).astype(values.dtype),
            gauge.astype(values.dtype),
        )
        archive = search.archive.visited(chains.points, chains.passed == 0)
        search = search._replace(archive=archive, memory=chains)
        last = chains.points[chains.values.argmin()]
        answer = last if self.answer == "last" else archive.best(self._scores(search), last)
        return search._replace(answer=answer)

    def _scores(self, search: Search) -> Array:
        means, visits = search.archive.means, search.archive.visits
        return jnp.where(jnp.isfinite(means) & (self.answer == "visits"), -visits, means)


def cooled(given: Temperature, search: Search, change: Array) -> tuple[Array, Array]:
    """The temperature, and the gauge: the mean size of `change` over the first steps."""
    finite = jnp.isfinite(change)
    typical = jnp.where(finite, abs(change), 0).sum() / jnp.maximum(finite.sum(), 1)
    gauge = (
        search.memory.gauge + jnp.where(search.taken < _GAUGING_STEPS, typical, 0) / _GAUGING_STEPS
    )
    if given is None:
        return gauge * _COOLING ** (search.taken / search.steps), gauge
    return jnp.asarray(scheduled(given, search.taken), gauge.dtype), gauge


def within(
    flat: FlatProblem, directions: Directions, point: Array, radius: float | None, key: Array
) -> Array:
    """A point within `radius`, in the units of x; with None, within a radius of random size."""
    if radius is None:
        return walks.nearby_at_any_scale(flat, directions, point, key)
    return walks.nearby(flat, directions, point, radius / flat.objective.scale, key)
