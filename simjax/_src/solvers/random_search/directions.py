"""The directions in which a point can move and stay integer, and on every equality."""

import itertools
import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy

from simjax._src.problem.flat import FlatProblem

_MOST_COMBINATIONS = 64
_LARGEST_DENOMINATOR = 10_000  # of a coefficient that is read as a fraction


class Directions(NamedTuple):
    """Rows of steps, in a space's own units."""

    lattice: Any  # every feasible change of the integers is an integer combination of these
    steps: Any  # those, and short sums of two that follow a constraint
    glides: Any  # orthonormal, for the rest; None if each continuous coordinate moves alone

    @classmethod
    def of(cls, flat: FlatProblem) -> "Directions":
        """Worked out once, on the host."""
        size, dtype = len(flat.start), flat.start.dtype
        if flat.region is None:
            return cls(np.zeros((0, size), dtype), np.zeros((0, size), dtype), None)
        matrix, limits, units = (np.asarray(each, float) for each in flat.region)
        rows = np.c_[matrix, limits]
        opposites = {tuple(row) for row in -rows}
        paired = np.array([tuple(row) in opposites for row in rows], bool)
        free = np.asarray(flat.low < flat.high)
        integral, smooth = free & (units > 0), free & (units == 0)
        equal, scale = matrix[paired], np.asarray(flat.objective.scale, float)

        raw = equal / scale
        basis = _integer_solutions(raw[:, smooth], raw[:, integral])
        lattice = np.zeros((len(basis), size))
        lattice[:, integral] = basis * units[integral]
        glides = np.eye(size)[smooth]
        if equal[:, smooth].any():  # continuous coordinates make up for what the integers change
            lattice[:, smooth] = -lattice @ equal.T @ np.linalg.pinv(equal[:, smooth]).T
            glides = scipy.linalg.null_space(equal[:, smooth], rcond=1e-6).T @ glides
        steps = np.vstack([lattice, *_combinations(lattice, matrix[~paired], scale)])
        return cls(lattice.astype(dtype), steps.astype(dtype), glides.astype(dtype))


def _integer_solutions(smooth: np.ndarray, integral: np.ndarray) -> np.ndarray:
    """A basis of the integer y for which some real z has `smooth @ z + whole @ y == 0`."""
    rows = [
        [Fraction(each).limit_denominator(_LARGEST_DENOMINATOR) for each in row / _least(row)]
        for row in np.c_[smooth, integral]
        if row.any()
    ]
    for place in range(smooth.shape[1]):
        if pivot := next((row for row in rows if row[place]), None):
            rows = [
                [own - row[place] / pivot[place] * its for own, its in zip(row, pivot, strict=True)]
                for row in rows
            ]
    basis = np.eye(integral.shape[1], dtype=int).astype(object)
    for row in rows:
        tail = row[smooth.shape[1] :]
        common = math.lcm(*(each.denominator for each in tail))
        effects = basis @ np.array([int(each * common) for each in tail], object)
        while len(moving := np.flatnonzero(effects)) > 1:  # Euclid's algorithm
            least = moving[np.abs(effects[moving]).argmin()]
            times = effects // effects[least]
            times[least] = 0
            basis, effects = basis - times[:, None] * basis[least], effects - times * effects[least]
        basis = np.delete(basis, moving, 0)
    return basis.astype(float)


def _least(row: np.ndarray) -> float:
    return np.abs(row[row != 0]).min()


def _combinations(lattice: np.ndarray, inequalities: np.ndarray, scale: np.ndarray) -> list:
    """Sums and differences of two steps that are no longer, or that trade along a constraint."""
    effects, raw = lattice @ inequalities.T, lattice * scale
    products = raw @ raw.T
    found: list[tuple] = []
    lengths = np.diag(products)
    for sign in -1, 1:
        short = np.minimum.outer(lengths, lengths) + 2 * sign * products <= 0
        signs = np.sign(effects)
        trades = (abs(signs) @ abs(signs).T - sign * signs @ signs.T) > 0
        found += zip(*np.nonzero(np.triu(short | trades, 1)), itertools.repeat(sign))
    found.sort(key=lambda pair: pair[1] - pair[0])  # so that each step has some, if not all fit
    return [lattice[one] + sign * lattice[other] for one, other, sign in found[:_MOST_COMBINATIONS]]
