"""Problems whose one objective combines several outputs."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.devices import hosted
from simjax._src.problem.problem import Problem, check_problem, flattened
from simjax._src.problem.risk import WorstCase
from simjax._src.util.checks import number_in, one_of

_MOST_GOALS = 8


def output_names(problem: Problem, argument: str, given: Any) -> tuple[str, ...]:
    """The keys of a dict, once each is known to name a scalar output."""
    outputs = flattened(problem).program.outputs
    if not isinstance(outputs, Mapping):
        raise ValueError(
            "The model has one output. Return a dict, with an entry for each objective."
        )
    if not isinstance(given, Mapping) or not given:
        raise TypeError(f"{argument} must be a dict with outputs' names as keys, not {given!r}.")
    for name in given:
        if getattr(outputs[one_of("output", name, map(str, outputs))], "size", 0) != 1:
            raise ValueError(f"The output {name!r} is not one number. Reduce it in the model.")
    return tuple(given)


def _combined(
    label: str, names: tuple, model: Any, factors: Array, offsets: Array, x: Any, key: Array
) -> dict:
    outputs = model(x, key)
    terms = (factors[..., place] * outputs[name].reshape(()) for place, name in enumerate(names))
    return {**outputs, label: sum(terms, offsets)}


_combiner = functools.cache(lambda label, names: functools.partial(_combined, label, names))


def minimising(
    problem: Problem, names: tuple, factors: Any, offsets: Any, limits: tuple = ()
) -> Problem:
    """The problem of the least linear combination of outputs, or the least worst of several."""
    label = "total"
    while label in flattened(problem).program.outputs:
        label += "_"
    numbers = (np.asarray(each, flattened(problem).start.dtype) for each in (factors, offsets))
    model = Partial(_combiner(label, names), problem.model, *numbers)
    goal = WorstCase(output=label) if np.ndim(offsets) else label
    constraints = (*problem.constraints, *limits)
    return Problem(model, problem.x0, problem.bounds, False, goal, constraints, problem.integer)


@hosted
def weighted(problem: Problem, weights: Mapping[str, float]) -> Problem:
    """The problem of minimising a weighted sum of outputs. Any solver takes it.

    Choose it when you know the rates of exchange. An output that should be large gets a negative
    weight. No weights reach a hollow of the front. Source: Fu's handbook, section 11.2.

    Returns:
        A `Problem`, for `sj.solve`.

    >>> import simjax as sj
    >>> def design(x, key):
    ...     return {"cost": x**2, "delay": (x - sj.random.normal(key, 4.0)) ** 2}
    >>> problem = sj.Problem(design, 0.0, objective="cost")
    >>> both = sj.objectives.weighted(problem, {"cost": 1, "delay": 3})
    >>> print(f"{sj.solve(both, 0, solver='sa', budget=100_000).x:.1f}")
    3.0
    """
    check_problem(problem)
    names = output_names(problem, "weights", weights)
    factors = [number_in(f"weights[{name!r}]", weights[name], -np.inf) for name in names]
    return minimising(problem, names, factors, 0)


@hosted
def goals(
    problem: Problem,
    *,
    at_most: Mapping[str, float] | None = None,
    at_least: Mapping[str, float] | None = None,
    weights: Mapping[str, float] | None = None,
) -> Problem:
    """The problem of minimising the weighted amounts by which the outputs' means miss their goals.

    Beating a goal earns nothing. Choose it when you have targets that may not all be met; for
    those that must be, use `sj.constraints.Mean`. The search is that for a risk objective. Source:
    goal programming, as in Fu's handbook, section 10.4.2.

    Args:
        problem: Its model returns a dict.
        at_most: The goals for outputs that should be small.
        at_least: Those for outputs that should be large. There may be eight in all.
        weights: What a unit of each output's miss costs; by default 1.

    Returns:
        A `Problem`, for `sj.solve`.

    Example:
        >>> import simjax as sj
        >>> def design(x, key):
        ...     return {"cost": x, "yield": sj.random.normal(key, x / 2)}
        >>> problem = sj.Problem(design, 0.0, (0.0, 9.0), objective="cost")
        >>> aims = sj.objectives.goals(problem, at_most={"cost": 3}, at_least={"yield": 2})
        >>> print(f"{sj.solve(aims, 0, budget=100_000).x:.1f}")
        3.0
    """
    check_problem(problem)
    listed = [
        (name, sign, number_in(f"{argument}[{name!r}]", given[name], -np.inf))
        for argument, sign, given in (("at_most", 1, at_most), ("at_least", -1, at_least))
        if given is not None
        for name in output_names(problem, argument, given)
    ]
    if not 0 < len(listed) <= _MOST_GOALS:
        raise ValueError(
            f"Give 1 to {_MOST_GOALS} goals in at_most and at_least, not {len(listed)}."
        )
    names, signs, levels = zip(*listed, strict=True)
    costs = dict.fromkeys(names, 1.0)
    if weights is not None:
        for name in output_names(problem, "weights", weights):
            costs[one_of("goal", name, names)] = number_in(f"weights[{name!r}]", weights[name], 0)
    # The sum of the misses is the largest, over the subsets of goals, of the sum of the excesses.
    subsets = np.array(list(itertools.product([0, 1], repeat=len(names))))
    factors = subsets * signs * [costs[name] for name in names]
    return minimising(problem, names, factors, -factors @ levels)
