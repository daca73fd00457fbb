"""Multistage stochastic linear programs on a scenario tree: Hannah, section 3.3."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from simjax._src.util.checks import as_integer, finite_numbers, number_in, true_or_false
from simjax._src.util.keys import numpy_generator

MOST_NODES = 100_000

_MOST_SECONDS = 600.0  # for HiGHS


class Stage:
    """One outcome of one stage: a linear program that is solved once the outcome is known.

    It minimises `costs @ x`, with `matrix @ x + earlier @ previous <= limits` and bounds on x,
    where `previous` is the x of the stage before.

    Args:
        costs: One for each entry of x.
        matrix: A row for each limit, if there are any.
        limits: One for each row.
        earlier: The rows' coefficients of the previous x.
        equal: Which rows are equalities: a bool, or one for each.
        bounds: `(low, high)`, each a number or one for each entry.
        probability: Of this outcome, given the stages before.
        then: The next stage's outcomes after this one, for a tree that you give in full.

    Example:
        >>> import simjax as sj
        >>> Stage = sj.sequential.Stage
        >>> def sell(demand):  # x is the amount sold, and previous the amount bought
        ...     return Stage([-3], [[1]], [0], [[-1]], bounds=(0, demand), probability=0.5)
        >>> buy = Stage([1], then=[sell(4), sell(10)])
        >>> print(sj.sequential.solve_tree(buy))
        Plan(value=-11.0, x=array([10.]))
    """

    def __init__(
        self,
        costs: Any,
        matrix: Any = None,
        limits: Any = (),
        earlier: Any = None,
        *,
        equal: Any = False,
        bounds: tuple = (0, np.inf),
        probability: float = 1.0,
        then: Sequence["Stage"] = (),
    ) -> None:
        self.costs, self.limits = finite_numbers("costs", costs), finite_numbers("limits", limits)
        shape = self.limits.size, self.costs.size
        self.matrix = (
            np.zeros((0, shape[1])) if matrix is None else finite_numbers("matrix", matrix)
        )
        self.earlier = None if earlier is None else finite_numbers("earlier", earlier)
        if (
            self.matrix.shape != shape
            or self.limits.shape + self.costs.shape != shape
            or not shape[1]
        ):
            raise ValueError(
                f"matrix has the shape {self.matrix.shape}, limits {self.limits.shape} and costs "
                f"{self.costs.shape}. Give matrix a row for each limit and a column for each cost."
            )
        try:
            self.equal = np.broadcast_to(np.asarray(equal, bool), shape[:1])
            self.bounds = np.array([np.broadcast_to(side, shape[1]) for side in bounds], float)
        except (TypeError, ValueError):
            self.bounds = np.zeros(0)
        if (
            type(bounds) is not tuple
            or len(self.bounds) != 2
            or not (np.diff(self.bounds, axis=0) >= 0).all()
        ):
            raise ValueError(
                "equal must be a bool or one for each row, and bounds the tuple (low, high), each "
                "a number or one for each cost, with low no more than high."
            )
        self.probability = number_in("probability", probability, 0, 1, ends="[]")
        self.then = outcomes_of("then", then, self) if len(then) else ()

    def _followed_by(self, then: tuple["Stage", ...]) -> "Stage":
        found = copy.copy(self)
        found.then = then
        return found

    def _links(self, size: int) -> np.ndarray:
        return np.zeros((len(self.limits), size)) if self.earlier is None else self.earlier


def outcomes_of(name: str, given: Any, parent: Stage | None) -> tuple[Stage, ...]:
    """One stage's outcomes, checked against the stage before."""
    outcomes = (given,) if isinstance(given, Stage) else tuple(given) if np.iterable(given) else ()
    if not outcomes or not all(isinstance(each, Stage) for each in outcomes):
        raise TypeError(f"{name} must be an sj.sequential.Stage, or a list of them.")
    if abs((total := sum(each.probability for each in outcomes)) - 1) > 1e-6:
        raise ValueError(f"The probabilities in {name} add up to {total:g}. Make that 1.")
    if parent is None and len(outcomes) > 1:
        raise ValueError(f"{name} comes first, so it can have only one outcome.")
    size = 0 if parent is None else len(parent.costs)
    for each in outcomes:
        if (found := each._links(size).shape) != (wanted := (len(each.limits), size)):
            raise ValueError(f"In {name}, earlier has the shape {found}. Give {wanted}.")
    return outcomes


