"""Convex approximate dynamic programming by cuts, for stages whose randomness is independent."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from simjax._src.sequential.trees import Stage, checked_stages, solved
from simjax._src.stats.estimate import NEEDS_TWO, Estimate, mean_of
from simjax._src.util.checks import as_integer, finite_numbers
from simjax._src.util.keys import numpy_generator

_TOLERANCE = 1e-9
_PATIENCE = 20  # passes in a row that add no cut


@dataclasses.dataclass(frozen=True, eq=False)
class Cuts:
    """The outcome of `solve_by_cuts`: a policy, and bounds on the least expected cost.

    Attributes:
        x: The first stage's decision.
        lower: A value that no policy beats.
        upper: An `Estimate` of this policy's expected cost, from fresh paths.
        iterations: The passes that were made.
    """

    x: np.ndarray
    lower: float
    upper: Estimate
    iterations: int
    _planes: list[np.ndarray] = dataclasses.field(repr=False)

    def future_cost(self, stage: int, x: Any) -> float:
        """A lower bound on the expected cost of what follows this stage's x."""
        planes, x = self._own(stage), finite_numbers("x", x)
        if x.shape != (planes.shape[1] - 1,):
            raise ValueError(f"x has the shape {x.shape}. Give {planes.shape[1] - 1} numbers.")
        return float((planes @ np.r_[x, 1]).max())

    def decide(self, stage: int, outcome: Stage, previous: Any) -> np.ndarray:
        """The policy's x in a stage, counted from 0, after any outcome and the previous x."""
        return _decided(stage, outcome, finite_numbers("previous", previous), self._own(stage))[1]

    def _own(self, stage: int) -> np.ndarray:
        if as_integer("stage", stage, 0) >= len(self._planes):
            raise ValueError(f"stage={stage} is past the last, which is {len(self._planes) - 1}.")
        return self._planes[stage]


def _decided(stage: int, outcome: Stage, previous: np.ndarray, planes: np.ndarray) -> tuple:
    """The cost from here on, the decision, and that cost's gradients in the previous one."""
    links, count = outcome._links(len(previous)), len(planes)
    value, x, prices = solved(
        f"Stage {stage}, after the decision {previous},",
        np.r_[outcome.costs, 1],
        np.block(
            [[outcome.matrix, np.zeros((len(links), 1))], [planes[:, :-1], -np.ones((count, 1))]]
        ),
        np.r_[outcome.limits - links @ previous, -planes[:, -1]],
        np.r_[outcome.equal, np.zeros(count, bool)],
        np.c_[outcome.bounds, [-np.inf, np.inf]],
    )
    return value, x[:-1], -prices[: len(links)] @ links


def _floors(stages: list[tuple[Stage, ...]]) -> list[np.ndarray]:
    """A flat plane under each stage's future: what that costs with the best decisions before it."""
    floor, planes = 0.0, []
    for place in reversed(range(len(stages))):
        planes.append(np.r_[0 * stages[place][0].costs, floor][None])
        if place:
            ends = np.array([each.bounds for each in stages[place - 1]])
            box = np.array([ends[:, 0].min(0), ends[:, 1].max(0)])
            for each in stages[place]:
                matrix = np.c_[each.matrix, each._links(box.shape[1])]
                program = np.r_[each.costs, np.zeros(box.shape[1])], matrix, each.limits, each.equal
                floor += (
                    each.probability
                    * solved(f"Stage {place}", *program, np.c_[each.bounds, box])[0]
                )
    return planes[::-1]


def solve_by_cuts(stages: Sequence[Any], key: Any, *, iterations: int = 200, n: int = 1000) -> Cuts:
    """Bound each stage's future cost from below by planes, added along sampled paths.

    Its work grows with the stages, not with the tree, so choose it for many stages whose randomness
    is independent. Each stage must be feasible after any earlier decisions. It ends early once 20
    passes add nothing; compare `lower` with `upper` to see if that was too soon. Source: the
    stochastic dual dynamic programming of Pereira and Pinto (1991).

    Args:
        stages: A `Stage`, or a list of outcomes, for each stage.
        key: A JAX key or an integer seed.
        iterations: The most passes forwards and back.
        n: Fresh paths for the upper bound.

    Returns:
        A `Cuts`, with the policy and the bounds `lower` and `upper`.

    Example:
        >>> import simjax as sj
        >>> Stage = sj.sequential.Stage
        >>> def sell(demand):
        ...     return Stage([-3], [[1]], [0], [[-1]], bounds=(0, demand), probability=0.5)
        >>> found = sj.sequential.solve_by_cuts([Stage([1]), [sell(4), sell(10)]], 0)
        >>> print(found.x, found.lower)
        [10.] -11.0
    """
    outcomes, generator = checked_stages(stages), numpy_generator(key)
    iterations, n = as_integer("iterations", iterations, 1), as_integer("n", n, 2, NEEDS_TWO)
    planes, known = _floors(outcomes), {}
    chances = [np.array([each.probability for each in own]) for own in outcomes]

    def decided(stage: int, which: int, previous: np.ndarray) -> tuple:
        name = stage, which, previous.tobytes(), len(planes[stage])
        if name not in known:
            known[name] = _decided(stage, outcomes[stage][which], previous, planes[stage])
        return known[name]

    def forwards() -> tuple[list[np.ndarray], float]:
        path, cost = [np.zeros(0)], 0.0
        for stage, own in enumerate(chances):
            which = int(generator.choice(len(own), p=own / own.sum()))
            path.append(decided(stage, which, path[-1])[1])
            cost += outcomes[stage][which].costs @ path[-1]
        return path, cost

    done = idle = 0
    while done < iterations and idle < _PATIENCE:
        path, done, idle = forwards()[0], done + 1, idle + 1
        for stage in range(len(outcomes) - 1, 0, -1):
            values, _, gradients = zip(
                *(decided(stage, each, path[stage]) for each in range(len(chances[stage]))),
                strict=True,
            )
            value, gradient = chances[stage] @ values, chances[stage] @ gradients
            if (
                value - (planes[stage - 1] @ np.r_[path[stage], 1]).max()
                > _TOLERANCE * np.abs(values).max()
            ):
                planes[stage - 1], idle = (
                    np.vstack([planes[stage - 1], np.r_[gradient, value - gradient @ path[stage]]]),
                    0,
                )
    lower, x, _ = decided(0, 0, np.zeros(0))
    costs = np.array([forwards()[1] for _ in range(n)])
    return Cuts(x, lower, mean_of(costs, 0.0), done, planes)
