"""Correlations of a process and of its gradients."""

import numpy as np


def _gaussian(square: np.ndarray) -> tuple[np.ndarray, ...]:
    value = np.exp(-square / 2)
    return value, -value / 2, value / 4


def _matern(square: np.ndarray) -> tuple[np.ndarray, ...]:
    distance = np.sqrt(5 * square)
    decay = np.exp(-distance)
    return (1 + distance + 5 * square / 3) * decay, -5 / 6 * (1 + distance) * decay, 25 / 12 * decay


# Each gives the correlation and its first two derivatives in the squared distance.
KERNELS = {"gaussian": _gaussian, "matern": _matern}


def squares(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The squared distance of each pair of rows."""
    columns = zip(first.T, second.T, strict=True)
    return sum(np.subtract.outer(own, its) ** 2 for own, its in columns)  # type: ignore[return-value]


def across(
    kernel: str, first: np.ndarray, second: np.ndarray, lengths: np.ndarray, gradients: bool
) -> np.ndarray:
    """From values at `first` to values at `second`, and then to each partial derivative."""
    value, rate, _ = KERNELS[kernel](squares(first / lengths, second / lengths))
    if not gradients:
        return value
    gaps = (first.T[:, :, None] - second.T[:, None]) / lengths[:, None, None] ** 2
    return np.hstack([value, *(-2 * rate * gaps)])


def among(kernel: str, points: np.ndarray, lengths: np.ndarray, gradients: bool) -> np.ndarray:
    """Among the values at some points, and then their gradients in each coordinate."""
    top, (count, size) = across(kernel, points, points, lengths, gradients), points.shape
    if not gradients:
        return top
    _, rate, bend = KERNELS[kernel](squares(points / lengths, points / lengths))
    gaps = (points.T[:, :, None] - points.T[:, None]) / lengths[:, None, None] ** 2
    blocks = -4 * bend * gaps[:, None] * gaps
    blocks[range(size), range(size)] -= 2 * rate / lengths[:, None, None] ** 2
    return np.vstack(
        [top, np.c_[top[:, count:].T, blocks.swapaxes(1, 2).reshape(count * size, -1)]]
    )
