"""A pilot that runs differences at steps of many sizes, to learn their bias and noise.

Each rung compares the difference at one step with that at half the step, on the same keys. The
gap between the two measures the bias, which shrinks with the square of the step (in proportion
to it, where a bound makes the difference one-sided). A step that spans a kink in the expectation,
as at the end of a range, shows no gap. But the slopes on its two sides then differ by as much at
half the step, which each rung measures too. The rules are ours.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from simjax._src.gradients.estimator import Setting
from simjax._src.gradients.probe import Probe, Rung, per_line, run_rung
from simjax._src.gradients.rung_signs import (
    LARGE_GAP,
    first_clear_rung,
    first_local_rung,
    is_biased,
    is_kinked,
    may_ripple,
    steady_rung,
)

RUNGS_DOWN = 11  # each a quarter of the one above, so they span six powers of ten
_RUNGS_UP, _MOST_ANCHORS = 8, 2
_AS_GOOD, _IF_IN_DOUBT = 1.03, 0.25
_STILL_KINKED = 2.5  # standard errors, below a rung that clearly was


def natural_steps(setting: Setting) -> np.ndarray:
    """The longest step that is first tried on each coordinate: one that keeps its sign."""
    point, low, high = (np.asarray(each, float) for each in setting[:3])
    return np.minimum(np.where(point == 0, 1, np.abs(point) / 2), (high - low) / 2)


def random_directions(lengths: np.ndarray, key: Array, count: int) -> np.ndarray:
    """Rows that move every coordinate by its length, up or down at random."""
    generator = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return generator.choice([-1.0, 1.0], (count, len(lengths))) * lengths


class Ladder(NamedTuple):
    """Rungs from the longest step to the shortest, and a bound on each fine difference's bias."""

    rungs: Rung
    bias: np.ndarray  # infinite where the model was not finite, or the step too long to tell
    anchor: np.ndarray  # for each line, the rung below which the bias is extrapolated
    allowed: np.ndarray  # for each line, in standard errors: less where that is in doubt
    calls: int

    def noise(self, name: str) -> np.ndarray:
        """A quantity's standard deviation on each rung.

        Below the anchor it is never taken to fall: a short step may have met no jump at all.
        """
        spread = np.nan_to_num(self.rungs.spread[name], nan=0.0)
        below = np.arange(len(spread))[:, None] >= self.anchor
        return np.where(below, np.maximum.accumulate(np.where(below, spread, 0)), spread)


def climb(
    probe: Probe, top: np.ndarray, key: Array, n: int, *, extend: bool = True, closer: int = 0
) -> Ladder:
    """Run the ladder down from the steps `top`, and, if allowed and useful, further up.

    Where a step may span a kink, the rungs are run again with `closer` replications.
    """
    point, low, high = map(np.asarray, probe.setting[:3])
    shortest = 32 * np.finfo(point.dtype).eps * per_line(probe, np.abs(point), np.max)
    top = np.maximum(np.where(top > 0, top, 1), shortest)
    levels = [top / 4.0**level for level in range(RUNGS_DOWN)]
    levels = [np.maximum(steps, shortest) for steps in levels if (steps >= shortest).any()]
    rungs = [run_rung(probe, steps, key, n) for steps in levels]

    longest = per_line(probe, (high - low) / 2, np.min)
    longest = np.where(steady_rung(_stacked(rungs)) > 0, top, longest)
    if "while" in probe.objective.model.program.primitives:  # a change of sign may make it endless
        longest = np.where((shortest > 0) & np.isinf(longest), top, longest)
    for _ in range(_RUNGS_UP if extend else 0):
        first = rungs[0]
        gaining = first.spread["coarse"] <= 0.85 * first.spread["fine"]
        grow = gaining & ~is_biased(first) & ~is_kinked(first) & (4 * first.step <= longest)
        if not grow.any():
            break
        rungs.insert(0, run_rung(probe, np.where(grow, 4, 1) * first.step, key, n))

    # A long step that changed nothing in the pilot has only passed over what is rare.
    is_blank = ~_stacked(rungs).size("fine").any(0)
    natural = is_blank * (_stacked(rungs).step > top).sum(0)
    clear = _past_kinks(probe, rungs, key, max(closer, n)) if closer else 0
    doubts = np.maximum(clear, natural * bool(closer)), not closer or may_ripple(probe.objective)
    anchors: Any = np.unique(_bias_bounds(_stacked(rungs), *doubts)[1]) if closer else []
    for level in anchors[:_MOST_ANCHORS]:  # on whose noise all the shorter steps' bounds rest
        if rungs[level].n[0] < 4 * n:
            rungs[level] = run_rung(probe, rungs[level].step, key, 4 * n)
    stack = _stacked(rungs)
    return Ladder(stack, *_bias_bounds(stack, *doubts), calls=len(rungs) * n * probe.calls)


