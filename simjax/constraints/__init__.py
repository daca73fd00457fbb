"""Constraints on a problem's decision, and on the model's outputs."""

from simjax.constraints._chance import Chance
from simjax.constraints._dominance import Dominance
from simjax.constraints._expected import CVaR, Mean
from simjax.constraints._linear import Linear
from simjax.constraints._stochastic import Report

__all__ = ["CVaR", "Chance", "Dominance", "Linear", "Mean", "Report"]
