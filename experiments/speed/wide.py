"""Wide models on each back end, and the one that the rule chooses."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import simjax as sj
from experiments.speed import models
from experiments.timing import interleaved, print_head, print_row

_SECONDS = 0.1  # about, for a run


def _factors(size: int) -> tuple[Callable, np.ndarray]:
    loadings = np.random.default_rng(0).normal(0, size**-0.5, (size, size)).astype(np.float32)

    def shortfall(weights: Array, key: Array) -> Array:
        return jnp.maximum(weights * (loadings @ sj.random.normal(key, shape=size)), 0).sum()

    return shortfall, np.ones(size, np.float32)


def _own_product(size: int) -> tuple[Callable, float]:
    def energy(shift: Array, key: Array) -> Array:
        matrix = sj.random.uniform(key, shape=(size, size)) + shift
        return ((matrix @ matrix) ** 2).mean()

    return energy, 0.5


def _own_factor(size: int) -> tuple[Callable, float]:
    def volume(shift: Array, key: Array) -> Array:
        column = sj.random.uniform(key, shape=size)
        return jnp.linalg.cholesky(jnp.outer(column, column) + shift * jnp.eye(size)).trace()

    return volume, 0.5


def _assortment(size: int) -> tuple[Callable, np.ndarray]:
    return functools.partial(models.assortment, sj.random), np.ones(size, np.float32)


# How to make each model, its sizes, and roughly its nanoseconds for a size.
MODELS = {
    "{:,} coordinates": (_assortment, (10**4, 10**5, 10**6), lambda n: 3 * n),
    "A shared matrix of order {:,}": (_factors, (32, 128, 512, 2048), lambda n: 20 * n + n**2 / 20),
    "A product of order {:,}": (_own_product, (16, 64, 256), lambda n: 5 * n**2 + n**3 / 10),
    "A Cholesky factor of order {:,}": (_own_factor, (16, 64, 256), lambda n: 9 * n**2 + n**3 / 5),
}


def replications(nanoseconds: float) -> int:
    """How many to time, of a model that takes about so long."""
    return 64 * max(int(_SECONDS * 1e9 / nanoseconds / 64), 1)


def _run(backend: str, call: Callable, model: Callable, x: Any, n: int, seed: int) -> Any:
    os.environ["SIMJAX_BACKEND"] = backend
    try:
        return call(model, x, seed, n=n)
    finally:
        del os.environ["SIMJAX_BACKEND"]


def report(rounds: int, shrink: int) -> None:
    """Print the table."""
    columns = ["Model", "Value", "Value and gradient", "Chosen"]
    print_head("Wide models on one core: XLA's time over the kernel's", columns)
    for label, (make, sizes, cost) in MODELS.items():
        for size in sizes:
            (model, x), n, ratios = make(size), replications(cost(size) * shrink), []
            for call in sj.estimate, functools.partial(sj.gradient, method="ipa"):
                runs = {
                    backend: functools.partial(_run, backend, call, model, x, n)
                    for backend in ("xla", "kernel")
                }
                np.testing.assert_allclose(*(run(0).mean for run in runs.values()), 1e-3, 1e-3)
                ratios.append(np.divide(*interleaved(runs, rounds).values()))
            print_row(label.format(size), *ratios, sj.backend(model, x).name)
