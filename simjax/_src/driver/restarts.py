"""Any plan run from several starts, and a clean-up by selection among what they found."""

import dataclasses
import math
from collections.abc import Callable

import numpy as np

from simjax._src.driver.search import Answer, Plan, Search
from simjax._src.model.program import replication_key
from simjax._src.selection.halving import halved, most_finalists
from simjax._src.solvers.random_search.uniform import scattered
from simjax._src.solvers.state import Phase

MOST_STARTS = 1000
STAGES = 4  # more than any one search has
_FINALISTS, _FINALISTS_OF_EACH = 64, 32


def restarted(
    whole: Search, plan: Callable[[Search], Plan], starts: int, budget: int, closing: int
) -> Plan:
    """The plan on this budget from x0 and then from random starts, and a clean-up of `closing`."""
    flat, journal = whole.flat, whole.journal
    ranks = _FINALISTS_OF_EACH if starts > 1 else _FINALISTS
    finalists = np.full((ranks, starts, len(flat.start)), np.nan, flat.start.dtype)
    phase, began, key, is_anywhere = int(Phase.FAILED), whole.began, None, False
    for number in range(starts):
        if (name := f"search {number}") not in journal.entries:
            search = dataclasses.replace(
                whole,
                budget=budget,
                began=began,
                key=whole.key if key is None else replication_key(key, 1),
                first_number=STAGES * number,
                start=scattered(flat, replication_key(key, 2), 1)[0] if is_anywhere else None,
                incumbent=next(iter(_present(finalists[0])), None),
                finalists=ranks,
                stages={},
            )
            answer = yield from plan(search)
            kept = {x: entry for x, entry in journal.entries.items() if x.startswith("search ")}
            journal.entries = kept | {name: _outcome(search, answer)}
        finalists[:, number], own_phase, began, last, is_anywhere = journal.entries[name]
        phase = phase if own_phase == Phase.FAILED else own_phase
        key = whole.keys.after(last)

    answer = answer._replace(phase=phase)
    listed = finalists.reshape(-1, finalists.shape[-1])
    points = distinct(_present(listed))[: most_finalists(closing)]
    if len(points) < 2:
        return answer._replace(point=next(iter(points), answer.point))
    winner, calls = halved(flat, points, replication_key(key, 1), closing)
    journal.spent += calls
    rank, number = divmod((listed == points[winner]).all(1).argmax(), starts)
    which = f"search {number + 1} of {starts}" if starts > 1 else "the search"
    story = (
        f"{answer.story} A clean-up among {len(points)} finalists chose "
        f"{'another point' if rank else 'the answer'} of {which}, with no guarantee that it is "
        "their best."
    )
    return answer._replace(point=points[winner], story=story.strip())


def _outcome(search: Search, answer: Answer) -> list:
    """Its finalists, of which later stages' come first; and what the next search needs."""
    finalists = np.full((search.finalists, len(answer.point)), np.nan, search.flat.start.dtype)
    number, last = list(search.stages.items())[-1]
    if last.phase != Phase.FAILED:
        finalists[0] = answer.point
        for each in search.stages.values():
            if each.others is not None:
                finalists[1 : 1 + len(each.others)] = each.others
    return [finalists, last.phase, search.journal.spent, number, last.takes_any_start]


def closing_calls(budget: int, share: float, restarts: int) -> int:
    """The clean-up's budget. After restarts it is at least enough to compare all their answers."""
    rounds = math.ceil(math.log2(restarts + 1))
    return max(int(share * budget), 2 * rounds * 2**rounds)


def _present(points: np.ndarray) -> np.ndarray:
    return points[~np.isnan(points).any(1)]


def distinct(points: np.ndarray) -> np.ndarray:
    """The rows, without their repetitions."""
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
