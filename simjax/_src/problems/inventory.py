"""The (s, S) inventory of Fu and Healy (1997), as Hu, Fu and Marcus (2008) simulate it."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from simjax import random

_MEAN_DEMAND = 200.0
_WARMUP = _PERIODS = 50


def inventory_cost(shortage_cost: float, setup_cost: float, levels: Array, key: Array) -> Array:
    """The mean cost of a period, with the levels (s, S). Holding or ordering a unit costs 1."""
    reorder_point, target = levels

    def period(stock: Array, demand: Array) -> tuple[Array, Array]:
        stock = jnp.where(stock < reorder_point, target, stock) - demand
        ordering = jnp.where(stock < reorder_point, setup_cost + target - stock, 0)
        return stock, ordering + jnp.maximum(stock, -shortage_cost * stock)

    demands = random.exponential(key, _MEAN_DEMAND, shape=_WARMUP + _PERIODS)
    return jax.lax.scan(period, target, demands)[1][_WARMUP:].mean()


def optimum(shortage_cost: float, setup_cost: float) -> tuple[tuple[float, float], float]:
    """The best levels, and their long-run cost."""
    gap = math.sqrt(2 * setup_cost * _MEAN_DEMAND)
    reorder_point = _MEAN_DEMAND * math.log((1 + shortage_cost) / (1 + gap / _MEAN_DEMAND))
    return (reorder_point, reorder_point + gap), _MEAN_DEMAND + reorder_point + gap
