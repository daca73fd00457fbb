"""A finished program, taken through the passes that do not depend on the processor."""

import collections
import dataclasses

from simjax.compiler.buffers import Storage, find_storage, lay_out, remove_copies
from simjax.compiler.ir import Block, For, While, blocks_of
from simjax.compiler.values import Value
from simjax.compiler.variance import Variance, drop_dead, find_variance


@dataclasses.dataclass(frozen=True)
class Function:
    """A program that is ready to be emitted."""

    root: Block
    variance: Variance
    storage: Storage
    work: dict[Block, float]  # operations in one run of each block, with the loops in it

    @classmethod
    def of(cls, root: Block) -> "Function":
        """Run the passes."""
        drop_dead(root)
        remove_copies(root)
        values = drop_dead(root)
        variance = find_variance(root, values, (each for each in values if each.op == "lane"))
        return cls(root, variance, find_storage(root), _work(root, values))

    def work_without(self, slots: set[int]) -> float:
        """The work that varies between lanes, but does not depend on these operands of the call."""
        values = self.variance.values
        reads = (each for each in values if each.op == "load" and each.attribute.slot in slots)
        free = self.variance.varying - find_variance(self.root, values, reads).varying
        return _work(self.root, values & free)[self.root]

    def memory(self, lanes: int) -> int:
        """The bytes that a thread needs."""
        return lay_out(self.storage, self.variance.varying, lanes)[1]


def _work(root: Block, values: set[Value]) -> dict[Block, float]:
    own = collections.Counter(each.origin for each in values if each.op != "constant")
    work: dict[Block, float] = {}

    def count(block: Block) -> float:
        work[block] = own[block]
        for each in block.statements:
            trips = each.trips if isinstance(each, For | While) else 1
            work[block] += trips * sum(map(count, blocks_of(each)))
        return work[block]

    count(root)
    return work
