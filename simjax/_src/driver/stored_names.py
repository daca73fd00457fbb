"""The names under which a checkpoint stores a search's arrays. They never change.

An array is stored under its attribute path, unless that begins with a prefix below.
"""

from typing import Any

from simjax import solvers

# By the kind of solver, the most special first. An array that is stored under None follows from
# the call's arguments, and is made anew on resuming.
_PREFIXES: list[tuple[Any, dict[str, str | None]]] = [
    (
        solvers.SA,
        {
            "state.search.setup.steps": "state.search.steps",
            "state.search.setup.": None,
            "state.search.start": None,
            "state.search.output.average": "state.search.average",
        },
    ),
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
    (object, {"stage.": "leg.", "state.nonfinite.": "state.trouble."}),
]


def stored_name(path: str, solver: solvers.Solver | None) -> str | None:
    """The name in the file, or None for an array that is not stored."""
    for kind, prefixes in _PREFIXES:
        for prefix, stored in prefixes.items() if isinstance(solver, kind) else ():
            if path.startswith(prefix):
                return stored and stored + path.removeprefix(prefix)
    return path
