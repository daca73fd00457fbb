"""Parts that can be swapped into a solver."""

from simjax._src.solvers.approximation.outputs import Average, LastIterate, RandomIterate
from simjax._src.solvers.approximation.projections import ExpandingBounds
from simjax._src.solvers.approximation.rules import kesten
from simjax._src.solvers.approximation.schedules import Decay
from simjax._src.solvers.model_based.families import Family, Permutation
from simjax._src.solvers.model_based.weighting import Generation, Weighting
from simjax._src.solvers.random_search.uniform import feasible_points

__all__ = [
    "Average",
    "Decay",
    "ExpandingBounds",
    "Family",
    "Generation",
    "LastIterate",
    "Permutation",
    "RandomIterate",
    "Weighting",
    "feasible_points",
    "kesten",
]
