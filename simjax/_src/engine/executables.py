"""The code around the kernels, such as a solver's step, as a function of NumPy arrays.

The kernel compiler takes it where it can, and XLA where it cannot. Most of it runs for far less
time than optimizing it would take, so it is optimized only once it has run for a while. That
changes no result, since it is compiled to round as it is written.
"""

import dataclasses
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from simjax._src.compiler.kernels import Source, map_kernel
from simjax._src.engine import devices, interrupts
from simjax._src.engine.backends import calls, cpu
from simjax._src.engine.bodies import Body
from simjax._src.engine.compiling import finished
from simjax._src.util.keys import is_threefry

_SECONDS_UNOPTIMIZED = 0.3  # about as long as optimizing takes
_ONCE = np.ones(1, np.int32)


def executable(body: Body) -> Callable[..., list]:
    """The body, compiled."""
    source = body.source(map_kernel, (), ((),) * len(body.inputs))
    if isinstance(source, Source):
        return _Native(dataclasses.replace(source, is_exact=True), body.inputs, body.outputs)
    jitted = jax.jit(lambda *inputs: body(*inputs))

    def run(*inputs: Any) -> list:
        found = finished(lambda: jitted(*devices.brought_home(list(inputs))))
        return [each if is_threefry(each.dtype) else np.array(each) for each in found]

    return run


class _Native:
    def __init__(self, source: Source, inputs: list, outputs: list) -> None:
        self._source: Source | None = source
        self._kernel, self._seconds = source.load(1, optimize=False), 0.0
        self._inputs, self._outputs = inputs, outputs
        self._results = list(map(calls.in_words, outputs))

    def __call__(self, *inputs: Any) -> list:
        if self._seconds > _SECONDS_UNOPTIMIZED and (source := self._source):
            self._kernel, self._source = source.load(1), None
        results = [np.empty(each.shape, each.dtype) for each in self._results]
        operands, began = cpu.as_operands(inputs, self._inputs), time.monotonic()
        interrupts.run(self._kernel, _ONCE, *operands, *results)
        self._seconds += time.monotonic() - began
        return list(map(calls.as_typed, results, self._outputs))
