"""A model's program, rewritten so that each draw is its law's quantile at a scheme's level.

The new draws are `sj.random` draws still, with the level's words in the place of a key's. So every
gradient estimator runs on the new program as it does on the old.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation
from simjax._src.jaxpr.rewrite import Site, rewrite
from simjax._src.model.program import Model, Program, abstract
from simjax._src.random.law import Law, draw_p
from simjax._src.random.stream import Stream, level_of, mixed
from simjax._src.sampling.schemes import Place, PointSet, Scheme
from simjax._src.util.keys import key_words
from simjax._src.util.threefry import Words, counter_of, high_word, threefry

_SEEDS = np.uint32(2**32 - 2)  # the high word of their counters, which no replication reaches


@functools.cache
def _inverted(law: Law) -> Law:
    def sampler(stream: Stream, *parameters: Array) -> Array:
        if law.at_words is not None:
            return law.at_words(stream.key, *parameters)
        words = stream.key[: 1 if stream.dtype == jnp.float32 else 2]
        return law.quantile(level_of(words, stream.dtype), *parameters)

    return dataclasses.replace(law, sampler=sampler)


def numbered(count: Any, equation: Equation, operands: Sequence[Any]) -> Any:
    """The dimensions of a draw's entries, after `count` others; in NumPy if that is known."""
    shape = equation.params["shape"] + np.broadcast_shapes(*map(jnp.shape, operands[:2]))
    return count + np.arange(math.prod(shape), dtype=np.int32).reshape(shape)


class EveryDraw:
    """What the handlers of all draws share."""

    def opens(self, site: Site) -> bool:
        return False

    def wants(self, equation: Equation, site: Site) -> bool:
        return equation.primitive is draw_p


@dataclasses.dataclass
class _Inverter(EveryDraw):
    """Its state counts the dimensions so far."""

    limit: float  # the dimensions that the scheme covers
    words: Callable[[Any, Stream], Words]  # from the dimensions and the draw's own stream

    def handle(self, count: Any, equation: Equation, site: Site, operands: list) -> tuple:
        dimensions = numbered(count, equation, operands)
        if isinstance(count, int) and count >= self.limit:
            return count + dimensions.size, internals.apply(equation, operands)
        first, second = jnp.broadcast_arrays(*operands[:2])
        own = Stream((first, second), equation.params["shape"], None)
        words = jnp.broadcast_arrays(*self.words(dimensions, own))
        drawn = draw_p.bind(*words, *operands[2:], law=_inverted(equation.params["law"]), shape=())
        return count + dimensions.size, [drawn]


def _mirroring(data: Sequence[Array], key: Array) -> _Inverter:
    def words(dimensions: Any, own: Stream) -> Words:
        high, low = own.words()
        return high ^ data[0], low ^ data[0]

    return _Inverter(math.inf, words)


def _dealing(scheme: PointSet, data: Sequence[Array], key: Array) -> _Inverter:
    set_key, size, *tables = data
    set_words, limit = (set_key[0], set_key[1]), scheme.dimensions or math.inf

    # A key that an estimator derived from a replication's is no member: it gets any point.
    high, low = counter_of(set_words, key_words(key))
    member = jnp.where(high == 0, low, high_word(low, size))

    def words(dimensions: Any, own: Stream) -> Words:
        counters, (first, second) = dimensions.astype(np.uint32), own.aligned_key()
        jitter = mixed(first + counters * np.uint32(0x9E3779B9)) ^ second
        covered = dimensions.clip(0, min(limit, 2**31) - 1)
        seeds = threefry(set_words, (_SEEDS, jnp.asarray(counters)))
        place = Place(member, size, covered, seeds, jitter)
        word = scheme._coordinates(tables, place)
        if scheme.dimensions and (isinstance(dimensions, Array) or np.any(dimensions >= limit)):
            word = jnp.where(dimensions < limit, word, own.words()[0])
        return word, jitter * np.uint32(0x85EBCA6B)

    return _Inverter(limit, words)


def inverted(model: Model, scheme: Scheme, data: list[Any]) -> Model:
    """The model under a scheme.

    For a set of points, `data` holds its key's words, its size and its tables, and the model must
    run on that key's replications. For twins it holds a word of zeros or of ones.
    """
    program = model.program.itself
    handler = functools.partial(_dealing, scheme) if isinstance(scheme, PointSet) else _mirroring

    def run(data: list[Array], inputs: list[Array]) -> list:
        return rewrite(program.jaxpr, handler(data, inputs[-1]), 0, inputs)[1]

    def rewritten() -> Program:
        inputs = [each.aval for each in internals.opened(program.jaxpr).invars]
        shapes = jax.tree.map(
            lambda each: jax.ShapeDtypeStruct(each.shape, each.dtype), (data, inputs)
        )
        return dataclasses.replace(program, jaxpr=jax.make_jaxpr(run)(*shapes))

    own = program.cache.get((program, scheme, abstract(data)), rewritten)
    return Model([*data, *model.data], own)
