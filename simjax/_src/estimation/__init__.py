"""Running a model: its means, its back end, and models that are not written in JAX."""
