"""The loop of every model-based method: sample, simulate, weigh, refit."""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from simjax import random
from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Outcome, Solver
from simjax._src.solvers.model_based.categorical import Categorical
from simjax._src.solvers.model_based.families import Bernoulli, Family, Member, Permutation
from simjax._src.solvers.model_based.normal import Normal
from simjax._src.solvers.space import Space, choose, first_trouble, round_size
from simjax._src.util.arrays import as_count, numpy_for
from simjax._src.util.checks import (
    one_of,
    scheduled,
    settle_count,
    settle_number,
    settle_number_or_function,
)

_FEWEST_POINTS = 10
_MOST_POINTS = 500
_FEWEST_ITERATIONS = 2
_REPLICATION_GROWTH = 200  # from the first iteration to the last
_WHOLE_MOVES = 12
_WIDEST_START = 64  # natural lengths: very loose bounds are not searched whole
_NORMALS = {"normal": None, "full-normal": True, "diagonal-normal": False}  # whether correlated
_NAMED = {"bernoulli": Bernoulli(), "permutation": Permutation()}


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
    first_law: Any  # of a sampling family
    law: Any
    memory: Any  # the weighting's own state
    answer: Any = None  # in a region: the latest feasible centre of the law
    replications: Any = None  # for each candidate, if the user set their schedule


