"""Most of the tests' time is tracing and compiling, which these settings cut."""

import gc
import itertools
import os
from pathlib import Path

import jax
import pytest

_MAPS = Path("/proc/self/maps")
_MOST_MAPS = 45_000  # Linux allows a process 65,530, and each compiled function holds some
_tests = itertools.count()


def pytest_configure(config: pytest.Config) -> None:
    # The workers fill the cores, so more threads only cost time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
    gc.set_threshold(100_000, 50, 100)  # traces are many small objects, which live long
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(autouse=True)
def _optimizations(request: pytest.FixtureRequest) -> None:
    slow, chosen = map(request.node.get_closest_marker, ("slow", "optimized"))
    wanted = chosen.args[0] if chosen else slow is not None
    jax.config.update("jax_disable_most_optimizations", not wanted)


@pytest.fixture(autouse=True)
def _room_to_compile() -> None:
    if next(_tests) % 8 == 0 and _MAPS.exists() and _MAPS.read_bytes().count(b"\n") > _MOST_MAPS:
        jax.clear_caches()
        gc.collect()
