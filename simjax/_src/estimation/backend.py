"""Which back end runs a model's replications, and why."""

import dataclasses
from typing import Any

from jax.tree_util import Partial

from simjax._src.engine.devices import hosted
from simjax._src.engine.host import choice_for
from simjax._src.model.program import Model, as_arrays, trace
from simjax._src.model.source import own_line
from simjax._src.util.checks import as_integer, refuse_tracing
from simjax._src.util.keys import as_words


@dataclasses.dataclass(frozen=True, repr=False)
class Backend:
    """The answer of `sj.backend`. Print it.

    Attributes:
        name: "kernel" on a CPU, "gpu-kernel", "xla", or "python" for a blackbox.
        reason: What keeps the model from the device's kernel; empty if nothing does.
        file: The file of the model's code that does so, or None if no line is the cause.
        line: The line's number, or None.
    """

    name: str
    reason: str = ""
    file: str | None = None
    line: int | None = None

    def __repr__(self) -> str:
        place = f" at {self.file}:{self.line}" if self.file else ""
        return f"{self.name}, because of {self.reason}{place}" if self.reason else self.name


@hosted
def backend(model: Any, x: Any, *, n: int = 10**9) -> Backend:
    """Say which back end runs `model(x, key)`, and why.

    Choose it when a model is slower than you expect. The back ends give the same answers up to
    rounding, and the environment variable `SIMJAX_BACKEND=xla` forces XLA. A derivative is compiled
    on its own, so a custom rule can still send it to XLA. No replication is run, except for the
    few that check a GPU's kernel.

    Args:
        model: A pure function `model(x, key)` that runs one replication.
        x: A decision. Only its shapes and dtypes matter.
        n: The replications in a call. Beside a GPU, a call with few stays on the host.

    Returns:
        A `Backend`, which names the back end and, for XLA, the reason. Print it.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def peak(x, key):
        ...     return abs(jnp.fft.rfft(sj.random.normal(key, x, shape=16))).max()
        >>> sj.backend(peak, 1.0).name
        'xla'
    """
    refuse_tracing("backend")
    x = as_arrays("x", x)
    task = Partial(Model.__call__, trace(model, x), x)
    chosen, refusal, _ = choice_for(task, as_integer("n", n, 1), as_words(0))
    if refusal is None:
        return Backend(chosen.name)
    return Backend(chosen.name, refusal.reason, *own_line(refusal.equations) or (None, None))
