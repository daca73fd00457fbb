"""The moments of a kernel's outputs: each piece's running sums, and how the pieces are merged.

Sums are float64, of deviations from the piece's first replication. Those of float64 outputs are in
units of the largest deviation so far, so that no power overflows.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from simjax._src.compiler import arrays
from simjax._src.compiler.arrays import Array, Index, Shape
from simjax._src.compiler.functions.arithmetic import maximum, minimum
from simjax._src.compiler.ir import BOOL, FLOAT64, INT32, UINT32, Buffer
from simjax._src.compiler.statements import across_lanes, cell, load, repeat, store, when
from simjax._src.compiler.values import Value, constant, convert, select, unary

NONE_YET = np.iinfo(np.int32).max  # in place of the first replication that was not finite
FIGURES = (
    5  # for an output: the mean, what rounding took from it, the spread, skewness and kurtosis
)

# A piece's record at a point holds these, and then the others for each output.
_COUNT, _NONFINITE, _FIRST_NONFINITE, _HEAD = range(4)
_CENTRE, _UNIT, _SUM = range(3)  # after which come the sums of the higher powers
_POWERS = 4
_EACH = _SUM + _POWERS
_TINY = float(np.finfo(float).tiny)


@dataclasses.dataclass(frozen=True)
class _Record:
    """Some numbers that lie together among the partial results."""

    buffer: Buffer
    start: Any

    def __getitem__(self, field: Any) -> Value:
        return load(self.buffer, self.start + field)

    def __setitem__(self, field: int, value: Any) -> None:
        store(self.buffer, self.start + field, value)

    def output(self, number: Any) -> "_Record":
        return _Record(self.buffer, self.start + (number * _EACH + _HEAD))


class Partials:
    """The records of a row's pieces, for outputs of `size` numbers at each of some points."""

    def __init__(self, size: int, points: int, dtype: np.dtype) -> None:
        self.size, self.points, self.dtype = size, points, dtype
        self._each = _HEAD + _EACH * size
        self.length = 16 * math.ceil(points * self._each / 16 + 1)  # no two share a cache line
        self._buffer = Buffer(2**31 - 1, FLOAT64, slot="partials")

    def _record(self, piece: Any, point: Any) -> _Record:
        return _Record(self._buffer, piece * self.length + point * self._each)

    def begin(self, piece: Value, count: Value) -> None:
        """Start the records of a piece of so many replications."""
        with repeat(self.points) as point:
            record = self._record(piece, point)
            record[_COUNT], record[_NONFINITE] = convert(count, FLOAT64), 0
            record[_FIRST_NONFINITE] = NONE_YET
            with repeat(self.size) as number:
                sums = record.output(number)
                for field in _CENTRE, *range(_SUM, _EACH):
                    sums[field] = 0
                sums[_UNIT] = _TINY if self.dtype == FLOAT64 else 1

    def add(
        self, piece: Value, outputs: Sequence[Array], number: Value, real: Value, is_first: Value
    ) -> None:
        """Add the outputs of the lanes that are real replications, and not padding."""
        not_finite, start = arrays.copied(arrays.filled((self.points,), constant(0, BOOL))), 0

        def visit(start: int, shape: Shape, index: Index, entry: Value) -> list[Value]:
            point = index[0] if self.points > 1 else 0
            store(not_finite, point, load(not_finite, point) | ~(abs(entry) < np.inf))
            place = start + arrays.flat(index[self.points > 1 :], shape)
            self._add(self._record(piece, point).output(place), entry, real, is_first)
            return []

        for each in outputs:
            shape = each.shape[self.points > 1 :]
            arrays.generate(each.shape, [], functools.partial(visit, start, shape), [each])
            start += math.prod(shape)
        arrays.close_loops()
        with (
            repeat(self.points) as point,
            when(across_lanes("any", flags := load(not_finite, point) & real)),
        ):
            record = self._record(piece, point)
            record[_NONFINITE] += convert(across_lanes("sum", convert(flags, UINT32)), FLOAT64)
            first = convert(across_lanes("least", select(flags, number, NONE_YET)), FLOAT64)
            record[_FIRST_NONFINITE] = minimum(first, record[_FIRST_NONFINITE])

    def _add(self, sums: _Record, entry: Value, real: Value, is_first: Value) -> None:
        first = convert(across_lanes("first", entry), FLOAT64)
        sums[_CENTRE] = centre = select(is_first, first, sums[_CENTRE])
        deviation = convert(select(real, entry, convert(centre, entry.dtype)), FLOAT64) - centre
        totals = [sums[field] for field in range(_SUM, _EACH)]
        if self.dtype == FLOAT64:
            old = sums[_UNIT]
            sums[_UNIT] = unit = maximum(old, across_lanes("most", abs(deviation)))
            deviation, totals = deviation / unit, _shrunk(totals, old / unit)
        for field, (total, power) in enumerate(zip(totals, _powers(deviation), strict=True), _SUM):
            sums[field] = total + across_lanes("sum", power)

    def merge(self, pieces: Value, figures: Buffer, not_finite: Buffer) -> None:
        """Write each point's results.

        There is a row for each of the `FIGURES`. The other two numbers count the replications that
        were not finite, and name the first.
        """
        with repeat(self.points) as point:

            def over(start: float, combine: Callable[[Value, _Record], Value]) -> Value:
                total = cell(constant(start, FLOAT64))
                with repeat(pieces, 16) as piece:
                    store(total, 0, combine(load(total), self._record(piece, point)))
                return load(total)

            n = _at_least(1, over(0, lambda total, record: total + record[_COUNT]))
            count = over(0, lambda total, record: total + record[_NONFINITE])
            first = over(NONE_YET, lambda least, record: minimum(least, record[_FIRST_NONFINITE]))
            for place, value in enumerate([count, first]):
                store(not_finite, 2 * point + place, convert(value, INT32))
            with repeat(self.size) as number:
                anchor = self._record(0, point).output(number)[_CENTRE]
                offset, spread, *shape = _pooled(over, n, anchor, number)
                mean = convert(anchor + offset, self.dtype)
                remainder = offset - (convert(mean, FLOAT64) - anchor)
                mean = select(abs(mean) < np.inf, mean, np.nan)
                for row, value in enumerate([mean, remainder, spread, *shape]):
                    place = (FIGURES * point + row) * self.size + number
                    store(figures, place, convert(value, self.dtype))


