"""The command line's grammar. It imports nothing that is slow."""

import argparse

from simjax._src.util.version import VERSION

_HELP = {
    "list": "List the ready problems and the solvers.",
    "solve": "Find a problem's best decision, and its value with an interval.",
    "compare": "Run solvers many times on problems, and print a table; exit with 1 if a run fails.",
    "check": "Name a model's back end, and check its gradient at x0; exit with 1 if that fails.",
    "bench": "Time an M/M/1 queue's value and gradient on this machine, against plain JAX.",
}


def _count(text: str) -> int:
    """An integer, also written as 1e6 or 1_000_000."""
    try:
        if float(text).is_integer():
            return int(text) if text.isdigit() else int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not an integer such as 100000 or 1e5")


def _add_search_options(command: argparse.ArgumentParser, budget: int) -> None:
    command.add_argument(
        "--budget", type=_count, default=budget, help="most calls in a run; default: %(default)s"
    )
    command.add_argument("--checkpoint", metavar="FILE", help="save here, and resume from here")
    command.add_argument("--plot", metavar="FILE", help="draw the outcome in a .png, .svg or .pdf")


def parser() -> argparse.ArgumentParser:
    """The parser of all commands. It puts the name of the one chosen in `command`."""
    top = argparse.ArgumentParser(prog="simjax", description="Simulation optimization on JAX.")
    top.add_argument("--version", action="version", version=f"simjax {VERSION}")
    subparsers = top.add_subparsers(title="commands", required=True, metavar="COMMAND")

    def command(
        name: str, *, on_problem: bool = False, nargs: str | None = None
    ) -> argparse.ArgumentParser:
        sub = subparsers.add_parser(name, help=_HELP[name], description=_HELP[name])
        sub.set_defaults(command=name)
        sub.add_argument("--json", action="store_true", help="print one JSON object")
        if on_problem:
            about = "a name from 'simjax list', or file.py:variable"
            sub.add_argument("problem", nargs=nargs, help=about)
            sub.add_argument("--seed", type=_count, default=0, help="default: %(default)s")
        return sub

    command("list")
    solve = command("solve", on_problem=True)
    solve.add_argument("--solver", help="a name from 'simjax list'; by default one is chosen")
    _add_search_options(solve, 1_000_000)
    compare = command("compare", on_problem=True, nargs="+")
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
    check = command("check", on_problem=True)
    check.add_argument(
        "--n", type=_count, default=100_000, help="replications; default: %(default)s"
    )
    command("bench")
    return top
