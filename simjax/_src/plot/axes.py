"""What all the pictures share."""

from typing import Any

import numpy as np

from simjax._src.stats.estimate import Estimate, flattened

BAND = {"alpha": 0.2, "linewidth": 0}
_OUTLYING = 2  # times the span of the bulk of the values: what lies further out is cut off


def need_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError(
            "Plots need matplotlib. Install it with: pip install matplotlib"
        ) from None


def axes_of(ax: Any) -> Any:
    if ax is None:
        need_matplotlib()
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not hasattr(ax, "fill_between"):
        raise TypeError(f"ax must be matplotlib axes, as from plt.subplots(), not {ax!r}.")
    return ax


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def check_kind(name: str, value: Any, kind: type, source: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be what {source} returns, not a {type(value).__name__}.")


def drawn_in(bulk: np.ndarray, bottom: float, top: float) -> tuple[float, float]:
    """`bottom` and `top`, drawn in if they lie far outside the bulk."""
    margin = _OUTLYING * np.ptp(bulk) or np.inf
    return max(bottom, bulk.min() - margin), min(top, bulk.max() + margin)


def objective_label(maximize: bool) -> str:
    return f"Objective ({'higher' if maximize else 'lower'} is better)"


def error_bars(estimate: Estimate) -> np.ndarray:
    """Two rows: how far each entry's 95% interval reaches down and up. An open end has no bar."""
    mean, (low, high) = flattened(estimate.mean), map(flattened, estimate.ci())
    return np.nan_to_num(np.array([mean - low, high - mean]).clip(0), nan=np.nan, posinf=np.nan)
