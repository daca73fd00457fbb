"""Judging the constraints on a sample, with all that a search has seen of their losses."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from simjax._src.model.ranges import Range
from simjax._src.problem.constraints.stochastic import Report
from simjax._src.problem.constraints.unseen import Unseen, losses_in, remembered
from simjax._src.problem.formulation import Formulation
from simjax._src.stats.samples import Sample


class Evidence(NamedTuple):
    """The fields are those of `Unseen`, with the `losses` of all the constraints side by side."""

    formulation: Formulation
    ranges: Mapping[str | None, Range]
    losses: np.ndarray
    is_lenient: bool = False

    def _each(self) -> Iterator[tuple[Any, Unseen]]:
        parts = np.split(self.losses, np.cumsum(self.formulation.loss_rows), 1)
        for constraint, losses in zip(self.formulation.constraints, parts, strict=False):
            yield constraint, Unseen(self.ranges, losses, self.is_lenient)

    def losses_in(self, sample: Sample) -> np.ndarray:
        """Those of this sample alone."""
        terms = [each._terms(sample).values for each, own in self._each() if own.losses.size]
        return losses_in(np.concatenate(terms, 1)) if terms else self.losses

    def having_seen(self, sample: Sample) -> "Evidence":
        """The evidence after one more finite sample."""
        return self._replace(losses=remembered(self.losses, self.losses_in(sample)))

    def upper_bounds(self, sample: Sample, tail: float) -> np.ndarray:
        """On the means of the formulation's `terms`, each wrong with the chance `tail`."""
        return np.concatenate([each._bounds(sample, tail, own)[1] for each, own in self._each()])

    def verdicts(self, sample: Sample, level: float) -> list[str]:
        """Whether the sample shows each constraint to be met."""
        return [each._verdict(sample, level, own) for each, own in self._each()]

    def reports(self, sample: Sample, level: float) -> tuple[Report, ...]:
        """The same, with the figures."""
        return tuple(each._report(sample, level, own) for each, own in self._each())
