"""Gradient estimators with options, for `method=` and `estimator=`, and special sensitivities."""

from simjax.gradients._check import GradientCheck
from simjax.gradients._differences import (
    FiniteDifferences,
    RandomDirections,
    SimultaneousPerturbation,
)
from simjax.gradients._gaussian import GaussianSmoothing
from simjax.gradients._pathwise import IPA
from simjax.gradients._regenerative import regenerative
from simjax.gradients._score import ScoreFunction
from simjax.gradients._smoothing import smooth_indicator
from simjax.gradients._tails import cvar, order_statistic, quantile
from simjax.gradients._weak import WeakDerivative

__all__ = [
    "IPA",
    "FiniteDifferences",
    "GaussianSmoothing",
    "GradientCheck",
    "RandomDirections",
    "ScoreFunction",
    "SimultaneousPerturbation",
    "WeakDerivative",
    "cvar",
    "order_statistic",
    "quantile",
    "regenerative",
    "smooth_indicator",
]
