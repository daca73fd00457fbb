"""What every gradient estimator provides."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
from jax import Array
from jax.tree_util import Partial

from simjax._src.engine.objective import Objective


class Setting(NamedTuple):
    """Where a gradient is wanted, in the objective's flat coordinates."""

    point: Any
    low: Any
    high: Any
    step: Any  # for differences: how far to perturb each coordinate
    baseline: Any  # for likelihood ratios: a guess of the value, independent of the keys


@dataclasses.dataclass(frozen=True)
class Estimator(abc.ABC):
    """A rule that turns one key into one draw of a gradient. Subclasses hold only options."""

    name: ClassVar[str]
    _perturbs: ClassVar[bool] = False  # if so, its values come from beside the point

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_static(cls)

    @property
    def _needs_baseline(self) -> bool:
        """Whether `_sample` reads the setting's baseline."""
        return False

    def _obstacle(self, objective: Objective) -> str | None:
        """Why the model's code rules this estimator out, if it does."""
        return None

    def _calls(self, objective: Objective) -> int:
        """Model calls for each replication."""
        return 1

    @abc.abstractmethod
    def _sample(self, objective: Objective, setting: Setting, key: Array) -> tuple[Array, Array]:
        """One replication of the objective's value and its gradient."""

    def _task(self, objective: Objective, setting: Setting) -> Partial:
        """`_sample` as a task for the engine."""
        return Partial(type(self)._sample, self, objective, setting)
