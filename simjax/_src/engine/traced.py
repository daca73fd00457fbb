"""Running a task inside compiled code. All of this can be traced, mapped and differentiated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.engine import (
    chunks,
    devices,
    draws,  # noqa: F401  (two register lowerings)
    lowerings,  # noqa: F401  (two register lowerings)
)
from simjax._src.engine.bodies import Body
from simjax._src.engine.chunks import FIRST, FlatMoments, Index, Moments
from simjax._src.engine.loops import with_own_loops
from simjax._src.engine.plan import Task, plan
from simjax._src.engine.primitives import map_p, moments_p

_MOST_IN_A_CALL = 2**30


def by_vmap(task: Task) -> chunks.Chunk:
    """The task on a chunk of keys, for XLA."""
    needs = plan(task)
    run = with_own_loops(needs.body) if devices.on_cpu() else needs.body
    return jax.vmap(lambda key: run(key, *needs.operands(task)))


def moments(task: Task, key: Array, n: Any, chunk: int, start: Index = FIRST) -> Moments:
    """The moments of `n` replications, about `chunk` at a time. `n` may be traced."""
    return flat_moments(task, key, n, chunk, start).shaped(plan(task).outputs)


def flat_moments(task: Task, key: Array, n: Any, chunk: int, start: Index = FIRST) -> FlatMoments:
    """`moments`, as two arrays."""
    needs = plan(task)
    if not needs.body.is_pure:
        run = chunks.exact_moments if needs.on_host and chunk > 1 else chunks.moments
        return run(by_vmap(task), key, n, chunk, start)
    if isinstance(n, int) and n > _MOST_IN_A_CALL:
        return _in_parts(task, key, n, chunk, start)
    words = (jnp.asarray(each, jnp.uint32) for each in start)
    operands = [jnp.asarray(n, jnp.int32), jax.random.key_data(key), *words, *needs.operands(task)]
    mapped = ((),) * len(operands)
    return FlatMoments(
        *moments_p.bind(*operands, body=needs.body, grid=(), mapped=mapped, chunk=chunk)
    )


def _in_parts(task: Task, key: Array, n: int, chunk: int, start: Index) -> FlatMoments:
    """Kernels count in 32 bits."""
    firsts = np.arange(0, n, _MOST_IN_A_CALL)
    counts = np.minimum(n - firsts, _MOST_IN_A_CALL).astype(np.int32)

    def run(part: tuple[Array, Array, Array]) -> FlatMoments:
        count, high, low = part
        return flat_moments(
            task, key, count, chunk, chunks.advanced((start[0] + high, start[1]), low)
        )

    parts = lax.map(run, (counts, *(each.astype(np.uint32) for each in divmod(firsts, 2**32))))
    places = np.minimum(firsts, _MOST_IN_A_CALL).astype(np.int32)
    return chunks.pooled(parts, jnp.asarray(counts, float), jnp.asarray(places))


def stacked(task: Task, key: Array, n: int, chunk: int) -> Any:
    """The outputs of the first `n` replications, on a first axis."""
    needs = plan(task)
    if needs.body.is_pure:
        operands = [
            jax.random.key_data(key),
            FIRST[0],
            lax.iota(jnp.uint32, n),
            *needs.operands(task),
        ]
        mapped = tuple((place == 2,) for place in range(len(operands)))
        found = map_p.bind(
            *operands, body=needs.body.numbered(), grid=(n,), mapped=mapped, chunk=chunk
        )
    else:
        chunk = n if needs.on_host else chunk
        found = [
            rows[:n] for rows in chunks.stacked(by_vmap(task), key, -(-n // chunk), chunk, FIRST)
        ]
    return needs.outputs.structure.unflatten(found)


def once(task: Task, key: Array) -> Any:
    """One replication, on the key itself."""
    needs = plan(task)
    return needs.outputs.structure.unflatten(_apply(needs.body, [key, *needs.operands(task)]))


def natively(compute: Callable[[], Any]) -> Any:
    """`compute()` as one kernel, where that is possible.

    It is for loops of many light steps, in which XLA's cost for each operation would show.
    """
    structures = []

    def leaves() -> list:
        found, structure = jax.tree.flatten(compute())
        structures.append(structure)
        return found

    body = Body(leaves, [])
    captured, body.captured = body.captured, []
    return jax.tree.unflatten(structures[0], _apply(body, captured))


def _apply(body: Body, operands: list) -> list:
    if not body.is_pure:
        return body(*operands)
    return map_p.bind(*operands, body=body, grid=(), mapped=((),) * len(operands), chunk=1)
