"""What can be said of an answer, and how large a sample must be. See also `sj.optimality_gap`."""

from simjax.inference._evaluation import Evaluation, evaluate, violation_bound
from simjax.inference._gap import Gap
from simjax.inference._limits import Limits, saa_limits
from simjax.solvers.response_surface._optimality import Optimality, kkt_test
from simjax.solvers.sample_average._sizes import budget_split, finite_set_size, scenario_size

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
