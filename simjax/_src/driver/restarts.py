"""Any search run from several starts, and a clean-up by selection among what they found."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from simjax._src.driver.strategy import Stage, Strategy, Transition
from simjax._src.model.program import replication_key
from simjax._src.selection.halving import halved, most_finalists
from simjax._src.solvers.base import Solver
from simjax._src.solvers.driving import finalists_of, takes_any_start
from simjax._src.solvers.random_search.uniform import scattered
from simjax._src.solvers.state import Phase, State

MOST_STARTS = 1000
_STAGES = 4  # more than any one search has
_FINALISTS, _FINALISTS_OF_EACH = 64, 32


class Findings(NamedTuple):
    """What the searches so far have left."""

    inner: Any  # the findings of the search under way
    began: Any  # the model calls before it
    finalists: Any  # by rank and by search; NaN where there is none
    phase: Any  # how the last search that did not fail ended
    compared: Any  # how many finalists the clean-up took
    winner: Any  # its winner's rank and search


@dataclasses.dataclass(frozen=True)
class Restarted(Strategy):
    """The inner strategy from x0 and then from random starts, and the clean-up."""

    inner: Strategy
    restarts: int
    closing: int  # the clean-up's model calls

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def options(self) -> Any:
        return self.inner.options, self.restarts, self.closing

    def blank_findings(self) -> Findings:
        start, searches = self.flat.start, self.restarts + 1
        ranks = _FINALISTS_OF_EACH if self.restarts else _FINALISTS
        none, zero = np.full((ranks, searches, len(start)), np.nan, start.dtype), np.int64(0)
        inner, failed = self.inner.blank_findings(), np.int64(Phase.FAILED)
        return Findings(inner, zero, none, failed, zero, np.zeros(2, np.int64))

    def _inside(self, stage: Stage, findings: Findings) -> tuple[Stage, Any]:
        return Stage(
            stage.number % _STAGES, stage.start, stage.spent - findings.began
        ), findings.inner

    def begin(self, key: Array) -> Transition:
        transition = self.inner.begin(key)
        return transition._replace(
            findings=self.blank_findings()._replace(inner=transition.findings)
        )

    def incumbent(self, stage: Stage, findings: Findings) -> np.ndarray | None:
        answers = _present(findings.finalists[0, : int(stage.number) // _STAGES])
        return answers[0] if len(answers) else self.inner.incumbent(*self._inside(stage, findings))

    def solver_for(self, stage: Stage, findings: Findings) -> tuple[Solver, int]:
        return self.inner.solver_for(*self._inside(stage, findings))

    def noted(self, stage: Stage, findings: Findings, state: State, path: np.ndarray) -> Findings:
        """With the search's best other points: from its archive, or else its latest answers."""
        finalists, own = (
            findings.finalists.copy(),
            finalists_of(self.solver_for(stage, findings)[0], state),
        )
        listed = np.concatenate(
            [path[-1:], path[::-1][: 4 * len(finalists)] if own is None else own]
        )
        others = _distinct(listed)[1 : len(finalists)]
        finalists[1 : 1 + len(others), int(stage.number) // _STAGES] = others
        return findings._replace(finalists=finalists)

    def after(
        self, stage: Stage, findings: Findings, state: State, end: np.ndarray, key: Array
    ) -> Transition:
        search = int(stage.number) // _STAGES
        transition = self.inner.after(
            *self._inside(stage, findings), state, end, replication_key(key, 0)
        )
        findings = findings._replace(inner=transition.findings)
        if transition.number is not None:
            return Transition(
                _STAGES * search + transition.number, transition.point, transition.calls, findings
            )
        finalists = findings.finalists.copy()
        if state.phase == Phase.FAILED:
            finalists[:, search] = np.nan
        else:
            finalists[0, search] = transition.point
            findings = findings._replace(phase=np.int64(state.phase))
        findings = findings._replace(finalists=finalists)
        if search == self.restarts:
            return self._cleaned_up(transition._replace(findings=findings), replication_key(key, 1))

        first = self.inner.begin(replication_key(key, 1))
        began = np.int64(int(stage.spent) + int(state.replications) + transition.calls)
        findings, start = findings._replace(inner=first.findings, began=began), self.flat.start
        if takes_any_start(self.solver_for(stage, findings)[0]):
            start = scattered(self.flat, replication_key(key, 2), 1)[0]
        number = _STAGES * (search + 1) + (first.number or 0)
        return Transition(number, start, transition.calls + first.calls, findings)

    def _cleaned_up(self, transition: Transition, key: Array) -> Transition:
        finalists = transition.findings.finalists
        listed = finalists.reshape(-1, finalists.shape[-1])
        points = _distinct(_present(listed))[: most_finalists(self.closing)]
        if not len(points):
            return transition
        winner, calls = halved(self.flat, points, key, self.closing) if len(points) > 1 else (0, 0)
        place = np.divmod((listed == points[winner]).all(1).argmax(), self.restarts + 1)
        findings = transition.findings._replace(
            compared=np.int64(len(points)), winner=np.array(place)
        )
        return Transition(None, points[winner], transition.calls + calls, findings)

    def phase(self, findings: Findings, state: State) -> Phase:
        return Phase(int(findings.phase))

    @property
    def has_details(self) -> bool:
        return not self.restarts

    def account(self, stage: Stage, findings: Findings, state: State) -> tuple[str, str]:
        name, story = self.inner.account(*self._inside(stage, findings), state)
        if findings.compared > 1:
            rank, search = map(int, findings.winner)
            which = f"search {search + 1} of {self.restarts + 1}" if self.restarts else "the search"
            what = "another point" if rank else "the answer"
            story += (
                f" A clean-up among {findings.compared} finalists chose {what} of {which}, with no "
                "guarantee that it is their best."
            )
        return name, story.strip()


def closing_calls(budget: int, share: float, restarts: int) -> int:
    """The clean-up's budget. After restarts it is at least enough to compare all their answers."""
    rounds = math.ceil(math.log2(restarts + 1))
    return max(int(share * budget), 2 * rounds * 2**rounds)


def _present(points: np.ndarray) -> np.ndarray:
    return points[~np.isnan(points).any(1)]


def _distinct(points: np.ndarray) -> np.ndarray:
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
