"""The rule for models that a kernel could take, but that XLA runs faster.

A kernel gives each replication a lane. That suits arrays of any length, but it has none of the
blocking that large matrices need, and what all replications share runs without lanes.
"""

from collections.abc import Sequence

from simjax._src.compiler.analysis import Function
from simjax._src.compiler.ir import Block, Unsupported, current

_MANY_ROWS, _MANY_TERMS = 32, 48
_MUCH_SHARED = 2**22  # operations, which take about a millisecond
_REPLICATIONS = 64  # whose work the shared part must also outweigh


def mark(equations: tuple, shape: Sequence[int], terms: int) -> None:
    """Note, if it is large, that the current block is the inner loop of a matrix operation."""
    if sum(size >= _MANY_ROWS for size in shape) >= 2 and terms >= _MANY_TERMS:
        current().block.large_matrix = equations


def objection(function: Function, replication: Block) -> Unsupported | None:
    """Why XLA should run this program, if it should."""
    whole, own = function.work[function.root], function.work.get(replication, 0)
    large = [block for block in function.work if block.large_matrix]
    if large:
        shares = function.work_in(large)
        part = replication if function.variance.varying and own else function.root
        if 2 * shares[part] > function.work[part]:
            largest = max(large, key=lambda block: function.work_in([block])[part])
            return Unsupported("a large matrix operation", largest.large_matrix)
    if function.variance.varying and whole - own > max(_MUCH_SHARED, _REPLICATIONS * own):
        return Unsupported("much work that all replications share")
    return None
