"""Single-replication steps of Robbins-Monro, against bare scans of the same recursion."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import simjax as sj
from experiments.timing import interleaved, print_head, print_row


def _loss(normal: Callable[..., Array], size: int, x: Array, key: Array) -> Array:
    return ((x - normal(key, shape=(size,))) ** 2).sum() / 2


def _bare(model: Any, start: np.ndarray, steps: int, split: bool) -> Callable[[int], np.ndarray]:
    """With keys that are split beforehand, or folded in at each step."""

    @jax.jit
    def run(key: Array) -> Array:
        def step(x: Array, given: tuple) -> tuple[Array, None]:
            number, own = given
            own = jax.random.fold_in(key, number) if own is None else own
            return jnp.clip(x - jax.grad(model)(x, own) / number, -5, 5), None

        keys = jax.random.split(key, steps) if split else None
        return lax.scan(step, start, (jnp.arange(1, steps + 1), keys))[0]

    return lambda seed: np.asarray(run(jax.random.key(seed)))


def _solved(problem: sj.Problem, steps: int, seed: int) -> np.ndarray:
    solver = sj.solvers.RobbinsMonro(gain=sj.solvers.parts.Decay(1.0))
    return sj.solve(problem, seed, solver=solver, budget=steps, evaluations=2).x


def report(rounds: int, shrink: int) -> None:
    """Print the table."""
    steps = 10**6 // shrink
    columns = ["Coordinates", "ns a step", "Over the best scan", "Over the best with jax.random"]
    print_head(f"{steps:,} steps of Robbins-Monro", columns)
    for size in 1, 10:
        start = np.ones(size, np.float32)
        models = [functools.partial(_loss, n.normal, size) for n in (sj.random, jax.random)]
        runs = {"ours": functools.partial(_solved, sj.Problem(models[0], start, (-5, 5)), steps)}
        runs |= {
            (m, split): _bare(m, start, steps, split) for m in models for split in (False, True)
        }
        for run in runs.values():
            run(0)
        times = interleaved(runs, rounds)
        ours, plain = times.pop("ours"), min(times[models[1], split] for split in (False, True))
        print_row(size, 1e9 * ours / steps, ours / min(times.values()), ours / plain)
