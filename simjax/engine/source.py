"""Where in the user's code an equation comes from."""

import os

from simjax import _jaxpr
from simjax._checks import PACKAGE_FOLDER
from simjax._jaxpr import Equation

_LIBRARY = (
    _jaxpr.JAX_FOLDER,
    *(PACKAGE_FOLDER + name + os.sep for name in ("engine", "gradients", "random")),
    PACKAGE_FOLDER + "_linear_program.py",
)


def in_library(file: str) -> bool:
    """Whether the file belongs to JAX or to simjax's machinery, and so not to a model."""
    return file.startswith(_LIBRARY)


def user_line(equation: Equation) -> tuple[str, int]:
    """The file and line of the model's code that made the equation."""
    stack = _jaxpr.call_stack(equation)
    return next(((file, line) for file, line, _ in stack if not in_library(file)), ("unknown", 0))
