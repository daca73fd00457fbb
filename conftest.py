"""Most of the tests' time is compiling, so they share its results, and quick ones ask for less."""

import jax
import pytest


def pytest_configure(config: pytest.Config) -> None:
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture(autouse=True)
def _optimizations(request: pytest.FixtureRequest) -> None:
    wanted = any(map(request.node.get_closest_marker, ("slow", "optimized")))
    jax.config.update("jax_disable_most_optimizations", not wanted)
