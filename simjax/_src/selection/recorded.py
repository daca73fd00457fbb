"""Selection from replications that have been run already."""

from typing import Any

import numpy as np

from simjax._src.selection.paired import screened
from simjax._src.selection.plan import Request
from simjax._src.selection.result import Selection
from simjax._src.stats.estimate import mean_of
from simjax._src.util.checks import as_floats, number_in, true_or_false


def from_replications(
    outputs: Any, *, maximize: bool = False, paired: bool = False, level: float = 0.95
) -> Selection:
    """Choose among alternatives from outputs that you already have, such as another program's.

    It keeps those that may be the best, and bounds how far the leader may fall short. The numbers
    of replications must not have depended on the outputs. Source: the screen of Nelson, Swann,
    Goldsman and Song (2001), with Bonferroni's inequality.

    Args:
        outputs: A DataFrame with a column for each alternative, or a dict of lists.
        maximize: Seek the largest mean, not the smallest.
        paired: Whether each row was run on common random numbers. If not, lengths may differ.
        level: The probability to promise.

    Returns:
        A `Selection`, whose `x` is the chosen alternative's name.

    Example:
        >>> import simjax as sj
        >>> costs = {"old": [9.1, 8.7, 9.4, 9.0], "new": [7.2, 7.9, 7.5], "hybrid": [7.8, 7.4, 8.0]}
        >>> found = sj.selection.from_replications(costs)
        >>> found.x, found.subset
        ('new', (1, 2))
    """
    if not hasattr(outputs, "items") or hasattr(outputs, "dtype") or not len(list(outputs)):
        raise TypeError(
            "outputs must be a DataFrame with a column for each alternative, or a dict of lists. "
            "From a long table, use dict(list(table.groupby('alternative')['output']))."
        )
    sign, names, samples = 1 if true_or_false("maximize", maximize) else -1, [], []
    for name, given in outputs.items():
        values = as_floats(f"outputs[{name!r}]", given)
        if values.ndim != 1 or len(values) < 2 or not np.isfinite(values).all():
            raise ValueError(
                f"outputs[{name!r}] must list two or more finite numbers, with none missing. For "
                "columns of unequal lengths, give {name: table[name].dropna() for name in table}."
            )
        names.append(name)
        samples.append(values)
    if true_or_false("paired", paired) and len(set(map(len, samples))) > 1:
        raise ValueError("paired=True needs as many outputs of each alternative. Leave it out.")
    asked = Request(first_stage=2, level=number_in("level", level, 0, 1))
    kept, promise, _ = screened([sign * each for each in samples], paired, asked)
    reach = max(map(np.ptp, samples)) or np.inf
    estimates, subset = tuple(mean_of(each, reach) for each in samples), tuple(kept.tolist())
    return Selection(subset[0], subset, estimates, "subset", promise, None, sign, tuple(names))
