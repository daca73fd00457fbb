"""Every way into the engine, and the models, that a GPU is checked on."""

import contextlib
import os
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import simjax as sj
from experiments.speed.workloads import WORKLOADS


def gamma_queue(mean: Array, key: Array, customers: int = 200) -> Array:
    """The last customer's wait, with the draws made in each step."""

    def customer(wait: Array, key: Array) -> tuple[Array, None]:
        one, other = jax.random.split(key)
        work = sj.random.gamma(one, 2.0, mean / 2) - sj.random.exponential(other)
        return lax.max(wait + work, 0.0), None

    return lax.scan(customer, 0.0, jax.random.split(key, customers))[0]


def call_centre(rate: Array, key: Array, until: float = 240) -> Array:
    """The mean wait at ten agents, whose callers give up."""
    desk = sj.events.Station(
        lambda key: sj.random.exponential(key, 3.0),
        servers=10,
        patience=lambda key: sj.random.exponential(key, 4.0),
    )
    calls = sj.events.Arrivals("desk", rate)
    found = sj.events.network(key, {"desk": desk}, calls, until=until, max_events=5000)
    return found["desk"]["wait"]


def _shop(mean: Array, key: Array) -> Array:
    till = sj.events.Resource(1)

    def shopper(p: Any) -> None:
        came = p.now
        with p.use(till):
            p.record("wait", p.now - came)
            p.wait(sj.random.exponential(p.key(), mean))

    shoppers = sj.events.Source(shopper, 1.0)
    return sj.events.processes(key, [shoppers], until=10.0, max_events=200).totals["wait"]


MODELS = {name: (each.model(), each.x) for name, each in WORKLOADS.items()} | {
    "Gamma draws in the step": (gamma_queue, 0.7),
    "Call centre": (call_centre, 3.0),
}


def _cost(x: Array, key: Array) -> Array:
    return (
        gamma_queue(x[0], key, 4)
        + ((x - sj.random.normal(jax.random.fold_in(key, 9), 0.5, 0.1)) ** 2).sum()
    )


def _mean(x: Array, key: Any = 0) -> Array:
    return sj.estimate(_cost, x, key, n=300).mean


def _solved(solver: str | None, budget: int = 3000, **options: Any) -> Callable[[], Any]:
    def run() -> Any:
        problem = sj.Problem(
            _cost,
            options.get("x0", _X),
            options.get("bounds", (0.1, 2.0)),
            integer=options.get("integer", False),
        )
        found = sj.solve(problem, 0, solver=solver, budget=budget)
        return found.x, found.value

    return run


def _steps_under_jit() -> Any:
    problem, solver = sj.Problem(_cost, _X, (0.1, 2.0)), sj.solvers.SA(batch=50)
    state = solver.init(problem, 0, budget=2000)
    keys = jax.random.split(jax.random.key(1), 10)
    state = lax.scan(lambda state, key: solver.step(problem, state, key), state, keys)[0]
    return solver.recommend(problem, state)


def _in_float64() -> Any:
    with jax.enable_x64():
        x = np.float64(_X)
        return jax.device_get([sj.gradient(_cost, x, 0, n=500), sj.simulate(_cost, x, 0, n=70)])


def _on_every_device() -> Any:
    devices = jax.local_devices(backend=jnp.zeros(()).device.platform)
    mesh, rows = jax.sharding.Mesh(devices, "rows"), jax.sharding.PartitionSpec("rows")
    shared = jax.shard_map(
        jax.vmap(_mean), mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
    )
    return np.asarray(jax.jit(shared)(np.resize(_POINTS, (8 * len(devices), 2))))[:8]


_X = np.float32([0.8, 1.5])
_POINTS = _X * np.linspace(0.5, 1.2, 37, dtype=np.float32)[:, None]
_KEYS = np.arange(6, dtype=np.uint32).reshape(3, 2)

WAYS_IN: dict[str, Callable[[], Any]] = {
    "estimate": lambda: sj.estimate(_cost, _X, 0, n=5001),
    "quantile": lambda: sj.estimate(_cost, _X, 0, n=1000, quantile=0.9),
    "quasi-random": lambda: sj.estimate(_cost, _X, 0, n=256, sampling="sobol"),
    "simulate": lambda: sj.simulate(_cost, _X, 0, n=777),
    "gradient": lambda: sj.gradient(_cost, _X, 0, n=1001),
    "score function": lambda: sj.gradient(
        lambda x, key: gamma_queue(x, key, 4), 0.8, 0, n=1001, method="score"
    ),
    "select": lambda: sj.select(_cost, _POINTS[::9], 0, budget=1000).estimates,
    "network": lambda: sj.estimate(lambda x, key: call_centre(x, key, 8), 3.0, 0, n=200),
    "processes": lambda: sj.estimate(_shop, 0.7, 0, n=200),
    "float64": _in_float64,
    "jit": lambda: jax.jit(lambda x: sj.estimate(_cost, x, 0, n=300))(_X),
    "vmap over x": lambda: jax.vmap(_mean)(_POINTS),
    "vmap over keys": lambda: jax.vmap(lambda key: _mean(_X, key))(_KEYS),
    "vmap of simulate": lambda: jax.vmap(lambda x: sj.simulate(_cost, x, 0, n=20))(_POINTS),
    "grad": lambda: jax.jit(jax.grad(_mean))(_X),
    "grad of simulate": lambda: jax.grad(lambda x: sj.simulate(_cost, x, 0, n=90).mean())(_X),
    "scan of grad": lambda: lax.scan(
        lambda x, key: (x - jax.grad(_mean)(x, key) / 9, x), _X, _KEYS
    ),
    "shard_map": _on_every_device,
    "steps under jit": _steps_under_jit,
}
# A search may tip a close comparison the other way, so only its answer's value must agree.
SEARCHES: dict[str, Callable[[], Any]] = {
    "the default": _solved(None, 10_000),
    **{name: _solved(name) for name in ["sa", "spsa", "saa", "quasi-newton", "trust-region"]},
    **{name: _solved(name) for name in ["hit-and-run", "cma-es", "augmented-lagrangian"]},
    **{name: _solved(name, 20_000) for name in ["ce", "smras"]},
    "r-spline": _solved("r-spline", x0=np.float32([3, 4]), bounds=(1, 5), integer=True),
}


@contextlib.contextmanager
def by(backend: str) -> Iterator[None]:
    """A context in which the back end is "cpu", or as `SIMJAX_BACKEND` would have it."""
    is_cpu = backend == "cpu"
    with (
        mock.patch.dict(os.environ, SIMJAX_BACKEND="auto" if is_cpu else backend),
        jax.default_device(jax.local_devices(backend="cpu")[0] if is_cpu else None),
    ):
        yield


def disagreement(name: str) -> str | None:
    """How a way in or a search differs between the GPU's kernel and the CPU's, if it does."""
    run = (WAYS_IN | SEARCHES)[name]
    with by("cpu"):
        expected = jax.device_get(run())
    with by("gpu-kernel"):
        found = jax.device_get(run())
    if name in SEARCHES:
        ours, theirs = found[1], expected[1]
        agrees = abs(ours.mean - theirs.mean) <= 4 * np.hypot(ours.stderr, theirs.stderr)
    else:
        ours, theirs = (np.hstack([*map(np.ravel, jax.tree.leaves(x))]) for x in (found, expected))
        agrees = np.allclose(ours, theirs, *[1e-9, 1e-11] if name == "float64" else [1e-3, 1e-5])
    return None if agrees else f"the GPU gave {found}, and the CPU {expected}"
