"""The check of a GPU's kernel before its first use, against the CPU's, replication by replication.

Both come from one program, so this catches what comes after: LLVM's PTX, the driver's compiler,
and the launch. In a user's own `jit` the inputs are not known yet, so some are made up.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simjax._src.compiler import cuda
from simjax._src.compiler.ir import Unsupported
from simjax._src.engine import devices, interrupts
from simjax._src.engine.backends import calls, cpu, launches
from simjax._src.engine.bodies import chosen
from simjax._src.engine.primitives import LAUNCH_ARGS, Call, map_p, operands_of, results_of
from simjax._src.jaxpr.internals import x64_enabled
from simjax._src.util.keys import is_threefry

REPLICATIONS = cuda.BLOCK + 32  # two blocks, of which the second is not full
_MOST_DIFFERING = 1 / 16  # of them, which a rounding may send down another branch
_MADE_UP = (0.5, 1), (5.0, 8), (0.05, 3)  # the sizes of reals and of integers to try
_SECONDS = 2.0  # for made-up inputs, on which a loop may never end


class Undecided(Unsupported):
    """No input at hand gave finite outputs to compare."""


def on_the_cpu(call: Call) -> Call:
    """The use of `map_p` that gives the CPU's side."""
    if call.primitive is map_p:
        return call._replace(chunk=REPLICATIONS)
    body = call.body.numbered()
    mapped = tuple((place == 2,) for place in range(len(body.inputs)))
    return Call(map_p, body, (REPLICATIONS,), mapped, REPLICATIONS)


def check(call: Call, operands: Sequence[Any] | None) -> None:
    """Raise `Unsupported` unless the two kernels agree."""
    device, wide = devices.local_gpu(), x64_enabled()

    def agrees(operands: Sequence[Any] | None) -> bool:
        with jax.enable_x64(wide), devices.pinned_to(device):
            small, given = _cut_down(call, operands)
            if given is not None:
                return _compared(small, given, contextlib.nullcontext())
            for given in _made_up(small):
                with contextlib.suppress(interrupts.OutOfTime):
                    if _compared(small, given, interrupts.within(_SECONDS)):
                        return True
            return False

    if operands is not None and agrees(operands):
        return
    with ThreadPoolExecutor(1) as pool:  # a thread starts outside JAX's tracing and lowering
        if not pool.submit(agrees, None).result():
            raise Undecided("the lack of inputs with finite outputs, on which to check the kernel")


def _cut_down(call: Call, operands: Sequence[Any] | None) -> tuple[Call, list | None]:
    """A call of the same kernel on the first few points, or on the first row."""
    grid = (1,) * len(call.grid)
    if call.primitive is map_p and call.grid:
        rows = max(-(-REPLICATIONS // math.prod(call.grid[1:])), 2)
        grid = (rows if call.grid[0] > 1 else 1, *call.grid[1:])
    small = call._replace(grid=grid)
    if operands is None:
        return small, None

    def first(operand: Any, axes: Sequence[bool]) -> Any:
        if not any(axes):
            return operand
        pairs = zip(chosen(grid, axes), operand.shape, strict=False)
        return operand[np.ix_(*(np.arange(wanted) % size for wanted, size in pairs))]

    return small, list(map(first, operands, call.mapped))


def _made_up(call: Call) -> Iterator[list]:
    generator = np.random.default_rng(0)

    def made_up(like: Any, real: float, integer: int) -> Any:
        if is_threefry(like.dtype) or like.dtype == np.uint32:
            words = generator.integers(0, 2**10, calls.in_words(like).shape, np.uint32)
            return calls.as_typed(words, like)
        if jnp.issubdtype(like.dtype, jnp.floating):
            return np.asarray(real * generator.uniform(0.8, 1.2, like.shape), like.dtype)
        return np.full(like.shape, integer, like.dtype)

    for sizes in _MADE_UP:
        yield [made_up(each, *sizes) for each in operands_of(call)]


def _compared(call: Call, operands: list, limit: contextlib.AbstractContextManager) -> bool:
    """Whether there was anything finite to compare. It raises if the kernels differ."""
    operands = [
        each if is_threefry(jax.typeof(each).dtype) else np.asarray(each) for each in operands
    ]
    reference = on_the_cpu(call)
    count, given = min(math.prod(reference.grid), REPLICATIONS), operands
    run = functools.partial(launches.mapped, call, True, count)
    if call.primitive is not map_p:
        row = [each[(0,) * sum(axes)] for each, axes in zip(operands, call.mapped, strict=True)]
        given = [row[1], 0, np.arange(count), *row[LAUNCH_ARGS:]]
        run = functools.partial(_each_alone, call)

    def launch() -> list:
        with cuda.attending():
            return jax.device_get(jax.jit(lambda *x: [*map(calls.as_words, run(*x))])(*operands))

    expected = [np.zeros(x.shape, x.dtype) for x in map(calls.in_words, results_of(reference))]
    with limit:
        cpu.run_map(reference, count, given, expected)
        found = interrupts.run(launch)
    points = math.prod(reference.grid)
    ours, theirs = (
        np.hstack([each.reshape(points, -1)[:count].astype(float) for each in side])
        for side in (found, expected)
    )
    differing = _differing(ours, theirs).any(1).sum()
    if differing > _MOST_DIFFERING * count:
        raise Unsupported(f"its differing from the CPU's in {differing} of {count} replications")
    return bool(np.isfinite(theirs).all(1).any())


def _each_alone(call: Call, *operands: Any) -> list:
    """The first replications by the kernel for moments, as the means of parts that have one."""
    n, words, high, low, *inputs = calls.in_rows(call, operands)
    given = [jnp.full_like(n, REPLICATIONS), words, 0 * high, 0 * low, *inputs]
    return [launches.parts(call, True, REPLICATIONS, given)[0][0, :, 0].T]


def _differing(found: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Rounding builds up along a path, so an entry is held to a share of its output's spread.

    An output that should be 0 may be all rounding, which is judged by the size of the others.
    """
    is_finite = np.isfinite(expected)
    values = np.where(is_finite, expected, 0)
    spreads, sizes = np.abs(values - np.median(values, 0)).mean(0), np.abs(values)
    allowed = 1e-2 * spreads + 2e-4 * sizes + 1e-6 * min(sizes.max(initial=0), 1)
    with np.errstate(invalid="ignore"):
        return np.where(is_finite, ~(np.abs(found - expected) <= allowed), np.isfinite(found))
