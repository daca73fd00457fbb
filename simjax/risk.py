"""Objectives other than the mean. Give one to `sj.Problem` as its `objective`.

The bad outcomes are the large ones, or the small ones in a problem that maximises.
"""

from simjax._src.problem.risk import CVaR, MeanDeviation, Quantile, WorstCase

__all__ = ["CVaR", "MeanDeviation", "Quantile", "WorstCase"]
