"""Where in the user's code an equation comes from."""

import os
from collections.abc import Sequence

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation
from simjax._src.util.checks import PACKAGE_FOLDER

_SOURCE = os.path.join(PACKAGE_FOLDER, "_src")
_LIBRARY = (
    internals.JAX_FOLDER,
    *(
        os.path.join(_SOURCE, name, "")
        for name in ("engine", "events", "gradients", "inputs", "random")
    ),
    os.path.join(_SOURCE, "estimation", "linear_program.py"),
)
_EVENTS = os.path.join(_SOURCE, "events", "")
_TRACING = os.path.join(_SOURCE, "model", "program.py")  # whose callers are outside the model


def in_library(file: str) -> bool:
    """Whether the file belongs to JAX or to simjax's machinery, and so not to a model."""
    return file.startswith(_LIBRARY)


def is_event_machinery(equation: Equation) -> bool:
    """Whether an equation in an event model's loop is the loop's own, and not a user's."""
    files = (file for file, _, _ in internals.call_stack(equation))
    return next((x for x in files if x.startswith(_EVENTS) or not in_library(x)), "").startswith(
        _EVENTS
    )


def own_line(equations: Sequence[Equation]) -> tuple[str, int] | None:
    """The innermost line behind these nested equations that is in the user's model, if any is."""
    for equation in reversed(equations):
        for file, line, _ in internals.call_stack(equation):
            if file == _TRACING:
                break
            if not file.startswith((internals.JAX_FOLDER, PACKAGE_FOLDER)):
                return file, line
    return None


def user_line(equation: Equation) -> tuple[str, int]:
    """The file and line of the model's code that made the equation."""
    stack = internals.call_stack(equation)
    return next(((file, line) for file, line, _ in stack if not in_library(file)), ("unknown", 0))
