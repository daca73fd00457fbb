"""The loop of the Bayesian procedures: allocate, sample, and ask whether to stop."""

from collections.abc import Callable

import numpy as np

from simjax._src.selection import allocation
from simjax._src.selection.plan import Request, Verdict, ranked
from simjax._src.selection.posterior import Beliefs, least_chance, most_loss
from simjax._src.selection.tally import Tally

Rule = Callable[[Beliefs, int, Request], np.ndarray]

_ENOUGH: dict[str, Callable[[Beliefs, Request], bool]] = {
    "budget": lambda beliefs, asked: False,
    "pcs": lambda beliefs, asked: least_chance(beliefs, asked.delta) >= asked.level,
    "eoc": lambda beliefs, asked: most_loss(beliefs) <= asked.delta,
    "esp": lambda beliefs, asked: allocation.depths(beliefs, asked.cost).max() <= 0,
}
STOPS = tuple(_ENOUGH)


def allocate(rule: Rule, stages: int, tally: Tally, asked: Request) -> Verdict:
    """Follow the rule. By default a batch is the replications so far, divided by `stages`."""
    tally.begin(asked.first_stage)
    while True:
        beliefs = Beliefs(tally.means, tally.variances, tally.counts).floored()
        satisfied = _ENOUGH[asked.stop](beliefs, asked) or not tally.variances.any()
        batch = min(asked.batch or max(tally.spent // stages, 1), asked.budget - tally.spent)
        if satisfied or not batch:
            break
        tally.add(allocation.in_integers(rule(beliefs, batch, asked), batch))
    kept, cut_short = ranked(tally.means)[: asked.top], not satisfied and asked.stop != "budget"
    short = f"The budget ran out before stop={asked.stop!r} was met. " * cut_short
    return Verdict(kept, short + _evidence(beliefs, asked), cut_short)


def _evidence(beliefs: Beliefs, asked: Request) -> str:
    if asked.top > 1:
        return f"None: the subset has the {asked.top:,} best sample means."
    delta = asked.delta if asked.stop == "pcs" else 0.0
    goal = f"within {delta:g} of the best" if delta else "the best"
    chance = np.floor(1000 * least_chance(beliefs, delta)) / 10
    return (
        f"By these samples, the choice is {goal} with probability at least {chance:g}%, and its "
        f"expected loss is at most {most_loss(beliefs):.2g}. This is a posterior belief for normal "
        "outputs, not a promise over repeated runs."
    )
