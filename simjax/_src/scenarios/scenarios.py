"""Named scenarios on common keys, each with its paired difference from a baseline."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from simjax._src.engine.devices import check_room, hosted
from simjax._src.engine.plan import model_range
from simjax._src.estimation.means import simulate
from simjax._src.model.callbacks import retraced_for_dicts
from simjax._src.model.layout import Layout
from simjax._src.model.program import as_arrays, trace
from simjax._src.stats.estimate import NEEDS_TWO, Estimate, columns_of, mean_of, reshaped
from simjax._src.util import formatting, tables
from simjax._src.util.checks import SimjaxWarning, as_integer, one_of, refuse_tracing
from simjax._src.util.labels import aligned, labels_of

BASELINE = "baseline"
_MOST_SCENARIOS = 100_000


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Scenarios(tables.Tabular):
    """The outcome of `sj.scenarios`. It prints as a table, and `sj.plot.tornado` draws it.

    Attributes:
        estimates: Each scenario's `Estimate` of the outputs, by name. The first is "baseline".
        differences: Each one's `Estimate` of its outputs less the baseline's, on the same keys.
        varied: For the scenarios that came from `ranges`, the entry of x that each one changes.
    """

    estimates: dict[str, Estimate]
    differences: dict[str, Estimate]
    varied: dict[str, str]

    _index = ["scenario", "output"]  # noqa: RUF012

    def _columns(self, level: float) -> tables.Columns:
        parts = []
        for name, found in self.estimates.items():
            own, change = columns_of(found, level), columns_of(self.differences[name], level)
            part = {"scenario": [name] * len(own["name"]), "output": own["name"]}
            part |= {each: own[each] for each in ("mean", "low", "high")}
            part |= {"difference": change["mean"]}
            parts.append(part | {f"difference {x}": change[x] for x in ("low", "high")})
        return {name: [x for part in parts for x in part[name]] for name in parts[0]}

    def __repr__(self) -> str:
        return tables.as_text(self._columns(0.95))


@hosted
@retraced_for_dicts
def scenarios(
    model: Any,
    x: Any,
    key: Any,
    *,
    n: int,
    cases: Mapping[str, Any] | None = None,
    grid: Any = None,
    ranges: Mapping[str, Any] | None = None,
) -> Scenarios:
    """Run a model as it is and under some changes, all on the same keys.

    Choose it to answer "what if". Common keys usually make a difference far more precise than
    either of its two means. Each interval holds by itself, and not together with the others.

    Args:
        model: The baseline's model.
        x: The baseline's decision.
        key: A JAX key or an integer seed.
        n: The replications of each scenario. Their outputs are kept in memory.
        cases: By name, another decision, another model, or the tuple `(model, x)`. If x is a dict
            or a Series, a dict of just the entries that change will do.
        grid: For some of those entries, lists of values. Every combination is a scenario. For any
            other x, a list of decisions.
        ranges: For some entries, the values `(low, high)`. They change one at a time.

    Returns:
        `Scenarios`, with each one's estimates and its differences from the baseline.

    Example:
        >>> import simjax as sj
        >>> def cost(x, key):
        ...     return x["staff"] + sj.random.exponential(key, x["load"] / x["staff"])
        >>> found = sj.scenarios(cost, {"staff": 2.0, "load": 8.0}, 0, n=10**5,
        ...                      cases={"hire": {"staff": 4.0}})
        >>> print(f"{abs(found.differences['hire'].mean):.1f}")
        0.0
    """
    refuse_tracing("scenarios")
    n = as_integer("n", n, 2, NEEDS_TWO)
    listed, varied = _listed(cases, grid, ranges)
    runs = {name: _run_of(name, each, model, x) for name, each in listed.items()}
    outputs = simulate(model, x, key, n=n)
    layout, base = Layout.of(jax.tree.map(lambda leaf: leaf[0], outputs)), _table(outputs)
    check_room(
        f"A set of {len(runs):,} scenarios of {layout.size:,} outputs", len(runs) * layout.size
    )
    estimates, differences, rooms = {}, {}, _rooms(model, x, base)
    for name, run in {BASELINE: None, **runs}.items():
        own = outputs if run is None else simulate(*run, key, n=n)
        if Layout.of(own) != Layout.of(outputs):
            raise ValueError(f"The scenario {name!r} has other outputs than the baseline.")
        table = base if run is None else _table(own)
        below, above = rooms if run is None else _rooms(*run, table)
        with np.errstate(invalid="ignore"):
            # Two outputs that have kept one distance may yet differ by as much as either varies.
            seen = np.maximum(np.ptp(table, axis=0), np.ptp(base, axis=0))
            reach = [np.where(seen > 0, seen, x) for x in (below + rooms[1], above + rooms[0])]
            change = mean_of(table - base, 0.0 if run is None else tuple(reach))
        estimates[name] = reshaped(mean_of(table, (below, above)), layout.unravel)
        differences[name] = reshaped(change, layout.unravel)
    return Scenarios(estimates, differences, varied)


def _table(outputs: Any) -> np.ndarray:
    return np.hstack(
        [leaf.reshape(len(leaf), -1).astype(float) for leaf in jax.tree.leaves(outputs)]
    )


def _rooms(model: Any, x: Any, table: np.ndarray) -> tuple[Any, Any]:
    """How far below and above its value each output may lie, if one has not varied."""
    if (table != table[0]).any(0).all():
        return 0.0, 0.0
    x = as_arrays("x", x)
    with warnings.catch_warnings(action="ignore", category=SimjaxWarning):  # they have been given
        return model_range(trace(model, x), x).room_around(table[0])


def _title(change: dict[str, Any]) -> str:
    return ", ".join(f"{name}={formatting.numbers(value)}" for name, value in change.items())


def _listed(cases: Any, grid: Any, ranges: Any) -> tuple[dict[str, Any], dict[str, str]]:
    for name, given in {"cases": cases, "ranges": ranges}.items():
        if not isinstance(given, Mapping | None):
            raise TypeError(f"{name} must be a dict by names, not a {type(given).__name__}.")
    pairs = [(str(name), each) for name, each in (cases or {}).items()]
    varied: dict = {}
    for name, values in [
        *(ranges or {}).items(),
        *(grid.items() if isinstance(grid, Mapping) else ()),
    ]:
        if isinstance(values, str) or not np.iterable(values) or not len(values):  # type: ignore[arg-type]
            raise TypeError(f"Give a list of values for {name!r}, not {values!r}.")
    if isinstance(grid, Mapping):
        if (count := math.prod(map(len, grid.values()))) > _MOST_SCENARIOS:
            raise ValueError(
                f"grid is too large: it has {count:,} combinations, and the limit is "
                f"{_MOST_SCENARIOS:,}. Use fewer values, ranges, or sj.sobol_indices."
            )
        changes = (dict(zip(grid, x, strict=True)) for x in itertools.product(*grid.values()))
        pairs += [(_title(each), each) for each in changes]
    elif grid is not None:
        pairs += [(_title({"x": each}), each) for each in grid]
    for name, ends in (ranges or {}).items():
        pairs += [(_title({name: end}), {name: end}) for end in ends]
        varied |= {_title({name: end}): str(name) for end in ends}
    if not pairs:
        raise TypeError("Give cases, a grid or ranges: the changes to compare with the baseline.")
    if len({BASELINE, *dict(pairs)}) <= len(pairs):
        raise ValueError(f"Two scenarios have one name, or one is called {BASELINE!r}. Rename it.")
    return dict(pairs), varied


def _run_of(name: str, given: Any, model: Any, x: Any) -> tuple[Any, Any]:
    if callable(given):
        return given, x
    if isinstance(given, tuple) and len(given) == 2 and callable(given[0]):
        model, given = given
    if isinstance(x, Mapping) and isinstance(given, Mapping):
        for each in given.keys() - x.keys():
            one_of("entry of x", each, map(str, x))
        given = {**x, **given}
    elif labels := labels_of(x):
        if isinstance(given, Mapping):
            given = dict(zip(labels[0], np.asarray(x), strict=True)) | dict(given)
        given = aligned(f"The scenario {name!r}", given, labels)
    elif isinstance(given, list) and not isinstance(x, list):
        given = np.array(given)
    if Layout.of(given).unlabelled() != Layout.of(x).unlabelled():
        raise ValueError(f"The scenario {name!r} is {given!r}. Give it the shape of x, {x!r}.")
    return model, given
