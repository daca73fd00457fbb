"""Ready problems with known optima, for trying and comparing solvers."""

from simjax._src.problems.catalogue import describe, get, names

__all__ = ["describe", "get", "names"]
