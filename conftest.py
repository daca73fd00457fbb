"""Most of the tests' time is tracing and compiling, which these settings cut."""

import gc
import os

import jax
import pytest


def pytest_configure(config: pytest.Config) -> None:
    # The workers fill the cores, so more threads only cost time.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_parallel_codegen_split_count=1")
    gc.set_threshold(100_000, 50, 100)  # traces are many small objects, which live long
    if hasattr(config, "cache"):
        os.environ.setdefault("SIMJAX_CACHE", str(config.cache.mkdir("simjax")))
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(autouse=True)
def _optimizations(request: pytest.FixtureRequest) -> None:
    slow, chosen = map(request.node.get_closest_marker, ("slow", "optimized"))
    wanted = chosen.args[0] if chosen else slow is not None
    jax.config.update("jax_disable_most_optimizations", not wanted)