def checked_stages(stages: Any) -> list[tuple[Stage, ...]]:
    """Each stage's outcomes, where they do not depend on the earlier ones."""
    if not isinstance(stages, list | tuple) or not stages:
        raise TypeError("stages must be a list, with a Stage or a list of outcomes for each stage.")
    found: list[tuple[Stage, ...]] = []
    for place, given in enumerate(stages):
        found.append(outcomes_of(f"stages[{place}]", given, found[-1][0] if found else None))
        if len({len(each.costs) for each in found[-1]}) > 1 or any(each.then for each in found[-1]):
            raise ValueError(
                f"The outcomes of stages[{place}] must have x of one size, and no then."
            )
    return found


def _check_size(nodes: int) -> None:
    if nodes > MOST_NODES:
        raise ValueError(
            f"The tree has over {MOST_NODES:,} nodes, which is the limit. Use fewer branches or "
            "stages, or solve_by_cuts."
        )


def scenario_tree(stages: Sequence[Any]) -> Stage:
    """The root of the tree in which each stage's outcomes follow every outcome of the one before.

    `stages` has a `Stage`, or a list of outcomes, for each stage. Choose it when the stages'
    randomness is independent.

    Returns:
        The root `Stage`, for `solve_tree`.

    >>> import simjax as sj
    >>> coin = [sj.sequential.Stage([cost], bounds=(1, 2), probability=0.5) for cost in (0, 4)]
    >>> tree = sj.sequential.scenario_tree([sj.sequential.Stage([1]), coin, coin])
    >>> sj.sequential.solve_tree(tree).value
    4.0
    """
    outcomes = checked_stages(stages)
    _check_size(sum(math.prod(map(len, outcomes[: last + 1])) for last in range(len(outcomes))))
    later: tuple[Stage, ...] = ()
    for own in reversed(outcomes):
        later = tuple(each._followed_by(later) for each in own)
    return later[0]


def sampled_tree(draw: Callable[..., Stage], key: Any, *, branches: Sequence[int]) -> Stage:
    """The root of a tree whose outcomes are sampled, and equally likely.

    `draw(path, generator)` gives a `Stage`, from the tuple of those before it and a NumPy
    generator; the root's path is empty. `branches` has a count for each later stage. Choose it for
    continuous or dependent randomness. The tree's value is too low on average: solve several to see
    its error.

    Returns:
        The root `Stage`, for `solve_tree`.

    >>> import simjax as sj
    >>> def draw(path, generator):
    ...     return sj.sequential.Stage([generator.uniform()], bounds=(1, 2))
    >>> len(sj.sequential.sampled_tree(draw, 0, branches=[5, 3]).then[0].then)
    3
    """
    if not callable(draw) or not np.iterable(branches):
        raise TypeError("Give draw as a function of (path, generator), and branches as a list.")
    counts = [as_integer("branches", each, 1) for each in branches]
    _check_size(sum(math.prod(counts[:last]) for last in range(len(counts) + 1)))
    generator = numpy_generator(key)

    def grown(path: tuple[Stage, ...], siblings: int) -> Stage:
        if not isinstance(node := draw(path, generator), Stage):
            raise TypeError(f"draw must return an sj.sequential.Stage, not {node!r}.")
        node = node._followed_by(())
        node.probability, count = 1 / siblings, [*counts, 0][len(path)]
        children = [grown((*path, node), count) for _ in range(count)]
        return node._followed_by(outcomes_of("what draw gave", children, node) if count else ())

    return grown((), 1)


class Plan(NamedTuple):
    """The least expected cost `value`, and the first stage's decision `x`."""

    value: float
    x: np.ndarray


