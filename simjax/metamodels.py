"""Cheap functions that stand in for a simulation, and designs on which to fit them."""

from simjax._src.metamodels.augmented import DiGAR
from simjax._src.metamodels.convex import Convex
from simjax._src.metamodels.data import Data, observe
from simjax._src.metamodels.designs import (
    central_composite,
    crossed,
    factorial,
    fractional_factorial,
    latin_hypercube,
    plackett_burman,
)
from simjax._src.metamodels.kriging import Kriging
from simjax._src.metamodels.polynomial import Polynomial
from simjax._src.metamodels.radial import RadialBasis
from simjax._src.metamodels.robust import RobustDesign
from simjax._src.metamodels.surface import Surface

__all__ = [
    "Convex",
    "Data",
    "DiGAR",
    "Kriging",
    "Polynomial",
    "RadialBasis",
    "RobustDesign",
    "Surface",
    "central_composite",
    "crossed",
    "factorial",
    "fractional_factorial",
    "latin_hypercube",
    "observe",
    "plackett_burman",
]
