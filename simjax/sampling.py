"""Sampling schemes that spread replications more evenly than chance does.

Pass one, or its name, as `sampling=` to `sj.estimate`, `sj.gradient` or `sj.solvers.SAA`. The model
stays as it is: each `sj.random` draw becomes the law's quantile at a level that the scheme chooses.
A replication's draws are its *dimensions*, numbered in the order in which they are made.
"""

from simjax._src.sampling.schemes import Antithetic, LatinHypercube, Lattice, Sobol, Stratified

__all__ = ["Antithetic", "LatinHypercube", "Lattice", "Sobol", "Stratified"]