def solved(
    what: str,
    costs: np.ndarray,
    matrix: Any,
    limits: np.ndarray,
    equal: np.ndarray,
    bounds: np.ndarray,
) -> tuple:
    """By HiGHS: the value, the solution, and the value's gradients in the limits."""
    found = scipy.optimize.linprog(
        costs,
        matrix[~equal],
        limits[~equal],
        matrix[equal],
        limits[equal],
        bounds.T,
        options={"time_limit": _MOST_SECONDS},
    )
    if found.status:
        why = {
            1: f"was not solved in {_MOST_SECONDS:g} seconds. Use fewer nodes, or solve_by_cuts",
            2: "has no feasible decision. Add a variable that makes up any shortfall, at a cost",
            3: "can lower its cost without limit. Give bounds",
        }
        raise ValueError(f"{what} {why.get(found.status, f'was not solved: {found.message}')}.")
    prices = np.zeros(len(limits))
    prices[~equal], prices[equal] = found.ineqlin.marginals, found.eqlin.marginals
    return float(found.fun), found.x, prices


def solve_tree(root: Stage, *, foresight: bool = False) -> Plan:
    """Solve a scenario tree of up to 100,000 nodes, as one linear program.

    A node's decision cannot depend on later outcomes. With `foresight` it can: the fall in the
    value is then that of perfect information, and x is the mean first decision. Choose it for a few
    stages; `solve_by_cuts` takes many. Source: Dantzig (1955).

    Returns:
        A `Plan`, with the least expected cost and the first decision.

    >>> import simjax as sj
    >>> Stage = sj.sequential.Stage
    >>> def sell(demand):  # at 3, and no more than was bought
    ...     return Stage([-3], [[1]], [0], [[-1]], bounds=(0, demand), probability=0.5)
    >>> plan = sj.sequential.solve_tree(Stage([1], then=[sell(10), sell(20)]))
    >>> print(plan.x, plan.value)
    [20.] -25.0
    """
    nodes, parents, chances = [*outcomes_of("root", root, None)], [-1], [1.0]
    for place, node in enumerate(nodes):
        nodes += node.then
        parents += [place] * len(node.then)
        chances += [chances[place] * each.probability for each in node.then]
        _check_size(len(nodes))
    if true_or_false("foresight", foresight):
        nodes, parents, chances = _untangled(nodes, parents, chances)
    columns = np.cumsum([0, *(len(each.costs) for each in nodes)])
    rows = np.cumsum([0, *(len(each.limits) for each in nodes)])
    entries = []
    for place, (node, parent) in enumerate(zip(nodes, parents, strict=True)):
        for block, owner in (node.matrix, place), (node.earlier, parent):
            if block is not None:
                down, across = np.nonzero(block)
                entries.append([block[down, across], rows[place] + down, columns[owner] + across])
    numbers, down, across = map(np.concatenate, zip(*entries, strict=True))
    value, x, _ = solved(
        "The tree",
        np.concatenate([chance * each.costs for chance, each in zip(chances, nodes, strict=True)]),
        scipy.sparse.csr_array((numbers, (down, across)), (rows[-1], columns[-1])),
        *(
            np.hstack([getattr(each, name) for each in nodes])
            for name in ("limits", "equal", "bounds")
        ),
    )
    firsts = np.flatnonzero(np.array(parents) < 0)
    return Plan(
        value, np.take(chances, firsts) @ [x[columns[at] : columns[at + 1]] for at in firsts]
    )


def _untangled(
    nodes: list[Stage], parents: list[int], chances: list[float]
) -> tuple[list, list, list]:
    """Each scenario as a path of its own."""
    found: tuple[list, list, list] = [], [], []
    for leaf in (place for place, node in enumerate(nodes) if not node.then):
        path = [leaf]
        while parents[path[-1]] >= 0:
            path.append(parents[path[-1]])
        for step, place in enumerate(reversed(path)):
            found[1].append(len(found[0]) - 1 if step else -1)
            found[0].append(nodes[place])
            found[2].append(chances[leaf])
    return found
