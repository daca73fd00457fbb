"""A pilot that runs differences at steps of many sizes, to learn their bias and noise.

Each rung compares the difference at one step with that at half the step, on the same keys. The
gap between the two measures the bias, which shrinks with the square of the step (in proportion
to it, where a bound makes the difference one-sided). A step that spans a kink in the expectation,
as at the end of a range, shows no gap. But the slopes on its two sides then differ by as much at
half the step, which each rung measures too. The rules are ours.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.host import summarize
from simjax._src.engine.plan import plan_of
from simjax._src.gradients.differences import over, side_key, window
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.flow import flow
from simjax._src.gradients.primitives import ROUNDING
from simjax._src.jaxpr.internals import all_equations, element_count, names
from simjax._src.model.objective import Objective
from simjax._src.stats.estimate import STATIC

RUNGS_DOWN = 11  # each a quarter of the one above, so they span six powers of ten
_RUNGS_UP, _MOST_ANCHORS = 8, 2
SIGNIFICANT = 4.5  # standard errors
_AS_GOOD, _IF_IN_DOUBT = 1.03, 0.1
_MANY = 24
_STILL_KINKED = 2.5  # standard errors, below a rung that clearly was
_THRESHOLDS = names("argmax argmin ge gt le lt")
_LEAST_CHUNK = 64  # so that a small pilot and the test after it share their compiled code


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Probe:
    """The lines through a point along which differences are taken."""

    objective: Objective
    setting: Setting
    directions: Any  # one row for each line; None for the coordinate axes
    common_keys: bool = dataclasses.field(default=True, metadata=STATIC)
    rival: Estimator | None = dataclasses.field(default=None, metadata=STATIC)

    @property
    def lines(self) -> int:
        """How many lines there are."""
        return self.objective.layout.size if self.directions is None else len(self.directions)

    @property
    def calls(self) -> int:
        """Model calls for one replication of one rung."""
        return 4 * self.lines + (self.rival.calls(self.objective) if self.rival else 1)

    def sample(self, steps: Array, key: Array) -> dict[str, Array]:
        """Difference quotients along each line, at `steps` and at half of them."""
        point = self.setting.point

        def direction(line: Array) -> Array:
            if self.directions is None:
                return (jnp.arange(len(point)) == line).astype(point.dtype)
            return self.directions[line]

        def ends(index: Array) -> tuple[Array, Array]:
            line, halved = index % self.lines, index // self.lines
            step = jnp.where(halved, 0.5, 1) * steps[line] * jnp.abs(direction(line))
            below, above = window(self.setting._replace(step=step))
            rising = direction(line) > 0
            return jnp.where(rising, above, below), jnp.where(rising, below, above)

        def value(index: Array) -> Array:
            end = jnp.where(index % 2, *ends(index // 2)[::-1])
            return self.objective(end, key if self.common_keys else side_key(key, index))

        def run(index: Array) -> Array:
            along = direction(index % self.lines)
            length = (jnp.subtract(*ends(index)) / jnp.where(along == 0, 1, along)).sum()
            return length / jnp.maximum((along != 0).sum(), 1)

        values = over(value, 4 * self.lines)
        runs = over(run, 2 * self.lines)
        runs = jnp.where(runs == 0, jnp.inf, runs)
        coarse, fine = jnp.split((values[0::2] - values[1::2]) / runs, 2)
        found = {"fine": fine, "gap": coarse - fine, "coarse": coarse}
        found["value"] = values[2 * self.lines :: 2]
        if not self.rival:
            centre = self.objective(point, key if self.common_keys else side_key(key, len(values)))
            bends = jnp.split(2 * (values[0::2] + values[1::2] - 2 * centre) / runs, 2)
            found["kink"] = 2 * bends[1] - bends[0]
        else:
            _, found["gradient"] = self.rival.sample(self.objective, self.setting, key)
            moves = jax.vmap(lambda line: jnp.subtract(*ends(line + self.lines)))
            rises = jnp.matmul(
                moves(jnp.arange(self.lines)), found["gradient"], precision="highest"
            )
            found["ipa"] = rises / runs[self.lines :]
            found["miss"] = found["ipa"] - fine
        return found


class Rung(NamedTuple):
    """What a probe found at one step for each line. Stacked, each array gains a first axis."""

    step: np.ndarray
    mean: dict[str, np.ndarray]
    spread: dict[str, np.ndarray]
    rounding: np.ndarray  # the error that rounding may put into the fine difference
    order: np.ndarray  # the power of the step at which the bias shrinks
    n: np.ndarray
    carriers: np.ndarray  # about how many of those make the fine difference's variance

    def size(self, name: str) -> np.ndarray:
        """The root mean square of a quantity."""
        return np.hypot(self.mean[name], self.spread[name])


def run_rung(probe: Probe, steps: np.ndarray, key: Array, n: int) -> Rung:
    """Run `n` replications of the probe at these steps."""
    point, low, high = map(np.asarray, probe.setting[:3])
    task = Partial(Probe.sample, probe, steps.astype(point.dtype))
    found = summarize(task, key, n, chunk_size=plan_of(task).chunk(max(n, _LEAST_CHUNK)))
    carriers = n / np.fmax(found.kurtosis["fine"], 1)
    rung = Rung(steps, found.mean, found.spread, steps, steps, np.full(len(steps), n), carriers)
    offset = _per_line(probe, np.abs(point), np.max)
    room = _per_line(probe, np.minimum(point - low, high - point), np.min)
    magnitude = rung.size("value") + offset * rung.size("fine")
    return rung._replace(
        rounding=np.finfo(point.dtype).eps * magnitude / steps, order=np.where(steps > room, 1, 2)
    )


def _per_line(probe: Probe, lengths: np.ndarray, pick: Any) -> np.ndarray:
    """Lengths along the coordinates, as multiples of each line's direction."""
    if probe.directions is None:
        return lengths.astype(float)
    moving = np.abs(probe.directions).max(0) > 0
    return pick(lengths[moving] / np.abs(probe.directions[:, moving]), axis=1)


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
    shortest = 32 * np.finfo(point.dtype).eps * _per_line(probe, np.abs(point), np.max)
    top = np.maximum(np.where(top > 0, top, 1), shortest)
    levels = [top / 4.0**level for level in range(RUNGS_DOWN)]
    levels = [np.maximum(steps, shortest) for steps in levels if (steps >= shortest).any()]
    rungs = [run_rung(probe, steps, key, n) for steps in levels]

    longest = _per_line(probe, (high - low) / 2, np.min)
    longest = np.where(_steady_rung(_stacked(rungs)) > 0, top, longest)
    if "while" in probe.objective.model.program.primitives:  # a change of sign may make it endless
        longest = np.where((shortest > 0) & np.isinf(longest), top, longest)
    for _ in range(_RUNGS_UP if extend else 0):
        first = rungs[0]
        gaining = first.spread["coarse"] <= 0.85 * first.spread["fine"]
        grow = gaining & ~_is_biased(first) & ~_is_kinked(first) & (4 * first.step <= longest)
        if not grow.any():
            break
        rungs.insert(0, run_rung(probe, np.where(grow, 4, 1) * first.step, key, n))

    clear = _past_kinks(probe, rungs, key, max(closer, n)) if closer else 0
    doubts = clear, not closer or _may_ripple(probe.objective)
    anchors: Any = np.unique(_bias_bounds(_stacked(rungs), *doubts)[1]) if closer else []
    for level in anchors[:_MOST_ANCHORS]:  # on whose noise all the shorter steps' bounds rest
        if rungs[level].n[0] < 4 * n:
            rungs[level] = run_rung(probe, rungs[level].step, key, 4 * n)
    stack = _stacked(rungs)
    return Ladder(stack, *_bias_bounds(stack, *doubts), calls=len(rungs) * n * probe.calls)


