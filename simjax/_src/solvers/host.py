"""What the solvers whose steps run in Python share: a step's books, and a state in NumPy."""

from typing import Any

import jax
import numpy as np

from simjax._src.engine.model import replication_key
from simjax._src.solvers.base import Outcome
from simjax._src.solvers.space import Space, Trouble
from simjax._src.util.keys import as_words


class Ledger:
    """The model calls of one step, and the first of them that was not finite."""

    def __init__(self, space: Space) -> None:
        self.space, self.calls = space, 0
        self.trouble = Trouble._make((np.int32(0), space.start, np.zeros(2, np.uint32)))

    def book(self, point: Any, key: Any, spoiled: np.ndarray) -> None:
        """Count a run on this key. `spoiled` has a flag for each of its replications."""
        trouble = self.trouble
        if spoiled.any() and not trouble.count:
            culprit = as_words(replication_key(key, int(spoiled.argmax())))
            trouble = trouble._replace(point=point, key=culprit)
        self.trouble = trouble._replace(count=trouble.count + spoiled.sum(dtype=np.int32))
        self.calls += len(spoiled)

    def closed(
        self, search: Any, changes: dict[str, Any], value: float, stderr: float, **ending: Any
    ) -> Outcome:
        """The outcome of a step that changed these fields of its state."""
        real = np.dtype(self.space.start.dtype).type
        new = {name: np.asarray(own, getattr(search, name).dtype) for name, own in changes.items()}
        return Outcome(
            search._replace(**new), self.calls, real(value), real(stderr), self.trouble, **ending
        )


def as_state(space: Space, *numbers: Any) -> list[np.ndarray]:
    """Numbers as arrays of the space's precision, or JAX's own kind of integer."""
    whole = jax.dtypes.canonicalize_dtype(int)
    kinds: dict[str, Any] = {"f": space.start.dtype, "i": whole, "b": bool}
    return [np.asarray(each, kinds[np.asarray(each).dtype.kind]) for each in numbers]
