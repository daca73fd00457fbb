"""A problem as every algorithm sees it: a flat vector of order one, to be minimised."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from simjax._src.engine import chunks, mesh, traced
from simjax._src.engine.model import replication_key
from simjax._src.engine.objective import Objective
from simjax._src.engine.plan import Task, plan
from simjax._src.gradients.estimator import Setting
from simjax._src.problem.formulation import Demands
from simjax._src.problem.problem import Problem
from simjax._src.problem.region import Region
from simjax._src.util.arrays import numpy_for


class Trouble(NamedTuple):
    """Replications that were not finite: how many, and the point and key of the first."""

    count: Any
    point: Any
    key: Any  # as raw key data, so that a checkpoint can hold it


@jax.tree_util.register_static
class Usual(int):
    """About how many replications a point gets: a part of a state that is compiled in."""


class Reading(NamedTuple):
    """A task's mean over some replications at one point, with its standard error."""

    mean: Any
    stderr: Any
    trouble: Trouble


class Space(NamedTuple):
    """The objective with its start and bounds, each divided by the objective's scale."""

    objective: Objective
    start: Array
    low: Array
    high: Array
    region: Region | None
    demands: Demands

    @classmethod
    def of(cls, problem: Problem, scale: Any) -> "Space":
        """The problem in units of `scale`. Powers of two keep the bounds exact."""
        objective = dataclasses.replace(problem._flat, scale=scale, sign=problem._sign)
        box = (each / scale for each in (problem._start, problem._low, problem._high))
        region = problem._region and problem._region.scaled(scale)
        return cls._make((objective, *box, region, problem._demands))

    @property
    def domain(self) -> tuple[Array, Array, Region | None]:
        """Where the model may run."""
        return self.low, self.high, self.region

    def rounded(self, points: Array) -> Array:
        """The points, rounded where they must be whole."""
        return points if self.region is None else self.region.rounded(points)

    def holds(self, points: Array) -> Array:
        """Whether the model may run at each row, once that is rounded."""
        points = self.rounded(points)
        inside = ((points >= self.low) & (points <= self.high)).all(-1)
        return inside if self.region is None else inside & self.region.holds(points)

    def clip(self, point: Array) -> Array:
        """The nearest point inside the bounds."""
        return jnp.clip(point, self.low, self.high)

    def setting(self, point: Array, step: Any = 0.0, baseline: Any = 0.0) -> Setting:
        """What a gradient estimator needs at `point`."""
        module = numpy_for(step, baseline)
        step = module.broadcast_to(module.asarray(step, point.dtype), point.shape)
        return Setting(point, self.low, self.high, step, module.asarray(baseline, point.dtype))

    def read_many(
        self, points: Array, key: Array, n: Any, usual: int, common: bool, wanted: Any = None
    ) -> Reading:
        """The objective's mean at each row of `points`, on the same keys or on different ones.

        `n` may be traced; `usual` is a `round_size` near it, to which the chunk is fitted. Rows
        after the first `wanted` may be skipped.
        """
        needs = plan(self.objective.task(self.start))

        def read_rows(rows: tuple[Array, Array]) -> Reading:
            count = len(rows[0])
            copies = count if common and needs.refusal else 1  # that XLA must hold in its cache
            chunk = _fitted_chunk(needs.chunk(2**30, copies=copies), usual)

            def at(row: tuple[Array, Array]) -> Reading:
                point, place = row
                own = key if common else replication_key(key, place)
                return _reading(
                    traced.moments(self.objective.task(point), own, n, chunk), point, own, n
                )

            together = (needs.most_lanes() if common else needs.chunk(2**30)) // chunk
            if needs.on_host and wanted is not None:  # which skips a point that is NaN
                rows = jnp.where((rows[1] < wanted)[:, None], rows[0], jnp.nan), rows[1]
            if together >= count or needs.on_host:
                return jax.vmap(at)(rows)
            needed = count if wanted is None else _most_of_any_run((rows[1] < wanted).sum())
            return _in_batches(at, rows, _even_part(count, max(together, 1)), needed)

        return mesh.rows_shared(read_rows, (points, jnp.arange(len(points))))

    def read_each(
        self, points: Array, key: Array, starts: Array, counts: Array, usual: int, common: bool
    ) -> Reading:
        """`read_many` with each row's own number of replications, from its own start on."""
        chunk = _fitted_chunk(plan(self.objective.task(self.start)).chunk(2**30), usual)

        def at(row: tuple[Array, ...]) -> Reading:
            point, start, count, place = row
            own, task = key if common else replication_key(key, place), self.objective.task(point)
            found = traced.moments(task, own, count, chunk, chunks.index(start))
            first = jnp.where(found.nonfinite > 0, start + found.first_nonfinite, 0)
            return _reading(found._replace(first_nonfinite=first), point, own, count)

        rows = points, starts, counts, jnp.arange(len(points))
        return mesh.rows_shared(lambda own: lax.map(at, own), rows)


