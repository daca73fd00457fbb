"""The `simjax` command."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from simjax._src.cli.parser import parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. The exit code is 2 for a mistake, 1 for a failure and 130 after Ctrl-C."""
    options = parser().parse_args(arguments)
    # These import JAX, for which help and a mistyped command need not wait.
    from simjax._src.cli import commands
    from simjax._src.cli.caching import use_compilation_cache
    from simjax._src.cli.loading import describe_failure

    if arguments is None:  # a program that calls this keeps its own settings
        use_compilation_cache()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return commands.BY_NAME[options.command](options)
    except KeyboardInterrupt:
        print("simjax: interrupted", file=sys.stderr)
        return 130
    except Exception as error:  # the user's own file can raise anything
        print(f"simjax: error: {describe_failure(error)}", file=sys.stderr)
        return 2


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    print(f"simjax: warning: {message}", file=sys.stderr)
