"""The gradient of the objective after smoothing by a normal law."""

import dataclasses

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtr

from simjax import random
from simjax._src.gradients.differences import OWN_USE, Differences, quotient, side_key
from simjax._src.gradients.estimator import Setting
from simjax._src.model.objective import Objective


@dataclasses.dataclass(frozen=True)
class GaussianSmoothing(Differences):
    r"""A forward difference along a normal direction, times that direction: two calls.

    It is unbiased for the gradient of E f(x + step Z), which is smooth even if f is not. Choose it
    for the theory of "rsgf"; `RandomDirections` has the same mean and less noise, but cannot run on
    a bound. Sources: Nesterov and Spokoiny (2017); Fu's handbook, section 7.4. Near a bound we cut
    the move short and divide by the chance that it is not, which keeps a plane's slope exact.

    With a standard normal vector $u$ and the step $c$:

    $$g = u \, (F(x + c u) - F(x)) / c$$

    Args:
        step: The perturbation's standard deviation, in the units of x. By default it is chosen.
        common_keys: Run both ends of the difference on the same key.

    Example:
        >>> import simjax as sj
        >>> def model(x, key):
        ...     return x**3 + sj.random.normal(key)
        >>> method = sj.gradients.GaussianSmoothing(step=1.0)
        >>> print(f"{sj.gradient(model, 0.0, 0, n=10**5, method=method).mean:.0f}")
        3
    """

    name = "gaussian-smoothing"
    central = False

    def calls(self, loss: Objective) -> int:
        return 2

    def sample(self, loss: Objective, setting: Setting, key: Array) -> tuple[Array, Array]:
        point, low, high, step = setting[:4]
        direction = random.normal(side_key(key, OWN_USE), 0 * point)
        moved = jnp.clip(point + step * direction, low, high)
        values = self._both_ends(loss, jnp.stack([moved, point]), key)
        inside = ndtr((high - point) / step) - ndtr((low - point) / step)
        return values[1], quotient((values[0] - values[1]) * direction, step * inside, setting)
