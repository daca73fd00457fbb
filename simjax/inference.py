"""What can be said of an answer, and how large a sample must be. See also `sj.optimality_gap`."""

from simjax._src.inference.calibration import calibrate
from simjax._src.inference.evaluation import Evaluation, evaluate, violation_bound
from simjax._src.inference.gap import Gap
from simjax._src.inference.kkt import kkt_test
from simjax._src.inference.limits import Limits, saa_limits
from simjax._src.inference.sizes import budget_split, finite_set_size
from simjax._src.solvers.constrained.scenario import scenario_size
from simjax._src.solvers.response_surface.optimality import Optimality

__all__ = [
    "Evaluation",
    "Gap",
    "Limits",
    "Optimality",
    "budget_split",
    "calibrate",
    "evaluate",
    "finite_set_size",
    "kkt_test",
    "saa_limits",
    "scenario_size",
    "violation_bound",
]
