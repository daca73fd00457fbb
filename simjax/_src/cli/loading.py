"""Finding the problem that a command names, and saying what went wrong in a user's file."""

import contextlib
import sys
import traceback
import types
from pathlib import Path

from simjax import problems
from simjax._src.problem.problem import Problem
from simjax._src.util.checks import one_of

_MODULE = "simjax_problem_file"


def load_problem(name: str) -> Problem:
    """A ready problem by name, or `file.py:variable`: a Problem, or a function that makes one."""
    file, _, variable = (f"{name}:" if name.endswith(".py") else name).rpartition(":")
    if not file:
        return problems.get(name)
    path = Path(file).resolve()
    if not path.is_file():
        raise FileNotFoundError(f"There is no file {file}. Write the problem as file.py:variable.")
    module = sys.modules[_MODULE] = types.ModuleType(_MODULE)
    module.__file__ = str(path)
    sys.path.insert(0, str(path.parent))
    with contextlib.redirect_stdout(sys.stderr):  # standard output is for the result
        exec(compile(path.read_bytes(), str(path), "exec"), vars(module))
        known = [each for each, value in vars(module).items() if isinstance(value, Problem)]
        variable = variable or "problem"
        if variable not in vars(module):
            if not known:
                raise ValueError(f"{file} defines no {variable}. Add {variable} = sj.Problem(...).")
            one_of(f"variable of {file}", variable, known)
        found = vars(module)[variable]
        if isinstance(found, types.FunctionType) and not found.__code__.co_argcount:
            found = found()
    if not isinstance(found, Problem):
        raise TypeError(
            f"{variable} in {file} is a {type(found).__name__}. Make it an sj.Problem(model, x0)."
        )
    return found


def describe_failure(error: Exception) -> str:
    """The error in one message, with the last line of the user's file that led to it."""
    own = [
        f"{frame.f_code.co_filename}, line {line}: "
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__") == _MODULE
    ]
    expected = isinstance(error, ValueError | TypeError | OSError | NotImplementedError)
    return "".join(own[-1:]) + (str(error) if expected else f"{type(error).__name__}: {error}")
