"""One iteration of the linearised method of multipliers."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np

from simjax._src.problem.constraints.stochastic import NoGradient
from simjax._src.solvers.constrained import sparsity
from simjax._src.solvers.constrained.planes import Reader, Sparsity
from simjax._src.solvers.constrained.subproblems import proximal_step

FIRST_REACH = 0.25  # lengths
_REACH_DECAY = 15  # under noise, from the first iteration to the last
_MOST_EXCESS = 1.5  # times the slack at which a limit has been seen to level off
_STIFFNESS = {True: 1.0, False: 100.0}  # with noise, and without
_FACTORS = {True: (0.8, 1.2), False: (0.5, 1.4)}  # of a step size, after a turn and after none
_NARROWEST_DIFFERENCE = 0.04  # lengths, under noise
_WHOLE_DIFFERENCE = 0.12  # of the longest length
_NOISE = 2.0  # standard errors
_MEMORY = 0.7  # of a sparse row's gradient
_DISCOVERY_SHARE = 8  # one part of what is left, at the most


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Iterate:
    """The state of the recursion. Row 0 is the goal, and the others are the limits."""

    point: Any  # not yet rounded
    step: Any
    sizes: Any  # 0 until a gradient has been seen
    reach: Any  # in lengths
    multipliers: Any
    gradients: Any
    pathwise: Any  # for each part of the formulation
    owners: Any  # each row's part
    sparsity: Sparsity
    is_noisy: Any  # for each row, so far
    slacks: Any  # of the rows, where they have been flat
    averages: Any  # of the point, the multipliers, the gradients and the rows' spreads
    answer: Any
    safe: Any  # the first point at which no dense row was broken; NaN if there has been none
    key: Any  # of the last sample, as raw key data
    searching: Any  # the calls that are planned for the recursion
    confirming: Any  # and those that are held back
    losses: Any  # as `Evidence` has them
    spent: Any = 0
    iterations: Any = 0
    weight: Any = 0.0  # behind the averages
    discovered_on: Any = 0  # replications
    is_curved: Any = False  # whether the goal's gradient has changed
    is_wary: Any = False  # it has met NaN, so it averages only points that were finite
    least: Any = np.inf  # without noise: the goal at the answer, which is feasible
    unmet: Any = -1
    confirmed_on: Any = 0


def probes(at: Iterate) -> tuple[int, int]:
    """The points at which differences need a batch, and those at which one replication will do."""
    wanted, size = ~at.pathwise[at.owners], len(at.point)
    dense = wanted & at.sparsity.is_dense
    if (dense & at.is_noisy).any() or (dense.any() and not at.is_noisy.any()):
        return 2 * size + 1, 0
    groups = (at.sparsity.groups.max() + 2) * (wanted & ~dense).any()
    return int(groups), (2 * size + 1) * dense.any()


def differenced(at: Iterate, reader: Reader, point: np.ndarray, n: int) -> np.ndarray:
    """The rows' gradients by differences, with so many replications at each of `probes`."""
    domain, (batched, single), rows = reader.domain, probes(at), len(at.owners)
    least = _NARROWEST_DIFFERENCE if at.is_noisy.any() else np.finfo(reader.real).eps ** (1 / 3)
    lengths = domain.lengths(point)
    steps = np.where(at.iterations > 0, np.abs(at.step) / lengths, FIRST_REACH / 2)
    steps = lengths * steps.clip(least, FIRST_REACH / 2)
    if (whole := domain.units > 0).any():  # like steps give like decisions the same errors
        steps = np.where(whole, max(np.round(_WHOLE_DIFFERENCE * lengths[whole].max()), 1), steps)
    if batched > 2 * len(point) and not single:
        return reader.dense(point, steps, rows, n)
    found = reader.grouped(point, steps, at.sparsity, n) if batched else 0 * at.gradients
    if single:
        found = np.where(at.sparsity.is_dense[:, None], reader.dense(point, steps, rows, 1), found)
    return found


