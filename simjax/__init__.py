"""Differentiable simulation optimization on JAX.

The public names are those in `__all__`, here and in the modules that it lists.
"""

from simjax import constraints, events, gradients, problems, random, solvers
from simjax._checks import SimjaxWarning
from simjax._version import VERSION
from simjax.driver.result import Result, Status
from simjax.driver.solve import solve
from simjax.estimation import estimate, replay, simulate
from simjax.gradients._check import check_gradient
from simjax.gradients._gradient import gradient
from simjax.gradients._hessian import hessian
from simjax.problem import Problem
from simjax.stats import Estimate

__version__ = VERSION
__all__ = [
    "Estimate",
    "Problem",
    "Result",
    "SimjaxWarning",
    "Status",
    "check_gradient",
    "constraints",
    "estimate",
    "events",
    "gradient",
    "gradients",
    "hessian",
    "problems",
    "random",
    "replay",
    "simulate",
    "solve",
    "solvers",
]