def _past_kinks(probe: Probe, rungs: list[Rung], key: Array, n: int) -> np.ndarray:
    """For each line, the first rung that spans no kink. Those that are run again are replaced.

    A step that changes the sign of x is the likeliest to span one, so it always gets a closer look.
    """

    def again(level: int) -> None:
        if rungs[level].n[0] < n:
            rungs[level] = run_rung(probe, rungs[level].step, key, n)

    size = per_line(probe, np.abs(np.asarray(probe.setting.point)), np.min)
    if ((size > 0) & (rungs[0].step > size)).any():
        again(0)
    levels = np.arange(1, len(rungs) + 1)[:, None]
    clear = np.where(is_kinked(_stacked(rungs)), levels, 0).max(0).clip(max=len(rungs) - 1)
    # Short steps cost a continuous path nothing, so there the pilot's own look is enough.
    is_open = (clear > 0) & (steady_rung(_stacked(rungs)) == 0)
    for level in range(1, len(rungs) - 1):
        if (is_due := is_open & (clear == level)).any():
            again(level)
            clear += is_due & is_kinked(rungs[level], _STILL_KINKED)
    return clear


def _stacked(rungs: list[Rung]) -> Rung:
    return jax.tree.map(lambda *rows: np.stack(rows), *rungs)


def gap_as_bias(rung: Rung) -> np.ndarray:
    """A cautious bound on the fine difference's bias, from this rung alone."""
    gap, noise = np.abs(rung.mean["gap"]), 2 * rung.spread["gap"] / rung.n**0.5
    if "kink" in rung.mean:  # which vouches for the order
        return np.hypot(gap, noise) / (1.5 * rung.order - 0.5)
    return (gap + noise) / rung.order


def _bias_bounds(rungs: Rung, clear: Any, ripples: bool) -> tuple[Any, Any, Any]:
    finite = np.isfinite(rungs.mean["gap"])
    level = np.arange(len(finite))[:, None]
    # A gap that is large beside the slope, or beside its noise, may not shrink with the square yet.
    sizes = np.minimum(LARGE_GAP * abs(rungs.mean["fine"]), rungs.spread["fine"])
    is_far = abs(rungs.mean["gap"]) > sizes
    anchor = np.where(is_biased(rungs), level + is_far, 0).max(0).clip(max=len(finite) - 1)
    anchor = np.maximum(anchor, finite.argmax(0))
    turn = first_local_rung(rungs)
    turn = turn if ripples else np.minimum(turn, first_clear_rung(rungs))
    local = np.maximum(clear, turn)
    anchor = np.maximum.reduce([anchor, local, steady_rung(rungs)])
    at_anchor = functools.partial(np.take_along_axis, indices=anchor[None], axis=0)
    measured = np.where(finite, gap_as_bias(rungs), np.inf)
    shrink = (rungs.step / at_anchor(rungs.step)) ** at_anchor(rungs.order)
    bias = np.where(level > anchor, at_anchor(measured) * shrink, measured)
    bias = np.where(finite & (level >= local), bias, np.inf)
    return (
        np.maximum.accumulate(bias[::-1])[::-1],
        anchor,
        np.where((turn > 0) & ripples, _IF_IN_DOUBT, 1),
    )


def best_steps(ladder: Ladder, n: int) -> tuple[np.ndarray, np.ndarray]:
    """For a run of `n` replications: each line's step, and the bound on its bias.

    The step has the least total error, of those whose bias is under the standard error if any
    is.
    """
    rungs = ladder.rungs

    def interleaved(coarse: np.ndarray, fine: np.ndarray) -> np.ndarray:
        return np.stack([coarse, fine], 1).reshape(-1, coarse.shape[1])

    rounding = np.nan_to_num(rungs.rounding, nan=np.inf)
    steps = interleaved(rungs.step, rungs.step / 2)
    bias = interleaved(ladder.bias * 2.0**rungs.order + rounding / 2, ladder.bias + rounding)
    noise = interleaved(ladder.noise("coarse"), ladder.noise("fine"))
    stderr = noise / n**0.5
    small = (bias <= ladder.allowed * stderr) & (stderr > 0)
    totals = np.where(small | ~small.any(0), np.hypot(bias, stderr), np.inf)
    least = (totals <= _AS_GOOD * totals.min(0)).argmax(0)  # the longest, which meets rare jumps
    chosen = np.where(np.isinf(bias).all(0), len(bias) - 1, least)[None]
    return np.take_along_axis(steps, chosen, 0)[0], np.take_along_axis(bias, chosen, 0)[0]
