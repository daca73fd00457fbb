"""A random program with its derivatives, run by a kernel and by plain vmap."""

import contextlib
import itertools

import jax
import jax.numpy as jnp
import numpy as np

from simjax._src.engine.bodies import Body
from tests.compiler.programs import ROWS, program
from tests.compiler.running import by_kernel, row_by_row, source_of


@jax.custom_vjp
def halved_backwards(x):
    return x


halved_backwards.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent / 2,))


def with_derivatives(run, inputs):
    """The function's values, its tangents and, unless a while loop forbids it, its cotangents."""
    once = Body(lambda words, *given: run(jax.random.wrap_key_data(words), *given), inputs)
    real = [place for place, each in enumerate(inputs) if each.dtype.kind == "f"]

    def weights(array):
        return (np.arange(array.size).reshape(array.shape) % 5 - 1.5).astype(array.dtype)

    def everything(*given):
        def of_reals(*moved):
            own = dict(zip(real, moved, strict=True))
            outputs = once(*itertools.starmap(own.get, enumerate(given)))
            return [each for each in outputs if each.dtype.kind == "f"], outputs

        moving = [given[place] for place in real]
        _, tangents, values = jax.jvp(of_reals, moving, list(map(weights, moving)), has_aux=True)
        try:
            reals, pullback, _ = jax.vjp(
                lambda *x: of_reals(*map(halved_backwards, x)), *moving, has_aux=True
            )
            cotangents = pullback(list(map(weights, reals)))
        except (ValueError, TypeError) as error:  # JAX cannot transpose some paddings either
            assert "while_loop" in str(error) or "reduce_sum" in str(error)  # noqa: PT017
            cotangents = []
        return [*values, *tangents, *cotangents]

    return Body(everything, inputs), len(once.outputs)


def differing(own, other, is_value):
    """The rows in which two results differ. Derivatives may do so by rounding."""
    own, other = (np.reshape(each, (len(own), -1)) for each in (own, other))
    if is_value:
        return ((own != other) & ((own == own) | (other == other))).any(1)
    own, other = (np.where(np.isfinite(each), each, np.nan) for each in (own, other))
    size = np.nanmax(abs(other), 1, initial=1, keepdims=True)
    return ((abs(own - other) > 2e-3 * size) | (np.isnan(own) != np.isnan(other))).any(1)


def example(seed):
    """A seed's program with its derivatives; how many of its outputs are values; and its inputs."""
    run, arrays, mapped = program(seed, 1 + seed // 4 % 6)
    one = [each[0] if flag else each for each, flag in zip(arrays, mapped, strict=True)]
    return *with_derivatives(run, one), arrays, mapped


def compare(seed, target=None, *, with_xla=True):
    """Raise unless the kernel agrees with vmap. The seed also chooses the precision and lanes.

    XLA's rewrites can change a zero's sign or a NaN. Where the two differ, JAX's own result, one
    operation at a time, decides. It returns the program, and whether that was needed.
    """
    with jax.enable_x64(seed % 4 == 3):
        body, values, arrays, mapped = example(seed)
        if lanes := [16, 8, 16, 1, 4, 32, 64, 16, 0][seed % 9]:
            found = by_kernel(source_of(body, mapped).load(lanes, target), body, arrays)
        else:
            found = row_by_row(body, arrays, mapped, target)

        def wrong(rows, expected):
            pairs = enumerate(zip(found, map(np.asarray, expected), strict=True))
            return np.any([differing(a[rows], b, place < values) for place, (a, b) in pairs], 0)

        by_vmap = jax.jit(jax.vmap(body, [0 if flag else None for flag in mapped]))
        doubtful = range(ROWS)
        with contextlib.suppress(ValueError, TypeError):  # vmap fails on some bitcasts and clamps
            doubtful = (
                np.flatnonzero(wrong(slice(None), by_vmap(*arrays))) if with_xla else doubtful
            )
        for row in doubtful[:8]:
            with jax.disable_jit():
                own = (
                    each[row] if flag else each for each, flag in zip(arrays, mapped, strict=True)
                )
                alone = [np.asarray(each)[None] for each in body(*map(jnp.asarray, own))]
            assert not wrong([row], alone).any(), f"seed {seed} differs in row {row}"
    return body, len(doubtful) > 0
