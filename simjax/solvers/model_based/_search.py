"""The loop of every model-based method: sample, simulate, weigh, refit."""

import abc
import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from simjax import random
from simjax._checks import number_in, whole_number
from simjax.problem import Problem
from simjax.solvers._base import Outcome, Solver
from simjax.solvers._space import Space, choose, first_trouble, round_size
from simjax.solvers.model_based._normal import Normal

_FEWEST_POINTS = 10
_FEWEST_ITERATIONS = 2
_REPLICATION_GROWTH = 200  # from the first iteration to the last
_WIDEST_START = 64  # natural lengths: very loose bounds are not searched whole


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """The array sizes that a search is compiled for."""

    capacity: int  # the most candidates in an iteration
    replications: int  # about how many a candidate gets, early in the search


class Population(NamedTuple):
    """The state of a model-based search."""

    sizes: Sizes
    iterations: Array  # how many are planned
    iteration: Array
    candidates: Array  # how many to sample next
    first_law: Normal
    law: Normal
    memory: Any  # the weighting's own state


class Generation(NamedTuple):
    """One iteration's candidates, best first. Unused and non-finite ones have infinite values."""

    points: Array
    values: Array
    log_density: Array
    elites: Array  # how many the elite fraction takes
    revisited: Array  # the value of the point that the weighting asked to see again

    @property
    def cut(self) -> Array:
        """The value of the worst elite."""
        return self.values[self.elites - 1]


