"""The modules that users' own pickles of results and comparisons name, from release 0.1."""

import importlib
import sys
import types
from typing import Any

_MOVED = {
    "simjax.comparison": "simjax._src.comparison",
    "simjax.comparison._result": "simjax._src.comparison.result",
    "simjax.constraints._stochastic": "simjax._src.problem.constraints.stochastic",
    "simjax.driver": "simjax._src.driver",
    "simjax.driver.result": "simjax._src.driver.result",
    "simjax.stats": "simjax._src.stats.estimate",
}


class _Alias(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # tools that look through all modules must not import these
            raise AttributeError(name)
        return getattr(importlib.import_module(_MOVED[self.__name__]), name)


def register() -> None:
    """Make the old paths importable, without importing anything yet."""
    sys.modules.update({path: _Alias(path) for path in _MOVED})
