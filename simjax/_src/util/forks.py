"""A forked child has the locks of its parent's JAX without the threads, so a call would hang."""

import os

from simjax._src.jaxpr.private import has_started

_inherited: list[bool] = []

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _inherited.append(has_started()))


def refuse_forked() -> None:
    """Raise if this process was forked from one in which JAX had started."""
    if any(_inherited):
        raise RuntimeError(
            "This process was forked after JAX had started, so simjax would hang in it. Start "
            "workers with multiprocessing.get_context('spawn'). simjax itself uses every core."
        )
