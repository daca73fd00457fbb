"""How long a series stays correlated."""

import numpy as np
from scipy import fft


def correlation_time(rows: np.ndarray) -> float:
    """How many observations are worth one that is independent, from rows that are in time order.

    It is by Geyer's (1992) initial monotone sequence.
    """
    if not np.ptp(rows):
        return 1.0
    length = rows.shape[1]
    size = fft.next_fast_len(2 * length, real=True)
    power = (abs(fft.rfft((rows - rows.mean()) / np.ptp(rows), size)) ** 2).sum(0)
    covariances = fft.irfft(power, size)[: length // 2 * 2]
    pairs = covariances.reshape(-1, 2).sum(1) / covariances[0]
    return max(2 * np.minimum.accumulate(pairs).clip(0).sum() - 1, 1.0)
