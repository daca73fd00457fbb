"""The public names and signatures, so that none changes by accident.

`python -m tests.test_public` writes the list anew. A line may be added, or gain an optional
argument; any other change breaks users' programs.
"""

import dataclasses
import enum
import importlib
import inspect
import pkgutil
import typing
from pathlib import Path

import simjax as sj
from simjax._src.cli.parser import parser

PINNED = Path(__file__).with_name("fixtures") / "public.txt"


def public_modules(module=sj):
    yield module
    for member in (getattr(module, name) for name in module.__all__):
        if inspect.ismodule(member):
            yield from public_modules(member)


def public_objects():
    for module in public_modules():
        for name in module.__all__:
            if not inspect.ismodule(member := getattr(module, name)):
                yield f"{module.__name__}.{name}", member


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    bare = [each for each in bare if each.kind != each.KEYWORD_ONLY or each.name[0] != "_"]
    bare.sort(key=lambda each: (each.kind, each.name * (each.kind == each.KEYWORD_ONLY)))
    return str(inspect.Signature([each for each in bare if each.name != "self"]))


def is_own(kind):
    return inspect.isclass(kind) and kind.__module__.startswith("simjax")


def attributes(kind):
    """A class's fields, properties and methods, but for those of Python's own bases."""
    fields = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    )
    own = [name for base in filter(is_own, kind.__mro__) for name in vars(base)]
    names = dict.fromkeys([*getattr(kind, "_fields", fields), *sorted(own)])
    return [name for name in names if not name.startswith("_")]


def returned(function):
    """The classes of ours that a function, method or property returns."""
    function = getattr(function, "fget", function)
    hint = typing.get_type_hints(function).get("return") if inspect.isfunction(function) else None
    return [each for each in (hint, *typing.get_args(hint)) if is_own(each)]


def listing():
    lines, exported = [], dict(public_objects())
    results = [kind for member in exported.values() for kind in returned(member)]
    for name, member in exported.items():
        if not inspect.isclass(member):
            lines.append(name + signature(member))
            continue
        plain = issubclass(member, enum.Enum | Warning) or "(_" in (made := signature(member))
        plain = plain or ", _" in made  # a result, which users do not make
        lines += [name if plain else name + made, *members(member, results)]
    for kind in results:  # which grows meanwhile
        if kind not in exported.values() and f"returned {kind.__name__}" not in lines:
            lines += [f"returned {kind.__name__}", *members(kind, results)]
    lines += [f"solver {name}" for name in sj.solvers.names()]
    lines += [f"problem {name}" for name in sj.problems.names()]
    for command, own in parser()._subparsers._group_actions[0].choices.items():
        flags = [(each.option_strings or [each.dest])[-1] for each in own._actions]
        lines.append(f"command {command} {' '.join(flags)}")
    return lines


def members(kind, results):
    if kind.__name__ == "State":
        return ["    replications done"]  # the rest is the solver's own
    shown = []
    options = inspect.signature(kind).parameters if issubclass(kind, sj.solvers.Solver) else ()
    for attribute in attributes(kind):
        member = getattr(kind, attribute, None)
        inherited = (
            kind is not sj.solvers.Solver and options and hasattr(sj.solvers.Solver, attribute)
        )
        if attribute not in options and not inherited:
            results += returned(member)
            shown.append(attribute + (signature(member) if inspect.isroutine(member) else ""))
    return [f"    {' '.join(shown)}"] * bool(shown)


def test_the_public_names_and_signatures_are_those_that_were_released():
    assert listing() == PINNED.read_text().splitlines()


def test_each_module_is_public_with_a_list_of_its_names():
    names = {each.name for each in pkgutil.iter_modules(sj.__path__) if each.name[0] != "_"}
    public = {name for name in names if name in sj.__all__}
    assert names - public == {"cli"}
    assert all(importlib.import_module(f"simjax.{name}").__all__ for name in public)
    assert dir(sj) == sj.__all__


def test_every_public_name_has_a_docstring_with_an_example():
    """But for the classes that only the library makes, whose makers have theirs."""
    made = {kind for _, member in public_objects() for kind in returned(member)}
    made |= {sj.BlackboxError, sj.constraints.Report, sj.events.Event}
    made |= {sj.gradients.Setting, sj.solvers.parts.Generation}
    for name, member in public_objects():
        assert member.__doc__, name
        assert ">>>" in member.__doc__ or member in made, name


def test_every_public_function_says_what_it_returns():
    functions = {name: each for name, each in public_objects() if not inspect.isclass(each)}
    assert not [name for name, each in functions.items() if "Returns:" not in each.__doc__]


def test_every_solver_gives_its_rule_as_an_equation():
    assert not [name for name in sj.solvers.names() if "$$" not in sj.solvers.get(name).__doc__]


def test_the_manual_s_table_has_every_solver():
    table = (Path(__file__).parents[1] / "docs" / "solvers.md").read_text()
    assert not [name for name in sj.solvers.names() if f'"{name}"' not in table]


if __name__ == "__main__":
    PINNED.write_text("\n".join(listing()) + "\n")
