"""What every gradient estimator provides."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from simjax._src.model.objective import Objective


class Setting(NamedTuple):
    """Where an `Estimator` is asked for a gradient. The arrays are flat, and in the loss's units.

    Attributes:
        point: The decision.
        low: Its lower bounds, below which the loss must not be called.
        high: Its upper bounds.
        step: For an estimator that perturbs, how far to move each coordinate.
        baseline: A guess of the loss's mean that is independent of the key, or 0.
    """

    point: Any
    low: Any
    high: Any
    step: Any
    baseline: Any


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    """A rule that turns one key into one draw of a gradient. Subclass it as a frozen dataclass.

    Give one as `method=` to `sj.gradient`, or as `estimator=` to a solver, when the built-in ones
    do not suit. Its methods get the `loss`: `loss(point, key)` is one replication at a flat point
    of `loss.size` coordinates. A solver's loss is to be minimised, and its coordinates are divided
    by powers of two. The library runs the replications and averages them.

    Attributes:
        name: What results call it. By default, the name of the class.
        perturbs: Whether it calls the loss beside the point, and so needs `setting.step`.

    Example:
        >>> import jax
        >>> import simjax as sj
        >>> class Halfway(sj.gradients.Estimator):  # the mean of the paths' gradients either side
        ...     perturbs = True
        ...     def calls(self, loss):
        ...         return 2
        ...     def sample(self, loss, setting, key):
        ...         at = lambda side: (setting.point + side * setting.step).clip(*setting[1:3])
        ...         one, other = (jax.value_and_grad(loss)(at(side), key) for side in (-1, 1))
        ...         return (one[0] + other[0]) / 2, (one[1] + other[1]) / 2
        >>> def cost(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> solver = sj.solvers.SA(estimator=Halfway())
        >>> print(f"{sj.solve(sj.Problem(cost, 0.0), 0, solver=solver, budget=100_000).x:.1f}")
        3.0
    """

    name: ClassVar[str]
    perturbs: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)
        if not hasattr(cls, "name"):
            cls.name = cls.__name__

    def calls(self, loss: Any) -> int:
        """The model calls in one `sample`. A call with its pathwise gradient counts once."""
        return 1

    @abc.abstractmethod
    def sample(self, loss: Any, setting: Setting, key: Array) -> tuple[Array, Array]:
        """One replication of the loss's value and of its gradient. It is traced."""

    @property
    def _needs_baseline(self) -> bool:
        """Whether `sj.gradient` must run a pilot for the setting's baseline."""
        return False

    def _obstacle(self, objective: Objective) -> str | None:
        """Why the model's code rules this estimator out, if it does."""
        return None


def gradient_task(estimator: Estimator, objective: Objective, setting: Setting) -> Partial:
    """The estimator's `sample` as a task for the engine."""
    return Partial(_checked_sample, estimator, objective, setting)


def _checked_sample(
    estimator: Estimator, objective: Objective, setting: Setting, key: Array
) -> tuple[Array, Array]:
    found = estimator.sample(objective, setting, key)
    shapes = [getattr(each, "shape", None) for each in found] if isinstance(found, tuple) else []
    if len(shapes) != 2 or shapes[0] != () or (shapes[1] or ())[-1:] != setting.point.shape:
        raise ValueError(
            f"The sample method of {estimator.name!r} gave {jax.eval_shape(lambda: found)}. Return "
            f"a scalar value and a flat gradient of {objective.size} numbers."
        )
    return found
