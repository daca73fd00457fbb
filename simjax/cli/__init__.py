"""The `simjax` command."""

import argparse
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from simjax._version import VERSION
from simjax.cli import commands
from simjax.cli.caching import use_compilation_cache
from simjax.cli.loading import describe_failure

__all__ = ["main"]


def _count(text: str) -> int:
    """A whole number, also written as 1e6 or 1_000_000."""
    try:
        if float(text).is_integer():
            return int(text) if text.isdigit() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not a whole number such as 100000 or 1e5")


def _add_search_options(command: argparse.ArgumentParser, budget: int) -> None:
    command.add_argument(
        "--budget", type=_count, default=budget, help="most calls in a run; default: %(default)s"
    )
    command.add_argument("--checkpoint", metavar="FILE", help="save here, and resume from here")
    command.add_argument("--plot", metavar="FILE", help="draw the outcome in a .png, .svg or .pdf")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="simjax", description="Simulation optimization on JAX.")
    parser.add_argument("--version", action="version", version=f"simjax {VERSION}")
    subparsers = parser.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(
        name: str, run: Any, *, on_problem: bool = False, nargs: str | None = None
    ) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=run.__doc__, description=run.__doc__)
        sub.set_defaults(run=run)
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        if on_problem:
            about = "a name from 'simjax list', or file.py:variable"
            sub.add_argument("problem", nargs=nargs, help=about)
            sub.add_argument("--seed", type=_count, default=0, help="default: %(default)s")
        return sub

    command("list", commands.list_names)
    solve = command("solve", commands.solve, on_problem=True)
    solve.add_argument("--solver", help="a name from 'simjax list'; by default one is chosen")
    _add_search_options(solve, 1_000_000)
    compare = command("compare", commands.compare, on_problem=True, nargs="+")
    compare.add_argument(
        "--solvers",
        nargs="+",
        default=["auto"],
        metavar="NAME",
        help="names from 'simjax list', apart or joined by commas; default: auto",
    )
    compare.add_argument("--runs", type=_count, default=30, help="of each; default: %(default)s")
    compare.add_argument(
        "--evaluations", type=_count, help="replications that judge each recommendation"
    )
    compare.add_argument("--save", metavar="FILE", help="the table as .csv, or all runs as .json")
    _add_search_options(compare, 10_000)
    check = command("check", commands.check, on_problem=True)
    check.add_argument(
        "--n", type=_count, default=100_000, help="replications; default: %(default)s"
    )
    command("bench", commands.bench)
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 2 for a mistake, 1 for a failure and 130 after Ctrl-C."""
    options = _parser().parse_args(arguments)
    if arguments is None:  # a program that calls this keeps its own settings
        use_compilation_cache()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return options.run(options)
    except KeyboardInterrupt:
        print("simjax: interrupted", file=sys.stderr)
        return 130
    except Exception as error:  # the user's own file can raise anything
        print(f"simjax: error: {describe_failure(error)}", file=sys.stderr)
        return 2


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"simjax: warning: {message}", file=sys.stderr)
