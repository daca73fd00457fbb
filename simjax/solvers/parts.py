"""Parts that can be swapped into a solver."""

from simjax.solvers.approximation._outputs import Average, LastIterate, RandomIterate
from simjax.solvers.approximation._projections import ExpandingBounds
from simjax.solvers.approximation._rules import kesten
from simjax.solvers.approximation._schedules import Decay
from simjax.solvers.model_based._families import Family, Permutation
from simjax.solvers.random_search._uniform import feasible_points

__all__ = [
    "Average",
    "Decay",
    "ExpandingBounds",
    "Family",
    "LastIterate",
    "Permutation",
    "RandomIterate",
    "feasible_points",
    "kesten",
]
