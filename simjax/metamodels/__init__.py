"""Cheap functions that stand in for a simulation, and designs on which to fit them."""

from simjax.metamodels._augmented import DiGAR
from simjax.metamodels._convex import Convex
from simjax.metamodels._data import Data, observe
from simjax.metamodels._designs import (
    central_composite,
    crossed,
    factorial,
    fractional_factorial,
    latin_hypercube,
    plackett_burman,
)
from simjax.metamodels._kriging import Kriging
from simjax.metamodels._polynomial import Polynomial
from simjax.metamodels._radial import RadialBasis
from simjax.metamodels._robust import RobustDesign
from simjax.metamodels._surface import Surface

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
