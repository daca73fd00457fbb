"""One replication of a process model, event by event."""

import dataclasses
import math
from typing import Any

import numpy as np
from jax.tree_util import Partial

from simjax._src.engine.devices import hosted
from simjax._src.engine.host import collect
from simjax._src.events.processes.layout import Layout
from simjax._src.events.processes.recording import recorded
from simjax._src.jaxpr.fingerprint import afresh
from simjax._src.model.program import as_arrays, editable, replication_key
from simjax._src.util import formatting
from simjax._src.util.checks import as_integer, refuse_tracing, warn

_SHOWN = 40  # rows that are printed


@dataclasses.dataclass(frozen=True, repr=False)
class Log:
    """What the processes did in one replication: a table with a NumPy array for each column.

    `log[rows]` is the table of some rows, such as `log[log.event == "gives up"]`. It prints as
    text, and `sj.plot.timeline` and `sj.plot.queues` draw it.

    Attributes:
        time: When it happened.
        process: The name of the process's function.
        number: Its `p.number`.
        identity: A number that no other process of the run has.
        event: "starts", "queues", "takes", "gives up", "waits", "is preempted", "resumes",
            "releases", "gets", "puts", "signals", "wakes", "records", "joins" or "ends".
        subject: The name of the resource, stock, signal or record; else "".
        value: The units, the length of the wait, or what was recorded, if it is one number.
        waiting: How many wait for the subject after the event.
    """

    time: np.ndarray
    process: np.ndarray
    number: np.ndarray
    identity: np.ndarray
    event: np.ndarray
    subject: np.ndarray
    value: np.ndarray
    waiting: np.ndarray

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Any) -> "Log":
        return Log(**{name: np.atleast_1d(each[rows]) for name, each in vars(self).items()})

    def __repr__(self) -> str:
        cells, shown = [["time", "process", "event", "subject", "value", "waiting"]], self[:_SHOWN]
        for time, process, number, _, event, subject, value, waiting in zip(
            *vars(shown).values(), strict=True
        ):
            figures = ("" if math.isnan(each) else f"{each:.6g}" for each in (value, waiting))
            cells.append([f"{time:.6g}", f"{process} {number}", event, subject, *figures])
        more = [f"and {len(self) - _SHOWN:,} more rows"] * (len(self) > _SHOWN)
        return "\n".join([*map(str.rstrip, formatting.columns(cells, "><<<>>")), *more])

    def to_frame(self) -> Any:
        """The table as a pandas `DataFrame`. It needs pandas."""
        import pandas

        return pandas.DataFrame(vars(self))


@hosted
def replay(model: Any, x: Any, key: Any, *, index: int = 0, max_rows: int = 100_000) -> Log:
    """Run one replication of a model that calls `sj.events.processes`, and return its `Log`.

    Choose it to check a model, to show it, or to look into a replication that was NaN. If the run
    fails, it warns of the cause, and the log ends there.

    Args:
        model: The model, which calls `sj.events.processes` once.
        x: The decision.
        key: The key or seed of a call such as `sj.estimate`.
        index: Which of that call's replications to run, from 0.
        max_rows: The most rows to keep.

    Returns:
        A `Log`, with a row for each event.

    Example:
        >>> import simjax as sj
        >>> def shop(service, key):
        ...     till = sj.events.Resource(1)
        ...     def shopper(p):
        ...         with p.use(till):
        ...             p.wait(service)
        ...     shoppers = sj.events.Source(shopper, times=[1.0, 2.0])
        ...     return sj.events.processes(key, [shoppers], max_events=10).duration
        >>> log = sj.events.replay(shop, 3.0, 0)
        >>> log[log.number == 1]
        time  process    event     subject  value  waiting
           2  shopper 1  starts
           2  shopper 1  queues    till         1        1
           4  shopper 1  takes     till         1        0
           4  shopper 1  waits                  3
           7  shopper 1  releases  till         1        0
           7  shopper 1  ends
    """
    refuse_tracing("sj.events.replay")
    model = editable("sj.events.replay", model)
    own = replication_key(key, as_integer("index", index, 0))

    def logged(x: Any, _: Any) -> tuple:
        recording.found.clear()
        model(x, own)
        if len(recording.found) != 1:
            raise ValueError(
                f"sj.events.replay needs a model that calls sj.events.processes once, but this one "
                f"calls it {len(recording.found)} times. For other models, use sj.replay."
            )
        outcome = recording.found[0][0]
        return outcome.state.log.columns, outcome.state.log.count, list(outcome.faults.values())

    with recorded(as_integer("max_rows", max_rows, 1)) as recording, afresh():
        columns, (count,), faults = collect(Partial(logged, as_arrays("x", x)), 0, 1)
    outcome, kinds = recording.found[0]
    for words, (holds,) in zip(outcome.faults, faults, strict=True):
        if holds:
            warn(f"The event model {words}.")
    if count > max_rows:
        warn(f"The log holds the first {max_rows:,} of {count:,} rows. Raise max_rows for all.")
    rows = {name: each[0, : min(count, max_rows)] for name, each in columns.items()}
    events, labels = np.array(list(recording.events), object).T[:, rows["event"]]
    has_pool = rows["pool"] >= 0
    pools = np.array(_pool_names(outcome.state.ledger.layout), object)[rows["pool"]]
    return Log(
        rows["time"],
        np.array(kinds, object)[rows["kind"]],
        rows["number"],
        rows["identity"],
        events,
        np.where(has_pool, pools, labels),
        rows["value"],
        np.where(has_pool, rows["waiting"], np.nan),
    )


def _pool_names(layout: Layout) -> list[str]:
    names = []
    for (shared, side), pools in layout.pools.items():
        name = ("room in " if side == "room" else "") + layout.names.get(shared, "")
        is_array = shared is not None and shared._shape
        names += [f"{name}[{k}]" if is_array else name for k in range(pools.size)]
    return [*names, ""]
