"""XLA's loop over replications: chunks of keys in, running moments out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.compiler.moments import FIGURES, NONE_YET
from simjax._src.model.layout import Layout
from simjax._src.stats.intervals import shape_about
from simjax._src.util.keys import as_key, child_keys, key_words

Index = tuple[Any, Any]  # a replication's number, as its high and low 32 bits
FIRST: Index = (np.uint32(0), np.uint32(0))

# From a vector of keys to a list of arrays with replications on the first axis.
Chunk = Callable[[Array], list[Array]]


class Moments(NamedTuple):
    """A summary of replications. The first five fields are shaped like one replication."""

    mean: Any
    remainder: Any  # what rounding took from the mean
    spread: Any  # the root of the mean squared deviation
    skewness: Any
    kurtosis: Any
    nonfinite: Array  # how many replications held a NaN or an infinity
    first_nonfinite: Array  # the first of them, counted from the start; NONE_YET if there is none

    def stderr(self, n: Any) -> Any:
        """The standard error of the mean of `n` replications."""
        return jax.tree.map(
            lambda each: each / jnp.sqrt(jnp.asarray(n - 1, each.dtype)), self.spread
        )


class FlatMoments(NamedTuple):
    """`Moments` in two arrays, as they travel."""

    figures: Array  # a row for each of the first five
    not_finite: Array  # `nonfinite` and `first_nonfinite`

    def shaped(self, layout: Layout) -> Moments:
        """The moments of a task whose outputs have this layout."""
        return Moments(*map(layout.unravel, self.figures), *self.not_finite)


def index(number: Any) -> Index:
    """A replication's number, which may be traced, as an `Index`."""
    if isinstance(number, int):
        return np.uint32(number >> 32), np.uint32(number & 0xFFFFFFFF)
    return (number >> 16 >> 16).astype(jnp.uint32), number.astype(jnp.uint32)


def advanced(start: Index, offset: Any) -> Index:
    low = start[1] + offset
    return start[0] + (low < offset).astype(jnp.uint32), low


def chunk_keys(key: Array, start: Index, chunk: int) -> Array:
    """The keys of `chunk` replications from number `start` on."""
    return child_keys(key_words(key), *advanced(start, lax.iota(jnp.uint32, chunk)))


def _merge(values: Array, old: tuple, real: Array, count: Array, before: Array) -> tuple:
    """Merge a chunk into the figures, by the rule of Chan, Golub and LeVeque (1979)."""
    mean, remainder, spread, *shape = old
    count, before = count.astype(values.dtype), before.astype(values.dtype)
    share = count / (before + count)
    # Deviations are taken from a nearby value, and squared in units of their own size, so that
    # float32 neither cancels nor overflows.
    centre = lax.stop_gradient(jnp.where(before == 0, values[0], mean))
    remainder = jnp.where(before == 0, 0, remainder + (mean - centre))
    deviations = jnp.where(real, values - centre, 0)
    offset = deviations.sum(0) / count
    unit = lax.stop_gradient(jnp.maximum(jnp.abs(offset), spread))
    unit = jnp.where(unit > 0, unit, 1)
    scaled = jnp.where(real, (deviations - offset) * (1 / unit), 0)
    between = (offset - remainder) / unit
    earlier = spread / unit
    change = share * ((scaled**2).sum(0) / count + (1 - share) * between**2 - earlier**2)
    remainder += share * (offset - remainder)
    mean = centre + remainder
    # The spread moves by an increment: squaring and rooting it at every chunk would let it drift.
    roots = earlier + jnp.sqrt(jnp.where(change == 0, 1, earlier**2 + change))
    spread += unit * change / roots
    ratio = lax.stop_gradient(unit / jnp.where(spread > 0, spread, jnp.inf))
    scores = lax.stop_gradient(jnp.where(real, scaled + (1 - share) * between, 0)) * ratio
    apart, wide = (lax.stop_gradient(each) * ratio for each in (-share * between, earlier))
    skewness, kurtosis = (
        own + share * ((scores**power).sum(0) / count - own)
        for power, own in enumerate(shape_about(apart, wide, *shape), 3)
    )
    return mean, remainder - (mean - centre), spread, skewness, kurtosis


