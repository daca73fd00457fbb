"""The covariance of an estimate's entries, from a second run on the same keys."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.host import collect, summarize
from simjax._src.engine.plan import Task
from simjax._src.jaxpr.private import is_tracing
from simjax._src.stats.estimate import Estimate, flattened
from simjax._src.util.arrays import numpy_for

_MOST_ENTRIES, _MOST_KEPT = 1024, 2**21


def _products(task: Task, mean: Array, unit: Array, key: Array) -> Array:
    values = jnp.concatenate([jnp.ravel(each) for each in jax.tree.leaves(task(key))])
    scores = (values - mean) / unit
    return jnp.outer(scores, scores)


def covariance_of(task: Task, mean: Any, stderr: Any, key: Any, n: int) -> Any:
    """That of the task's means. Its diagonal is `stderr` squared, which may allow for a bias."""
    mean, stderr = flattened(mean), flattened(stderr)
    if len(mean) > _MOST_ENTRIES:
        raise ValueError(f"covariance takes up to {_MOST_ENTRIES:,} entries, not {len(mean):,}.")
    module, real = numpy_for(mean), jnp.result_type(float)
    unit = module.where(stderr > 0, stderr * n**0.5, 1)  # so that no product overflows
    found = summarize(Partial(_products, task, mean.astype(real), unit.astype(real)), key, n).mean
    on_diagonal = module.eye(len(mean), dtype=bool)
    return module.where(on_diagonal, stderr**2, found * module.outer(unit, unit) / (n - 1))


def with_covariance(found: Estimate, task: Task, key: Any) -> Estimate:
    """The task's estimate with its covariance, and with the replications that `apply` looks at."""
    mean, n = flattened(found.mean), found.n
    rows, count = None, min(n, _MOST_KEPT // len(mean))
    if not is_tracing() and len(mean) <= _MOST_ENTRIES:
        leaves = jax.tree.leaves(collect(task, key, count))
        rows = np.hstack([each.reshape(count, -1) for each in leaves])
    if rows is not None and count == n:
        with np.errstate(invalid="ignore"):
            matrix = np.atleast_2d(np.cov(np.subtract(rows, rows[0], dtype=float).T)) / n
    else:
        matrix = covariance_of(task, found.mean, found.stderr, key, n)
    return dataclasses.replace(found, covariance=matrix, _rows=rows)
