"""Parts that can be swapped into a solver."""

from simjax.solvers.approximation._outputs import Average, LastIterate, RandomIterate
from simjax.solvers.approximation._projections import ExpandingBounds
from simjax.solvers.approximation._rules import kesten
from simjax.solvers.approximation._schedules import Decay

__all__ = ["Average", "Decay", "ExpandingBounds", "LastIterate", "RandomIterate", "kesten"]
