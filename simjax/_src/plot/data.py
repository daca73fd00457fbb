"""Pictures of observations and outputs: a fitted law, and a distribution."""

import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy

from simjax._src.plot.axes import axes_of, check_kind, literal, need_matplotlib
from simjax._src.util.checks import finite_numbers, one_of
from simjax.inputs import Fitted

_MOST_BARS, _MOST_DOTS = 60, 1000


def _histogram(ax: Any, values: np.ndarray, is_whole: bool, label: str) -> np.ndarray:
    """It returns the edges. Bars hold equally many integers, where the values are such."""
    if is_whole:
        width = np.ceil((np.ptp(values) + 1) / _MOST_BARS)
        edges = np.arange(values.min() - 0.5, values.max() + width, width)
    else:
        edges = np.histogram_bin_edges(
            values, int(np.clip(2 * len(values) ** (1 / 3), 5, _MOST_BARS))
        )
    ax.hist(values, edges, density=True, color="C0", alpha=0.6, label=label)
    return edges


def fit(law: Fitted, *, axes: Any = None) -> Any:
    """Draw a fitted law over its data's histogram, and beside that their Q-Q plot.

    Censored observations are left out of the histogram, and enter the Q-Q plot through the estimate
    of Kaplan and Meier (1958). Any lump at zero is left out of both.

    Returns:
        The two axes, which `axes` may supply.

    Example:
        >>> import numpy as np
        >>> import simjax as sj
        >>> law = sj.inputs.fit(np.random.default_rng(0).exponential(2.0, 200))
        >>> sj.plot.fit(law)[1].get_xlabel()
        'Fitted quantile'
    """
    check_kind("law", law, Fitted, "sj.inputs.fit")
    if axes is None:
        need_matplotlib()
        from matplotlib import pyplot

        axes = pyplot.subplots(1, 2, figsize=(9, 3.8), layout="constrained")[1]
    if np.shape(axes) != (2,):
        raise TypeError("axes must be two matplotlib axes, as from plt.subplots(1, 2).")
    (left, right), own = map(axes_of, axes), law.distribution
    kept = (law.observations > 0) | (law.zeros is None)
    values, censored = law.observations[kept], law.censored[kept]
    is_count, zeros = hasattr(own, "pmf"), law.zeros or 0.0
    edges = _histogram(
        left, values[~censored], is_count, "Not censored" if censored.any() else "Data"
    )
    if is_count:
        left.plot(
            (edges[1:] + edges[:-1]) / 2,
            np.diff(own.cdf(edges)) / np.diff(edges) / (1 - zeros),
            "C1.-",
        )
    else:
        grid = np.linspace(edges[0] + np.ptp(edges) / 200, edges[-1], 200)
        left.plot(grid, own.pdf(grid) / (1 - zeros), "C1")
    left.lines[-1].set_label(law.family)
    left.set(xlabel="Value", ylabel="Density", title=textwrap.fill(repr(law), 48))
    left.legend()

    seen = scipy.stats.ecdf(scipy.stats.CensoredData.right_censored(values, censored)).cdf
    jumps = np.diff(seen.probabilities, prepend=0)
    rows = np.flatnonzero(jumps > 0)
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_DOTS).round().astype(int))]
    right.plot(
        own.ppf(zeros + (1 - zeros) * (seen.probabilities - jumps / 2)[rows]),
        seen.quantiles[rows],
        "C0.",
    )
    right.axline((np.median(values),) * 2, slope=1, color="C1")
    right.set(xlabel="Fitted quantile", ylabel="Observed quantile", title="Q-Q plot")
    return axes


def distribution(outputs: Any, output: str | None = None, *, ax: Any = None) -> Any:
    """Draw the histogram of an output, with its mean and the range of its middle 90%.

    Args:
        outputs: What `sj.simulate` returns.
        output: Which one, if that is a dict.
        ax: The axes to draw on.

    Returns:
        The axes.

    Example:
        >>> import simjax as sj
        >>> waits = sj.simulate(lambda x, key: sj.random.exponential(key, x), 2.0, 0, n=1000)
        >>> sj.plot.distribution(waits).get_ylabel()
        'Density'
    """
    if isinstance(outputs, Mapping):
        output = next(iter(outputs)) if output is None and len(outputs) == 1 else output
        outputs = outputs[one_of("output", output, outputs)]
    values = finite_numbers("outputs", outputs, "Find their cause with sj.estimate.")
    if values.ndim != 1 or not len(values):
        raise ValueError(f"outputs has the shape {values.shape}. Give one number for each run.")
    ax, (low, high) = axes_of(ax), np.quantile(values, [0.05, 0.95])
    _histogram(ax, values, (values % 1 == 0).all(), f"{len(values):,} replications")
    ax.axvline(values.mean(), color="C1", label=f"Mean, {values.mean():.4g}")
    ax.axvspan(low, high, color="0.9", zorder=0, label=f"Middle 90%, {low:.4g} to {high:.4g}")
    ax.set(xlabel=literal(output or "Output"), ylabel="Density")
    ax.legend()
    return ax
