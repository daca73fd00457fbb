"""Signs, in a search's answer and its value, that it should not be taken as an optimum."""

import numpy as np

from simjax._src.problem.flat import FlatProblem
from simjax._src.stats.estimate import Estimate

_FAR = 1e12  # times the start, or 1 if that is smaller
_FEW_ROUNDINGS = 4


def runaway(flat: FlatProblem, point: np.ndarray) -> str | None:
    """What to tell the user, if a coordinate has run off where no bound stops it."""
    unbounded = np.isinf(np.where(point > 0, flat.high, flat.low))
    far = unbounded & (np.abs(point) / _FAR > np.maximum(np.abs(flat.start), 1))
    if not far.any():
        return None
    place, maximize = far.argmax(), flat.objective.sign < 0
    optimum = "maximum" if maximize else "minimum"
    return (
        f"{flat.layout.names()[place]} ran off to {point[place]:.3g}, so the objective "
        f"seems to have no {optimum}. Check that maximize={maximize} is meant, or give "
        "bounds. If the answer can be so large, put x0 nearer to it."
    )


def about_value(flat: FlatProblem, value: Estimate) -> str:
    """What to tell the user, if the objective shows no more noise than its rounding."""
    if not value.n:
        return "The model was too slow for its value to be estimated at once."
    precision, noise = np.finfo(flat.start.dtype), value.stderr * value.n**0.5
    if not 0 < noise < _FEW_ROUNDINGS * float(precision.eps) * abs(value.mean):
        return ""
    return (
        f"The objective's noise at x is as small as its rounding in {precision.dtype}, which may "
        "limit the answer and bias its value. Subtract any large constant in the model."
    )
