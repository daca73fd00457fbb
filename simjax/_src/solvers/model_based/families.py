"""Sampling families that are given by their sufficient statistics, as a user's own are."""

import abc
import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax import random
from simjax._src.problem.flat import FlatProblem
from simjax._src.stats.estimate import STATIC
from simjax._src.util.checks import one_of

_LEAST_SHARE = 0.01  # of the probability, spread over the choices so that none is ruled out


@dataclasses.dataclass(frozen=True)
class Family(abc.ABC):
    """A sampling family for the model-based solvers. Subclass it as a frozen dataclass.

    A member is known by its `parameters`: the means of its `statistics`, as any pytree of arrays.
    The solver refits them to weighted points, and smooths. Points are flat, as `ravel_pytree`
    orders x, and in its own units. One that is not feasible is discarded. Write one when x has a
    structure that a normal law cannot express. Source: Fu's handbook, section 12.3.

    Example:
        >>> import jax
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> class Counts(sj.solvers.parts.Family):
        ...     def start(self, x0, low, high):
        ...         return x0
        ...     def sample(self, means, key):
        ...         return sj.random.poisson(key, means)
        ...     def log_density(self, means, point):
        ...         return jax.scipy.stats.poisson.logpmf(point, means).sum()
        ...     def statistics(self, point):
        ...         return point
        ...     def centre(self, means):
        ...         return jnp.round(means)
        >>> solver = sj.solvers.CE(family=Counts())
    """

    @abc.abstractmethod
    def start(self, x0: np.ndarray, low: np.ndarray, high: np.ndarray) -> Any:
        """The first parameters. It runs once, outside `jit`."""

    @abc.abstractmethod
    def sample(self, parameters: Any, key: Array) -> Array:
        """One point."""

    @abc.abstractmethod
    def log_density(self, parameters: Any, point: Array) -> Array:
        """The log density or probability of one point. `CE` does not use it."""

    @abc.abstractmethod
    def statistics(self, point: Array) -> Any:
        """One point's sufficient statistics, shaped like the parameters."""

    @abc.abstractmethod
    def centre(self, parameters: Any) -> Array:
        """The point to recommend."""


@dataclasses.dataclass(frozen=True)
class Bernoulli(Family):
    """Independent coordinates that are each 0 or 1."""

    def start(self, x0: np.ndarray, low: np.ndarray, high: np.ndarray) -> Any:
        if (low != 0).any() or (high != 1).any():
            raise ValueError("family='bernoulli' is for zeros and ones. Give bounds=(0, 1).")
        return high / 2

    def _chances(self, means: Array) -> Array:
        return means + _LEAST_SHARE * (0.5 - means)

    def sample(self, parameters: Any, key: Array) -> Array:
        return random.bernoulli(key, self._chances(parameters))

    def log_density(self, parameters: Any, point: Array) -> Array:
        chances = self._chances(parameters)
        return jnp.log(jnp.where(point > 0, chances, 1 - chances)).sum()

    def statistics(self, point: Array) -> Any:
        return point

    def centre(self, parameters: Any) -> Array:
        return jnp.round(parameters)


