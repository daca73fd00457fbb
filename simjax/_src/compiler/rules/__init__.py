"""The rules that lower each primitive. Importing this package fills `lowering.RULES`."""

from simjax._src.compiler.rules import (
    calls,  # noqa: F401
    control,  # noqa: F401
    elementwise,  # noqa: F401
    indexing,  # noqa: F401
    keys,  # noqa: F401
    matrices,  # noqa: F401
    reductions,  # noqa: F401
    shapes,  # noqa: F401
    sorting,  # noqa: F401
)
