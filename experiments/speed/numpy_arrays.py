"""The workloads in NumPy, vectorised over replications, with IPA coded by hand.

Each takes x, a generator and a block's size. It returns rows: the value, then the gradient.
"""

import numpy as np
from numpy.random import Generator

from experiments.speed import models


def _exponential(generator: Generator, *shape: int) -> np.ndarray:
    return generator.standard_exponential(shape, np.float32)


def queue(mean_service: float, generator: Generator, n: int) -> np.ndarray:
    state, totals = np.zeros((2, 2, n), np.float32)
    time, slope = state
    for _ in range(models.CUSTOMERS):
        gap, service = _exponential(generator, 2, n)
        time -= gap
        state *= time > 0
        time += mean_service * service
        slope += service
        totals += state
    return totals / models.CUSTOMERS


queue_drawing_inside = queue


def line(mean_services: np.ndarray, generator: Generator, n: int) -> np.ndarray:
    halfway, through, totals = np.zeros((3, 3, n), np.float32)  # a time, and its two derivatives
    for _ in range(models.CUSTOMERS):
        gap, first, second = _exponential(generator, 3, n)
        halfway[0] -= gap
        halfway[:2] *= halfway[0] > 0
        halfway[0] += mean_services[0] * first
        halfway[1] += first
        through[0] -= gap
        through -= (through - halfway) * (through[0] < halfway[0])
        through[0] += mean_services[1] * second
        through[2] += second
        totals += through
    return totals / models.CUSTOMERS


def network(means: np.ndarray, generator: Generator, n: int) -> np.ndarray:
    unit = _exponential(generator, 6, n)
    time = means[:, None] * unit
    detour, upper = time[0] + time[2], time[0] + time[3]
    lower = np.maximum(detour, time[1]) + time[4]
    by_upper, by_lower = upper > lower, upper <= lower
    by_detour = by_lower & (detour > time[1])
    unit[:5] *= [by_upper | by_detour, by_lower & ~by_detour, by_detour, by_upper, by_lower]
    return np.vstack([np.maximum(upper, lower) + time[5], unit])


def newsvendor(capacity: np.ndarray, generator: Generator, n: int) -> np.ndarray:
    margins, scales, capacity = np.float32([models.MARGINS, models.DEMAND_SCALES, capacity])[
        ..., None
    ]
    demand = scales * generator.standard_gamma(2.0, (2, n), np.float32)
    profit = (margins * np.minimum(capacity, demand) - capacity).sum(0)
    return np.vstack([profit, margins * (demand > capacity) - 1])


def inventory(reorder_point: float, generator: Generator, n: int) -> np.ndarray:
    stock, (total, short) = np.full(n, reorder_point, np.float32), np.zeros((2, n), np.float32)
    for _ in range(models.PERIODS):
        stock -= models.MEAN_DEMAND * _exponential(generator, n)
        orders = (stock < reorder_point).astype(np.float32)
        order = orders * (reorder_point + models.ORDER_GAP - stock)
        total += np.maximum(stock, -models.SHORTAGE_COST * stock)
        total += models.UNIT_COST * order + models.SETUP_COST * orders
        short += stock < 0
        stock += order
    return np.vstack([total, models.PERIODS - (1 + models.SHORTAGE_COST) * short]) / models.PERIODS


def assortment(orders: np.ndarray, generator: Generator, n: int) -> np.ndarray:
    demand = _exponential(generator, len(orders), n)
    demand *= 0.5 + 0.5 * _exponential(generator, n)
    rows = np.empty((1 + len(orders), n), np.float32)
    rows[0] = 3 * np.minimum(orders[:, None], demand).sum(0) - orders.sum()
    np.multiply(demand > orders[:, None], np.float32(3), out=rows[1:])
    rows[1:] -= 1
    return rows