class Generation(NamedTuple):
    """One iteration's candidates, best first. Unused and non-finite ones have infinite values."""

    points: Array
    values: Array
    log_density: Array
    elites: Array  # how many the elite fraction takes
    revisited: Array  # the value of the point that the weighting asked to see again
    noise: Any = 0.0  # the standard error of the elites' values, if their keys are independent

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
    smoothing: float | Callable[[Array], Any] | None = None
    spread: float | None = None
    replications: int | None = None
    replication_growth: float | None = None
    family: str | Family | None = None

    _keeps_to_regions = True
    _grows_with_budget: ClassVar[bool] = False  # whether the default population does
    _revisits: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_number(self, "elite_fraction", 0, 1, ends="(]")
        settle_number_or_function(self, "smoothing", 0, 1, ends="(]")
        settle_number(self, "spread", 0)
        settle_number(self, "replication_growth", 1, ends="[)")
        if self.family is not None and not isinstance(self.family, Family):
            one_of("family", self.family, [*_NORMALS, "categorical", *_NAMED])
        for name in ("population", "iterations", "replications"):
            settle_count(self, name, 1)
        if self.population and self.elite_fraction * self.population <= self._fewest_elites() - 1:
            raise ValueError(
                f"elite_fraction={self.elite_fraction} of population={self.population} leaves one "
                "elite, and a spread needs two. Raise either."
            )

    def _needs_lengths(self) -> bool:
        return self.spread is None and self._supplied() is None

    def _supplied(self) -> Family | None:
        return self.family if isinstance(self.family, Family) else _NAMED.get(self.family or "")

    def _takes_any_start(self) -> bool:
        return self._supplied() is None

    def _usual_sizes(self, size: int) -> tuple[int, int]:
        """The population and the iterations, where the budget allows."""
        return min(20 * max(size, 2), _MOST_POINTS), 40 + 5 * min(size, 32)

    def _fewest_elites(self) -> int:
        return 2

    def _capacity(self, points: int) -> int:
        """The most candidates in an iteration, if the first has `points`."""
        return points

    def _refitted(
        self, space: Space, law: Any, points: Array, weights: Array, smoothing: Any
    ) -> Any:
        return law.refitted(points, weights, smoothing).kept_open(space.region, smoothing)

    def _learnt(
        self, space: Space, search: Population, found: Generation, log_weights: Array, gain: Array
    ) -> Population:
        """The search with its law moved towards the weighted candidates."""
        law = self._refitted(space, search.law, found.points, jax.nn.softmax(log_weights), gain)
        return search._replace(law=choose(jnp.isfinite(log_weights.max()), law, search.law))

    def _revisit_counts(self, space: Space, search: Population) -> Any:
        return self._revisits

    def _has_settled(self, search: Population) -> Any:
        return False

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
        each = self.replications or self.iterations or _FEWEST_ITERATIONS
        return (self._fewest_points() + self._revisits) * each

    def _start(self, space: Space, key: Array, budget: int) -> tuple[Population, int]:
        points, iterations = self._usual_sizes(len(space.start))
        # On common keys, more candidates average no noise away, and each gets fewer replications.
        if self._grows_with_budget and not self.common_keys:
            points = max(points, min(int(math.sqrt(budget) / 3), _MOST_POINTS))
        shrink = min(1, math.sqrt(budget / (points * iterations)))
        if self.iterations is not None:
            iterations, shrink = self.iterations, min(1, budget / (points + 1) / self.iterations)
        points = self.population or max(int(points * shrink), self._fewest_points())
        iterations = min(iterations, budget // (points + self._revisits))
        usual = round_size(budget / (points * iterations) / 2)
        zero, law = as_count(0), self._first_law(space, points)
        if self.replications is not None:
            usual, iterations = round_size(self.replications), self.iterations or budget
        search = Population(
            sizes=Sizes(self._capacity(points), usual),
            iterations=zero + iterations,
            iteration=zero,
            candidates=zero + points,
            first_law=law,
            law=law,
            memory=self._first_memory(space),
            answer=space.start if space.region or self._supplied() else None,
            replications=self.replications and zero + self.replications,
        )
        return search, 0

    def _first_law(self, space: Space, points: int) -> Any:
        if family := self._supplied():
            return Member.first(family, space)
        table = None if self.family in _NORMALS else Categorical.uniform(*space.domain)
        # An equality is two rows. A table meets it exactly, but is only cut by further ones.
        only_a_total = table and table.has_total and space.region and len(space.region.limits) == 2
        if table is not None and (self.family or only_a_total):
            return table
        if self.family == "categorical":
            raise ValueError(
                "family='categorical' needs every coordinate to be an integer with at most 64 "
                "values between its bounds. Use family='normal'."
            )
        return self._first_normal(space, points)

    def _first_normal(self, space: Space, points: int) -> Normal:
        module = numpy_for(space.low, space.high)
        if self.spread is None:
            width = space.high - space.low
            std = module.where(module.isfinite(width), module.minimum(width / 2, _WIDEST_START), 1)
        else:
            std = self.spread / space.objective.scale
        correlated = _NORMALS.get(str(self.family))
        if correlated is None:  # fewer elites than this cannot tell a correlation from chance
            correlated = 1 < len(std) <= self.elite_fraction * points - 1
        correlation = module.eye(len(std), dtype=std.dtype) if correlated else None
        return Normal(space.start, module.where(std > 0, std, 1), correlation)

    def _calls_per_step(self, space: Space, search: Population) -> int:
        return search.sizes.capacity * search.sizes.replications

    def _sample(self, space: Space, search: Population, key: Array) -> tuple[Array, Array]:
        """Candidates, and the log density of the law that they came from."""
        own_key, coin_key = jax.random.split(key)
        box, count, share = space.domain, search.sizes.capacity, self._exploration()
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
        if search.answer is not None:  # the model never sees a dead end
            used &= space.holds(points)
            points = jnp.where(used[:, None], points, search.answer)
        simulated, counted = points, used
        if self._revisits:
            simulated = jnp.concatenate([search.memory.point[None], points])
            counted = jnp.append(True, used)
        replications = search.replications
        if replications is None:
            replications = _replications(search, remaining // count, self.replication_growth)
        found = space.read_many(
            space.rounded(simulated),
            model_key,
            replications,
            search.sizes.replications,
            self.common_keys,
            wanted=count,
        )
        revisited, trouble = found.mean[0], first_trouble(found.trouble, counted)
        found = jax.tree.map(lambda rows: rows[-capacity:], found)

        sound = used & (found.trouble.count == 0)
        values = jnp.where(sound, found.mean, jnp.inf)
        order, usable = jnp.argsort(values), sound.any()
        elites = jnp.ceil(self.elite_fraction * (1 - 1e-6) * search.candidates).astype(int)
        elites = jnp.clip(sound.sum(), 1, elites)
        errors = jnp.where(jnp.arange(capacity) < elites, jnp.nan_to_num(found.stderr[order]), 0)
        noise = 0.0 if self.common_keys else errors.sum() / elites
        generation = Generation(
            points[order], values[order], log_density[order], elites, revisited, noise
        )
        log_weights, weighed = self._weigh(space, search, generation)
        log_weights = jnp.where(sound[order], log_weights, -jnp.inf)
        gain = self.smoothing or (_even if self._supplied() else _falling)(search)
        gain = jnp.asarray(scheduled(gain, search.iteration), points.dtype)
        weighed = self._learnt(space, weighed, generation, log_weights, gain)
        law = weighed.law
        # With nothing finite to learn from, look closer to the last good mean.
        narrowed = search._replace(law=search.law.narrowed())
        calls = (search.candidates + self._revisit_counts(space, weighed)) * replications
        search = choose(usable, weighed, narrowed)
        search = search._replace(iteration=search.iteration + 1)

        if search.answer is not None:
            centre = search.law.centre(*space.domain)
            best = jnp.where(usable, space.rounded(generation.points[0]), search.answer)
            search = search._replace(answer=jnp.where(space.holds(centre), centre, best))
        least: Any = 1
        if search.replications is not None:
            least = grown(replications, self.replication_growth or 1)
            search = search._replace(replications=least)

        median = order[sound.sum() // 2]
        unaffordable = (remaining - calls) // least < search.candidates + self._revisits
        return Outcome(
            search,
            calls,
            found.mean[median],
            found.stderr[median],
            trouble,
            usable,
            exhausted=(search.iteration >= search.iterations) | unaffordable,
            converged=usable & (law.collapsed(space.low, space.high) | self._has_settled(search)),
        )

    def _best(self, search: Population) -> Array:
        return search.law.mean if search.answer is None else search.answer


def grown(count: Array, factor: float) -> Array:
    """The count times the factor, rounded up."""
    return count + jnp.ceil((factor - 1) * (1 - 1e-6) * count).astype(int)


def _even(search: Population) -> Array:
    """A smoothing that spreads the narrowing over all iterations, for a law that cannot widen."""
    return jnp.minimum(_WHOLE_MOVES / search.iterations, 0.5)


def _falling(search: Population) -> Array:
    """One half, then less in the last iterations, whose noise the law thus averages away."""
    left = 1 - search.iteration / search.iterations
    return jnp.where(search.iterations < 20, 0.5, jnp.minimum(0.1 + 1.6 * left, 0.5))


def _replications(search: Population, affordable: Array, growth: float | None) -> Array:
    """This iteration's part of the replications still affordable for each candidate.

    Each iteration gets one, and the rest are shared out in a geometric progression.
    """
    left = search.iterations - search.iteration
    rate = math.log(_REPLICATION_GROWTH) / search.iterations
    rate = rate if growth is None else jnp.float32(max(math.log(growth), 1e-9))
    share = jnp.expm1(rate) / jnp.expm1(rate * left)
    spare = jnp.maximum(affordable - left, 0)
    return 1 + jnp.where(left == 1, spare, jnp.minimum((share * spare).astype(int), spare))