class ThreadSums:
    """The running sums that one thread of a GPU keeps to itself, in the manner of `Partials`."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        self.size, self.dtype = size, dtype
        self._count, self._nonfinite, self._first = (
            cell(constant(each, INT32)) for each in (0, 0, NONE_YET)
        )
        self._centres, self._units, *self._sums = (
            arrays.copied(arrays.filled((size,), constant(each, FLOAT64)))
            for each in (0, _TINY, *[0] * _POWERS)
        )
        arrays.close_loops()

    def add(self, outputs: Sequence[Array], number: Value) -> None:
        """Add the outputs of the replication that has this number."""
        count, not_finite, start = load(self._count), cell(constant(0, BOOL)), 0

        def visit(start: int, shape: Shape, index: Index, entry: Value) -> list[Value]:
            store(not_finite, 0, load(not_finite) | ~(abs(entry) < np.inf))
            self._add(start + arrays.flat(index, shape), convert(entry, FLOAT64), count < 1)
            return []

        for each in outputs:
            arrays.generate(each.shape, [], functools.partial(visit, start, each.shape), [each])
            start += math.prod(each.shape)
        arrays.close_loops()
        store(self._count, 0, count + 1)
        with when(load(not_finite)):
            store(self._first, 0, select(load(self._nonfinite) < 1, number, load(self._first)))
            store(self._nonfinite, 0, load(self._nonfinite) + 1)

    def _add(self, place: Any, entry: Value, is_first: Value) -> None:
        store(self._centres, place, centre := select(is_first, entry, load(self._centres, place)))
        deviation = entry - centre
        if self.dtype == FLOAT64:
            with when(abs(deviation) > (old := load(self._units, place))):
                store(self._units, place, abs(deviation))
                totals = _shrunk([load(each, place) for each in self._sums], old / abs(deviation))
                for sums, total in zip(self._sums, totals, strict=True):
                    store(sums, place, total)
            deviation = deviation / load(self._units, place)
        for sums, power in zip(self._sums, _powers(deviation), strict=True):
            store(sums, place, load(sums, place) + power)

    def write(self, figures: Buffer, not_finite: Buffer, locate: Callable[[Any], Value]) -> None:
        """Write what `Partials.merge` does, with each number where `locate` puts its place."""
        share = 1 / _at_least(1, convert(load(self._count), FLOAT64))
        for place, each in enumerate([self._nonfinite, self._first]):
            store(not_finite, locate(place), load(each))

        def write_output(index: Index) -> None:
            place = arrays.flat(index, (self.size,))
            unit = load(self._units, place) if self.dtype == FLOAT64 else 1
            centre, means = load(self._centres, place), [load(x, place) * share for x in self._sums]
            offset, (second, *higher) = means[0], _about(means, -means[0])
            mean, variance = convert(centre + offset * unit, self.dtype), _at_least(0, second)
            remainder = offset * unit - (convert(mean, FLOAT64) - centre)
            spread, shape = unary("sqrt", variance) * unit, _shape(variance, *higher)
            for row, value in enumerate([mean, remainder, spread, *shape]):
                store(figures, locate(row * self.size + place), convert(value, self.dtype))

        arrays.for_each((self.size,), write_output)


def _at_least(least: float, value: Value) -> Value:
    return maximum(value, constant(least, FLOAT64))


def _powers(value: Value) -> list[Value]:
    square = value * value
    return [value, square, square * value, square * square]


def _shrunk(sums: Sequence[Value], factor: Value) -> list[Value]:
    return [total * power for total, power in zip(sums, _powers(factor), strict=True)]


def _about(means: Sequence[Value], shift: Value) -> list[Value]:
    """The means of the second to the fourth power of some values plus a shift, from their own."""
    first, second, third, fourth = means
    return [
        second + shift * (first * 2 + shift),
        third + shift * (second * 3 + shift * (first * 3 + shift)),
        fourth + shift * (third * 4 + shift * (second * 6 + shift * (first * 4 + shift))),
    ]


def _shape(variance: Value, third: Value, fourth: Value) -> tuple[Value, Value]:
    """The skewness and the kurtosis, which are 0 for a constant."""
    size = select(variance > 0, variance, np.inf)
    return third / size / unary("sqrt", size), fourth / size / size


def _pooled(over: Callable[..., Value], n: Value, anchor: Value, number: Any) -> list[Value]:
    """One output's mean less the anchor, its spread, its skewness and its kurtosis."""

    def offset_of(record: _Record) -> Value:
        sums = record.output(number)
        return (sums[_CENTRE] - anchor) + sums[_SUM] / _at_least(1, record[_COUNT]) * sums[_UNIT]

    def widest(most: Value, record: _Record) -> Value:
        return maximum(most, maximum(record.output(number)[_UNIT], abs(offset_of(record) - offset)))

    def with_variance(total: Value, record: _Record) -> Value:
        sums, own = record.output(number), _at_least(1, record[_COUNT])
        mean, unit, between = (
            sums[_SUM] / own,
            sums[_UNIT] / scale,
            (offset_of(record) - offset) / scale,
        )
        within = _at_least(0, sums[_SUM + 1] / own - mean * mean) * unit * unit
        return total + record[_COUNT] / n * (within + between * between)

    def with_power(place: int, total: Value, record: _Record) -> Value:
        sums = record.output(number)
        means = [sums[field] / _at_least(1, record[_COUNT]) for field in range(_SUM, _EACH)]
        shift = (sums[_CENTRE] - anchor - offset) / scale
        return (
            total + record[_COUNT] / n * _about(_shrunk(means, sums[_UNIT] / scale), shift)[place]
        )

    offset = over(0, lambda total, record: total + record[_COUNT] / n * offset_of(record))
    scale = over(_TINY, widest)
    variance, higher = over(0, with_variance), (functools.partial(with_power, k) for k in (1, 2))
    shape = _shape(variance, *(over(0, each) for each in higher))
    return [offset, scale * unary("sqrt", variance), *shape]
