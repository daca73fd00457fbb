"""What a run of handlers or of processes returns."""

from typing import Any, NamedTuple

from jax import Array

from simjax._src.events import loop


class Run(NamedTuple):
    """What `run` and `processes` return. Its numbers are floats, and NaN unless it is `complete`.

    The warm-up is left out. With windows, all but `state` and `complete` have a row for each.

    Attributes:
        averages: The time average of what `observe` gives, or of what the processes share.
        means: The mean of what was recorded under each name; NaN if nothing was.
        totals: Its sum.
        counts: How often it was recorded.
        duration: The time that was observed.
        state: The last state.
        complete: Whether the run reached its end within its limits.
    """

    averages: Any
    means: dict[str, Array]
    totals: dict[str, Array]
    counts: dict[str, Array]
    duration: Array
    state: Any
    complete: Array


def reported_run(outcome: loop.Outcome, state: Any) -> Run:
    """The result of a run whose totals are a sum and a count for each name."""
    totals, counts = ({name: pair[i] for name, pair in outcome.totals.items()} for i in (0, 1))
    means = {f"the records of {name!r}": loop.ratio(*pair) for name, pair in outcome.totals.items()}
    means = dict(zip(totals, loop.marked_means(means), strict=True))
    numbers = (outcome.averages, means, totals, counts, outcome.duration, state)
    return Run._make((*outcome.reported(numbers), outcome.complete))
