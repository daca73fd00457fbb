"""What suits each kind of device, and which calls are worth a GPU.

Work is counted in the operations of a jaxpr, where a draw is 16. The figures for a CPU come from
`experiments.speed`. Those for a GPU are estimates, which `experiments.gpu` is there to check.
"""

from typing import NamedTuple

from simjax._src.engine import devices

ARRAYS_ALIVE = 3  # a chunk's memory, over the most that any one operation touches

# A trip to a GPU and back should take about as long as one core does for the first of these. With
# fewer than the last, a kernel leaves too many of a GPU's slow threads idle.
_MANY_REPLICATIONS, _MUCH_WORK, _FEWEST_THREADS = 2**16, 2**26, 2**10
WORK_FOR_EACH_GPU = 2**28  # before a step takes another


class Tuning(NamedTuple):
    """For the code that XLA runs on a kind of device."""

    cache: float  # the footprint of a chunk that is worked on quickly
    fewest_lanes: int  # under this, the vector units idle whatever the cache holds
    most_lanes: int
    memory: float  # the largest footprint of a chunk
    block_work: tuple[int, int]  # for each host call: its cost vanishes, and Ctrl-C is felt
    rounding: int  # a chunk that is not full has a power of two to this many replications
    is_sequential: bool  # a loop's turn costs little, and scattered sums keep their order


_CPU = Tuning(2**21, 64, 2**12, 2**27.5, (2**26, 2**30), 3, True)


def current() -> Tuning:
    """That of the device for which code is being traced."""
    device = devices.current()
    if device.platform == "cpu":
        return _CPU
    memory = devices.memory_bytes(device) / 8 / ARRAYS_ALIVE
    return Tuning(memory, 1, 2**20, memory, (2**32, 2**35), 1, False)


def fewest_for_a_gpu(work: float, has_kernel: bool) -> int:
    """The replications, each of so much work, from which a call leaves the host."""
    return int(
        min(_MANY_REPLICATIONS, max(_MUCH_WORK / work, _FEWEST_THREADS if has_kernel else 1))
    )
