"""Keys that are used twice, as findings of a gradient's checks."""

from typing import Any

from simjax._src.gradients.flow import Spot
from simjax._src.model.key_reuse import sharing_draws
from simjax._src.model.objective import Objective
from simjax._src.model.source import user_line

REUSE = "one key used for two draws"


def reused_keys(objective: Objective, point: Any, key: Any) -> list[Spot]:
    """The lines whose draws share a key with another, or with themselves in a loop."""
    shared = sharing_draws(objective.model, objective.decision(point), key)
    return sorted({Spot(*user_line(equation), REUSE) for equation in shared})
