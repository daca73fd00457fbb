"""The progress bar."""

import sys
from typing import Any

from simjax._src.engine import processes

_SECONDS_BEFORE_SHOWING = 2.0


def _someone_is_watching() -> bool:
    shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)()
    return hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())


def progress_bar(progress: bool | None, name: str, total: int, unit: str = "replications") -> Any:
    """A bar on standard error. With None, it shows only on long runs that someone watches."""
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}.")
    from tqdm import tqdm

    shown = _someone_is_watching() if progress is None else progress
    return tqdm(
        total=total,
        desc=name,
        unit=f" {unit}",
        unit_scale=total >= 10**4,
        file=sys.stderr,
        leave=bool(progress),
        delay=0 if progress else _SECONDS_BEFORE_SHOWING,
        disable=not shown or processes.number() > 0,
    )
