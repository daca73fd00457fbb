"""Many independent runs of a solver, under vmap; and what else the papers' scripts share."""

import argparse
import functools
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import simjax as sj
from simjax._src.engine import devices
from simjax._src.engine.compiling import compiled


class Runs(NamedTuple):
    """For each run: its recommendation after each of some numbers of calls, and its last state."""

    x: np.ndarray
    states: Any

    @property
    def replications(self) -> np.ndarray:
        """Each run's model calls."""
        return self.states.replications


@functools.partial(compiled, static_argnums=0)
def _run_all(solver: Any, problem: sj.Problem, states: Any, keys: Array, marks: Array) -> tuple:
    def run(state: Any, key: Array) -> tuple[Array, Any]:
        def step(carry: tuple) -> tuple:
            state, _ = carry
            after, _ = solver.step(problem, state, jax.random.fold_in(key, state.steps))
            return after, solver.recommend(problem, state)

        def reach(carry: tuple, mark: Array) -> tuple:
            state, before = lax.while_loop(
                lambda carry: ~carry[0].done & (carry[0].replications <= mark), step, carry
            )
            found = jnp.where(state.replications <= mark, solver.recommend(problem, state), before)
            return (state, before), found

        (state, _), found = lax.scan(reach, (state, solver.recommend(problem, state)), marks)
        return found, state

    return jax.vmap(run)(states, keys)


def many(solver: Any, problems: Sequence[sj.Problem], marks: Sequence[int], seed: int = 0) -> Runs:
    """A run on each problem, which differ only in their starts. The last mark is the budget."""
    keys = jax.random.split(jax.random.key(seed), (2, len(problems)))
    states = [solver.init(*pair, budget=marks[-1]) for pair in zip(problems, keys[0], strict=True)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *states)
    return Runs(*jax.device_get(_run_all(solver, problems[0], stacked, keys[1], np.int32(marks))))


def replicated(
    solver: Any, problem: sj.Problem, marks: Sequence[int], runs: int, seed: int = 0
) -> Runs:
    """Runs that share a start, and any pilot. The last mark is the budget."""
    first, keys = jax.random.split(jax.random.key(seed))
    state = solver.init(problem, first, budget=int(marks[-1]))
    states = jax.tree.map(lambda leaf: np.broadcast_to(leaf, (runs, *np.shape(leaf))), state)
    found = _run_all(solver, problem, states, jax.random.split(keys, runs), np.int32(marks))
    return Runs(*jax.device_get(found))


def on_all_cores(work: Callable[..., Any], jobs: Iterable[tuple]) -> dict[tuple, Any]:
    """`work(*job)` for each job, on threads, which also compile side by side."""
    listed = list(jobs)
    with ThreadPoolExecutor(devices.cores()) as pool:
        return dict(zip(listed, pool.map(lambda job: work(*job), listed), strict=True))


def from_random_starts(
    problem: sj.Problem, runs: int, ascending: bool = False, **options: Any
) -> list[sj.Problem]:
    """The problem from starts that are uniform in its box, or in the part of it that ascends."""
    generator, (low, high) = np.random.default_rng(0), problem.bounds
    starts = generator.uniform(low, high, (4 * runs + 20, len(low)))
    if ascending:
        starts = starts[(np.diff(starts) >= 0).all(1)]
    return [sj.Problem(problem.model, start, problem.bounds, **options) for start in starts[:runs]]


def with_error(values: Any, digits: int = 2) -> str:
    """A mean, with its standard error in brackets."""
    stderr = np.std(values, ddof=1) / np.sqrt(len(values))
    return f"{np.mean(values):.{digits}f} ({stderr:.{digits}f})"


def command_line(description: str | None, parts: Sequence[str] = ()) -> argparse.Namespace:
    """The options of a study's script."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help="few runs and small budgets")
    parser.add_argument("--plots", type=Path, default=Path("plots"), help="the folder for them")
    if parts:
        parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    options = parser.parse_args()
    options.plots.mkdir(parents=True, exist_ok=True)
    return options


def run_parts(description: str | None, parts: dict[str, Callable[[int], None]], runs: int) -> None:
    """A script whose parts each print a table from so many runs."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--runs", type=int, default=runs)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](options.runs)
