"""Running one replication's code for many at once, side by side in vector registers."""

from simjax.engine.lanes.interpreter import across
from simjax.engine.lanes.operations import anywhere

__all__ = ["across", "anywhere"]
