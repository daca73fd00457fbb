"""The pilot that estimates the constants which the theory of a recursion takes as known.

It reads gradients, on common keys, at x0, at up to eight points half a natural length away, and at
the minimum of the quadratic that these suggest. Each direction follows from the last change in the
gradient, as in Lanczos's method, so that the extreme curvatures show first. The rule is ours.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from simjax import random
from simjax._src.engine.linking import linked
from simjax._src.gradients.estimator import Estimator
from simjax._src.model.program import pilot_key, replication_key
from simjax._src.problem.flat import FlatProblem

_MOST_DIRECTIONS = 8
_SHARE_OF_BUDGET = 20
_REPLICATIONS = (4, 1024)  # at each point: the fewest and the most
_SAFETY = 2  # times the largest curvature seen

_times = functools.partial(jnp.matmul, precision="highest")


class Constants(NamedTuple):
    """What the theory needs to know of an objective. Norms are Euclidean."""

    lipschitz: Any  # of the gradient
    convexity: Any  # the least curvature
    noise: Any  # the root of the summed variances of one replication's gradient
    value_noise: Any  # the standard deviation of one replication
    steepness: Any  # the largest true gradient
    gradient_bound: Any  # the largest root mean square of a step's gradient
    entry_bound: Any  # the same of that gradient's largest entry, less their mean
    diameter: Any  # the furthest that an optimum may be from x0
    initial_gap: Any


class _Probes(NamedTuple):
    """A row for each point of the pilot. One that was not finite repeats x0's."""

    moves: Array
    values: Array
    value_spreads: Array
    gradients: Array
    spreads: Array


def point_count(size: int) -> int:
    """At how many points the pilot reads a gradient."""
    return min(size, _MOST_DIRECTIONS) + 2


def replications(size: int, gradients: int) -> int:
    """How many the pilot takes at each point, of a budget that buys so many in all."""
    wanted = gradients // _SHARE_OF_BUDGET // point_count(size)
    return min(max(wanted, _REPLICATIONS[0]), _REPLICATIONS[1])


def _curvatures(probes: _Probes) -> tuple[Array, Array, Array]:
    """In the span of the moves: the curvatures, their directions, and which of them were seen."""
    moves, changes = probes.moves[1:-1], probes.gradients[1:-1] - probes.gradients[0]
    left, sizes, basis = jnp.linalg.svd(moves, full_matrices=False)
    seen = sizes > 1e-3 * sizes[0]
    inverse = jnp.where(seen, 1 / sizes, 0)[:, None] * left.T
    hessian = _times(inverse, _times(changes, basis.T)) * seen
    hessian = (hessian + hessian.T) / 2
    # What was not seen gets a curvature that sorts after all the others.
    beyond = 2 * jnp.abs(hessian).sum() + jnp.finfo(hessian.dtype).tiny ** 0.5
    curvatures, turns = jnp.linalg.eigh(hessian + jnp.diag(jnp.where(seen, 0, beyond)))
    return curvatures, _times(turns.T, basis), seen


def _next_move(probes: _Probes, number: Array, lengths: Array, key: Array) -> Array:
    first = probes.gradients[0]
    curvatures, directions, seen = _curvatures(probes)
    along = jnp.where(seen & (curvatures > 0), _times(directions, first) / curvatures, 0)
    to_minimum = jnp.clip(-_times(along, directions), -lengths, lengths)

    def unit(vector: Array) -> Array:
        vector = jnp.nan_to_num(vector / jnp.abs(vector).max(-1, keepdims=True))
        return jnp.nan_to_num(vector / jnp.linalg.norm(vector, axis=-1, keepdims=True))

    lead = jnp.where(number == 1, first, probes.gradients[number - 1] - first)
    fresh = unit(lead * lengths) + 0.1 * unit(random.normal(key, 0 * first))
    earlier = unit(probes.moves / lengths)
    fresh = unit(fresh - _times(_times(earlier, fresh), earlier)) * lengths / 2
    downhill = jnp.where((fresh * first).sum() > 0, -fresh, fresh)
    return jnp.where(number == len(probes.moves) - 1, to_minimum, downhill) * (number > 0)