@custom_vmap
def _most_of_any_run(count: Array) -> Array:
    """The count; under a user's vmap, the largest, so that the runs share one loop counter."""
    return count


@_most_of_any_run.def_vmap
def _most_of_these_runs(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return _most_of_any_run(count.max()), False


def _in_batches(
    at: Callable[[Any], Reading], rows: tuple[Array, Array], size: int, needed: Any
) -> Reading:
    """The readings of at least the first `needed` rows, `size` at a time. The rest are zero."""
    points, count = rows[0], len(rows[0])

    def fill(number: Array, found: Reading) -> Reading:
        first = jnp.minimum(number * size, count - size)
        if size == 1:
            batch = jax.tree.map(lambda leaf: leaf[None], at((points[first], rows[1][first])))
        else:
            batch = jax.vmap(at)([lax.dynamic_slice_in_dim(each, first, size) for each in rows])
        return jax.tree.map(
            lambda old, new: lax.dynamic_update_slice_in_dim(old, new, first, 0), found, batch
        )

    zeros = jnp.zeros(count, points.dtype)
    untroubled = Trouble(jnp.zeros(count, jnp.int32), points, jnp.zeros((count, 2), jnp.uint32))
    return lax.fori_loop(0, (needed + size - 1) // size, fill, Reading(zeros, zeros, untroubled))


def _even_part(count: int, largest: int) -> int:
    return math.ceil(count / math.ceil(count / largest))


def round_size(n: float) -> int:
    """A round number a little above `n`, so that like budgets share their compiled code."""
    n = max(n, 1) * (1.12 if n > 16 else 1)  # the search also gets what the pilot left unspent
    power = 2 ** math.ceil(math.log2(n))
    grain = min(power, max(power // 8, 16))
    return grain * math.ceil(n / grain)


def _fitted_chunk(largest: int, n: int) -> int:
    """A chunk of at most `largest` that wastes little on padding `n` replications."""
    even = _even_part(n, largest)
    return min(largest, even if even < 16 else 16 * math.ceil(even / 16))


def read(task: Task, point: Array, key: Array, n: Any, usual: int) -> Reading:
    """Run `n` replications, about as many as `usual`, of a task that belongs to `point`."""
    if isinstance(n, int) and n == 1:  # a step of the textbooks: there is nothing to merge
        return _single(task, point, key)
    chunk = _fitted_chunk(plan(task).chunk(2**30), -(-usual // mesh.size()))
    return _reading(mesh.moments(task, key, n, chunk), point, key, n)


def _single(task: Task, point: Array, key: Array) -> Reading:
    """One replication, on the key itself."""
    mean = jax.tree.map(lambda leaf: leaf.astype(point.dtype), traced.once(task, key))
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(mean)]).all()
    trouble = Trouble((~finite).astype(jnp.int32), point, jax.random.key_data(key))
    return Reading(mean, jax.tree.map(lambda leaf: jnp.full_like(leaf, jnp.nan), mean), trouble)


def _reading(found: chunks.Moments, point: Array, key: Array, n: Any) -> Reading:
    culprit = jax.random.key_data(replication_key(key, found.first_nonfinite))
    mean, stderr = jax.tree.map(
        lambda each: each.astype(point.dtype), (found.mean, found.stderr(n))
    )
    return Reading(mean, stderr, Trouble(found.nonfinite, point, culprit))


def first_trouble(troubles: Trouble, counted: Any = True) -> Trouble:
    """The total count and the first case, from the troubles of the rows that are `counted`."""
    counts = jnp.where(counted, troubles.count, 0)
    first = jnp.argmax(counts > 0)
    return Trouble(counts.sum(dtype=jnp.int32), troubles.point[first], troubles.key[first])


def choose(condition: Array, if_true: Any, if_false: Any) -> Any:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda one, other: jnp.where(condition, one, other), if_true, if_false)
