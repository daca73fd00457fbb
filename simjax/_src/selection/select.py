"""`select`: the procedures by name, and the options that each takes."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from simjax._src.engine.devices import hosted
from simjax._src.model.ranges import Range
from simjax._src.selection import allocation, indifference, paired
from simjax._src.selection.alternatives import source_of, stacked
from simjax._src.selection.first_stage import grown
from simjax._src.selection.indifference import MOST_PAIRED
from simjax._src.selection.plan import MOST_REPLICATIONS, Request, Verdict
from simjax._src.selection.result import Selection
from simjax._src.selection.sequential import STOPS, Rule, allocate
from simjax._src.selection.tally import Tally
from simjax._src.stats.estimate import Estimate
from simjax._src.stats.intervals import Tails
from simjax._src.util.checks import (
    as_integer,
    number_in,
    one_of,
    refuse_tracing,
    true_or_false,
    warn,
)

_MOST_BUDGET = 2**32 - 1  # an alternative's replications are numbered in 32 bits
_PAIRED = "kn", "successive-elimination", "subset"  # on common keys by default
_MEANINGS = {
    "delta": "the smallest difference in the output that matters to you",
    "std": "the known standard deviation of one replication",
    "cost": "that of one replication, in the output's units",
    "budget": "the most model calls",
}


class Procedure(NamedTuple):
    """A method, with the options that it needs and the others that it takes."""

    run: Callable[[Tally, Request], Verdict]
    needs: str
    takes: str
    first_stage: int = 20


def _bayesian(rule: Rule, stages: int, needs: str = "", takes: str = "") -> Procedure:
    takes += " delta cost first_stage batch stop"
    return Procedure(functools.partial(allocate, rule, stages), needs, takes, first_stage=10)


PROCEDURES = {
    "kn": Procedure(indifference.kim_nelson, "delta", "first_stage common_keys"),
    "nsgs": Procedure(indifference.nsgs, "delta", "first_stage"),
    "rinott": Procedure(indifference.rinott, "delta", "first_stage"),
    "paulson": Procedure(indifference.paulson, "delta std", "", first_stage=1),
    "bechhofer": Procedure(indifference.bechhofer, "delta std", "", first_stage=1),
    "gupta": Procedure(indifference.gupta, "std", "first_stage"),
    "successive-elimination": Procedure(
        paired.successive_elimination, "delta", "first_stage common_keys constraints"
    ),
    "subset": Procedure(paired.subset, "", "first_stage common_keys"),
    "equal": _bayesian(allocation.equal, 10, takes="top common_keys"),
    "ocba": _bayesian(allocation.ocba, 20, takes="top"),
    "ocba-starving": _bayesian(allocation.most_starving, 1000),
    "ocba-eoc": _bayesian(allocation.opportunity_cost, 1000),
    "ll": _bayesian(allocation.linear_loss, 20),
    "knowledge-gradient": _bayesian(allocation.knowledge_gradient, 1000),
    "esp": _bayesian(allocation.economic, 1000, needs="cost"),
}


@hosted
def select(
    model: Any,
    alternatives: Any,
    key: Any,
    *,
    delta: float | None = None,
    level: float = 0.95,
    budget: int | None = None,
    maximize: bool = False,
    objective: str | None = None,
    method: str | None = None,
    first_stage: int | None = None,
    std: float | None = None,
    cost: float | None = None,
    top: int | None = None,
    batch: int | None = None,
    stop: str | None = None,
    common_keys: bool | None = None,
    constraints: Any = None,
) -> Selection:
    """Find which of some given decisions has the best expected output.

    Give `delta` for a promised probability of being right: the method is then "kn". Give `budget`
    alone for the best use of so many model calls: it is then "ocba". Choose it over `sj.solve` when
    every alternative can be simulated ten times or more. Sources: Fu's handbook, section 2.3 and
    chapter 3. The batches are ours: they grow with the sample, as `batch` describes.

    Args:
        model: A pure function `model(x, key)`.
        alternatives: A list of decisions, or one pytree with a row for each. Integers stay so.
        key: A JAX key or an integer seed.
        delta: The smallest difference in the expected output that matters.
        level: The probability to promise.
        budget: The most model calls; by default 10⁹.
        maximize: Seek the largest expected output, not the smallest.
        objective: The output to judge by, if the model returns a dict.
        method: With a promise: "kn", "nsgs" or "rinott"; or, for a known `std`, "paulson",
            "bechhofer" or "gupta", which keeps a subset. "successive-elimination" promises a choice
            within `delta` of the best, however close its rivals are. "subset" shares out the budget
            and keeps all that may be the best. Bayesian: "equal", "ocba", "ocba-starving",
            "ocba-eoc", "ll", "knowledge-gradient" or "esp".
        first_stage: Replications of each before any choice: 20 with a promise, else 10. Unless you
            give it, it doubles while rare or skewed outputs leave the means far from normal.
        std: The standard deviation of one replication, known and the same for all.
        cost: That of one replication, in the output's units.
        top: For "ocba" and "equal": keep so many of the best.
        batch: Replications in each Bayesian stage. By default, a twentieth of those so far for
            "ocba" and "ll", a tenth for "equal", and else a thousandth, or one.
        stop: When a Bayesian method ends: at the "budget"; with "pcs", once the choice is within
            `delta` of the best with posterior probability `level`; with "eoc", once its expected
            loss is under `delta`; with "esp", once no replication is worth its `cost`. By default
            "esp" if there is a cost, and "pcs" if there is a delta.
        common_keys: "kn", "successive-elimination" and "subset" run all alternatives on the same
            keys unless this is False, and "equal" does if it is True. The other methods need
            independent keys, and get them.
        constraints: A list of `Mean`, `Ratio` or `Chance` from `sj.constraints`, which the choice
            must meet. The method is then "successive-elimination", with a budget of 10⁷ by default.

    Returns:
        A `Selection`: the choice, every alternative's estimate, and the guarantee in words.

    Example:
        >>> import jax.numpy as jnp
        >>> import simjax as sj
        >>> def profit(order, key):
        ...     return 3 * jnp.minimum(order, sj.random.gamma(key, 2.0, scale=5.0)) - order
        >>> print(sj.select(profit, [4, 8, 12, 16, 20], 0, delta=0.1, maximize=True).x)
        12
    """
    refuse_tracing("select")
    sign, decisions = 1 if true_or_false("maximize", maximize) else -1, stacked(alternatives)
    if method is None and constraints:
        method = "successive-elimination"
    if method is None and delta is None and budget is None and cost is None:
        raise TypeError(f"Give delta, {_MEANINGS['delta']}; or budget, {_MEANINGS['budget']}.")
    size = len(jax.tree.leaves(decisions)[0])
    if method is None:
        promising = "kn" if size <= MOST_PAIRED or common_keys else "nsgs"
        method = promising if delta is not None else "ocba" if cost is None else "esp"
    options = {"delta": delta, "budget": budget, "std": std, "cost": cost, "top": top}
    options |= {"first_stage": first_stage, "batch": batch, "common_keys": common_keys}
    options |= {"constraints": constraints or None}
    given = {name: value for name, value in (options | {"stop": stop}).items() if value is not None}
    asked = request(one_of("method", method, PROCEDURES), size, level, given)
    common = method in _PAIRED if common_keys is None else true_or_false("common_keys", common_keys)

    source, limits, known = source_of(model, decisions, key, objective, sign, common, constraints)
    is_enough, asked = True, asked._replace(limits=limits)
    if first_stage is None and not asked.std and size > 1 and not (method == "subset" and budget):
        stage = grown(source, size, asked, common, known)
        source, is_enough = stage.replayed(source), stage.is_enough
        asked = asked._replace(first_stage=stage.rows.shape[1])
    tally = Tally(source, size)
    if size == 1 and not limits:
        tally.begin(min(max(asked.first_stage, 2), asked.budget))
        verdict = Verdict(np.zeros(1, int), "There is only one alternative, so it is the best.")
    else:
        verdict = PROCEDURES[method].run(tally, asked)
    if not is_enough and method != "subset":
        promise = (
            f"None: after {asked.first_stage:,} replications of each, rare or skewed outputs still "
            "left their means far from normal. Raise the budget or delta."
        )
        verdict = Verdict(verdict.kept, promise, cut_short=asked.stop != "budget" or bool(delta))
    if not asked.std and not tally.variances.all() and np.any(known().is_random):
        note = " Some outputs never varied, so an event that none of them met is not ruled out."
        verdict = verdict._replace(promise=verdict.promise + note)
    if verdict.cut_short:
        warn(f"select stopped early. Guarantee: {verdict.promise}")
    estimates, kept = _estimates(tally, asked.std, sign, known), verdict.kept.tolist()
    return Selection(kept[0], tuple(kept), estimates, method, verdict.promise, decisions, sign)


def _estimates(tally: Tally, std: float, sign: int, known: Callable[[], Range]) -> tuple:
    means, counts = sign * tally.means + 0, tally.counts.tolist()
    errors, (skewness, kurtosis, *rooms) = (
        (std or tally.variances**0.5) / tally.counts**0.5,
        tally.tails,
    )
    if not errors.all():
        rooms = [np.where(errors > 0, 0, each) for each in known().room_around(means)]
    tails = map(
        Tails._make, zip(*np.broadcast_arrays(sign * skewness, kurtosis, *rooms), strict=True)
    )
    rows = zip(means, errors, counts, tails, strict=True)
    return tuple(Estimate(mean, error, n, tails=own) for mean, error, n, own in rows)


def request(method: str, size: int, level: Any, given: dict[str, Any]) -> Request:
    """The options that were given, once they are known to suit the method."""
    procedure, given = PROCEDURES[method], dict(given)
    needs, takes = procedure.needs.split(), ["budget", *procedure.takes.split()]
    if given.get("common_keys") is False:
        del given["common_keys"]
    for name in sorted(given.keys() - {*needs, *takes}):
        users = [each for each, own in PROCEDURES.items() if name in f"{own.needs} {own.takes}"]
        raise TypeError(f"method={method!r} takes no {name}. Leave it out, or use one of {users}.")
    if "stop" in takes:
        usual = "esp" if "cost" in given else "pcs" if "delta" in given else "budget"
        stop = one_of("stop", given.setdefault("stop", usual), STOPS)
        limit = "budget" if "budget" in given else "delta"
        needs.append({"budget": "budget", "pcs": limit, "eoc": "delta", "esp": "cost"}[stop])
        if given.get("top", 1) != 1 and stop != "budget":
            raise TypeError("top needs stop='budget'. Give a budget, and neither delta nor cost.")
    for name in needs:
        if name not in given:
            raise TypeError(f"method={method!r} needs {name} here: {_MEANINGS[name]}.")

    found: dict[str, Any] = {
        "level": number_in("level", level, 0, 1),
        "stop": given.get("stop", ""),
    }
    if given.get("delta") == 0:
        raise ValueError(
            f"delta=0 could take for ever on a tie. Give {_MEANINGS['delta']}, or a budget."
        )
    found |= {n: number_in(n, given[n], 0) for n in ("delta", "std", "cost") if n in given}
    found |= {n: as_integer(n, given[n], 1) for n in ("top", "batch") if n in given}
    if found.get("top", 1) >= max(size, 2):
        raise ValueError(f"top={found['top']} keeps all {size} alternatives. Lower it.")
    fewest = 3 if "stop" in takes else 1 if "std" in needs else 2
    first = as_integer("first_stage", given.get("first_stage", procedure.first_stage), fewest)
    why = f" for a first_stage of {first} for each of {size:,} alternatives"
    budget = as_integer("budget", given.get("budget", MOST_REPLICATIONS), first * size, why)
    if budget > _MOST_BUDGET:
        raise ValueError(f"budget={budget} is more than select can count. Use 4e9 or less.")
    return Request(first_stage=first, budget=budget, **found)
