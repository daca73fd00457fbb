"""Any search run from several starts, and a clean-up by selection among what they found."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from simjax._src.driver.strategy import Leg, Route, Turn
from simjax._src.engine.model import replication_key
from simjax._src.selection.halving import halved, most_finalists
from simjax._src.solvers.base import Phase, Solver, State
from simjax._src.solvers.random_search.uniform import scattered

MOST_STARTS = 1000
_LEGS = 4  # more than any one search has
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
class Restarted(Route):
    """The inner route from x0 and then from random starts, and the clean-up."""

    inner: Route
    restarts: int
    closing: int  # the clean-up's model calls

    @property
    def name(self) -> str:
        return self.inner.name

    @property
    def options(self) -> Any:
        return self.inner.options, self.restarts, self.closing

    def blank_findings(self) -> Findings:
        start, searches = self.problem._start, self.restarts + 1
        ranks = _FINALISTS_OF_EACH if self.restarts else _FINALISTS
        none, zero = np.full((ranks, searches, len(start)), np.nan, start.dtype), np.int64(0)
        inner, failed = self.inner.blank_findings(), np.int64(Phase.FAILED)
        return Findings(inner, zero, none, failed, zero, np.zeros(2, np.int64))

    def _inside(self, leg: Leg, findings: Findings) -> tuple[Leg, Any]:
        return Leg(leg.number % _LEGS, leg.start, leg.spent - findings.began), findings.inner

    def begin(self, key: Array) -> Turn:
        turn = self.inner.begin(key)
        return turn._replace(findings=self.blank_findings()._replace(inner=turn.findings))

    def incumbent(self, leg: Leg, findings: Findings) -> np.ndarray | None:
        answers = _present(findings.finalists[0, : int(leg.number) // _LEGS])
        return answers[0] if len(answers) else self.inner.incumbent(*self._inside(leg, findings))

    def stage(self, leg: Leg, findings: Findings) -> tuple[Solver, int]:
        return self.inner.stage(*self._inside(leg, findings))

    def noted(self, leg: Leg, findings: Findings, state: State, path: np.ndarray) -> Findings:
        """With the search's best other points: from its archive, or else its latest answers."""
        finalists, own = findings.finalists.copy(), self.stage(leg, findings)[0]._finalists(state)
        listed = np.concatenate(
            [path[-1:], path[::-1][: 4 * len(finalists)] if own is None else own]
        )
        others = _distinct(listed)[1 : len(finalists)]
        finalists[1 : 1 + len(others), int(leg.number) // _LEGS] = others
        return findings._replace(finalists=finalists)

    def onward(
        self, leg: Leg, findings: Findings, state: State, end: np.ndarray, key: Array
    ) -> Turn:
        search = int(leg.number) // _LEGS
        turn = self.inner.onward(*self._inside(leg, findings), state, end, replication_key(key, 0))
        findings = findings._replace(inner=turn.findings)
        if turn.number is not None:
            return Turn(_LEGS * search + turn.number, turn.point, turn.calls, findings)
        finalists = findings.finalists.copy()
        if state.phase == Phase.FAILED:
            finalists[:, search] = np.nan
        else:
            finalists[0, search] = turn.point
            findings = findings._replace(phase=np.int64(state.phase))
        findings = findings._replace(finalists=finalists)
        if search == self.restarts:
            return self._cleaned_up(turn._replace(findings=findings), replication_key(key, 1))

        first = self.inner.begin(replication_key(key, 1))
        began = np.int64(int(leg.spent) + int(state.replications) + turn.calls)
        findings, start = findings._replace(inner=first.findings, began=began), self.problem._start
        if self.stage(leg, findings)[0]._takes_any_start():
            start = scattered(self.problem, replication_key(key, 2), 1)[0]
        number = _LEGS * (search + 1) + (first.number or 0)
        return Turn(number, start, turn.calls + first.calls, findings)

    def _cleaned_up(self, turn: Turn, key: Array) -> Turn:
        finalists = turn.findings.finalists
        listed = finalists.reshape(-1, finalists.shape[-1])
        points = _distinct(_present(listed))[: most_finalists(self.closing)]
        if not len(points):
            return turn
        winner, calls = (
            halved(self.problem, points, key, self.closing) if len(points) > 1 else (0, 0)
        )
        place = np.divmod((listed == points[winner]).all(1).argmax(), self.restarts + 1)
        findings = turn.findings._replace(compared=np.int64(len(points)), winner=np.array(place))
        return Turn(None, points[winner], turn.calls + calls, findings)

    def phase(self, findings: Findings, state: State) -> Phase:
        return Phase(int(findings.phase))

    @property
    def has_details(self) -> bool:
        return not self.restarts

    def account(self, leg: Leg, findings: Findings, state: State) -> tuple[str, str]:
        name, story = self.inner.account(*self._inside(leg, findings), state)
        if findings.compared > 1:
            rank, search = map(int, findings.winner)
            which = f"search {search + 1} of {self.restarts + 1}" if self.restarts else "the search"
            what = "another point" if rank else "the answer"
            story += f" A clean-up among {findings.compared} finalists chose {what} of {which}."
        return name, story.strip()


def closing_calls(budget: int, share: float, restarts: int) -> int:
    """The clean-up's budget. After restarts it is at least enough to compare all their answers."""
    rounds = math.ceil(math.log2(restarts + 1))
    return max(int(share * budget), 2 * rounds * 2**rounds)


def _present(points: np.ndarray) -> np.ndarray:
    return points[~np.isnan(points).any(1)]


def _distinct(points: np.ndarray) -> np.ndarray:
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
