"""The state of a process model between two turns."""

from typing import Any

from jax import Array

from simjax._src.events.agenda import Agenda
from simjax._src.events.loop import Progress
from simjax._src.events.queues import Queues, Slots
from simjax._src.events.tables import part
from simjax._src.events.wide import Wide

NONE = -1  # in place of a queue's number, or of the code of one to serve


@part
class World:
    """What a model has no use for is None."""

    progress: Progress
    agenda: Agenda
    slots: Slots  # one for each process
    slot: Array  # of the process that is running; else the spare one
    block: Array  # at which that stands
    serving: Array  # twice a queue that is served before all else, and 1 more if for all who fit
    inside: Any  # how many have yet to finish, if the run waits for them
    variables: dict[int, Wide]
    log: Any
    swaps: Any  # if the loop is traced for the jump estimator
    # For each account, and each queue.
    levels: Wide
    capacity: Any  # if it ever changes
    queues: Queues
    # For each node.
    amounts: Any  # by which it changes a level
    queue_of: Any
    displaced: Any  # whether it waits because it was preempted
    # For each process.
    blocks: Array
    columns: list[Array]
    tables: list[Array]
    children: Any
    lost: Any  # how many of its nodes are displaced
    states: Any  # of a wait that can be preempted
    held: Any  # for each resource, and then a spare entry
    holds: Any  # how many of those entries are not 0
    culprit: Any  # the process that ended while it held something
