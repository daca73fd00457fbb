"""The test of IPA against differences on common keys, paired by replication."""

from typing import NamedTuple

import numpy as np
from jax import Array

from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.ladder import RUNGS_DOWN, climb, gap_as_bias, random_directions
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.probe import Probe, Rung, run_rung
from simjax._src.model.objective import Objective
from simjax._src.model.program import replication_key

TOLERANCE = 0.02
FEWEST_REPLICATIONS = 64
_FOR_BIASED = 4.5  # standard errors
_FOR_OK = 3.0
_NEGLIGIBLE = 1e-3  # of the gradient's size; rounding inside the model can do as much
_RANDOM_LINES = 4
_PILOT_SHARE = 16


class Trial(NamedTuple):
    """The outcome of the test, and the rung that it rests on."""

    verdict: str
    rung: Rung
    n: int
    on_axes: bool
    margin: float  # the widest bound on a bias, as a share of the gradient's size
    calls: int

    def bias(self, lengths: np.ndarray) -> np.ndarray:
        """The likely size of the bias in each coordinate. Off the axes, any one may hold it all."""
        miss = np.hypot(self.rung.mean["miss"], self.rung.spread["miss"] / self.n**0.5)
        return miss if self.on_axes else miss.max() / np.where(lengths > 0, lengths, np.inf)

    @property
    def broken(self) -> bool:
        """Whether IPA was not finite where the model was."""
        mean = self.rung.mean
        return bool(np.isfinite(mean["value"]).all() and not np.isfinite(mean["gradient"]).all())


def _lines(size: int, most_axes: int) -> int:
    return size if size <= most_axes else _RANDOM_LINES


def affordable_replications(size: int, calls: int, most_axes: int) -> int:
    """The largest test that stays within `calls` model calls, if its ladder is not extended."""
    return int(calls / (4 * _lines(size, most_axes) + 1) / (1 + RUNGS_DOWN / _PILOT_SHARE))


def try_ipa(
    objective: Objective,
    setting: Setting,
    key: Array,
    n: int,
    *,
    most_axes: int,
    tolerance: float = TOLERANCE,
    extend: bool = True,
    rival: Estimator | None = None,
) -> Trial:
    """Test IPA or a `rival` on `n` replications, at a step that a pilot finds from `setting.step`.

    Past `most_axes` coordinates, it tests along a few random directions instead of every axis.
    """
    lengths, directions = np.asarray(setting.step, float), None
    if len(lengths) > most_axes:
        directions = random_directions(lengths, key, _RANDOM_LINES).astype(setting.point.dtype)
        lengths = np.ones(_RANDOM_LINES)
    probe = Probe(objective, setting, directions, rival=rival or IPA())
    ladder = climb(
        probe, lengths, replication_key(key, 0), max(n // _PILOT_SHARE, 2), extend=extend
    )

    rungs = ladder.rungs
    uncertainty = _FOR_OK * ladder.noise("miss") / n**0.5 + ladder.bias + _blind_spot(rungs, n)
    best = np.nan_to_num(uncertainty, nan=np.inf).argmin(0)[None]
    steps, expected_bias = (np.take_along_axis(a, best, 0)[0] for a in (rungs.step, ladder.bias))
    rung = run_rung(probe, steps, replication_key(key, 1), n)

    miss, noise = np.abs(rung.mean["miss"]), rung.spread["miss"] / n**0.5
    own_bias = gap_as_bias(rung)
    size = np.maximum(rung.size("ipa"), np.abs(rung.mean["fine"]))
    # A coordinate that hardly matters is judged against those that do.
    size = np.maximum(size, 0.05 * (size * lengths).max() / np.where(lengths > 0, lengths, np.inf))
    excuse = _FOR_BIASED * noise + np.fmin(np.maximum(own_bias, expected_bias), 3 * own_bias)
    excuse += 8 * rung.rounding + _NEGLIGIBLE * size
    bound = miss + _FOR_OK * noise + own_bias + _blind_spot(rung, n)
    with np.errstate(divide="ignore", invalid="ignore"):
        margin = float(np.where(lengths > 0, bound / size, 0).max())
    trial = Trial(
        "inconclusive", rung, n, directions is None, margin, ladder.calls + n * probe.calls
    )
    if trial.broken or (miss > excuse).any():
        return trial._replace(verdict="biased")
    return trial._replace(verdict="ok") if margin <= tolerance else trial


def _blind_spot(rung: Rung, n: int) -> np.ndarray:
    """The bias that the test could not see: rounding, and jumps too rare to have occurred.

    Up to three jumps may have been missed by chance, each as large as the output's spread.
    """
    return rung.rounding + 3 * rung.spread["value"] / (rung.step * n)
