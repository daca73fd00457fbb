"""Running tests of whether each alternative meets limits on its other outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from simjax._src.model.layout import Layout
from simjax._src.model.objective import Objective
from simjax._src.model.program import Model
from simjax._src.problem.formulation import Formulation
from simjax._src.problem.risk import Expectation
from simjax.constraints import Chance, Mean, Ratio

_LONGEST_EMPTY = 1000  # replications, after which a share of nobody is broken


class Limits:
    """The moments of terms whose means must not be positive, by alternative and limit."""

    def __init__(self, model: Model, place: int, name: Any, given: Any, size: int) -> None:
        constraints: Sequence[Any] = given if isinstance(given, list | tuple) else [given]
        if not all(type(each) in (Mean, Ratio, Chance) for each in constraints):
            raise TypeError(
                f"constraints must list Mean, Ratio or Chance from sj.constraints, not {given!r}."
            )
        outputs = Layout.of(model.program.outputs)
        objective = Objective(model, 1, outputs, place)
        self._formulation = Formulation.of(objective, Expectation(output=name), constraints)
        entries = outputs.structure.flatten_up_to(outputs.unravel(np.arange(outputs.size)))
        self._entries = np.hstack([np.ravel(entries[x.place]) for x in self._formulation.outputs])
        rows = sum(each.rows for each in self._formulation.parts()[1:])
        self.claims = (
            rows + size
        )  # that the best seems to break one; that another seems to meet all
        self._counts, self._first = np.zeros((size, 1)), np.full((size, rows), np.nan)
        self._sums, self._squares = np.zeros((2, size, rows))
        self._constraints, sizes = constraints, {x.name: x.size for x in self._formulation.outputs}
        self._has_any = {
            place: np.zeros((size, sizes[each.per]), bool)
            for place, each in enumerate(constraints)
            if isinstance(each, Ratio)
        }
        self._reach = np.array(
            [
                float(type(x.constraints[0]) is Chance)
                for x in self._formulation.parts()[1:]
                for _ in range(x.rows)
            ]
        )

    def add(self, which: np.ndarray, table: np.ndarray) -> None:
        """Take in all the outputs of some replications of these alternatives."""
        sample = self._formulation.by_output(table[:, self._entries, None])
        terms = self._formulation.linear_terms(sample)
        for place, each in enumerate(self._constraints):
            if isinstance(each, Ratio):
                np.logical_or.at(self._has_any[place], which, sample[each.per].values > 0)
        is_new = np.isnan(self._first[which, 0])
        self._first[which[is_new]] = terms[is_new]
        terms = terms - self._first[which]
        for totals, each in (self._counts, 1), (self._sums, terms), (self._squares, terms**2):
            np.add.at(totals, which, each)
        self._reach = np.maximum(self._reach, np.abs(terms).max(0))

    @property
    def _means(self) -> np.ndarray:
        return self._first + self._sums / self._counts

    def verdicts(self, risk: float) -> tuple[np.ndarray, np.ndarray]:
        """Which alternatives clearly meet all the limits, and which clearly break one.

        Student's bound is widened for a rare outcome that has not been seen yet, of the largest
        size that any alternative has shown.
        """
        n = self._counts
        errors = np.sqrt((self._squares - self._sums**2 / n).clip(0) / (n - 1) / n)
        widths = -scipy.special.stdtrit(n - 1, risk) * errors - np.log(risk) * self._reach / n
        has_value = np.all([np.ones(len(n), bool), *(x.all(1) for x in self._has_any.values())], 0)
        is_empty = ~has_value & (n[:, 0] > _LONGEST_EMPTY)
        is_met, is_broken = (self._means + widths <= 0).all(1), (self._means - widths > 0).any(1)
        return is_met & has_value, is_broken | is_empty

    def nearest(self, among: np.ndarray | None) -> np.ndarray:
        """The one that misses by least, in units of each limit's spread among the alternatives."""
        among, means = np.arange(len(self._counts)) if among is None else among, self._means
        misses = (means / np.maximum(np.abs(means).max(0), 1e-300)).max(1)
        for each in self._has_any.values():
            misses[~each.all(1)] = np.inf
        return among[[misses[among].argmin()]]
