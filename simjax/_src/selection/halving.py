"""Sequential halving (Karnin, Koren and Somekh 2013): the clean-up after a search."""

import math
from typing import Any

import numpy as np

from simjax._src.problem.flat import FlatProblem
from simjax._src.selection.tally import Tally

_FEWEST_REPLICATIONS = 2
_STACK = 64  # finalists are padded to a multiple, so that clean-ups share their compiled code


def most_finalists(budget: int) -> int:
    """How many a budget can compare."""
    count = 1
    while 2 * count * count.bit_length() * _FEWEST_REPLICATIONS <= budget:
        count *= 2
    return count


def halved(flat: FlatProblem, points: np.ndarray, key: Any, budget: int) -> tuple[int, int]:
    """The place of the best flat point, and the calls spent. All run on the same keys.

    The rounds share the budget equally, and each drops the worse half. Of equals, the first wins.
    """
    padded = np.resize(points, (-(-len(points) // _STACK) * _STACK, points.shape[1]))
    losses, worst = flat.evaluator.mixed(padded, key), np.zeros(len(points), bool)

    def source(which: np.ndarray, indices: np.ndarray) -> np.ndarray:
        values = -losses(which, indices)
        worst[which[~np.isfinite(values)]] = True
        return np.where(np.isfinite(values), values, 0)

    tally, alive = Tally(source, len(points)), np.arange(len(points))
    for rounds in range(math.ceil(math.log2(len(points))), 0, -1):
        each = (budget - tally.spent) // rounds // len(alive)
        tally.add(each * np.bincount(alive, minlength=len(points)))
        order = np.lexsort([alive, -tally.means[alive], worst[alive]])
        alive = alive[order[: -(-len(alive) // 2)]]
    return int(alive[0]), tally.spent
