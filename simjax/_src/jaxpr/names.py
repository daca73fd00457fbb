"""The functions inside JAX that simjax knows by name.

One that JAX renames is then read as any other code is: its comparisons count as jumps, and its
draws have no known law. That can cost a test or a noisier estimator, but gives no wrong answer.
"""

import os

from simjax._src.jaxpr.internals import JAX_FOLDER, names

NORMAL, EXPONENTIAL, UNIFORM, GUMBEL = "_normal", "_exponential", "_uniform", "_gumbel"
NUMERICAL = tuple(os.path.join(JAX_FOLDER, "_src", x, "") for x in ("nn", "numpy", "scipy"))
LINEAR_ALGEBRA_FILE = "linalg.py"
INTERP, REMAINDER = "_interp", "remainder"

# These are continuous although they compare, or have rules of their own. The first are jitted, and
# so appear as calls; the others appear in an equation's traceback.
SMOOTH_CALLS = names(
    """_logaddexp2 _logsumexp_impl _softmax _var expm log_ndtr log_sigmoid logaddexp ndtr sinc
    softplus"""
)
CONTINUOUS_CALLS = SMOOTH_CALLS | names(
    "_quantile _std celu elu hard_tanh hypot leaky_relu relu relu6 selu"
)
CONTINUOUS_CODE = names(
    """_ndtr _ndtri _softmax _softmax_deprecated log_softmax logsumexp
    multivariate_normal quantile softmax"""
)

_PACKAGES = tuple(f"{os.sep}{x}{os.sep}" for x in ("diffrax", "equinox", "lineax", "optimistix"))


def in_trusted_package(file: str) -> bool:
    """Whether it is of one whose comparisons and rules leave no jump beyond a tolerance."""
    return any(each in file for each in _PACKAGES)
