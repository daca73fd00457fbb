"""Keeping XLA's compiled code between commands, beside the kernels."""

import os

import jax

from simjax._src.store import disk


def use_compilation_cache() -> None:
    """Point JAX's cache at the store, unless the user has chosen a folder or there is none."""
    if jax.config.jax_compilation_cache_dir is not None:  # type: ignore[attr-defined]
        return
    if (folder := disk.folder("xla")) is not None and os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", disk.MOST_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