def _discover(
    at: Iterate, reader: Reader, point: np.ndarray, is_lost: bool, generator: Any
) -> None:
    """At the start, and on a larger sample if a limit is broken that nothing seemed to move."""
    n, wanted = max(4 * int(at.discovered_on), 2), ~at.pathwise[at.owners]
    affordable = 0 < reader.discovery_calls(n) <= (at.searching - at.spent) // _DISCOVERY_SHARE
    if not affordable and is_lost:
        pattern = at.sparsity.pattern | ~at.sparsity.pattern.any(1, keepdims=True)
    elif affordable and wanted.any() and (is_lost or not at.discovered_on):
        pattern, rough = reader.discovered(point, n, len(wanted), generator)
        at.gradients = np.where(at.gradients.any(1, keepdims=True), at.gradients, rough)
        pattern, at.discovered_on = pattern | at.sparsity.pattern & (at.discovered_on > 0), n
    else:
        return
    known = at.sparsity._replace(pattern=pattern)
    at.sparsity = known._replace(groups=sparsity.groups_of(pattern[wanted & ~known.is_dense]))


def iterate(at: Iterate, reader: Reader, calls: int, generator: Any) -> tuple[float, float] | None:
    """Take a step on about so many calls. It returns the goal and its standard error, if finite."""
    domain = reader.domain
    point = domain.inside(
        [at.point + domain.units * generator.uniform(-0.49, 0.49, len(at.point))]
    )[0]
    point = at.answer if np.isnan(point).any() else point
    batched, single = probes(at)
    each = max((calls - single) // 2 // max(batched, 1), 1) if at.is_noisy.any() else 1
    n = max(calls - single - batched * each, 2)
    try:
        found = reader.read(point, min(n, reader.flat.formulation.most_replications(1)))
    except NoGradient:
        at.pathwise = at.pathwise & (np.arange(len(at.pathwise)) == 0)
        return None
    if found is None:
        at.point, at.step, at.reach = at.point - at.step, 0 * at.step, at.reach / 2
        if not at.is_wary and at.iterations and np.isinf(at.least):  # the average holds that point
            at.answer, at.weight = domain.inside([at.point])[0], 0.0
            at.averages = [at.point, *at.averages[1:]]
        at.is_wary = True
        return None
    (values, gradients, spreads), wanted = found[0], ~at.pathwise[at.owners]
    if (broken := ~wanted & ~np.isfinite(gradients).all(1)).any():
        at.pathwise = at.pathwise & ~np.isin(np.arange(len(at.pathwise)), at.owners[broken])
        return None
    at.is_noisy = at.is_noisy | (spreads > 0)
    is_noisy = bool(at.is_noisy.any())
    if not is_noisy and (values[1:] <= 0).all() and values[0] < at.least:
        at.answer, at.least = point, values[0]
    if wanted.any():
        is_lost = (wanted & (values > 0) & ~at.sparsity.pattern.any(1))[1:].any()
        _discover(at, reader, point, is_lost, generator)
        batched, single = probes(at)
        room = at.searching - at.spent - reader.calls - single
        each = min(max((calls - n - single) // max(batched, 1), 1), room // max(batched, 1))
        own = differenced(at, reader, point, each if is_noisy else 1) if each > 0 else at.gradients
        gradients = np.where(wanted[:, None], np.nan_to_num(own), gradients)
    is_broken = (values > 0) & at.sparsity.is_dense & (np.arange(len(values)) > 0)
    if np.isnan(at.safe[0]):
        at.safe = at.safe if is_broken.any() else at.point
    elif (is_broken & (spreads == 0) & ~gradients.any(1)).any():
        # Past a limit that has levelled off, as a probability does, nothing shows the way back.
        at.point, at.step, at.reach = (3 * at.point + at.safe) / 4, 0 * at.step, at.reach / 2
        return values[0], spreads[0] / math.sqrt(n)
    # A sparse row's gradient is smoothed, and one that seems flat keeps what it had.
    is_sparse = at.is_noisy & (wanted | (np.count_nonzero(at.gradients, 1) <= len(point) / 2))
    is_level = ~gradients.any(1) & (values < 0) & at.gradients.any(1)
    at.slacks = np.where(is_level, np.maximum(at.slacks, -values), at.slacks)
    memory = np.where(gradients.any(1), _MEMORY * is_sparse * at.gradients.any(1), 1)
    gradients[1:] += memory[1:, None] * (at.gradients - gradients)[1:]
    # A multiplier keeps its pull when its row's gradient changes in size.
    before, after = (np.linalg.norm(each[1:], axis=1) for each in (at.gradients, gradients))
    factors = np.divide(before, after, out=np.ones(len(after)), where=is_sparse[1:] & (after > 0))
    at.multipliers = at.multipliers * np.r_[factors, np.ones(len(domain.limits))]
    changes = np.abs(gradients[0] - at.gradients[0]) > 1e-2 * np.abs(gradients[0]).max()
    at.is_curved, at.gradients = at.is_curved or bool(at.iterations and changes.any()), gradients
    # A limit that levels off on one side, as a probability does, is likely to on the other too.
    noise = _NOISE * spreads / math.sqrt(n)
    most = np.where(at.slacks > 0, _MOST_EXCESS * at.slacks + noise, np.inf)
    _move(at, reader, np.minimum(values, most) + gradients @ (at.point - point), noise[1:])
    _average(at, reader, spreads, calls, is_noisy)
    return values[0], spreads[0] / math.sqrt(n)


def _move(at: Iterate, reader: Reader, values: np.ndarray, noise: np.ndarray) -> None:
    domain, gradients, is_noisy = reader.domain, at.gradients, bool(at.is_noisy.any())
    lengths = domain.lengths(at.point)
    if not at.sizes.any():
        effects = np.abs(gradients[0]) * lengths
        effects = np.maximum(effects, effects.mean())
        sizes = FIRST_REACH * lengths**2 / np.where(effects > 0, effects, 1)
        at.sizes = sizes * (effects > 0)
    else:
        sizes = at.sizes
    reach, stiffness = at.reach * lengths, _STIFFNESS[is_noisy]
    step, at.multipliers = proximal_step(
        domain, at.point, sizes, reach, (values, gradients), at.multipliers, stiffness, noise=noise
    )
    # A step size grows while its coordinate keeps its direction, and falls when it turns, as in
    # Kesten (1958). That tells nothing where a limit decides the step.
    shares = gradients[1:] ** 2 * sizes
    active = at.multipliers[: len(shares)] > 0
    held = (active / np.maximum(shares.sum(1), 1e-300)) @ shares
    turns, (lower, higher) = np.sign(step * at.step), _FACTORS[is_noisy]
    is_cut = np.abs(step) >= 0.999 * reach
    factors = np.select([turns < 0, (turns > 0) & ~is_cut], [lower, higher], 1)
    at.sizes = at.sizes * factors ** (1 - held.clip(max=1))
    factors = np.select([(turns < 0) & is_cut, (turns > 0) & is_cut], [0.6, 1.3], 1)
    most = 2 * FIRST_REACH / (1 + is_noisy * _REACH_DECAY * at.spent / at.searching)
    at.reach = np.minimum(at.reach * factors, most)
    at.point, at.step, at.iterations = at.point + step, step, at.iterations + 1


def _average(at: Iterate, reader: Reader, spreads: np.ndarray, calls: int, is_noisy: bool) -> None:
    """With weights that favour the later iterations; without noise, only the last counts."""
    weight = calls * ((at.spent + calls) / at.searching) ** 1.5
    at.weight = at.weight * (is_noisy or reader.domain.units.any()) + weight
    latest = at.point - at.is_wary * at.step, at.multipliers, at.gradients, spreads
    share = weight / at.weight
    at.averages = [old + share * (new - old) for old, new in zip(at.averages, latest, strict=True)]
    if is_noisy or np.isinf(at.least):
        answer = reader.domain.inside([at.averages[0]])[0]
        at.answer = at.answer if np.isnan(answer).any() else answer
