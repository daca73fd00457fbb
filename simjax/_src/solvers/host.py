"""What the solvers whose steps run in Python share: a step's books, and a state in NumPy."""

from typing import Any

import jax
import numpy as np

from simjax._src.engine.model import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import NonfiniteRuns
from simjax._src.solvers.state import Outcome
from simjax._src.util.keys import as_words


class CallCount:
    """The model calls of one step, and the first of them that was not finite."""

    def __init__(self, flat: FlatProblem) -> None:
        self.flat, self.calls = flat, 0
        self.nonfinite = NonfiniteRuns._make((np.int32(0), flat.start, np.zeros(2, np.uint32)))

    def book(self, point: Any, key: Any, not_finite: np.ndarray) -> None:
        """Count a run on this key. `not_finite` has a flag for each of its replications."""
        nonfinite = self.nonfinite
        if not_finite.any() and not nonfinite.count:
            culprit = as_words(replication_key(key, int(not_finite.argmax())))
            nonfinite = nonfinite._replace(point=point, key=culprit)
        self.nonfinite = nonfinite._replace(count=nonfinite.count + not_finite.sum(dtype=np.int32))
        self.calls += len(not_finite)

    def closed(
        self, search: Any, changes: dict[str, Any], value: float, stderr: float, **ending: Any
    ) -> Outcome:
        """The outcome of a step that changed these fields of its state."""
        real = np.dtype(self.flat.start.dtype).type
        new = {name: np.asarray(own, getattr(search, name).dtype) for name, own in changes.items()}
        return Outcome(
            search._replace(**new), self.calls, real(value), real(stderr), self.nonfinite, **ending
        )


def as_state(flat: FlatProblem, *numbers: Any) -> list[np.ndarray]:
    """Numbers as arrays of the problem's precision, or JAX's own kind of integer."""
    integer = jax.dtypes.canonicalize_dtype(int)
    kinds: dict[str, Any] = {"f": flat.start.dtype, "i": integer, "b": bool}
    return [np.asarray(each, kinds[np.asarray(each).dtype.kind]) for each in numbers]
