"""The default search of a box: local and wide stages, with races between. Its rules are ours."""

import dataclasses
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from simjax import solvers
from simjax._src.driver.strategy import DEFAULT_NAME, Stage, Strategy, Transition
from simjax._src.gradients.validity import TEST_SHARE, Effort, Verdict, judge_ipa
from simjax._src.model.program import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.selection.race import race_points
from simjax._src.solvers.base import Solver, fewest_calls
from simjax._src.solvers.driving import hinted
from simjax._src.solvers.gradient_based import checking_setting
from simjax._src.solvers.response_surface.trust_region import (
    MOST_COORDINATES,
    MOST_FOR_INTERACTIONS,
)
from simjax._src.solvers.scale import measure_scale
from simjax._src.solvers.state import Phase, State
from simjax._src.util.keys import as_words

_PAIRING_REPLICATIONS = 16
# Calls for each coordinate. Without valid gradients, a wide search earns its share sooner.
AMPLE_CALLS, _WIDE_CALLS_WITHOUT_GRADIENTS = 2000, 250
_FIRST, _WIDE, _LAST = range(3)


class Shares(NamedTuple):
    """Of the budget, for the first two stages and for each race. The last stage gets the rest."""

    first: float
    wide: float
    race: float


_LOCAL_ONLY = Shares(0, 0, 0)
_TIGHT = Shares(0, 0.45, 0.05)
_AMPLE = Shares(0.1, 0.35, 0.02)
_UNPAIRED = Shares(0.04, 0.8, 0.02)


# What is known of the gradient is a `Verdict`, or one of these. Checkpoints hold the numbers.
_NOT_FINITE, _UNPAIRED_KEYS = 6, 7
_REASONS = {
    Verdict.PROVEN: "the paths are continuous, so their gradients are valid",
    Verdict.TESTED: "the paths may break, but their gradients passed a test",
    Verdict.MISSING: "JAX cannot differentiate the model",
    Verdict.UNTESTED: "the paths may break, and the budget is too small to test their gradients",
    Verdict.BIASED: "the paths break, and their gradients are biased",
    Verdict.UNCONFIRMED: "the paths may break, and a test could not confirm their gradients",
    _NOT_FINITE: "the paths' gradients were not finite",
    _UNPAIRED_KEYS: "common keys do not cancel the noise",
}


class Findings(NamedTuple):
    """What the default has learnt."""

    gradient: Any
    paired: Any  # whether common keys cancel noise
    first_end: Any  # where the search from x0 ended
    wide_won: Any  # whether the last stage set out from the wide search's answer
    last_lost: Any  # whether its start beat its end


def _wide_solver(calls: int, paired: bool) -> Solver:
    if not paired:
        return solvers.RankSearch(common_keys=False)
    # The last stage refines the answer, so candidates matter more than their replications.
    population = int(np.clip(1.5 * math.sqrt(calls), 20, 1000))
    return solvers.CE(
        population=population, iterations=int(np.clip(calls / population / 1.5, 4, 35))
    )


def verdict_by_code(flat: FlatProblem) -> Verdict:
    """What the model's code alone says of IPA, anywhere within the bounds."""
    return judge_ipa(flat.objective, flat.setting(flat.start), anywhere=True).verdict


