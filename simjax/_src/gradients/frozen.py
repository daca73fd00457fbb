"""Running a model with its draws held still, for the estimators that differentiate their laws."""

import abc
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.gradients.flow import MovingDraw, flow
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation
from simjax._src.jaxpr.rewrite import Site
from simjax._src.model.objective import Objective
from simjax._src.model.program import Ordinary, as_real


def moving_draws(objective: Objective) -> list[MovingDraw]:
    """The `sj.random` draws that reach the objective and whose parameters depend on x."""
    widest: dict[Site, MovingDraw] = {}  # in a loop, more parameters may move on later passes
    for draw in sorted(flow(objective, frozen=True).draws, key=lambda d: (d.site, len(d.moving))):
        widest[draw.site] = draw
    return list(widest.values())


def common_obstacle(objective: Objective) -> str | None:
    """Why no estimator that holds the draws still is sure to be right for this model."""
    draws, direct = moving_draws(objective), flow(objective, frozen=True).jumps
    if direct:
        return f"x acts outside the laws of sj.random, through {min(direct)}"
    hidden = [draw.spot for draw in draws if draw.hidden]
    return f"{hidden[0]} is in a while_loop under vmap; use a scan" if hidden else None


class Freezer(abc.ABC):
    """A handler that hides the draws from differentiation, and shows each to `visit`."""

    def __init__(self, objective: Objective) -> None:
        self.objective, self.ordinary = objective, Ordinary(objective.model.program.overflow_sites)
        self.draws = {draw.site: draw for draw in moving_draws(objective)}

    @abc.abstractmethod
    def visit(
        self, state: Any, draw: MovingDraw, equation: Equation, operands: list, value: Array
    ) -> tuple[Any, Array]:
        """The next state, and the value that the model gets."""

    def run(self, state: Any, point: Array, key: Array) -> tuple[Any, Array]:
        """One replication: the last state, and the objective's value."""
        (possible, state), value = self.objective.handled(self, (np.True_, state), point, key)
        return state, as_real(value, possible)

    def opens(self, site: Site) -> bool:
        return any(inner[: len(site)] == site for inner in self.draws)

    def wants(self, equation: Equation, site: Site) -> bool:
        return site in self.draws or self.ordinary.wants(equation, site)

    def handle(
        self, state: Any, equation: Equation, site: Site, operands: list
    ) -> tuple[Any, list]:
        possible, own = state
        still = (
            lax.stop_gradient(list(map(jnp.asarray, operands))) if site in self.draws else operands
        )
        if self.ordinary.wants(equation, site):
            possible, outputs = self.ordinary.handle(possible, equation, site, still)
        else:
            outputs = internals.apply(equation, still)
        if site in self.draws:
            operands = list(map(jnp.asarray, operands))
            own, outputs[0] = self.visit(own, self.draws[site], equation, operands, outputs[0])
        return (possible, own), outputs
