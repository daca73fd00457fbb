"""A test of whether a given decision could be a local optimum."""

from typing import Any

import numpy as np

from simjax._src.engine.devices import hosted
from simjax._src.problem.problem import Problem, check_on_host, feasible_point, flattened
from simjax._src.solvers.response_surface.experiment import Experiment
from simjax._src.solvers.response_surface.optimality import Optimality, check_means_only, tested
from simjax._src.util.checks import as_integer, number_in
from simjax._src.util.keys import as_key


@hosted
def kkt_test(
    problem: Problem, x: Any, key: Any, *, n: int, radius: float, level: float = 0.95
) -> Optimality:
    """Test whether a decision could be a local optimum under `Mean` constraints.

    It tests in turn that x is feasible, that the objective's gradient is a combination of those of
    the binding constraints, and that their multipliers are not negative. Each test errs at about
    `1 - level`. Choose it for a costly model; `sj.optimality_gap` says how much is lost. Source:
    Bettonvil, del Castillo and Kleijnen (2009), as in Fu's handbook, section 4.6. Ours: every point
    is replicated, a bound that x touches counts as binding, and with none the gradient must be 0.

    Args:
        problem: With bounds and `Mean` constraints only.
        x: The decision.
        key: A JAX key or an integer seed.
        n: Replications at x, and at each point of a design of resolution 4 around it.
        radius: That design's half-width, in the units of x.
        level: The confidence of each test.

    Returns:
        An `Optimality`, with the verdict and the tests behind it.

    Example:
        >>> import simjax as sj
        >>> def shop(x, key):
        ...     return {"cost": sj.random.normal(key, x, 0.1), "service": x}
        >>> limit = sj.constraints.Mean("service", at_least=2)
        >>> problem = sj.Problem(shop, 3.0, objective="cost", constraints=[limit])
        >>> [sj.inference.kkt_test(problem, x, 0, n=50, radius=0.5).verdict for x in (2.0, 3.0)]
        ['consistent', 'not stationary']
    """
    check_on_host("kkt_test", problem)
    check_means_only("kkt_test", flattened(problem))
    point, n = feasible_point(problem, "x", x), as_integer("n", n, 3)
    experiment = Experiment(flattened(problem), as_key(key), 0, False)
    if not experiment.free.any():
        raise ValueError("The bounds leave x no room to move, so there is nothing to test.")
    risk = 1 - number_in("level", level, 0.5, 1)
    found = tested(experiment, experiment.own(point), number_in("radius", radius, 0), n, risk)
    if experiment.nonfinite.count:
        raise ValueError(
            "The model gave NaN or infinity at or near x. Lower radius, or give bounds."
        )
    residual = np.zeros(len(point))
    residual[experiment.free] = found.residual
    return found._replace(residual=residual)
