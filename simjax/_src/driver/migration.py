"""From version 1 of a search's checkpoint to version 2.

Version 1 held a stage's number and some arrays of "findings", whose names tell which plan was
running. They become the entries that this plan would have left in the journal.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from simjax import solvers
from simjax._src.driver import default
from simjax._src.driver.local_and_wide import shares_for
from simjax._src.driver.pilot import Kind
from simjax._src.driver.restarts import STAGES
from simjax._src.driver.search import Ended
from simjax._src.driver.strategy import DEFAULT_NAME, Strategy
from simjax._src.solvers.base import Solver
from simjax._src.solvers.state import Phase, State

Arrays = dict[str, np.ndarray]

# Those that the default ran alone. Version 1 then named them, and did not say who had chosen.
DEFAULT_SOLVERS = "sa", "ce", "bayesian", "constrained-saa", "augmented-lagrangian"
_SA = solvers.SA | solvers.SPSA
# By the kind of solver, the most special first: how a name starts now, and how it did.
_RENAMED: list[tuple[Any, dict[str, str]]] = [
    (_SA, {"state.search.setup.steps": "state.search.steps"}),
    (
        solvers.Recursion,
        {
            "state.search.setup.": "state.search.course.",
            "state.search.retreat.happened": "state.search.troubled",
            "state.search.retreat.": "state.search.",
        },
    ),
    (
        solvers.ConstrainedSAA | solvers.Scenario,
        {"state.search.differentiates": "state.search.slopes"},
    ),
    (object, {"state.nonfinite.": "state.trouble."}),
]


def journal_of(arrays: Arrays, header: dict, strategy: Strategy) -> dict[str, Any]:
    """The journal's entries. The stage's own arrays get their new names."""
    arrays["start"], arrays["spent"] = arrays["leg.start"], arrays["leg.spent"]
    search, number = divmod(int(arrays["leg.number"].item()), STAGES)
    entries, prefix, others = dict[str, Any](), "findings", None
    if strategy.closing is not None:
        prefix, finalists = "findings.inner", arrays["findings.finalists"]
        began = int(arrays["findings.began"]) - strategy.review * strategy.review_counts
        began = began if header.get("rules") else int(arrays["findings.began"])
        phase, others = int(arrays["findings.phase"]), finalists[1:, search]
        for each in range(search):
            entries[f"search {each}"] = finalists[:, each], phase, began, STAGES * each, False
    choice: default.Choice = ("alone",)
    if strategy.solver is None:
        choice, prefix = _choice(arrays, prefix, header["settings"]["solver"], strategy)
        entries["plan"] = False, *choice

    def ended(point: np.ndarray = arrays["start"], **fields: Any) -> Ended:
        return Ended(point, strategy.flat.start, others=others, **fields)

    if choice[0] == "local and wide":
        found = {name: arrays[f"{prefix}.{name}"] for name in ("gradient", "paired", "wide_won")}
        gradient, paired, wide_won = (each.item() for each in found.values())
        entries["gradients"] = gradient, paired
        if number > 0:  # without a wide search, a later stage means that gradients had failed
            entries["no gradients"] = not any(choice[1])
            entries["stage 0"] = ended(arrays[f"{prefix}.first_end"])
        if number > 1:
            entries |= {"stage 1": ended(), "race": (arrays["start"], wide_won, gradient)}
    elif number:
        entries |= {"stage 0": ended(phase=Phase.CONVERGED, reserve=1), "ipa holds": False}
    return entries


def _choice(
    arrays: Arrays, prefix: str, name: str, strategy: Strategy
) -> tuple[default.Choice, str]:
    """The default's plan, and how the names of its findings start."""
    flat, budget = strategy.flat, strategy.each
    if f"{prefix}.kind" in arrays:
        kind = Kind(int(arrays[f"{prefix}.kind"]))
        prefix = f"{prefix}.inner[{kind:d}]"
        if kind != Kind.PAIRED:
            return default.choices(flat, budget)[kind], prefix
    if f"{prefix}.gradient" in arrays:
        return ("local and wide", shares_for(flat, budget)), prefix
    if name == DEFAULT_NAME:
        return default.usual(flat, budget) if flat.formulation.is_plain else (
            "until noise",
        ), prefix
    for choice in _todays(strategy):
        if choice[0] == "alone" and choice[1].name == name:
            return choice, prefix
    return ("alone", solvers.get(name), "the checkpoint's search began by it"), prefix


def _todays(strategy: Strategy) -> Iterator[default.Choice]:
    yield default.choices(strategy.flat, strategy.each)[Kind.PAIRED]
    yield default.usual(strategy.flat, strategy.each)


def upgrade_state(arrays: Arrays, solver: Solver, first: State) -> None:
    """Give the state's arrays their new names, and add from the first state those that it lacks."""
    old = dict(arrays)
    for path, leaf in jax.tree.leaves_with_path(first):
        name = f"state{jax.tree_util.keystr(path)}"
        if (earlier := _earlier_name(name, solver)) in old:
            arrays[name] = old[earlier]
        elif name.endswith("gradients.calls") or (
            isinstance(solver, _SA)
            and name.startswith(("state.search.setup.", "state.search.start"))
        ):
            arrays[name] = leaf
    if isinstance(solver, _SA) and "state.search.average" in old:
        # SA kept a mean and a count. The iterates' spread within them is lost, and not needed.
        prefix, mean = "state.search.output", old["state.search.average"]
        for path, leaf in jax.tree.leaves_with_path(first.search.output):
            arrays[prefix + jax.tree_util.keystr(path)] = np.zeros_like(leaf)
        if f"{prefix}.anchor" in arrays:
            arrays[f"{prefix}.anchor"] = mean
            arrays[f"{prefix}.weights"][0] = old.get(
                f"{prefix}.averaged", old.get("state.search.averaged")
            )


def _earlier_name(name: str, solver: Solver) -> str:
    for kind, prefixes in _RENAMED:
        for prefix, earlier in prefixes.items() if isinstance(solver, kind) else ():
            if name.startswith(prefix):
                return earlier + name.removeprefix(prefix)
    return name
