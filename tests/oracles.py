"""The exact expected profit of Kim's (2006) four newsvendors."""

import numpy as np
from scipy import special, stats

KIM = {"newsvendor": 21.516, "newsvendor-2": 17.034, "newsvendor-3": 13.410, "newsvendor-4": 13.202}


def expected_sales(capacity, scale):
    """E min(capacity, D) for gamma demand of shape 2."""
    return scale * (2 - (2 + capacity / scale) * np.exp(-capacity / scale))


def true_profit(name, capacity):
    first, second = np.asarray(capacity, float)
    if name == "newsvendor":
        sales = expected_sales(first, 5), expected_sales(second, 10)
    elif name == "newsvendor-2":
        sales = expected_sales(first, 5), min(second, 20) - min(second, 20) ** 2 / 40
    else:  # given the first demand's normal score, integrate the second's survival function
        rho = 0.5 if name == "newsvendor-3" else 0.7
        score = np.linspace(-7, 7, 1401)[:, None]
        left = second - np.minimum(
            stats.gamma.ppf(special.ndtr(score), 2, scale=5), min(first, second)
        )
        nodes, weights = special.roots_sh_legendre(64)
        needed = special.ndtri(special.gammainc(2, left * nodes / 10))
        survival = special.ndtr((rho * score - needed) / np.sqrt(1 - rho**2))
        later = (stats.norm.pdf(score) * 0.01 * left * survival) @ weights
        sales = expected_sales(min(first, second), 5), later.sum()
    return 3 * sales[0] + 2 * sales[1] - first - second
