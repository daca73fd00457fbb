"""The default for a model without proven gradients: a pilot picks among searches."""

import dataclasses
import enum
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from simjax._src.driver.strategy import DEFAULT_NAME, Stage, Strategy, Transition
from simjax._src.model.program import replication_key
from simjax._src.solvers.base import Solver
from simjax._src.solvers.host import Runs
from simjax._src.solvers.noise import Noise, kind_of, suits_differences
from simjax._src.solvers.scale import guessed_lengths
from simjax._src.solvers.state import State
from simjax._src.util.keys import numpy_generator

PILOT_SHARE = 10  # one part of the budget in so many, at the most
_KEYS = 3
_CALLS_FOR_A_POINT = 250
_REACH = 0.5  # lengths


class Kind(enum.IntEnum):
    """What the pilot found. Checkpoints hold these numbers."""

    PAIRED = 0  # common keys cancel noise, and nothing more is known
    CONTINUOUS = 1  # and on one key, the objective shows no jumps and is no quadratic
    UNPAIRED = 2
    QUIET = 3


class Findings(NamedTuple):
    """The model's kind, and the findings of the search for each kind."""

    kind: Any
    inner: tuple


@dataclasses.dataclass(frozen=True)
class Piloted(Strategy):
    """It has a search for each `Kind`. The first stands in for any that is None."""

    searches: tuple[Strategy | None, ...]

    @property
    def name(self) -> str:
        return DEFAULT_NAME

    def blank_findings(self) -> Findings:
        inner = tuple(each and each.blank_findings() for each in self.searches)
        return Findings(np.int32(Kind.PAIRED), inner)

    def _measured(self, key: Array) -> tuple[Kind, int]:
        flat, generator = self.flat, numpy_generator(key)
        runs = Runs(flat, key, self.budget // PILOT_SHARE)
        count = int(np.clip(self.budget // _CALLS_FOR_A_POINT, 2, 4))
        moves = _REACH * guessed_lengths(flat) * generator.uniform(-1, 1, (count, flat.size))
        points = (flat.start + moves * (np.arange(count) > 0)[:, None]).clip(flat.low, flat.high)
        if flat.region is not None:
            points = np.where(flat.region.units > 0, points.round(), points)
        noise = kind_of(runs, points, runs.afresh(points, _KEYS))
        if noise == Noise.UNSEEN and any(callback.has_drawn for callback in flat.program.callbacks):
            noise = Noise.PAIRED  # it will show elsewhere
        kind = {Noise.UNSEEN: Kind.QUIET, Noise.UNPAIRED: Kind.UNPAIRED}.get(noise, Kind.PAIRED)
        matters = kind == Kind.PAIRED and self.searches[Kind.CONTINUOUS]
        if matters and suits_differences(runs, points):
            kind = Kind.CONTINUOUS
        return kind if self.searches[kind] and not runs.nonfinite.count else Kind.PAIRED, runs.calls

    def _chosen(self, findings: Findings) -> tuple[Any, Any]:
        return self.searches[int(findings.kind)], findings.inner[int(findings.kind)]

    def _holding(self, findings: Findings, transition: Transition) -> Transition:
        inner = list(findings.inner)
        inner[int(findings.kind)] = transition.findings
        return transition._replace(findings=findings._replace(inner=tuple(inner)))

    def begin(self, key: Array) -> Transition:
        kind, calls = self._measured(replication_key(key, 0))
        findings = self.blank_findings()._replace(kind=np.int32(kind))
        first = self._chosen(findings)[0].begin(replication_key(key, 1))
        return self._holding(findings, first._replace(calls=first.calls + calls))

    def incumbent(self, stage: Stage, findings: Findings) -> np.ndarray | None:
        search, own = self._chosen(findings)
        return search.incumbent(stage, own)

    def solver_for(self, stage: Stage, findings: Findings) -> tuple[Solver, int]:
        search, own = self._chosen(findings)
        return search.solver_for(stage, own)

    def after(
        self, stage: Stage, findings: Findings, state: State, end: np.ndarray, key: Array
    ) -> Transition:
        search, own = self._chosen(findings)
        return self._holding(findings, search.after(stage, own, state, end, key))

    def account(self, stage: Stage, findings: Findings, state: State) -> tuple[str, str]:
        search, own = self._chosen(findings)
        return search.account(stage, own, state)
