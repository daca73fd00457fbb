"""The default search of a box: local and wide legs, with races between. Its rules are ours."""

import dataclasses
import enum
import functools
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from simjax import solvers
from simjax._src.driver.strategy import DEFAULT_NAME, Leg, Route, Turn, from_point
from simjax._src.engine.host import summarize
from simjax._src.engine.model import replication_key
from simjax._src.engine.plan import plan
from simjax._src.gradients import choice
from simjax._src.gradients.search_choice import TEST_SHARE, judge_ipa
from simjax._src.problem.problem import Problem
from simjax._src.selection.race import race_points
from simjax._src.solvers.base import Phase, Solver, State
from simjax._src.solvers.gradient_based import checking_setting
from simjax._src.solvers.response_surface.trust_region import MOST_FOR_INTERACTIONS
from simjax._src.solvers.scale import measure_scale
from simjax._src.solvers.space import Space
from simjax._src.util.keys import as_words

_PAIRING_REPLICATIONS = 16
# Calls for each coordinate. Without valid gradients, a wide search earns its share sooner.
_AMPLE_CALLS, _WIDE_CALLS_WITHOUT_GRADIENTS = 2000, 250
_FIRST, _WIDE, _LAST = range(3)


class Shares(NamedTuple):
    """Of the budget, for the first two legs and for each race. The last leg gets the rest."""

    first: float
    wide: float
    race: float


_LOCAL_ONLY = Shares(0, 0, 0)
_TIGHT = Shares(0, 0.45, 0.05)
_AMPLE = Shares(0.1, 0.35, 0.02)
_UNPAIRED = Shares(0.04, 0.8, 0.02)


class Gradient(enum.IntEnum):
    """What is known of the pathwise gradient. Checkpoints hold these numbers."""

    PROVEN = 0
    TESTED = 1
    MISSING = 2
    UNTESTED = 3
    BIASED = 4
    UNCONFIRMED = 5
    NOT_FINITE = 6
    UNPAIRED = 7


_REASONS = {
    Gradient.PROVEN: "the paths are continuous, so their gradients are valid",
    Gradient.TESTED: "the paths may break, but their gradients passed a test",
    Gradient.MISSING: "JAX cannot differentiate the model",
    Gradient.UNTESTED: "the paths may break, and the budget is too small to test their gradients",
    Gradient.BIASED: "the paths break, and their gradients are biased",
    Gradient.UNCONFIRMED: "the paths may break, and a test could not confirm their gradients",
    Gradient.NOT_FINITE: "the paths' gradients were not finite",
    Gradient.UNPAIRED: "common keys do not cancel the noise",
}
_VERDICTS = {"ok": Gradient.TESTED, "biased": Gradient.BIASED, "inconclusive": Gradient.UNCONFIRMED}


class Findings(NamedTuple):
    """What the default has learnt."""

    gradient: Any
    paired: Any  # whether common keys cancel noise
    first_end: Any  # where the search from x0 ended
    wide_won: Any  # whether the last leg set out from the wide search's answer
    last_lost: Any  # whether its start beat its end


def _wide_solver(calls: int, paired: bool) -> Solver:
    if not paired:
        return solvers.RankSearch(common_keys=False)
    # The last leg refines the answer, so candidates matter more than their replications.
    population = int(np.clip(1.5 * math.sqrt(calls), 20, 1000))
    return solvers.CE(
        population=population, iterations=int(np.clip(calls / population / 1.5, 4, 35))
    )


