"""The workloads as compiled loops, with IPA coded by hand.

Each takes x, a `numpy.random.Generator` and n. It returns the sums, and the sums of squares, of the
value and of each coordinate of the gradient.
"""

import numba
import numpy as np
from numpy.random import Generator

from experiments.speed.models import (
    CUSTOMERS,
    DEMAND_SCALES,
    MARGINS,
    MEAN_DEMAND,
    ORDER_GAP,
    PERIODS,
    SETUP_COST,
    SHORTAGE_COST,
    UNIT_COST,
)

_compiled = numba.njit(fastmath=True, error_model="numpy")


@numba.njit(inline="always")
def _tally(sums: np.ndarray, place: int, value: float) -> None:
    sums[0, place] += value
    sums[1, place] += value * value


@_compiled
def queue(mean_service: float, generator: Generator, n: int) -> np.ndarray:
    sums = np.zeros((2, 2))
    for _ in range(n):
        time = slope = total = total_slope = 0.0
        for _ in range(CUSTOMERS):
            wait = time - generator.standard_exponential()
            service = generator.standard_exponential()
            time = max(wait, 0.0) + mean_service * service
            slope = slope * (wait > 0) + service
            total += time
            total_slope += slope
        _tally(sums, 0, total / CUSTOMERS)
        _tally(sums, 1, total_slope / CUSTOMERS)
    return sums


queue_drawing_inside = queue


@_compiled
def line(mean_services: np.ndarray, generator: Generator, n: int) -> np.ndarray:
    sums = np.zeros((2, 3))
    for _ in range(n):
        halfway = through = halfway_slope = first_slope = second_slope = 0.0
        total = first_total = second_total = 0.0
        for _ in range(CUSTOMERS):
            gap = generator.standard_exponential()
            first, second = generator.standard_exponential(), generator.standard_exponential()
            halfway_slope = halfway_slope * (halfway > gap) + first
            halfway = max(halfway - gap, 0.0) + mean_services[0] * first
            waits = through - gap > halfway
            first_slope = halfway_slope + waits * (first_slope - halfway_slope)
            second_slope = waits * second_slope + second
            through = max(through - gap, halfway) + mean_services[1] * second
            total += through
            first_total += first_slope
            second_total += second_slope
        _tally(sums, 0, total / CUSTOMERS)
        _tally(sums, 1, first_total / CUSTOMERS)
        _tally(sums, 2, second_total / CUSTOMERS)
    return sums


@_compiled
def network(means: np.ndarray, generator: Generator, n: int) -> np.ndarray:
    sums, unit = np.zeros((2, 7)), np.empty(6)
    for _ in range(n):
        for arc in range(6):
            unit[arc] = generator.standard_exponential()
        first = means[0] * unit[0]
        detour, direct = first + means[2] * unit[2], means[1] * unit[1]
        upper, lower = first + means[3] * unit[3], max(detour, direct) + means[4] * unit[4]
        by_upper = 1.0 * (upper > lower)
        by_detour = (1 - by_upper) * (detour > direct)
        _tally(sums, 0, max(upper, lower) + means[5] * unit[5])
        _tally(sums, 1, unit[0] * (by_upper + by_detour))
        _tally(sums, 2, unit[1] * (1 - by_upper - by_detour))
        _tally(sums, 3, unit[2] * by_detour)
        _tally(sums, 4, unit[3] * by_upper)
        _tally(sums, 5, unit[4] * (1 - by_upper))
        _tally(sums, 6, unit[5])
    return sums


@_compiled
def newsvendor(capacity: np.ndarray, generator: Generator, n: int) -> np.ndarray:
    sums = np.zeros((2, 3))
    for _ in range(n):
        profit = 0.0
        for product in range(2):
            demand = DEMAND_SCALES[product] * generator.standard_gamma(2.0)
            profit += MARGINS[product] * min(capacity[product], demand) - capacity[product]
            _tally(sums, 1 + product, MARGINS[product] * (demand > capacity[product]) - 1)
        _tally(sums, 0, profit)
    return sums


@_compiled
def inventory(reorder_point: float, generator: Generator, n: int) -> np.ndarray:
    sums = np.zeros((2, 2))
    for _ in range(n):
        stock, total, short = reorder_point, 0.0, 0
        for _ in range(PERIODS):
            stock -= MEAN_DEMAND * generator.standard_exponential()
            orders = 1.0 * (stock < reorder_point)
            order = orders * (reorder_point + ORDER_GAP - stock)
            total += max(stock, -SHORTAGE_COST * stock) + UNIT_COST * order + SETUP_COST * orders
            short += stock < 0
            stock += order
        _tally(sums, 0, total / PERIODS)
        _tally(sums, 1, 1 - (1 + SHORTAGE_COST) * short / PERIODS)
    return sums


@_compiled
def assortment(orders: np.ndarray, generator: Generator, n: int) -> np.ndarray:
    sums = np.zeros((2, 1 + len(orders)))
    for _ in range(n):
        market, profit = 0.5 + 0.5 * generator.standard_exponential(), 0.0
        own = generator.standard_exponential(len(orders))
        for product in range(len(orders)):
            demand = market * own[product]
            profit += 3 * min(orders[product], demand) - orders[product]
            _tally(sums, 1 + product, 3.0 * (demand > orders[product]) - 1)
        _tally(sums, 0, profit)
    return sums