@dataclasses.dataclass(frozen=True, kw_only=True)
class ModelBased(Solver):
    """The options and the loop that model-based methods share. Subclasses give the weights."""

    population: int | None = None
    iterations: int | None = None
    elite_fraction: float = 0.1
    smoothing: float | None = None
    spread: float | None = None

    _room_to_grow: ClassVar[float] = 1
    _revisits: ClassVar[bool] = False

    def __post_init__(self) -> None:
        number_in("elite_fraction", self.elite_fraction, 0, 1, ends="(]")
        if self.smoothing is not None:
            number_in("smoothing", self.smoothing, 0, 1, ends="(]")
        if self.spread is not None:
            number_in("spread", self.spread, 0)
        for name in ("population", "iterations"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), 1))
        if self.population is not None and self.elite_fraction * self.population <= 1:
            raise ValueError(
                f"elite_fraction={self.elite_fraction} of population={self.population} leaves one "
                "elite, and a spread needs two. Raise either."
            )

    def _exploration(self) -> float:
        """The share of candidates that come from the first law."""
        return 0.0

    def _first_memory(self, space: Space) -> Any:
        return ()

    @abc.abstractmethod
    def _weigh(
        self, space: Space, search: Population, generation: Generation
    ) -> tuple[Array, Population]:
        """The candidates' log weights, and the search with its memory and size updated."""

    def _fewest_points(self) -> int:
        return self.population or max(_FEWEST_POINTS, int(1 / self.elite_fraction) + 1)

    def _least_budget(self, problem: Problem) -> int:
        return (self._fewest_points() + self._revisits) * (self.iterations or _FEWEST_ITERATIONS)

    def _start(self, space: Space, key: Array, budget: int) -> tuple[Population, int]:
        size = len(space.start)
        points, iterations = 20 * min(max(size, 2), 25), 40 + 5 * min(size, 32)
        shrink = min(1, math.sqrt(budget / (points * iterations)))
        if self.iterations is not None:
            iterations, shrink = self.iterations, min(1, budget / (points + 1) / self.iterations)
        points = self.population or max(int(points * shrink), self._fewest_points())
        iterations = min(iterations, budget // (points + self._revisits))

        if self.spread is None:
            width = space.high - space.low
            std = jnp.where(jnp.isfinite(width), jnp.minimum(width / 2, _WIDEST_START), 1)
        else:
            std = self.spread / space.objective.scale
        # Fewer elites than this cannot tell a correlation from chance.
        correlated = size > 1 and self.elite_fraction * points >= size + 1
        correlation = jnp.eye(size, dtype=std.dtype) if correlated else None
        law = Normal(space.start, jnp.where(std > 0, std, 1), correlation)
        capacity = int(points * self._room_to_grow)
        usual = round_size(budget / (points * iterations) / 2)
        zero = jnp.zeros((), int)
        memory = self._first_memory(space)
        sizes = Sizes(capacity, usual)
        return Population(sizes, zero + iterations, zero, zero + points, law, law, memory), 0

    def _calls_per_step(self, space: Space, search: Population) -> int:
        return search.sizes.capacity * search.sizes.replications

    def _sample(self, space: Space, search: Population, key: Array) -> tuple[Array, Array]:
        """Candidates, and the log density of the law that they came from."""
        own_key, coin_key = jax.random.split(key)
        box, count, share = (space.low, space.high), search.sizes.capacity, self._exploration()
        points = search.law.sample(own_key, count, *box)
        if share == 0:
            return points, search.law.log_density(points, *box)
        explores = random.bernoulli(coin_key, share, shape=(count, 1))
        points = jnp.where(explores, search.first_law.sample(own_key, count, *box), points)
        return points, jnp.logaddexp(
            math.log1p(-share) + search.law.log_density(points, *box),
            math.log(share) + search.first_law.log_density(points, *box),
        )

    def _advance(self, space: Space, search: Population, key: Array, remaining: Array) -> Outcome:
        sample_key, model_key = jax.random.split(key)
        points, log_density = self._sample(space, search, sample_key)
        capacity, count = len(points), search.candidates + self._revisits
        used = jnp.arange(capacity) < search.candidates
        simulated, counted = points, used
        if self._revisits:
            simulated = jnp.concatenate([points, search.memory.point[None]])
            counted = jnp.append(used, True)
        replications = _replications(search, remaining // count)
        found = space.read_many(
            simulated, model_key, replications, search.sizes.replications, self.common_keys
        )

        sound = used & (found.trouble.count[:capacity] == 0)
        values = jnp.where(sound, found.mean[:capacity], jnp.inf)
        order, usable = jnp.argsort(values), sound.any()
        elites = jnp.ceil(self.elite_fraction * (1 - 1e-6) * search.candidates).astype(int)
        elites = jnp.clip(sound.sum(), 1, elites)
        generation = Generation(
            points[order], values[order], log_density[order], elites, found.mean[-1]
        )
        log_weights, weighed = self._weigh(space, search, generation)
        log_weights = jnp.where(sound[order], log_weights, -jnp.inf)
        smoothing = jnp.asarray(self.smoothing or _falling_smoothing(search), points.dtype)
        refitted = search.law.refitted(generation.points, jax.nn.softmax(log_weights), smoothing)
        law = choose(jnp.isfinite(log_weights.max()), refitted, search.law)
        # With nothing finite to learn from, look closer to the last good mean.
        narrowed = search._replace(law=search.law._replace(std=search.law.std / 2))
        search = choose(usable, weighed._replace(law=law), narrowed)
        search = search._replace(iteration=search.iteration + 1)

        calls, median = count * replications, order[sound.sum() // 2]
        unaffordable = remaining - calls < search.candidates + self._revisits
        return Outcome(
            search,
            calls,
            found.mean[median],
            found.stderr[median],
            first_trouble(found.trouble, counted),
            usable,
            exhausted=(search.iteration >= search.iterations) | unaffordable,
            converged=usable & law.collapsed(space.low, space.high),
        )

    def _best(self, search: Population) -> Array:
        return search.law.mean


def _falling_smoothing(search: Population) -> Array:
    """One half, then less in the last iterations, whose noise the law thus averages away."""
    left = 1 - search.iteration / search.iterations
    return jnp.where(search.iterations < 20, 0.5, jnp.minimum(0.1 + 1.6 * left, 0.5))


def _replications(search: Population, affordable: Array) -> Array:
    """This iteration's part of the replications still affordable for each candidate.

    Each iteration gets one, and the rest are shared out in a geometric progression.
    """
    left = search.iterations - search.iteration
    rate = math.log(_REPLICATION_GROWTH) / search.iterations
    share = jnp.expm1(rate) / jnp.expm1(rate * left)
    spare = jnp.maximum(affordable - left, 0)
    return 1 + jnp.where(left == 1, spare, jnp.minimum((share * spare).astype(int), spare))
