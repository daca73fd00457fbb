"""Most of the tests' time is compiling, so the workers, and later runs, share compiled code."""

import jax
import pytest


def pytest_configure(config: pytest.Config) -> None:
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