def exact_cover(n: Any, chunk: int) -> list[tuple[int, Any]]:
    """Ever smaller chunks, each with its share of `n` replications, which leave no padding."""
    shares = []
    for size in chunk, *(each for each in (64, 8, 1) if each < chunk):
        shares.append((size, n // size * size))
        n %= size
    return shares


def exact_moments(run: Chunk, key: Array, n: Any, chunk: int, start: Index) -> FlatMoments:
    """`moments` without padding, for a simulator in Python."""
    # A known n keeps the loops' lengths known, as reverse mode needs.
    shares = exact_cover(n if isinstance(n, int) else jnp.asarray(n, jnp.int32), chunk)
    if isinstance(n, int) and n:
        shares = [(size, count) for size, count in shares if count]
    counts = jnp.array([count for _, count in shares], jnp.int32)
    firsts = jnp.cumsum(counts) - counts
    parts = [
        moments(run, key, count, size, advanced(start, first.astype(jnp.uint32)))
        for (size, count), first in zip(shares, firsts, strict=True)
    ]
    return pooled(jax.tree.map(lambda *each: jnp.stack(each), *parts), counts, firsts)


def moments(run: Chunk, key: Array, n: Any, chunk: int, start: Index) -> FlatMoments:
    """Run `n` replications, a chunk at a time. `n` may be traced."""
    chunks = (n - 1) // chunk + 1
    in_last = n - (chunks - 1) * chunk

    @jax.jit  # so that it is traced once
    def rows_from(start: Index) -> Array:
        leaves = run(chunk_keys(key, start, chunk))
        return jnp.concatenate([leaf.reshape(chunk, -1) for leaf in leaves], 1)

    def add_chunk(done: Array, carry: tuple) -> tuple:
        start, summary, nonfinite, first = carry
        count, rows = jnp.where(done == chunks - 1, in_last, chunk), rows_from(start)
        real = jnp.arange(chunk) < count
        summary = _merge(rows, summary, real[:, None], count, jnp.asarray(done, float) * chunk)
        not_finite = real & ~jnp.isfinite(rows).all(1)
        place = jnp.asarray(done, jnp.int32) * chunk + jnp.argmax(not_finite).astype(jnp.int32)
        first = jnp.where(not_finite.any() & (nonfinite == 0), place, first)
        nonfinite += not_finite.sum(dtype=jnp.int32)
        return advanced(start, np.uint32(chunk)), summary, nonfinite, first

    rows = jax.eval_shape(rows_from, start)
    none = (jnp.zeros(rows.shape[1], rows.dtype),) * FIGURES
    carry = (start, none, jnp.int32(0), jnp.int32(NONE_YET))
    _, (mean, *others), *not_finite = lax.fori_loop(0, chunks, add_chunk, carry)
    mean = jnp.where(jnp.isfinite(mean), mean, jnp.nan)
    return FlatMoments(jnp.stack([mean, *others]), jnp.stack(not_finite))


def of_operands(
    method: Callable[..., FlatMoments], run: Callable[..., list], chunk: int, *operands: Any
) -> list:
    """`moments_p` at one point by this method. `run(keys, *inputs)` gives a chunk's outputs."""
    n, words, high, low, *inputs = operands
    return list(method(lambda keys: run(keys, *inputs), as_key(words), n, chunk, (high, low)))


def pooled(parts: FlatMoments, counts: Array, starts: Array) -> FlatMoments:
    """The moments of stacked runs, of these sizes and from these starts."""
    means, remainders, spreads, *shapes = jnp.moveaxis(parts.figures, 1, 0)
    shares = (counts / counts.sum()).astype(means.dtype)[:, None]
    anchor = means[jnp.argmax(counts)]
    offsets = jnp.where(shares > 0, means - anchor + remainders, 0)
    offset = (shares * offsets).sum(0)
    deviations = jnp.concatenate([spreads, offsets - offset]) * jnp.sqrt(jnp.tile(shares, (2, 1)))
    unit = jnp.maximum(jnp.abs(deviations).max(0), jnp.finfo(means.dtype).tiny)
    spread, mean = unit * jnp.sqrt(((deviations / unit) ** 2).sum(0)), anchor + offset
    size = jnp.where(spread > 0, spread, jnp.inf)
    own = (jnp.where(shares > 0, each / size, 0) for each in (offsets - offset, spreads))
    shape = ((shares * lax.stop_gradient(each)).sum(0) for each in shape_about(*own, *shapes))
    not_finite, places = parts.not_finite.T
    first = jnp.where(not_finite > 0, starts + places, NONE_YET).min()
    return FlatMoments(
        jnp.stack([mean, offset - (mean - anchor), spread, *shape]),
        jnp.stack([not_finite.sum(), first]).astype(jnp.int32),
    )


def pooled_or_empty(parts: FlatMoments, counts: Array, starts: Array) -> FlatMoments:
    """`pooled` as a kernel has it: 0 for no runs, and NaN for a mean that is not finite."""
    figures, not_finite = pooled(parts, counts, starts)
    figures = figures.at[0].set(jnp.where(jnp.isfinite(figures[0]), figures[0], jnp.nan))
    return FlatMoments(jnp.where(counts.any(), figures, 0), not_finite)