def _may_ripple(objective: Objective) -> bool:
    """Whether paths may have evenly spaced jumps. Those of a loop mostly fall at random.

    The slope then has ripples that a step can pass over, and that a pilot is too small to see.
    """
    program = objective.model.program
    if program.callbacks or any(each.what == ROUNDING for each in flow(objective).jumps):
        return True
    tests = (x for x in all_equations(program.jaxpr) if x.primitive.name in _THRESHOLDS)
    count = sum(max(element_count([each]) for each in x.invars) for x in tests)
    return count > 3 and program.primitives.isdisjoint({"scan", "while"})


def _past_kinks(probe: Probe, rungs: list[Rung], key: Array, n: int) -> np.ndarray:
    """For each line, the first rung that spans no kink. Those that are run again are replaced.

    A step that changes the sign of x is the likeliest to span one, so it always gets a closer look.
    """

    def again(level: int) -> None:
        if rungs[level].n[0] < n:
            rungs[level] = run_rung(probe, rungs[level].step, key, n)

    size = _per_line(probe, np.abs(np.asarray(probe.setting.point)), np.min)
    if ((size > 0) & (rungs[0].step > size)).any():
        again(0)
    levels = np.arange(1, len(rungs) + 1)[:, None]
    clear = np.where(_is_kinked(_stacked(rungs)), levels, 0).max(0).clip(max=len(rungs) - 1)
    # Short steps cost a continuous path nothing, so there the pilot's own look is enough.
    is_open = (clear > 0) & (_steady_rung(_stacked(rungs)) == 0)
    for level in range(1, len(rungs) - 1):
        if (is_due := is_open & (clear == level)).any():
            again(level)
            clear += is_due & _is_kinked(rungs[level], _STILL_KINKED)
    return clear


