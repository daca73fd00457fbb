"""Many frozen samples of one problem, each solved from several starts."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.engine import devices, processes
from simjax._src.engine.compiling import compiled
from simjax._src.gradients.pathwise import IPA
from simjax._src.model.program import Metadata, pilot_key, replication_key
from simjax._src.problem.constraints.stochastic import Aim, Mode, NoGradient
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import round_size
from simjax._src.problem.problem import Problem, flattened, started_at
from simjax._src.solvers.constrained.optimum import optimum, usual_evaluations
from simjax._src.solvers.constrained.program import Domain, Prices, Program, has_gradients
from simjax._src.solvers.gradient_based import Gradients
from simjax._src.solvers.sample_average import quasi_newton
from simjax._src.solvers.sample_average.frozen import Frozen, try_on_sample
from simjax._src.solvers.sample_average.saa import random_start
from simjax._src.solvers.scale import evened, measure_scale
from simjax._src.util.arrays import as_count
from simjax._src.util.keys import as_key, as_words

PATIENCE = 12  # times an optimizer's usual evaluations
_PILOT_CALLS = 2000  # for each coordinate
_LANES = 4096  # replications that searches side by side run at once


class Solved(NamedTuple):
    """Losses, with a row for each batch and a column for each start; the first is the candidate."""

    at_candidate: np.ndarray  # the objective alone, for each batch
    least: np.ndarray  # infinite where no feasible point was found, and NaN if none was finite
    points: np.ndarray
    converged: np.ndarray
    calls: int
    gradients: bool  # whether every search followed valid gradients


def flat_around(problem: Problem, point: np.ndarray, key: Array) -> tuple[FlatProblem, int]:
    """The problem in natural lengths and starting at the point; and the calls that this took."""
    flat = flattened(started_at(problem, point))
    free = flat.region is None and flat.formulation.is_plain
    budget = _PILOT_CALLS * (2 * len(point) + 1) * free
    scale, calls = measure_scale(flat, pilot_key(key, 0), budget, True)
    return flat.scaled(evened(scale) if free else scale), int(calls)


def suits_vmap(flat: FlatProblem) -> bool:
    """Whether compiled quasi-Newton searches can solve the problem's samples."""
    return flat.region is None and flat.formulation.is_plain and has_gradients(flat)


def _search(n: int, flat: FlatProblem, words: Array, number: Array, start: Array) -> tuple:
    own = replication_key(as_key(words), number)
    elsewhere = random_start(flat, replication_key(pilot_key(own, 1), start))
    first = jnp.where(start == 0, flat.start, elsewhere)
    gradients = Gradients(IPA(), Metadata(""), as_count(0), min(round_size(n), _LANES // 16), 0)
    sample = Frozen(gradients, jax.random.key_data(own), jnp.asarray(n), quasi_newton.begin(first))
    most = PATIENCE * usual_evaluations(len(first), True)

    def goes_on(carry: tuple) -> Array:
        count, optimizer, _ = carry
        return (
            (count < most)
            & ~optimizer.converged
            & ((count == 0) | jnp.isfinite(optimizer.best.value))
        )

    def step(carry: tuple) -> tuple:
        count, optimizer, opening = carry
        optimizer, found = try_on_sample(flat, sample._replace(optimizer=optimizer))
        return count + 1, optimizer, jnp.where(count == 0, found.mean[0], opening)

    count, last, opening = lax.while_loop(goes_on, step, (0, sample.optimizer, 0 * first[0]))
    least = jnp.where(jnp.isfinite(last.best.value), last.best.value, jnp.nan)
    return opening, least, last.best.point, last.converged, count


def _searches_traced(
    n: int, flat: FlatProblem, words: Array, numbers: Array, starts: Array
) -> tuple:
    return jax.vmap(functools.partial(_search, n, flat, words))(numbers, starts)


_searches = compiled(_searches_traced, static_argnums=0)


def side_by_side(flat: FlatProblem, key: Array, n: int, batches: int, starts: int) -> Solved:
    """Solve under vmap, a group of searches on each core."""
    numbers, places = np.divmod(np.arange(batches * starts, dtype=np.uint32), np.uint32(starts))
    plan, words = flat.evaluator.plan(flat.start), as_words(key)
    workers = devices.workers(plan.memory(_LANES))
    most = max(min(plan.most_lanes(), _LANES) // min(round_size(n), _LANES // 16), 1)
    groups = -(-len(numbers) // most)
    width = -(-len(numbers) // groups)

    def run(first: int, device: Any) -> tuple:
        own = np.minimum(np.arange(first, first + width), len(numbers) - 1)
        with devices.kept_to(device):
            return jax.device_get(_searches(n, flat, words, numbers[own], places[own]))

    parts = devices.in_order(run, range(0, len(numbers), width), workers)
    opening, least, points, converged, counts = (
        np.concatenate(each)[: len(numbers)].reshape(batches, starts, *each[0].shape[1:])
        for each in zip(*parts, strict=True)
    )
    calls = n * int(counts.sum())
    return Solved(opening[:, 0].astype(float), least.astype(float), points, converged, calls, True)


def on_host(
    flat: FlatProblem,
    key: Array,
    n: int,
    batches: int,
    starts: int,
    aim: Aim,
    prices: Prices | None = None,
) -> Solved:
    """Solve by the host's optimizers. With prices, limits are charged for and not kept."""
    gradients, domain = has_gradients(flat) and aim.mode != Mode.VALUES, Domain(flat)
    allowed = PATIENCE * usual_evaluations(len(flat.start), gradients)

    def run(number: int, device: Any) -> tuple:
        own = replication_key(key, number)
        program = Program(flat, own, n, gradients, 1)
        try:
            sample = program.sample(domain.start)
        except NoGradient:
            program.forgo_gradients()
            program.allowed = 1
            sample = program.sample(domain.start)
        sign = flat.objective.sign
        opening = (
            np.nan
            if sample is None
            else flat.formulation.goal_statistics(sample, sign).values.max()
        )
        program.prices, found = prices, []
        for start in range(starts):
            far = random_start(flat, replication_key(pilot_key(own, 1), start))
            point = domain.inside([far])[0] if start else domain.start
            program.allowed = allowed
            answer = optimum(program, point, aim)
            if answer is None:
                found.append((np.nan, point, False))
            else:
                value = answer.values_at.value if answer.feasible else np.inf
                found.append((value, answer.values_at.point, answer.converged))
        return opening, *zip(*found, strict=True), program.calls, program.gradients

    threads = devices.workers(2**30)[: 1 if processes.count() > 1 else None]
    *arrays, calls, followed = zip(*devices.in_order(run, range(batches), threads), strict=True)
    return Solved._make((*map(np.array, arrays), sum(calls), all(followed)))
