"""A race among candidate decisions on common keys."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from simjax._src.engine.devices import hosted
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.problem import Problem, check_on_host, feasible_point, flattened
from simjax._src.stats.estimate import critical_value
from simjax._src.util.checks import as_integer
from simjax._src.util.keys import as_words

BATCHES = 32  # for each candidate, if none drops out
_FIRST_LOOK = 8
_DROP_LEVEL = 0.999  # high, because it is looked at after every batch


class Winner(NamedTuple):
    """The `index` and `x` of a race's winner, the `replications` spent, and if it won `clearly`."""

    index: int  # type: ignore[assignment]
    x: Any
    replications: int
    clearly: bool


@hosted
def race(problem: Problem, alternatives: Sequence[Any], key: Any, *, budget: int) -> Winner:
    """Pick the best of a few decisions, within a budget of model calls.

    All run on the same keys, a batch at a time. One that falls clearly behind, by a paired t test,
    drops out and leaves its share to the rest; so does one that gives NaN or infinity. If several
    last to the end, the best mean wins, and `clearly` is False. Choose it to settle among the
    answers of several searches. It promises no probability of being right. Source: the racing of
    Maron and Moore (1994); the batches and the level are ours.

    Args:
        problem: Whose objective to judge by.
        alternatives: A list of feasible decisions, each shaped like `problem.x0`. Of equals, the
            first wins.
        key: A JAX key or an integer seed.
        budget: The most model calls.

    Returns:
        A `Winner`, which says which decision won, and whether it did so `clearly`.

    Example:
        >>> import simjax as sj
        >>> winner = sj.race(sj.problems.get("mm1"), [0.3, 0.5, 0.7], 0, budget=10_000)
        >>> winner.index, winner.clearly
        (1, True)
    """
    check_on_host("race", problem)
    if not flattened(problem).formulation.is_plain:
        raise ValueError(
            "race compares means, so it takes no risk objective and no constraint on an output. "
            "Judge each candidate with sj.inference.evaluate."
        )
    if not isinstance(alternatives, Sequence | np.ndarray) or not len(alternatives):
        raise TypeError(f"alternatives must be a list of decisions like x0, not {alternatives!r}.")
    points = [
        feasible_point(problem, f"alternatives[{n}]", each) for n, each in enumerate(alternatives)
    ]
    why = f" for {len(points)} alternatives"
    budget = as_integer("budget", budget, _FIRST_LOOK * len(points), why)
    winner = race_points(flattened(problem), points, key, budget)
    return winner._replace(x=flattened(problem).layout.shown(winner.x))


def race_points(flat: FlatProblem, points: Sequence[np.ndarray], key: Any, budget: int) -> Winner:
    """`race` among flat points."""
    alive, words = sorted(np.unique(points, axis=0, return_index=True)[1].tolist()), as_words(key)
    batch = max(budget // (BATCHES * len(alive)), 1)
    losses, spent = np.zeros((0, len(points))), 0
    while len(alive) > 1 and spent + batch * len(alive) <= budget:
        row, start = np.full(len(points), np.nan), len(losses) * batch
        for each in alive:
            found = flat.evaluator.summary(points[each], words, batch, start=start, of=budget)
            row[each] = found.mean
        losses, spent = np.vstack([losses, row]), spent + batch * len(alive)
        alive = [each for each in alive if np.isfinite(row[each])] or alive[:1]
        if len(losses) >= _FIRST_LOOK:
            alive = _not_beaten(losses, alive)
    best = min(alive, key=lambda each: losses[:, each].sum())
    return Winner(best, points[best], spent, len(alive) == 1)


def _not_beaten(losses: np.ndarray, alive: list[int]) -> list[int]:
    count, own = len(losses), losses[:, alive]
    behind = own - own[:, [own.sum(0).argmin()]]
    margin = critical_value(_DROP_LEVEL, count) * behind.std(0, ddof=1) / count**0.5
    return [each for each, out in zip(alive, behind.mean(0) > margin, strict=True) if not out]
