"""Ready problems with known optima, for trying and comparing solvers."""

from simjax.problems._catalogue import describe, get, names

__all__ = ["describe", "get", "names"]
