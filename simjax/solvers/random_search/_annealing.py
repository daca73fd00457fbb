"""Simulated annealing on sample means."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from simjax import random
from simjax._checks import number_in, whole_number
from simjax.problem import Problem
from simjax.solvers._base import Outcome, Solver
from simjax.solvers._space import Space, first_trouble, round_size

_FEWEST_STEPS = 4
_MOST_STEPS = 5000
_COOLING = 1e-5  # the last temperature over the first
_GAUGING_STEPS = 10
_WIDER, _NARROWER = 1.15, 0.93  # after a move and after a refusal: about a third are accepted


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Usual:
    """About how many replications a point gets."""

    replications: int


class Chain(NamedTuple):
    """The state of simulated annealing."""

    usual: Usual
    steps: Array  # how many are planned
    taken: Array
    point: Array
    value: Array  # its latest sample mean
    radius: Array
    first_temperature: Array


@dataclasses.dataclass(frozen=True, kw_only=True)
class Annealing(Solver):
    """Simulated annealing: try a point nearby, and accept a worse one with falling probability.

    A rise in the sample mean is accepted with probability exp(-rise / temperature). Proposals are
    uniform in a cube, reflected at the bounds so that they stay symmetric. The answer is the last
    point. Choose it as a baseline for a rough objective; `CE` usually does better. Sources: Fu's
    handbook, section 10.3.1; Corana et al. (1987) for adapting the radius. The defaults are ours.

    Args:
        temperature: A function from the step's number, counted from 0, to the temperature in the
            objective's units. By default it falls geometrically, from the typical change seen in
            the first ten steps to 1e-5 of that.
        radius: The cube's half-width, in the units of x. By default it adapts.
        replications: For each sample mean.
        resample: Simulate the current point again beside each proposal. Without it, steps cost
            half as much, but a lucky mean can hold the search.
        common_keys: With `resample`, use the same keys for the two.

    Example:
        >>> import simjax as sj
        >>> cooling = sj.solvers.Annealing(temperature=lambda step: 10 * 0.99**step, radius=0.5)
    """

    name = "annealing"
    temperature: Callable[[Array], Any] | None = None
    radius: float | None = None
    replications: int | None = None
    resample: bool = True

    def __post_init__(self) -> None:
        if self.temperature is not None and not callable(self.temperature):
            raise TypeError("temperature must be a function of the step, such as lambda k: 1.0.")
        if self.radius is not None:
            number_in("radius", self.radius, 0)
        if self.replications is not None:
            count = whole_number("replications", self.replications, 1)
            object.__setattr__(self, "replications", count)

    def _needs_lengths(self) -> bool:
        return self.radius is None

    def _least_budget(self, problem: Problem) -> int:
        return _FEWEST_STEPS * 2 * (self.replications or 1)

    def _calls_per_step(self, space: Space, search: Chain) -> int:
        return (1 + self.resample) * search.usual.replications

    def _start(self, space: Space, key: Array, budget: int) -> tuple[Chain, int]:
        draws = budget // (1 + self.resample)
        steps = min(draws, int(3 * math.sqrt(draws)), _MOST_STEPS)
        steps = steps if self.replications is None else draws // self.replications
        zero, radius = jnp.zeros((), space.start.dtype), jnp.ones_like(space.start)
        radius = radius if self.radius is None else self.radius / space.objective.scale
        usual, taken = Usual(round_size(draws / steps)), jnp.zeros((), int)
        return Chain(usual, taken + steps, taken, space.start, zero + jnp.inf, radius, zero), 0

    def _advance(self, space: Space, search: Chain, key: Array, remaining: Array) -> Outcome:
        move_key, model_key, toss_key = jax.random.split(key, 3)
        radius = jnp.minimum(search.radius, space.high - space.low)
        proposal = search.point + random.uniform(move_key, -radius, radius)
        proposal = jnp.where(proposal > space.high, 2 * space.high - proposal, proposal)
        proposal = space.clip(jnp.where(proposal < space.low, 2 * space.low - proposal, proposal))
        if self.resample:
            points = jnp.stack([proposal, search.point])
        else:  # the first step finds the start's value
            points = jnp.where(search.taken == 0, search.point, proposal)[None]
        count = self.replications or remaining // len(points) // (search.steps - search.taken)
        found = space.read_many(
            points, model_key, count, search.usual.replications, self.common_keys
        )

        values = jnp.where(found.trouble.count == 0, found.mean, jnp.inf)
        current = values[1] if self.resample else search.value
        rise, gauged = values[0] - current, search.first_temperature
        gauging = (search.taken < _GAUGING_STEPS) & jnp.isfinite(rise)
        gauged += jnp.where(gauging, jnp.abs(rise) / _GAUGING_STEPS, 0)
        if self.temperature is None:
            temperature = gauged * _COOLING ** (search.taken / search.steps)
        else:
            temperature = self.temperature(search.taken)
        accepted = jnp.isfinite(values[0]) & (rise <= temperature * random.exponential(toss_key))
        if self.radius is None:
            radius = jnp.clip(radius * jnp.where(accepted, _WIDER, _NARROWER), 1e-6, 1)
        search = search._replace(
            taken=search.taken + 1,
            point=jnp.where(accepted, points[0], search.point),
            value=jnp.where(accepted, values[0], current),
            radius=radius.astype(search.radius.dtype),
            first_temperature=gauged,
        )
        return Outcome(
            search,
            count * len(points),
            found.mean[-1],
            found.stderr[-1],
            first_trouble(found.trouble),
            usable=jnp.isfinite(search.value),
            exhausted=search.taken >= search.steps,
        )

    def _best(self, search: Chain) -> Array:
        return search.point
