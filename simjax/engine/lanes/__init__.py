"""Running one replication's code for many at once, side by side in vector registers."""

from simjax.engine.lanes.interpreter import across

__all__ = ["across"]
