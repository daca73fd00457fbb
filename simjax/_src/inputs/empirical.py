"""The law that draws the observations themselves."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax import random
from simjax._src.inputs.base import Input
from simjax._src.inputs.observations import Order, as_column, as_numbers, order_of, refuse_negative
from simjax._src.inputs.resamples import Table, memories, possible_laws, weighed
from simjax._src.inputs.sample import Sample
from simjax._src.random.law import Shape
from simjax._src.util.checks import refuse_tracing

_MOST_NUMBERS = 2**25  # in a column's resamples
_FEWEST_FOR_A_TAIL = 15  # distinct values


class Empirical(Input):
    """A law from `empirical`, which is called as `law(key, shape=())`.

    Attributes:
        observations: The data in rising order; or a dict of columns, in the order of the first.
    """

    _leaves = "observations", "_order", "_resampled", "_row"

    def __init__(self, observations: Any, order: Order | None = None) -> None:
        self.observations, self._order = observations, order or Order()
        self._resampled: Any = None  # the rows of each resample, or a table of their laws
        self._row: Any = None

    def __len__(self) -> int:
        return len(jax.tree.leaves(self.observations)[0])

    def __call__(self, key: Any, shape: Shape = ()) -> Array:
        """Return observations that are drawn with replacement."""
        self._check_reach()
        if self._resampled is None:
            rows = random.integers(key, 0, len(self), shape=shape)
        else:
            levels = self._levels(key, shape)
            rows = jnp.minimum((levels * len(self)).astype(int), len(self) - 1)
        if isinstance(self._resampled, Table):
            other = self._resampled.quantile(self._row, levels)
            return jnp.where(self._row == 0, jnp.asarray(self.observations)[rows], other)
        if self._resampled is not None:
            rows = self._resampled[self._row % len(self._resampled), rows]
        return jax.tree.map(lambda column: jnp.asarray(column)[rows], self.observations)

    def _resamples(self, count: int, generator: np.random.Generator) -> Any:
        """In order, so that one key draws much the same from each. Measured values get a tail."""
        own, size = self.observations, len(self)
        memory = memories(self._order.memory, size, count, generator)
        if not any(np.ptp(1.0 * each) for each in jax.tree.leaves(own)):
            raise ValueError(
                f"The observations of {self!r} are all the same, so they show nothing of their "
                "error. Collect more, or use the number itself."
            )
        if not isinstance(own, dict) and _is_measured(np.asarray(own)):
            sample = Sample(np.asarray(own, float), np.zeros(size, bool), 0.0)
            return possible_laws(sample, [], None, memory, generator, False, True)
        shares = weighed(np.ones(size), memory[: max(_MOST_NUMBERS // size, 50)], generator)
        rows = [
            x.cumsum().searchsorted((np.arange(size) + generator.random()) / size) for x in shares
        ]
        return np.vstack([np.arange(size), *rows]).clip(max=size - 1).astype(np.int32)

    def _changes(self, resamples: Any, row: Any) -> dict[str, Any]:
        return {"_resampled": resamples, "_row": row}

    def __repr__(self) -> str:
        return f"empirical({len(self):,} observations)"


def _is_measured(ordered: np.ndarray) -> bool:
    """Whether other data would hold other values. Rare losses are few, but no two are the same."""
    is_new = ordered[-1] > ordered[-2] and ordered[-1] % 1 != 0
    return ordered.dtype.kind == "f" and (is_new or len(np.unique(ordered)) >= _FEWEST_FOR_A_TAIL)


def empirical(data: Any, *, unit: str | None = None, data_unit: str | None = None) -> Empirical:
    """Return the law that draws the observations themselves, with replacement.

    Choose it over `fit` when there are thousands, or to keep several columns
    together. It never draws beyond what was seen. It warns if the data have a trend or are
    correlated. Source: Efron (1979).

    Args:
        data: A list, an array or a Series. From a DataFrame or a dict of columns, a draw is a dict
            that holds one whole row.
        unit: The model's unit, for durations: "second", "minute", "hour", "day" or "week".
        data_unit: The same for the data, if they are durations that are given as plain numbers.

    Returns:
        A law, which is called as `law(key, shape=())`.

    Example:
        >>> import simjax as sj
        >>> float(sj.inputs.empirical([3.5, 1.5, 2.5])(0)) in (1.5, 2.5, 3.5)
        True
    """
    refuse_tracing("empirical", "Make the law outside the model, and pass it in by Partial.")
    is_table = hasattr(data, "columns") or isinstance(data, dict)
    given = {name: data[name] for name in data} if is_table else {None: data}
    titles = {name: f"data[{name!r}]" if is_table else "data" for name in given}
    columns = {name: as_column(titles[name], each) for name, each in given.items()}
    if len({len(each) for each in columns.values()}) != 1:
        raise ValueError("data must have columns of one length.")
    if data_unit is not None and unit is None:
        raise ValueError("data_unit needs your model's unit too, as in unit='minute'.")
    has_durations = any(each.dtype.kind == "m" for each in columns.values())
    orders = []
    for name, column in columns.items():
        own_unit = None if has_durations and column.dtype.kind != "m" else unit
        values = as_numbers(titles[name], column, own_unit, own_unit and data_unit)
        if own_unit is not None:
            refuse_negative(titles[name], given[name], values)
        orders.append(order_of(titles[name], values))
        is_whole = column.dtype.kind in "biu" and own_unit is None and values.max() < 2**31
        columns[name] = column if is_whole else values
    order = np.argsort(next(iter(columns.values())), kind="stable")
    columns = {name: column[order] for name, column in columns.items()}
    return Empirical(
        columns if is_table else columns[None], Order(*map(max, zip(*orders, strict=True)))
    )
