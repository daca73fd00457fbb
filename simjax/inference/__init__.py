"""What can be said of an answer, and how large a sample must be. See also `sj.optimality_gap`."""

from simjax.inference._evaluation import Evaluation, evaluate, violation_bound
from simjax.inference._gap import Gap
from simjax.inference._kkt import kkt_test
from simjax.inference._limits import Limits, saa_limits
from simjax.inference._sizes import budget_split, finite_set_size
from simjax.solvers.constrained._scenario import scenario_size
from simjax.solvers.response_surface._optimality import Optimality

__all__ = [
    "Evaluation",
    "Gap",
    "Limits",
    "Optimality",
    "budget_split",
    "evaluate",
    "finite_set_size",
    "kkt_test",
    "saa_limits",
    "scenario_size",
    "violation_bound",
]
