"""Searches that move a current point: a proposal, an estimate, an acceptance rule and an answer."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from simjax._src.solvers.random_search import walks
from simjax._src.solvers.random_search.directions import Directions
from simjax._src.solvers.random_search.loop import Sampling, Search, Seen, Visit
from simjax._src.solvers.space import Space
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


@dataclasses.dataclass(frozen=True, kw_only=True)
class ChainSearch(Sampling):
    """Chains that run side by side. Subclasses give the proposal and the acceptance rule."""

    chains: int = 1
    answer: str = "last"

    _grows_samples = True

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "chains", 1)
        one_of("answer", self.answer, ("last", "mean", "visits"))

    @abc.abstractmethod
    def _candidate(
        self, space: Space, directions: Directions, point: Array, radius: Array, key: Array
    ) -> Array:
        """One chain's proposal."""

    @abc.abstractmethod
    def _passes(self, search: Search, trial: Trial, key: Array) -> tuple[Array, Array]:
        """Which candidates pass this step's test, and the gauge."""

    def _tests(self, search: Search) -> Any:
        """How many tests in a row a candidate must pass."""
        return 1

    def _resamples(self) -> bool:
        """Whether the current point is simulated again beside its candidate."""
        return True

    def _pools(self) -> bool:
        """Whether a point is judged by all its replications so far."""
        return False

    def _first_radius(self, space: Space) -> Array:
        return jnp.ones_like(space.start)

    def _next_radius(self, radius: Array, moved: Array) -> Array:
        return radius

    def _first_gauge(self, space: Space) -> Array:
        return jnp.zeros((), space.start.dtype)

    def _rows(self, size: int, directions: Directions) -> int:
        return (1 + self._resamples()) * self.chains

    def _first_memory(self, space: Space, search: Search, key: Array) -> Chains:
        points, radius = (
            jnp.tile(each, (self.chains, 1)) for each in (space.start, self._first_radius(space))
        )
        unknown, none = jnp.full_like(points[:, 0], jnp.inf), jnp.zeros(self.chains, int)
        return Chains(points, unknown, points, none, radius, self._first_gauge(space))

    def _propose(self, space: Space, search: Search, key: Array, count: Array) -> tuple[Visit, Any]:
        chains = search.memory
        fresh = jax.vmap(lambda *own: self._candidate(space, search.directions, *own))(
            chains.points, chains.radius, jax.random.split(key, self.chains)
        )
        candidates = jnp.where(chains.passed[:, None] > 0, chains.candidates, fresh)
        if self._resamples():
            points = jnp.concatenate([chains.points, candidates])
        else:  # the first step finds the start's value
            points = candidates = jnp.where(search.taken == 0, chains.points, candidates)
        return Visit(points, count), chains._replace(candidates=candidates)

    def _update(self, space: Space, search: Search, seen: Seen, key: Array) -> Search:
        chains, count = search.memory, self.chains
        values = seen.means if self._pools() else seen.values
        current = values[:count] if self._resamples() else chains.values
        trial = Trial(
            values[-count:], current, jnp.hypot(seen.errors[:count], seen.errors[-count:])
        )
        passes, gauge = self._passes(search, trial, key)
        passed = jnp.where(passes & jnp.isfinite(trial.candidate), chains.passed + 1, 0)
        moved = passed >= self._tests(search)
        went = moved & (chains.candidates != chains.points).any(1)
        chains = Chains(
            jnp.where(moved[:, None], chains.candidates, chains.points),
            jnp.where(moved, trial.candidate, current),
            chains.candidates,
            jnp.where(moved, 0, passed),
            self._next_radius(chains.radius, went[:, None]).astype(values.dtype),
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
    space: Space, directions: Directions, point: Array, radius: float | None, key: Array
) -> Array:
    """A point within `radius`, in the units of x; with None, within a radius of random size."""
    if radius is None:
        return walks.nearby_at_any_scale(space, directions, point, key)
    return walks.nearby(space, directions, point, radius / space.objective.scale, key)