def _stacked(rungs: list[Rung]) -> Rung:
    return jax.tree.map(lambda *rows: np.stack(rows), *rungs)


def _steady_rung(rungs: Rung) -> np.ndarray:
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


def _first_local_rung(rungs: Rung) -> np.ndarray:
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


def _is_biased(rung: Rung) -> np.ndarray:
    noise = SIGNIFICANT * rung.spread["gap"] / rung.n**0.5 + 32 * rung.rounding
    return np.abs(rung.mean["gap"]) > noise


def _is_kinked(rung: Rung, errors: float = SIGNIFICANT) -> Any:
    """Whether a kink shows, and would bias the difference more than its gap tells."""
    if "kink" not in rung.mean:
        return np.False_
    noise = errors * rung.spread["kink"] / rung.n**0.5 + 256 * rung.rounding
    return (rung.order == 2) & (abs(rung.mean["kink"]) > np.maximum(noise, abs(rung.mean["gap"])))


def gap_as_bias(rung: Rung) -> np.ndarray:
    """A cautious bound on the fine difference's bias, from this rung alone."""
    gap, noise = np.abs(rung.mean["gap"]), 2 * rung.spread["gap"] / rung.n**0.5
    if "kink" in rung.mean:  # which vouches for the order
        return np.hypot(gap, noise) / (1.5 * rung.order - 0.5)
    return (gap + noise) / rung.order


def _bias_bounds(rungs: Rung, clear: Any, ripples: bool) -> tuple[Any, Any, Any]:
    finite = np.isfinite(rungs.mean["gap"])
    level = np.arange(len(finite))[:, None]
    anchor = np.maximum(np.where(_is_biased(rungs), level, 0).max(0), finite.argmax(0))
    turn = _first_local_rung(rungs) * ripples
    local = np.maximum(clear, turn)
    anchor = np.maximum.reduce([anchor, local, _steady_rung(rungs)])
    at_anchor = functools.partial(np.take_along_axis, indices=anchor[None], axis=0)
    measured = np.where(finite, gap_as_bias(rungs), np.inf)
    shrink = (rungs.step / at_anchor(rungs.step)) ** at_anchor(rungs.order)
    bias = np.where(level > anchor, at_anchor(measured) * shrink, measured)
    bias = np.where(finite & (level >= local), bias, np.inf)
    return np.maximum.accumulate(bias[::-1])[::-1], anchor, np.where(turn > 0, _IF_IN_DOUBT, 1)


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