@dataclasses.dataclass(frozen=True)
class Staged(Route):
    """A local search from x0, a wide one, and a local one from the better of their answers.

    A tight budget leaves out the first, and one too small for a wide search has only the first.
    """

    @property
    def name(self) -> str:
        return DEFAULT_NAME

    @functools.cached_property
    def _plan(self) -> Shares:
        size = len(self.problem._start)
        each, proven = self.budget / max(size, 2), self.blank_findings().gradient == Gradient.PROVEN
        if size > MOST_FOR_INTERACTIONS:
            return _LOCAL_ONLY
        if each >= _AMPLE_CALLS:
            return _AMPLE
        return _TIGHT if each >= _WIDE_CALLS_WITHOUT_GRADIENTS and not proven else _LOCAL_ONLY

    @property
    def _is_wide(self) -> bool:
        return self._plan != _LOCAL_ONLY

    def _calls(self, findings: Findings) -> list[int]:
        return [int(each * self.budget) for each in (self._plan if findings.paired else _UNPAIRED)]

    def blank_findings(self) -> Findings:
        problem = self.problem
        facts, gradient = choice.path_facts(problem._flat, problem._low), Gradient.PROVEN
        space = Space.of(problem, np.ones_like(problem._start))
        if choice.autodiff_failure(space.objective, space.setting(space.start)):
            gradient = Gradient.MISSING
        elif choice.surely_jumps(facts):
            gradient = Gradient.BIASED
        elif facts.jumps:
            gradient = Gradient.UNTESTED
        return Findings(np.int32(gradient), np.True_, problem._start, np.False_, np.False_)

    def begin(self, key: Array) -> Turn:
        findings, start, calls = self.blank_findings(), self.problem._start, 0
        if self._plan == _TIGHT:
            return Turn(_WIDE, start, 0, findings)
        if self._is_wide:
            paired, calls = _pairing_helps(self.problem, replication_key(key, 0))
            findings = findings._replace(paired=paired)
            if not paired:
                findings = findings._replace(gradient=np.int32(Gradient.UNPAIRED))
            elif findings.gradient == Gradient.UNTESTED:
                findings, more = self._tested(findings, start, replication_key(key, 1))
                calls += more
        return Turn(_FIRST, start, calls, findings)

    def _tested(self, findings: Findings, point: np.ndarray, key: Array) -> tuple[Findings, int]:
        problem, allowed = from_point(self.problem, point), self.budget // TEST_SHARE
        scale, spent = measure_scale(problem, replication_key(key, 0), allowed, True)
        space = Space.of(problem, scale)
        setting = checking_setting(space, space.start)
        verdict, calls = judge_ipa(space.objective, setting, replication_key(key, 1), allowed)
        gradient = _VERDICTS[verdict] if calls else Gradient.UNTESTED
        return findings._replace(gradient=np.int32(gradient)), int(spent) + calls

    def _local(self, findings: Findings) -> Solver:
        if findings.gradient <= Gradient.TESTED:
            return solvers.QuasiNewton()._with(_trusts_ipa=True, _sized_for=self.budget // 2)
        sized = self.budget // 4 if self._is_wide else None
        return solvers.TrustRegion(common_keys=bool(findings.paired))._with(_sized_for=sized)

    def incumbent(self, leg: Leg, findings: Findings) -> np.ndarray | None:
        challenged = leg.number == _WIDE and self._plan == _AMPLE and findings.paired
        return findings.first_end if challenged else None

    def stage(self, leg: Leg, findings: Findings) -> tuple[Solver, int]:
        first, wide, race = self._calls(findings)
        if leg.number == _WIDE:
            return _wide_solver(wide, bool(findings.paired)), wide
        if leg.number == _FIRST and self._is_wide:
            return self._local(findings), first
        return self._local(findings), self.budget - int(leg.spent) - race

    def onward(
        self, leg: Leg, findings: Findings, state: State, end: np.ndarray, key: Array
    ) -> Turn:
        left = self.budget - int(leg.spent) - int(state.replications)
        if leg.number == _FIRST:
            findings = findings._replace(first_end=end)
            troubled = state.phase == Phase.FAILED or 2 * state.trouble.count > state.replications
            fallback = 2 * solvers.TrustRegion()._least_budget(self.problem) <= left
            if findings.gradient <= Gradient.TESTED and troubled and fallback:
                findings = findings._replace(gradient=np.int32(Gradient.NOT_FINITE))
                if not self._is_wide:
                    return Turn(_LAST, end, 0, findings)
            if self._is_wide:
                return Turn(_WIDE, self.problem._start, 0, findings)
        if not self._is_wide:
            return Turn(None, end, 0, findings)

        *_, race = self._calls(findings)
        if leg.number == _LAST:
            # The race is short, so the answer with more behind it stands unless clearly beaten.
            favourite = int(findings.wide_won and not findings.paired)
            ends = [end, leg.start]
            winner = race_points(self.problem, ends, key, min(left, race))
            chosen = winner.index if winner.clearly else favourite
            findings = findings._replace(last_lost=np.bool_(chosen == 1))
            return Turn(None, ends[chosen], winner.replications, findings)
        rivals = [findings.first_end, end]
        winner = race_points(self.problem, rivals, replication_key(key, 0), race)
        findings, calls = findings._replace(wide_won=np.bool_(winner.index == 1)), 0
        if findings.gradient == Gradient.TESTED:  # at x0, which says little of other places
            findings, calls = self._tested(findings, winner.x, replication_key(key, 1))
        return Turn(_LAST, winner.x, winner.replications + calls, findings)

    def account(self, leg: Leg, findings: Findings, state: State) -> tuple[str, str]:
        local, reason = self._local(findings).name, _REASONS[Gradient(int(findings.gradient))]
        told = f"{local!r} was chosen because {reason}."
        if not self._is_wide:
            lack = (
                "x is too long"
                if len(leg.start) > MOST_FOR_INTERACTIONS
                else "the budget is too small"
            )
            return local, f"{told} The optimum is local: {lack} for a wide search."
        if leg.number == _LAST:
            better = "did better than" if findings.wide_won else "did no better than"
            wide = _wide_solver(self.budget, bool(findings.paired)).name
            rival = "x0" if self._plan == _TIGHT else "a local one from x0"
            told += f" A wide search by {wide!r} {better} {rival}."
            told += " Refining the better answer gained nothing." * bool(findings.last_lost)
        return local, told


def _pairing_helps(problem: Problem, key: Array) -> tuple[np.bool_, int]:
    """Whether a key gives much the same noise at x0 and right beside it; and the model calls."""
    start, low, high = problem._start, problem._low, problem._high
    nudge = np.minimum(np.where(start == 0, 1e-6, 1e-5 * np.abs(start)), (high - low) / 2)
    beside = np.where(start + nudge <= high, start + nudge, start - nudge)
    tasks = [problem._flat.task(each.astype(start.dtype)) for each in (start, beside)]
    words, chunk = as_words(key), plan(tasks[0]).chunk(2**30)
    values = np.array(
        [
            [summarize(task, words, 1, start=index, chunk_size=chunk).mean for task in tasks]
            for index in range(_PAIRING_REPLICATIONS)
        ]
    )
    with np.errstate(invalid="ignore"):
        # Noise that vanishes at x0 leaves nothing to cancel.
        alike = values.var(0).min() > values.var(0).max() / 16
        return ~(alike & (np.diff(values).var() > values.var(0).sum() / 8)), values.size
