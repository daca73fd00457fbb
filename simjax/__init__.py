"""Differentiable simulation optimization on JAX.

The public names are those in `__all__`, here and in the modules that it lists.
"""

from simjax import (
    constraints,
    events,
    gradients,
    inference,
    metamodels,
    objectives,
    plot,
    problems,
    random,
    risk,
    sampling,
    selection,
    sequential,
    solvers,
)
from simjax._backend import backend
from simjax._blackbox import BlackboxError, blackbox
from simjax._checks import SimjaxWarning
from simjax._linear_program import linear_program
from simjax._version import VERSION
from simjax.comparison._compare import compare
from simjax.comparison._result import Comparison
from simjax.driver.result import Result, Status
from simjax.driver.solve import solve
from simjax.estimation import estimate, replay, simulate
from simjax.gradients._check import check_gradient
from simjax.gradients._gradient import gradient
from simjax.gradients._hessian import hessian
from simjax.inference._gap import optimality_gap
from simjax.problem import Problem
from simjax.sampling._importance import importance
from simjax.selection._race import race
from simjax.selection._select import select
from simjax.stats import Estimate

__version__ = VERSION
__all__ = [
    "BlackboxError",
    "Comparison",
    "Estimate",
    "Problem",
    "Result",
    "SimjaxWarning",
    "Status",
    "backend",
    "blackbox",
    "check_gradient",
    "compare",
    "constraints",
    "estimate",
    "events",
    "gradient",
    "gradients",
    "hessian",
    "importance",
    "inference",
    "linear_program",
    "metamodels",
    "objectives",
    "optimality_gap",
    "plot",
    "problems",
    "race",
    "random",
    "replay",
    "risk",
    "sampling",
    "select",
    "selection",
    "sequential",
    "simulate",
    "solve",
    "solvers",
]


def __dir__() -> list[str]:
    return __all__