@dataclasses.dataclass(frozen=True)
class LocalAndWide(Strategy):
    """A local search from x0, a wide one, and a local one from the better of their answers.

    A tight budget leaves out the first, and one too small for a wide search has only the first.
    """

    @property
    def name(self) -> str:
        return DEFAULT_NAME

    @functools.cached_property
    def _plan(self) -> Shares:
        size = self.flat.size
        each, proven = self.budget / max(size, 2), self.blank_findings().gradient == Verdict.PROVEN
        if size > MOST_FOR_INTERACTIONS:
            return _LOCAL_ONLY
        if each >= AMPLE_CALLS:
            return _AMPLE
        return _TIGHT if each >= _WIDE_CALLS_WITHOUT_GRADIENTS and not proven else _LOCAL_ONLY

    @property
    def _is_wide(self) -> bool:
        return self._plan != _LOCAL_ONLY

    def _calls(self, findings: Findings) -> list[int]:
        return [int(each * self.budget) for each in (self._plan if findings.paired else _UNPAIRED)]

    def blank_findings(self) -> Findings:
        flat = self.flat
        return Findings(np.int32(verdict_by_code(flat)), np.True_, flat.start, np.False_, np.False_)

    def begin(self, key: Array) -> Transition:
        findings, start, calls = self.blank_findings(), self.flat.start, 0
        if self._plan == _TIGHT:
            return Transition(_WIDE, start, 0, findings)
        if self._is_wide:
            paired, calls = _pairing_helps(self.flat, replication_key(key, 0))
            findings = findings._replace(paired=paired)
            if not paired:
                findings = findings._replace(gradient=np.int32(_UNPAIRED_KEYS))
            elif findings.gradient == Verdict.UNTESTED:
                findings, more = self._tested(findings, start, replication_key(key, 1))
                calls += more
        return Transition(_FIRST, start, calls, findings)

    def _tested(self, findings: Findings, point: np.ndarray, key: Array) -> tuple[Findings, int]:
        flat, allowed = self.flat._replace(start=point), self.budget // TEST_SHARE
        scale, spent = measure_scale(flat, replication_key(key, 0), allowed, True)
        flat, effort = (
            flat.scaled(scale),
            Effort.within(allowed, replication_key(key, 1), flat.size),
        )
        found = judge_ipa(flat.objective, checking_setting(flat, flat.start), effort, anywhere=True)
        return findings._replace(gradient=np.int32(found.verdict)), int(spent) + found.calls

    def _local(self, findings: Findings) -> Solver:
        if findings.gradient <= Verdict.TESTED:
            return hinted(solvers.QuasiNewton(), sized_for=self.budget // 2, ipa_is_valid=True)
        sized_for = self.budget // 4 if self._is_wide else None
        return hinted(solvers.TrustRegion(common_keys=bool(findings.paired)), sized_for=sized_for)

    def incumbent(self, stage: Stage, findings: Findings) -> np.ndarray | None:
        challenged = stage.number == _WIDE and self._plan == _AMPLE and findings.paired
        return findings.first_end if challenged else None

    def solver_for(self, stage: Stage, findings: Findings) -> tuple[Solver, int]:
        first, wide, race = self._calls(findings)
        if stage.number == _WIDE:
            return _wide_solver(wide, bool(findings.paired)), wide
        if stage.number == _FIRST and self._is_wide:
            return self._local(findings), first
        return self._local(findings), self.budget - int(stage.spent) - race

    def after(
        self, stage: Stage, findings: Findings, state: State, end: np.ndarray, key: Array
    ) -> Transition:
        left = self.budget - int(stage.spent) - int(state.replications)
        if stage.number == _FIRST:
            findings = findings._replace(first_end=end)
            unusable = state.phase == Phase.FAILED or 2 * state.nonfinite.count > state.replications
            fallback = 2 * fewest_calls(solvers.TrustRegion(), self.flat, pilot=False) <= left
            fallback &= self.flat.size <= MOST_COORDINATES
            if findings.gradient <= Verdict.TESTED and unusable and fallback:
                findings = findings._replace(gradient=np.int32(_NOT_FINITE))
                if not self._is_wide:
                    return Transition(_LAST, end, 0, findings)
            if self._is_wide:
                return Transition(_WIDE, self.flat.start, 0, findings)
        if not self._is_wide:
            return Transition(None, end, 0, findings)

        *_, race = self._calls(findings)
        if stage.number == _LAST:
            # The race is short, so the answer with more behind it stands unless clearly beaten.
            favourite = int(findings.wide_won and not findings.paired)
            ends = [end, stage.start]
            winner = race_points(self.flat, ends, key, min(left, race))
            chosen = winner.index if winner.clearly else favourite
            findings = findings._replace(last_lost=np.bool_(chosen == 1))
            return Transition(None, ends[chosen], winner.replications, findings)
        rivals = [findings.first_end, end]
        winner = race_points(self.flat, rivals, replication_key(key, 0), race)
        findings, calls = findings._replace(wide_won=np.bool_(winner.index == 1)), 0
        if findings.gradient == Verdict.TESTED:  # at x0, which says little of other places
            findings, calls = self._tested(findings, winner.x, replication_key(key, 1))
        return Transition(_LAST, winner.x, winner.replications + calls, findings)

    def account(self, stage: Stage, findings: Findings, state: State) -> tuple[str, str]:
        local, reason = self._local(findings).name, _REASONS[int(findings.gradient)]
        told = f"{local!r} was chosen because {reason}."
        if not self._is_wide:
            lack = (
                "x is too long"
                if len(stage.start) > MOST_FOR_INTERACTIONS
                else "the budget is too small"
            )
            return local, f"{told} The optimum is local: {lack} for a wide search."
        if stage.number == _LAST:
            better = "did better than" if findings.wide_won else "did no better than"
            wide = _wide_solver(self.budget, bool(findings.paired)).name
            rival = "x0" if self._plan == _TIGHT else "a local one from x0"
            told += f" A wide search by {wide!r} {better} {rival}."
            told += " Refining the better answer gained nothing." * bool(findings.last_lost)
        return local, told


def _pairing_helps(flat: FlatProblem, key: Array) -> tuple[np.bool_, int]:
    """Whether a key gives much the same noise at x0 and right beside it; and the model calls."""
    start, low, high = flat.start, flat.low, flat.high
    nudge = np.minimum(np.where(start == 0, 1e-6, 1e-5 * np.abs(start)), (high - low) / 2)
    beside = np.where(start + nudge <= high, start + nudge, start - nudge)
    points, words = [start, beside.astype(start.dtype)], as_words(key)
    values = np.array(
        [
            [flat.evaluator.summary(each, words, 1, start=index, of=2**30).mean for each in points]
            for index in range(_PAIRING_REPLICATIONS)
        ]
    )
    with np.errstate(invalid="ignore"):
        # Noise that vanishes at x0 leaves nothing to cancel.
        alike = values.var(0).min() > values.var(0).max() / 16
        return ~(alike & (np.diff(values).var() > values.var(0).sum() / 8)), values.size
