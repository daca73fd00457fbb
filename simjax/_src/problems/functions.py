"""The four test functions of Hu, Fu and Marcus (2008), and their noise."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from simjax import random


def noisy(function: Callable[[Array], Array]) -> Callable[[Array, Array], Array]:
    """The model that adds normal noise of standard deviation 10 to the function."""

    def model(x: Array, key: Array) -> Array:
        return random.normal(key, function(x), 10.0)

    model.__name__ = function.__name__
    return model


def goldstein_price(x: Array) -> Array:
    """Four local minima in two dimensions, with values that span six orders of magnitude."""
    a, b = x
    first = (a + b + 1) ** 2 * (19 - 14 * a + 3 * a**2 - 14 * b + 6 * a * b + 3 * b**2)
    second = (2 * a - 3 * b) ** 2 * (18 - 32 * a + 12 * a**2 + 48 * b - 36 * a * b + 27 * b**2)
    return (1 + first) * (30 + second)


def rosenbrock(x: Array) -> Array:
    """A long curved valley."""
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (x[:-1] - 1) ** 2).sum() + 1


def pinter(x: Array) -> Array:
    """A bowl under deep ripples that couple neighbouring coordinates."""
    number, before, after = jnp.arange(1, len(x) + 1), jnp.roll(x, 1), jnp.roll(x, -1)
    ripple = jnp.sin(before * jnp.sin(x) - x + jnp.sin(after))
    ridge = before**2 - 2 * x + 3 * after - jnp.cos(x) + 1
    return (number * (x**2 + 20 * ripple**2 + jnp.log10(1 + number * ridge**2))).sum() + 1


def griewank(x: Array) -> Array:
    """A shallow bowl under a product of cosines."""
    return (x**2).sum() / 40 - jnp.cos(x / jnp.sqrt(jnp.arange(1, len(x) + 1))).prod() + 2