def _measure_traced(
    estimator: Estimator,
    project: Callable[[FlatProblem, Array], Array],
    usual: int,
    flat: FlatProblem,
    lengths: Array,
    step: Array,
    key: Array,
    n: Array,
    batch: Array,
) -> Constants:
    """The constants from `n` replications at each point, for a search with this batch."""
    start = project(flat, flat.start)

    def probe(number: Array, probes: _Probes) -> _Probes:
        move = _next_move(probes, number, lengths, replication_key(pilot_key(key, 0), number))
        ahead, behind = project(flat, start + move), project(flat, start - move)
        blocked = jnp.abs(ahead - start).sum() < jnp.abs(behind - start).sum() / 8
        point = jnp.where(blocked & (number < len(probes.moves) - 1), behind, ahead)
        setting = flat.setting(point, step, probes.values[0])
        found = flat.evaluator.gradient(estimator, setting, key, n, usual)
        spreads = [jnp.sqrt(n).astype(point.dtype) * each for each in found.stderr]
        row = _Probes(point - start, found.mean[0], spreads[0], found.mean[1], spreads[1])
        return _Probes._make(
            old.at[number].set(jnp.where(found.nonfinite.count == 0, new, old[0]))
            for old, new in zip(probes, row, strict=True)
        )

    rows = jnp.zeros((point_count(len(start)), len(start)), start.dtype)
    probes = lax.fori_loop(0, len(rows), probe, _Probes(rows, rows[:, 0], rows[:, 0], rows, rows))
    # The set may be far smaller than the lengths, as a simplex is.
    corner = jnp.where(probes.gradients[0] > 0, lengths, -lengths)
    across = _norm(project(flat, start + corner) - project(flat, start - corner))
    diameter = jnp.minimum(_norm(lengths), across)
    return _constants(probes, jnp.maximum(diameter, _norm(probes.moves).max()), batch)


def _norm(rows: Array) -> Array:
    largest = jnp.abs(rows).max(-1)
    return largest * jnp.linalg.norm(rows / jnp.where(largest > 0, largest, 1)[..., None], axis=-1)


def _constants(probes: _Probes, diameter: Array, batch: Array) -> Constants:
    curvatures, _, seen = _curvatures(probes)
    diameter, root = jnp.where(diameter > 0, diameter, 1), jnp.sqrt(batch).astype(diameter.dtype)
    norms, noises, best = _norm(probes.gradients), _norm(probes.spreads), probes.values.argmin()
    bounds = jnp.hypot(norms, noises / root)
    centred = jnp.abs(probes.gradients - probes.gradients.mean(1, keepdims=True))
    tail = (2 * math.log(centred.shape[1])) ** 0.5
    # Where the objective looks flat, a step of gain 1 / lipschitz must still stay within reach.
    largest = jnp.abs(curvatures).max(where=seen, initial=0)
    lipschitz = _SAFETY * jnp.maximum(largest, bounds[0] / diameter)
    convexity = jnp.clip(curvatures[0], 0, lipschitz)
    found = Constants(
        lipschitz=lipschitz,
        convexity=convexity,
        noise=noises[best],
        value_noise=probes.value_spreads[best],
        steepness=norms.max(),
        gradient_bound=bounds.max(),
        entry_bound=(centred + tail * probes.spreads / root).max(),
        diameter=diameter,
        initial_gap=bounds[0] * jnp.fmin(diameter, bounds[0] / convexity / 2),
    )
    # With no gradient and no noise anywhere, any constants will do.
    return Constants._make(jnp.where(bounds.max() > 0, each, 1) for each in found)


measure_constants = linked(_measure_traced, static_argnums=(0, 1, 2))
