"""Model reference adaptive search."""

import dataclasses
import functools
from typing import final

import jax.numpy as jnp
import numpy as np

from simjax._src.solvers.model_based.reference import Reference, Tilt, check_reference, log_ratios
from simjax._src.solvers.model_based.search import ModelBased
from simjax._src.solvers.model_based.step import Parts, mixture
from simjax._src.solvers.model_based.weighting import Generation, Weighting


@dataclasses.dataclass(frozen=True)
class TiltedElites(Weighting):
    """An elite counts by the reference law's density over the one that it was drawn from."""

    tilt: Tilt

    def start(self, point: np.ndarray) -> Reference:
        return Reference.first(point)

    def weigh(self, memory: Reference, generation: Generation) -> tuple:
        tilt, elite = self.tilt.next(memory, generation), generation.losses <= generation.cut
        return jnp.where(elite, log_ratios(tilt, generation), -jnp.inf), memory._replace(tilt=tilt)


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class MRAS(ModelBased):
    """Model reference adaptive search: track a reference law that concentrates on the optimum.

    An elite candidate weighs exp(-tilt * value) over the density that it was drawn from, and the
    tilt never falls. Dividing by the density makes the fit forget where the search has been, so it
    narrows more warily than `CE`: choose it for curved valleys and deceptive basins. Sources: Hu,
    Fu and Marcus (2007), as given in Fu's handbook, section 12.3. The default tilt is ours.

    Args:
        rate: The tilt at iteration k, from 0, is `rate * k`, per unit of the objective. By default
            it follows the spread of the elites' values or, on independent keys, their noise if that
            is larger. So the objective's units and offset do not matter.
        exploration: The share of candidates drawn from the first law.

    It also takes the options of `CE`.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> print(f"{sj.solve(sj.Problem(loss, 0.0), 0, solver='mras', budget=10**6).x:.1f}")
        3.0
    """

    name = "mras"
    elite_fraction: float = 0.2  # unequal weights leave fewer effective elites than in CE
    rate: float | None = None
    exploration: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        check_reference(self)

    def _own_parts(self) -> Parts:
        return Parts(
            TiltedElites(Tilt(self.rate, 1.0)), functools.partial(mixture, self.exploration)
        )
