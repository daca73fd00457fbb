"""Simulators in Python. XLA runs any JAX code around them, but never for padding."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from simjax._src.engine import chunks
from simjax._src.engine.backends.base import Rows
from simjax._src.engine.backends.xla import XLA
from simjax._src.engine.plan import Plan
from simjax._src.engine.primitives import Call, map_p, over_grid
from simjax._src.model.program import programs_in
from simjax._src.util.threefry import rounds


class Python(XLA):
    """A chunk is one call of the simulator, which may share it among its workers."""

    name, counts_every_call = "python", True

    def lowered(self, call: Call) -> Callable[..., list]:
        return over_grid(call.body, call) if call.primitive is map_p else super().lowered(call)

    def _in_chunks(self, run: Callable[..., list], call: Call) -> Callable[..., list]:
        moments = chunks.exact_moments if call.chunk > 1 else chunks.moments
        return over_grid(functools.partial(chunks.of_operands, moments, run, call.chunk), call)

    def _chunk(self, plan: Plan, n: int, of: int) -> int:
        return plan.chunk(of or n)

    def _shares(self, count: int, chunk: int) -> list[tuple[int, int]]:
        return chunks.exact_cover(count, chunk)

    def map(self, rows: Rows, results: list[np.ndarray]) -> None:
        if rows.which is None or programs_in(rows.task)[0].general is None:
            return super().map(rows, results)
        # The model is nothing but the simulator, which then needs no compiled code.
        place, model, decisions, _ = rows.task.args  # type: ignore[attr-defined]
        (callback,), outputs = model.program.callbacks, jax.tree.leaves(model.program.outputs)
        own: Any = jax.tree.map(lambda leaf: np.asarray(leaf)[rows.which], decisions)
        with callback.turn:
            values = callback.run()(own, np.stack(rounds(*rows.words, rows.high, rows.low), 1))
        if place.value is not None:
            values = values[:, sum(each.size for each in outputs[: place.value])]
        with np.errstate(over="ignore"):
            results[0][:] = values
        return None


PYTHON = Python(lambda body: body)
