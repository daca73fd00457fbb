"""The rules that lower each primitive. Importing this package fills `lowering.RULES`."""

from simjax.compiler.rules import (  # noqa: F401
    calls,
    control,
    elementwise,
    indexing,
    keys,
    matrices,
    reductions,
    shapes,
    sorting,
)
