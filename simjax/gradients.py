"""Gradient estimators with options, for `method=` and `estimator=`, and special sensitivities."""

from simjax._src.gradients.check import GradientCheck
from simjax._src.gradients.differences import (
    FiniteDifferences,
    RandomDirections,
    SimultaneousPerturbation,
)
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.gaussian import GaussianSmoothing
from simjax._src.gradients.jumps.estimator import Jump
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.regenerative import regenerative
from simjax._src.gradients.score import ScoreFunction
from simjax._src.gradients.smoothing import smooth_indicator
from simjax._src.gradients.tails import cvar, order_statistic, quantile
from simjax._src.gradients.weak import WeakDerivative

__all__ = [
    "IPA",
    "Estimator",
    "FiniteDifferences",
    "GaussianSmoothing",
    "GradientCheck",
    "Jump",
    "RandomDirections",
    "ScoreFunction",
    "Setting",
    "SimultaneousPerturbation",
    "WeakDerivative",
    "cvar",
    "order_statistic",
    "quantile",
    "regenerative",
    "smooth_indicator",
]
