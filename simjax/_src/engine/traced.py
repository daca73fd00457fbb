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
    lowerings,  # noqa: F401  (it registers them)
)
from simjax._src.engine.backends.base import Backend, Rows
from simjax._src.engine.backends.choice import backend_for
from simjax._src.engine.bodies import Body
from simjax._src.engine.chunks import FIRST, FlatMoments, Index, Moments
from simjax._src.engine.plan import Plan, Task, plan_of
from simjax._src.engine.primitives import Call, map_p

_MOST_IN_A_CALL = 2**30


def backend_of(plan: Plan) -> Backend:
    """The back end that traced code gets for a task's moments, whose traits a caller may read."""
    return backend_for(plan.moments_call(1), devices.current().platform).backend


def _results(call: Call, operands: list) -> list:
    """A body with side effects is traced in place, since a primitive may run it again."""
    if call.body.is_pure:
        return call.bind(*operands)
    return backend_for(call, devices.current().platform).backend.lowered(call)(*operands)


def moments(task: Task, key: Array, n: Any, chunk: int, start: Index = FIRST) -> Moments:
    """The moments of `n` replications, about `chunk` at a time. `n` may be traced."""
    return flat_moments(task, key, n, chunk, start).shaped(plan_of(task).outputs)


def flat_moments(task: Task, key: Array, n: Any, chunk: int, start: Index = FIRST) -> FlatMoments:
    """`moments`, as two arrays."""
    plan = plan_of(task)
    if plan.body.is_pure:
        if isinstance(n, int) and n > _MOST_IN_A_CALL:
            return _in_parts(task, key, n, chunk, start)
        n = jnp.asarray(n, jnp.int32)
    args = n, jax.random.key_data(key), *(jnp.asarray(each, jnp.uint32) for each in start)
    return FlatMoments(*_results(plan.moments_call(chunk), [*args, *plan.operands(task)]))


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
    words: Any = jax.random.key_data(key)
    rows = Rows(task, words, FIRST[0], lax.iota(jnp.uint32, n), None, chunk, 0, n)  # type: ignore[arg-type]
    found = _results(rows.call(chunk)._replace(grid=(n,)), rows.operands())
    return plan_of(task).outputs.structure.unflatten(found)


def once(task: Task, key: Array) -> Any:
    """One replication, on the key itself."""
    plan = plan_of(task)
    return plan.outputs.structure.unflatten(_apply(plan.body, [key, *plan.operands(task)]))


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
    return Call(map_p, body, (), ((),) * len(operands), 1).bind(*operands)
