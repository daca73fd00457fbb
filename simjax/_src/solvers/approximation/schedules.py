"""Gains and perturbations as functions of the step's number, counted from 0 as in optax."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from simjax._src.util.checks import settle_number

Schedule = Callable[[Array], Any]


@dataclasses.dataclass(frozen=True)
class Decay:
    """The sequence `first / (n + offset) ** power` for n = 1, 2, ..., as an optax schedule.

    Choose it for a textbook's gain or perturbation. Source: Fu's handbook, section 6.2.

    >>> import simjax as sj
    >>> gain = sj.solvers.parts.Decay(6.0)
    >>> [float(gain(step)) for step in range(3)]
    [6.0, 3.0, 2.0]
    """

    first: float
    power: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        settle_number(self, "first", 0)
        settle_number(self, "power", 0, ends="[)")
        settle_number(self, "offset", 0, ends="[)")

    def __call__(self, step: Any) -> Array:
        number = jnp.asarray(step, float) + (1 + self.offset)
        return self.first / (number if self.power == 1 else number**self.power)


def check_rule(rule: Any) -> None:
    """Refuse what is neither None nor an optax transformation that can do with gradients."""
    if rule is not None and not isinstance(rule, optax.GradientTransformation):
        raise TypeError(f"rule must be an optax rule such as optax.adam(0.1), not {rule!r}.")
    if rule is None:
        return
    update, like = optax.with_extra_args_support(rule).update, jax.ShapeDtypeStruct((1,), "float32")
    try:
        jax.eval_shape(lambda point: update(point, rule.init(point), point, value=point[0]), like)
    except Exception as error:  # any other may come from the size of our point
        if isinstance(error, TypeError) and "value_fn" in str(error):
            raise TypeError(
                "rule searches along a line, as optax.lbfgs does, which needs a function without "
                "noise. Use solver='quasi-newton', or a rule such as optax.adam(0.1)."
            ) from None
