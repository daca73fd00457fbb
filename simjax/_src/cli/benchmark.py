"""simjax against plain JAX, on the M/M/1 queue's mean time in system and its derivative."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.estimation.backend import backend
from simjax._src.gradients.gradient import gradient
from simjax._src.problems.queue import time_in_system

REPLICATIONS = 2**17
CUSTOMERS = 200
_MEAN_SERVICE = 0.5
_ROUNDS = 5
_LABELS = {"plain": "jit(vmap(value_and_grad))", "simjax": "sj.gradient"}


def _plain_model(mean_service: Array, key: Array) -> Array:
    """The same queue, written with JAX alone."""
    draws = jax.random.exponential(key, (2 * CUSTOMERS + 1,))
    gaps, services = draws[:CUSTOMERS], mean_service * draws[CUSTOMERS:-1]

    def serve(previous: Array, customer: tuple[Array, Array]) -> tuple[Array, Array]:
        time = jnp.maximum(previous - customer[0], 0) + customer[1]
        return time, time

    first = draws[-1] * mean_service / (1 - mean_service)
    return jax.lax.scan(serve, first, (gaps, services))[1].mean()


@jax.jit
def _plain(key: Array) -> tuple[Array, Array]:
    keys = jax.random.split(key, REPLICATIONS)
    both = jnp.stack(jax.vmap(jax.value_and_grad(_plain_model), (None, 0))(_MEAN_SERVICE, keys))
    return both.mean(1), both.std(1) / REPLICATIONS**0.5


def _ours(key: Array) -> tuple[Any, Any]:
    found = gradient(time_in_system, _MEAN_SERVICE, key, n=REPLICATIONS, method="ipa")
    assert found.value is not None
    return (found.value.mean, found.mean), (found.value.stderr, found.stderr)


def _timed(run: Callable[[Array], Any], seed: int) -> tuple[float, np.ndarray]:
    began = time.perf_counter()
    found = np.array(jax.device_get(run(jax.random.key(seed))))
    return time.perf_counter() - began, found


def measure() -> dict[str, Any]:
    """Median seconds of interleaved runs, after a first run that compiles and checks agreement."""
    runs: dict[str, Any] = {"plain": _plain, "simjax": _ours}
    first = {name: _timed(run, 0) for name, run in runs.items()}
    (plain, plain_error), (ours, our_error) = first["plain"][1], first["simjax"][1]
    if not np.all(np.abs(plain - ours) <= 4 * np.hypot(plain_error, our_error)):
        raise RuntimeError(f"The two ways disagree: {plain} from plain JAX, {ours} from simjax.")
    rounds = [[_timed(run, seed)[0] for run in runs.values()] for seed in range(1, _ROUNDS + 1)]
    seconds = dict(zip(runs, np.median(rounds, axis=0).tolist(), strict=True))
    return {
        "device": jax.devices()[0].device_kind,
        "jax": jax.__version__,
        "backend": str(backend(time_in_system, _MEAN_SERVICE, n=REPLICATIONS)),
        "seconds": seconds,
        "first_call_seconds": {name: first[name][0] for name in runs},
        "speedup": seconds["plain"] / seconds["simjax"],
    }


def report(figures: dict[str, Any]) -> str:
    """The figures as a small table."""
    lines = [
        f"M/M/1 value and gradient: {REPLICATIONS:,} replications of {CUSTOMERS} customers "
        f"({figures['device']}, JAX {figures['jax']})",
        f"{'':34}{'seconds':>8}{'ns/customer':>13}{'first call':>12}",
    ]
    for name, seconds in figures["seconds"].items():
        label, first = _LABELS[name], figures["first_call_seconds"][name]
        each = seconds / REPLICATIONS / CUSTOMERS * 1e9
        lines.append(f"  {label:32}{seconds:8.3f}{each:13.1f}{first:12.1f}")
    lines.append(
        f"simjax is {figures['speedup']:.1f} times as fast. Its back end: {figures['backend']}."
    )
    return "\n".join(lines)
