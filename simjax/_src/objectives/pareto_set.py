"""Which of some given decisions may be on the Pareto front."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from simjax._src.engine.devices import hosted
from simjax._src.engine.plan import model_range
from simjax._src.model.callbacks import learn_outputs
from simjax._src.model.objective import output_place
from simjax._src.model.program import pilot_key, trace
from simjax._src.model.ranges import Range
from simjax._src.objectives.front import Front
from simjax._src.selection.alternatives import alternative, stacked, table_source
from simjax._src.selection.paired import Gaps, check_size
from simjax._src.stats.estimate import NEEDS_TWO, mean_of
from simjax._src.util.checks import as_integer, number_in, one_of, refuse_tracing


@hosted
def pareto_set(
    model: Any,
    alternatives: Any,
    key: Any,
    *,
    objectives: Mapping[str, str],
    n: int,
    level: float = 0.95,
) -> Front:
    """Keep the alternatives that no other clearly beats in every objective.

    With probability `level`, what is kept holds the whole Pareto set, if the outputs' means are
    close to normal. A larger `n` leaves fewer others in it. Choose it over `pareto_front` for a
    short list. Source: the subset of Nelson, Swann, Goldsman and Song (2001), which we apply to
    each objective on common keys, with the risk shared among all pairs.

    Args:
        model: A pure function `model(x, key)` that returns a dict.
        alternatives: A list of decisions, or one pytree with a row for each.
        key: A JAX key or an integer seed.
        objectives: "min" or "max", for two or more outputs by name.
        n: The replications of each alternative. Those kept get as many fresh ones, for `values`.
        level: The probability to promise.

    Returns:
        A `Front`, whose `subset` has the places of those kept among the alternatives.

    Example:
        >>> import simjax as sj
        >>> def design(x, key):
        ...     return {"cost": x, "yield": sj.random.normal(key, x * (4 - x))}
        >>> ways = {"cost": "min", "yield": "max"}
        >>> sj.objectives.pareto_set(design, [0, 1, 2, 3, 4], 0, objectives=ways, n=100).subset
        (0, 1, 2)
    """
    refuse_tracing("pareto_set")
    if not isinstance(objectives, Mapping) or len(objectives) < 2:
        raise ValueError("objectives must give 'min' or 'max' for two or more outputs, by name.")
    signs = [{"min": -1, "max": 1}[one_of("way", x, ["min", "max"])] for x in objectives.values()]
    n, level = as_integer("n", n, 2, NEEDS_TWO), number_in("level", level, 0, 1)
    decisions = stacked(alternatives)
    check_size(size := len(jax.tree.leaves(decisions)[0]))
    learn_outputs(model, first := jax.tree.map(lambda leaf: leaf[0], decisions))
    traced = trace(model, first)
    starts = np.cumsum([0, *(each.size for each in jax.tree.leaves(traced.program.outputs))])
    columns = [starts[output_place(name, traced.program.outputs, True)] for name in objectives]

    def run(places: np.ndarray, key: Any) -> np.ndarray:
        source = table_source(traced, decisions, key, True, None)
        found = source(places.repeat(n), np.tile(np.arange(n), len(places)))
        return found[:, columns].T.reshape(len(columns), len(places), n)

    samples, risk = run(np.arange(size), key), (1 - level) / max(size * (size - 1), 1)
    pairs = zip(signs, samples, strict=True)
    leads = np.array([Gaps.among(list(sign * x), True).bounds(risk)[0] for sign, x in pairs])
    beaten: Any = (leads >= 0).all(0) & (leads > 0).any(0)
    kept = np.flatnonzero(~beaten.any(1))
    kept = kept[np.argsort(-signs[0] * samples[0, kept].mean(1), kind="stable")]
    known, values = model_range(traced, first), {}
    for name, column, table in zip(objectives, columns, run(kept, pilot_key(key, 0)), strict=True):
        own = Range(*(each[column] for each in known))
        values[name] = mean_of(table.T, own.room_around(table[:, 0]))
    x = tuple(alternative(decisions, place) for place in kept.tolist())
    return Front(x, values, dict(objectives), n * size, tuple(kept.tolist()))