@dataclasses.dataclass(frozen=True)
class Permutation(Family):
    """Orders of the numbers 0 to n - 1, drawn one place at a time from those still left.

    Choose it for a tour, a schedule or an assignment. The problem needs `integer=True`, and an x0
    that is such an order. Source: de Boer et al. (2005).

    Args:
        by: What the law learns: each number's "successor", as in a tour; or its "position".

    Example:
        >>> import simjax as sj
        >>> solver = sj.solvers.CE(family=sj.solvers.parts.Permutation(by="position"))
    """

    by: str = "successor"

    def __post_init__(self) -> None:
        one_of("by", self.by, ("successor", "position"))

    def start(self, x0: np.ndarray, low: np.ndarray, high: np.ndarray) -> Any:
        size = len(x0)
        if (np.sort(x0) != np.arange(size)).any() or (low > 0).any() or (high < size - 1).any():
            raise ValueError(
                f"A permutation family needs an x0 that holds each of 0 to {size - 1} once, and "
                "bounds that allow them anywhere."
            )
        return np.full((size + 1, size), 1 / size)  # the last row is for what comes first

    def _walk(self, table: Array, pick: Any, inputs: Array) -> tuple[Array, Array]:
        size = table.shape[1]

        def step(carry: tuple, own: tuple) -> tuple[tuple, tuple]:
            (last, left), (place, given) = carry, own
            row = table[last if self.by == "successor" else place]
            chances = jnp.where(left, row + _LEAST_SHARE / size**2, 0)
            taken = pick(chances, given).astype(int)
            share = chances[taken] / chances.sum()
            return (taken, left & (jnp.arange(size) != taken)), (taken, jnp.log(share))

        first = jnp.asarray(size, int), jnp.ones(size, bool)
        return lax.scan(step, first, (jnp.arange(size), inputs))[1]

    def sample(self, parameters: Any, key: Array) -> Array:
        waits = random.exponential(key, shape=(parameters.shape[1],) * 2)
        return self._walk(parameters, lambda chances, own: (chances / own).argmax(), waits)[0]

    def log_density(self, parameters: Any, point: Array) -> Array:
        return self._walk(parameters, lambda _, own: own, point)[1].sum()

    def statistics(self, point: Array) -> Any:
        size, order = len(point), point.astype(int)
        rows = jnp.append(size, order[:-1]) if self.by == "successor" else jnp.arange(size)
        return jnp.zeros((size + 1, size), point.dtype).at[rows, order].set(1)

    def centre(self, parameters: Any) -> Array:
        return self._walk(parameters, lambda chances, _: chances.argmax(), parameters[0])[0]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Member:
    """One law of a `Family`, as the solvers' loop sees any law."""

    parameters: Any
    scale: Array
    family: Family = dataclasses.field(metadata=STATIC)

    @classmethod
    def first(cls, family: Family, flat: FlatProblem) -> "Member":
        """The family's first law, once its methods are seen to fit together."""
        scale = flat.objective.scale
        given = family.start(*(np.asarray(each * scale) for each in (flat.start, *flat.domain[:2])))
        law = cls(jax.tree.map(lambda leaf: jnp.asarray(leaf, scale.dtype), given), scale, family)
        drawn = jax.eval_shape(family.sample, law.parameters, jax.random.key(0))
        if getattr(drawn, "shape", None) != scale.shape:
            raise ValueError(f"family.sample gave {drawn}. Give a flat array of {len(scale)}.")
        shapes = [
            jax.tree.map(jnp.shape, each)
            for each in (law.parameters, jax.eval_shape(family.statistics, scale))
        ]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"family.start gave the shapes {shapes[0]}, and family.statistics {shapes[1]}. "
                "Make them agree: the parameters are the statistics' means."
            )
        return law

    def sample(self, key: Array, count: int, *domain: Any) -> Array:
        """`count` points, one to a row."""
        draw = jax.vmap(self.family.sample, (None, 0))
        return (
            draw(self.parameters, jax.random.split(key, count)).astype(self.scale.dtype)
            / self.scale
        )

    def log_density(self, points: Array, *domain: Any) -> Array:
        """That of each row."""
        found = jax.vmap(self.family.log_density, (None, 0))(self.parameters, points * self.scale)
        return found.astype(points.dtype)

    def centre(self, *domain: Any) -> Array:
        """The point to recommend."""
        return self.family.centre(self.parameters).astype(self.scale.dtype) / self.scale

    def refitted(self, points: Array, weights: Array, smoothing: Any, **_: Any) -> "Member":
        """The law `smoothing` of the way to the weighted points' mean statistics."""
        found = jax.vmap(self.family.statistics)(points * self.scale)
        means = jax.tree.map(lambda leaf: (jnp.moveaxis(leaf, 0, -1) * weights).sum(-1), found)
        return self.blended(dataclasses.replace(self, parameters=means), smoothing)

    def blended(self, other: "Member", share: Any) -> "Member":
        """The law whose parameters are `share` of the way to another's."""
        moved = jax.tree.map(
            lambda own, its: (own + share * (its - own)).astype(own.dtype),
            self.parameters,
            other.parameters,
        )
        return dataclasses.replace(self, parameters=moved)

    def kept_open(self, *_: Any) -> "Member":
        """A family sees to that itself."""
        return self

    narrowed = kept_open

    def collapsed(self, low: Array, high: Array) -> bool:
        """It cannot be told."""
        return False
