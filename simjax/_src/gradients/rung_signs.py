"""What the rungs of a ladder show of a model: a bias, a kink, continuous paths or even jumps."""

from typing import Any

import numpy as np

from simjax._src.gradients.flow import flow
from simjax._src.gradients.primitives import ROUNDING
from simjax._src.gradients.probe import Rung
from simjax._src.jaxpr.internals import all_equations, element_count, names
from simjax._src.model.objective import Objective

SIGNIFICANT = 4.5  # standard errors
LARGE_GAP = 0.1  # of the slope
_MANY = 24  # replications that meet a jump
_THRESHOLDS = names("argmax argmin ge gt le lt")


def may_ripple(objective: Objective) -> bool:
    """Whether paths may have evenly spaced jumps. Those of a loop mostly fall at random.

    The slope then has ripples that a step can pass over, and that a pilot is too small to see.
    """
    program = objective.model.program
    if program.callbacks or any(each.what == ROUNDING for each in flow(objective).jumps):
        return True
    tests = (x for x in all_equations(program.jaxpr) if x.primitive.name in _THRESHOLDS)
    count = sum(max(element_count([each]) for each in x.invars) for x in tests)
    return count > 3 and program.primitives.isdisjoint({"scan", "while"})


def steady_rung(rungs: Rung) -> np.ndarray:
    """For each line whose paths look continuous, the shortest rung clear of rounding; else 0.

    Short steps cost such a line no precision, and long ones can mislead: seen from afar a kink is
    the same at every scale, so a large bias shows no gap.
    """
    level = np.arange(len(rungs.step))[:, None]
    clear = rungs.rounding <= 0.01 * np.fmax.accumulate(rungs.size("fine"))
    last = np.where(clear, level, 0).max(0)
    noise, gap = (np.take_along_axis(rungs.spread[n], last[None], 0)[0] for n in ("fine", "gap"))
    loudest = np.where(clear, rungs.spread["fine"], 0).max(0)
    is_free = "kink" not in rungs.mean or noise < 3 * rungs.spread["fine"][0]  # else they are steep
    return np.where((noise > 0.7 * loudest) & (gap < 0.2 * noise) & is_free, last, 0)


def first_local_rung(rungs: Rung) -> np.ndarray:
    """For each line, the longest rung that is shorter than the features of the paths.

    While a step spans a path's kinks and jumps whole, the gap's noise is inversely proportional to
    the step, and the gap says nothing of the bias. Locally it grows with the root, at most.
    """
    noise = np.nan_to_num(rungs.spread["gap"], nan=0.0)
    noise = np.where(noise > 8 * rungs.rounding, noise, 0)
    next_noise = np.concatenate([noise[1:], noise[-1:]])
    repeated = np.concatenate([rungs.step[1:], rungs.step[-1:]]) > 0.5 * rungs.step
    far = (next_noise > 2.8 * noise) | (noise == 0) | repeated
    # Noise that never turns is not shared by the two ends, and gives no sign either way.
    turn = np.where(far.all(0), 0, far.argmin(0))
    # Evenly spaced jumps can cancel at one step by chance, so all longer steps count as far too.
    swing = noise * rungs.step
    whole = (swing >= 0.7 * swing.max(0)) & (swing > 0) & ~repeated
    last = np.where(whole, np.arange(len(far))[:, None], 0).max(0)
    turn = np.where(swing[-1] < 0.25 * swing.max(0), np.maximum(turn, last), turn)
    spanned = np.where(np.arange(len(far))[:, None] < turn, noise > 0, False).any(0)
    # The turning rung still hides part of a kink's bias. Where jumps make the noise, it shows it.
    # The gap's noise is at most 0.5 of the difference's for kinks, and at least 0.7 for jumps.
    kinked = np.take_along_axis(noise < 0.6 * rungs.spread["fine"], turn[None], 0)[0]
    past = np.maximum(_below_spacing(rungs, "fine"), _below_spacing(rungs, "gap"))
    return np.maximum(np.where(spanned & kinked, turn + 1, turn), past)


def _below_spacing(rungs: Rung, name: str) -> np.ndarray:
    """The rung from which jumps add a variance that is just in proportion to one over the step."""
    spread = np.nan_to_num(rungs.spread[name], nan=0.0)
    power = np.where(spread > 8 * rungs.rounding, spread**2 * rungs.step, 0)
    is_short = power[:-2] < 0.6 * np.minimum(power[1:-1], power[2:])
    is_short &= rungs.carriers[1:-1] >= _MANY
    return np.where(is_short, np.arange(1, len(power) - 1)[:, None], 0).max(0, initial=0)


def first_clear_rung(rungs: Rung) -> np.ndarray:
    """For each line, the longest rung on which the slope or the curvature stands far out of noise.

    A step that is too long would show there in the gap or the kink, whatever the paths do.
    """
    is_clear = [
        abs(rungs.mean[name]) > 2 * SIGNIFICANT * rungs.spread[name] / rungs.n**0.5
        for name in ("fine", "bend")
    ]
    either = np.any(is_clear, 0)
    return np.where(either.any(0), either.argmax(0), len(either))


def is_biased(rung: Rung) -> np.ndarray:
    """Whether the gap is clear."""
    noise = SIGNIFICANT * rung.spread["gap"] / rung.n**0.5 + 32 * rung.rounding
    return np.abs(rung.mean["gap"]) > noise


def is_kinked(rung: Rung, errors: float = SIGNIFICANT) -> Any:
    """Whether a kink shows, and would bias the difference more than its gap tells."""
    if "kink" not in rung.mean:
        return np.False_
    noise = errors * rung.spread["kink"] / rung.n**0.5 + 256 * rung.rounding
    return (rung.order == 2) & (abs(rung.mean["kink"]) > np.maximum(noise, abs(rung.mean["gap"])))
