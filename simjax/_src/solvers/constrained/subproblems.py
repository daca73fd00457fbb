"""The best step on planes: under a quadratic cost of moving, or on the integers."""

import numpy as np
import scipy
from scipy import sparse

from simjax._src.solvers.constrained.program import Domain

_STIFF = 1e8  # the penalty on a linear constraint, which must hold
_MOST_ITERATIONS = 300
_TIGHT, _MOST_TIGHT = 1e-4, 20
HIGHS_SECONDS = 30.0  # for one step, after which its best point so far will do
_MOST_NODES = 200
_PRICE_OF_A_MOVE, _PRICE_OF_A_MISS = 1e-3, 1e3  # in units of the goal's largest slope


def _free_norms(
    domain: Domain, point: np.ndarray, sizes: np.ndarray, rows: sparse.csr_array, norms: np.ndarray
) -> np.ndarray:
    """The rows' norms, less what the linear constraints that are tight forbid."""
    slack, size = domain.limits - domain.matrix @ point, np.abs(domain.matrix) @ np.abs(point)
    tight = domain.matrix[slack <= _TIGHT * size]
    if not 0 < len(tight) <= _MOST_TIGHT:
        return norms
    forbidden = scipy.linalg.orth((tight * sizes**0.5).T)
    lost = ((rows @ (sizes[:, None] ** 0.5 * forbidden)) ** 2).sum(1)
    return np.sqrt(np.maximum(norms**2 - lost, norms**2 / 100))


def proximal_step(
    domain: Domain,
    point: np.ndarray,
    sizes: np.ndarray,
    reach: np.ndarray,
    planes: tuple[np.ndarray, np.ndarray],
    multipliers: np.ndarray,
    stiffness: float,
    binding: np.ndarray | bool = False,
    noise: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The step that minimises the linearised augmented Lagrangian, and the next multipliers.

    Moving a coordinate by s costs s² over twice its step size. The planes are values and gradients,
    of the goal and then the limits; the multipliers are for the limits and then the linear
    constraints. Limits that are `binding` are to end at 0. The dual is solved, and each of its
    iterations costs one pass over the entries that are not zero: O(d) for a budget and a box.
    """
    (values, gradients), count = planes, len(planes[0]) - 1
    ends = np.maximum(domain.low - point, -reach), np.minimum(domain.high - point, reach)
    rows = sparse.csr_array(np.vstack([gradients[1:], domain.matrix]))
    excess = np.r_[values[1:], (domain.matrix @ point - domain.limits).clip(max=0)]
    # A limit that no step within reach could meet would only drive its multiplier up. But to cut
    # off what `noise` explains would be a bias.
    best = rows.maximum(0) @ ends[0] + rows.minimum(0) @ ends[1]
    excess = np.minimum(excess, np.r_[noise + 0 * best[:count], 0 * best[count:]] - 0.8 * best)
    norms = np.sqrt(rows**2 @ sizes)
    norms[:count] = _free_norms(domain, point, sizes, rows[:count], norms[:count])
    norms = np.where(norms > 0, norms, np.inf)
    unit = max(
        np.linalg.norm(gradients[0] * sizes**0.5), np.abs(excess.clip(0) / norms).max(initial=0)
    )
    unit = unit or np.abs(excess / norms).max(initial=0) or 1.0
    rows, excess = sparse.diags_array(1 / norms) @ rows, excess / norms
    columns, old = rows.T.tocsr(), multipliers * np.where(np.isinf(norms), 0, norms) / unit
    softness = 1 / np.where(np.arange(len(old)) < count, stiffness, _STIFF)

    def step_at(prices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slope = gradients[0] + unit * (columns @ prices)
        return (-sizes * slope).clip(*ends), slope

    def dual(prices: np.ndarray) -> tuple[float, np.ndarray]:
        (step, slope), change = step_at(prices), prices - old
        gain = (slope @ step + step**2 @ (0.5 / sizes)) / unit**2 + prices @ excess / unit
        return softness @ change**2 / 2 - gain, softness * change - (excess + rows @ step) / unit

    prices = old
    if len(old):
        is_free = np.r_[np.broadcast_to(binding, count), np.zeros(len(old) - count, bool)]
        bounds = scipy.optimize.Bounds(np.where(is_free, -np.inf, 0), np.inf)
        options = {"maxiter": _MOST_ITERATIONS, "ftol": 0, "gtol": 1e-9, "maxls": 50}
        prices = scipy.optimize.minimize(dual, old, jac=True, bounds=bounds, options=options).x
    return step_at(prices)[0], prices * unit / norms


def integer_point(
    domain: Domain, near: np.ndarray, reach: np.ndarray, slope: np.ndarray, cuts: list[tuple]
) -> np.ndarray | None:
    """The point within reach that is least along the slope, and misses the cuts by the least.

    A cut is a point with the limits' values and gradients there, as in Atlason, Epelman and
    Henderson (2004).
    """
    size, whole = len(near), domain.units > 0
    grain = np.where(whole, domain.units, np.where(reach > 0, reach, 1))
    ends = (
        np.maximum(near - reach, domain.low) / grain,
        np.minimum(near + reach, domain.high) / grain,
    )
    low, high = (
        np.where(whole, np.ceil(ends[0]), ends[0]),
        np.where(whole, np.floor(ends[1]), ends[1]),
    )
    rows = sparse.vstack(
        [sparse.csr_array(each * grain) for each in (domain.matrix, *(x[2] for x in cuts))]
    )
    room = np.concatenate([domain.limits, *(slopes @ at - values for at, values, slopes in cuts)])
    norms = np.maximum(abs(rows).max(1).toarray().ravel(), 1e-300) if len(room) else room
    kept = norms > 1e-300
    rows, room = (sparse.diags_array(1 / norms) @ rows).tocsr()[kept], room[kept] / norms[kept]
    misses = -sparse.eye_array(len(kept), format="csr")[kept][:, len(domain.limits) :]
    identity, unit = sparse.eye_array(size), np.abs(slope * grain).max() or 1.0
    blocks = [[rows, None, misses], [identity, -identity, None], [-identity, -identity, None]]
    prices = np.repeat([_PRICE_OF_A_MOVE, _PRICE_OF_A_MISS], [size, misses.shape[1]])
    found = scipy.optimize.milp(
        np.r_[slope * grain / unit, prices],
        integrality=np.r_[whole, 0 * prices],
        bounds=(np.r_[low, 0 * prices], np.r_[high, np.inf * prices]),
        constraints=(sparse.block_array(blocks), -np.inf, np.r_[room, near / grain, -near / grain]),
        options={"node_limit": _MOST_NODES, "mip_rel_gap": 1e-3, "time_limit": HIGHS_SECONDS},
    )
    return None if found.x is None else domain.inside([found.x[:size] * grain])[0]
