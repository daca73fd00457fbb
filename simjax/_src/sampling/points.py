"""Points of nets, lattices and hypercubes. A coordinate is a word: a share of 2³²."""

import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jax import Array

from simjax._src.util.threefry import Words, high_word

_SEARCH_WORK = 2**24  # points times candidates, over all of a lattice's dimensions
_CANDIDATES = (4, 64)
_SWAPS = ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF))


def reversed_bits(words: Any) -> Any:
    """Each word, read from its other end."""
    for distance, mask in np.array(_SWAPS, np.uint32):
        words = (words >> distance) & mask | (words & mask) << distance
    return words


def fractions(numerators: Sequence[int], denominator: int) -> np.ndarray:
    """For each ratio below 1, a row with the two words of its first 64 binary places."""
    places = [min((int(each) << 64) // denominator, 2**64 - 1) for each in numerators]
    return np.array([divmod(each, 2**32) for each in places], np.uint32)


def multiple(count: Array, fraction: Array) -> Array:
    """`count` times a row of `fractions`, modulo 1."""
    return count * fraction[..., 0] + high_word(count, fraction[..., 1])


def in_stratum(number: Array, stride: Array, width: Array, jitter: Array) -> Array:
    """The point a share `jitter` of the way through the stratum that is `number` strides along."""
    return multiple(number, stride) + high_word(jitter, width[0])


def scattering_stride(size: int) -> int:
    """A stride that visits all of `size` strata, and spreads any run of visits evenly."""
    near_golden = itertools.count(round(size * (3 - 5**0.5) / 2))
    return next(each for each in near_golden if math.gcd(each, size) == 1)


def permuted(member: Array, size: Array, mask: Array, half: Array, seeds: Words) -> Array:
    """The member's place in a random order of `size`, where each place is equally likely.

    `mask` is one less than the largest power of two up to `size`, and `half` is half its bits. That
    many places at each end of the range are hashed in turn, which needs no loop. The ends are not
    mixed with each other: a `scattering_stride` does that.
    """
    for seed, other in seeds, seeds[::-1]:
        hashed = (member ^ seed) * np.uint32(0x85EBCA6B) & mask
        hashed = ((hashed ^ hashed >> half) * (other >> 8 | 1) + (seed >> 12)) & mask
        hashed = ((hashed ^ hashed >> half) * (seed >> 16 | 1) + (other >> 3)) & mask
        member = size - 1 - jnp.where(member <= mask, hashed ^ hashed >> half, member)
    turned = member + high_word(seeds[0] * np.uint32(0x9E3779B9) + seeds[1], size)
    return jnp.where(turned >= size, turned - size, turned)


@functools.cache
def sobol_directions(dimensions: int, bits: int) -> np.ndarray:
    """Joe and Kuo's (2008) direction numbers, reversed: a row for each dimension."""
    # In scipy's order, point 2^(k+1) - 1 is the k-th direction itself.
    engine, columns = scipy.stats.qmc.Sobol(dimensions, scramble=False, bits=30), []
    engine.random(1)
    for bit in range(bits):
        if bit:
            engine.fast_forward(2**bit - 1)
        columns.append(engine.random(1)[0])
    return reversed_bits((np.transpose(columns) * 2**32).astype(np.uint32))


def sobol_sums(dimensions: int, size: int) -> np.ndarray:
    """For each byte of a point's number, each dimension and each value, its directions' sum."""
    bits = max((size - 1).bit_length(), 1)
    directions = np.pad(sobol_directions(dimensions, bits), [(0, 0), (0, -bits % 8)])
    sums = np.zeros((directions.shape[1] // 8, dimensions, 1), np.uint32)
    for bit in range(8):
        sums = np.concatenate([sums, sums ^ directions[:, bit::8].T[..., None]], -1)
    return sums


def scrambled_sobol(member: Array, dimensions: Any, sums: Array, seeds: Words) -> Array:
    """A Sobol coordinate in which each digit is flipped by a hash of those before it."""

    rows = 256 * dimensions.astype(np.uint32)
    places = (rows + (member >> 8 * byte & 255) for byte in range(len(sums)))
    found = (
        table.ravel().at[at].get(mode="promise_in_bounds")
        for table, at in zip(sums, places, strict=True)
    )
    word = functools.reduce(jnp.bitwise_xor, found)
    # The word is reversed, and carries run only upwards. The multipliers are Vegdahl's (2021).
    word = ((word ^ word * np.uint32(0x3D20ADEA)) + seeds[0]) * (seeds[1] | 1)
    for even in map(np.uint32, (0x05526C56, 0x53A22864)):
        word ^= word * even
    return reversed_bits(word)


@functools.cache
def lattice_vector(size: int, dimensions: int) -> list[int]:
    """A generating vector, a component at a time, each the best of some random candidates.

    The measure is the squared error over shifts, with weights 1 / j² (Sloan, Kuo and Joe 2002).
    """
    generator, members = np.random.default_rng(0), np.arange(size)
    count = int(np.clip(_SEARCH_WORK // size // dimensions, *_CANDIDATES))
    kernel = (members / size) ** 2 - members / size + 1 / 6
    vector, product = [1], 1 + kernel
    for place in range(2, dimensions + 1):
        drawn = generator.integers(1, max(size, 2), 8 * count).tolist()
        candidates = [each for each in drawn if math.gcd(each, size) == 1][:count] or [1]
        if (
            place * count * size > 4 * _SEARCH_WORK
        ):  # late components of a large lattice matter little
            vector.append(candidates[0])
            continue
        vector.append(min(candidates, key=lambda each: product @ kernel[members * each % size]))
        product *= 1 + kernel[members * vector[-1] % size] / place**2
    return vector
