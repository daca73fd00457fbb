"""Running a task under a sampling scheme, with a standard error that is right for it."""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from simjax._src.engine.host import summarize
from simjax._src.engine.plan import Task
from simjax._src.engine.summary import Summary
from simjax._src.jaxpr.private import is_tracing
from simjax._src.model import key_reuse
from simjax._src.model.layout import Layout
from simjax._src.model.program import Model, replication_key
from simjax._src.model.source import user_line
from simjax._src.random.law import draw_p
from simjax._src.sampling.inversion import inverted
from simjax._src.sampling.schemes import PointSet, Scheme
from simjax._src.stats.estimate import Estimate, flattened
from simjax._src.stats.intervals import (
    Tails,
    has_two_values,
    other_stretch,
    shape_about,
    stretch,
    unseen_share,
)
from simjax._src.util.arrays import numpy_for
from simjax._src.util.checks import warn
from simjax._src.util.keys import as_words

_MOST_IN_A_SET = 2**28
_LEAST_STRETCH = 0.01

Tasks = Callable[[Model], Task]  # the task that runs a given model


class Sample(NamedTuple):
    """One randomisation of a scheme, but for its key."""

    scheme: Scheme
    size: Any
    tables: list

    @classmethod
    def of(cls, scheme: Scheme, size: int) -> "Sample":
        """The sample of `size` replications."""
        if not isinstance(scheme, PointSet):
            return cls(scheme, np.uint32(0), [])
        if size > _MOST_IN_A_SET:
            raise ValueError(
                f"A set of {size:,} points is too large for sampling={scheme.name!r}. Raise its "
                f"randomizations until each has at most {_MOST_IN_A_SET:,}."
            )
        return cls(scheme, np.uint32(size), scheme._tables(size))

    def task(self, tasks: Tasks, model: Model, key: Any) -> tuple[Task, int]:
        """The task to run on this key, and how many replications each of its own stands for."""
        if isinstance(self.scheme, PointSet):
            return tasks(inverted(model, self.scheme, [as_words(key), self.size, *self.tables])), 1
        twins = [inverted(model, self.scheme, [np.uint32(word)]) for word in (0, 2**32 - 1)]
        return Partial(_mean_of_twins, *map(tasks, twins)), 2


def _mean_of_twins(one: Task, other: Task, key: Array) -> Any:
    return jax.tree.map(lambda first, second: first / 2 + second / 2, one(key), other(key))


@dataclasses.dataclass(frozen=True)
class GroupSummary(Summary):
    """A summary whose `n` independent values are the means of twins, or of sets of points."""

    replications: int = 0
    single: Any = None  # the spread, the skewness and the kurtosis of those in the sets

    def estimate(self, task: Task) -> Estimate:
        found = super().estimate(task)
        if self.single is not None and found.tails is not None:
            found = dataclasses.replace(found, tails=self._with_single(found.tails))
        return dataclasses.replace(found, n=self.replications, degrees_of_freedom=self.n - 1)

    def _with_single(self, tails: Tails) -> Tails:
        """The means of sets may tie, or may all lack a rare outcome. Single replications tell."""
        spread, skewness, kurtosis = map(flattened, self.single)
        module, n, own = numpy_for(spread), self.replications, Tails(*map(flattened, tails))
        have_tied = (flattened(self.spread) == 0) | has_two_values(own)
        step = have_tied * spread * (skewness**2 + 4) ** 0.5
        # A scheme does not narrow what is unseen in a long tail, so that keeps its plain margin.
        size, longer = abs(skewness) / n**0.5, stretch(skewness, n)
        beyond = spread / n**0.5 * (2 * longer + 1.5 * size * module.minimum(10 * longer, 1))
        rare, stray = (
            (each + 2 * flattened(self.stderr)) / unseen_share(0.025, n) * (longer > _LEAST_STRETCH)
            for each in (beyond, 4 * spread / n**0.5 * other_stretch(kurtosis, n) ** 0.5)
        )
        rooms = (
            module.where(spread > 0, module.maximum(step, module.where(x, rare, stray)), unseen)
            for x, unseen in [(skewness < 0, own.below), (skewness > 0, own.above)]
        )
        return Tails(tails.skewness, tails.kurtosis, *map(Layout.of(self.mean).unravel, rooms))

    def warn_of_nonfinite(self, what: str = "output", advice: str = "", why: Any = None) -> None:
        if not is_tracing() and self.nonfinite:
            warn(
                f"At least {self.nonfinite:,} replications gave a NaN or infinite {what}. None was "
                f"dropped. Run with sampling='mc' to get one that can be replayed.{advice}"
            )


def has_visible_draws(model: Model, asked: str) -> bool:
    """Whether the model draws from `sj.random`; if not, the user is told."""
    visible = draw_p.name in model.program.primitives
    if not visible:
        warn(
            f"{asked} cannot help {model.program.name}, which draws nothing from sj.random, so "
            "this is plain Monte Carlo. Draw with sj.random in place of jax.random."
        )
    return visible


def refuse_shared_keys(model: Model, x: Any, key: Any, asked: str) -> None:
    """Raise if numbering the draws would part two that the model ties by a shared key."""
    if not is_tracing() and (shared := key_reuse.sharing_draws(model, x, key)):
        file, line = user_line(shared[0])
        raise ValueError(
            f"{asked} would make draws independent that share a key, as the one at {file}, line "
            f"{line} does. Split the key, or draw once and use the value twice."
        )


def usable(scheme: Scheme | None, model: Model, x: Any, key: Any) -> Scheme | None:
    """The scheme, once it is known to suit the model; None if it can do nothing."""
    if scheme is None or not has_visible_draws(model, asked := f"sampling={scheme.name!r}"):
        return None
    if isinstance(scheme, PointSet):
        refuse_shared_keys(model, x, key, asked)
    return scheme


def check_count(scheme: Scheme | None, n: int) -> None:
    """Raise unless `n` replications give the scheme a standard error."""
    if isinstance(scheme, PointSet):
        if n < scheme.randomizations:
            raise ValueError(
                f"n={n} is too small for sampling={scheme.name!r}. Use at least its "
                f"{scheme.randomizations} randomizations."
            )
    elif scheme is not None and (n % 2 or n < 4):
        raise ValueError(f"n={n} does not make two or more pairs. Use n={max(n + n % 2, 4)}.")


def summarize_under(
    scheme: Scheme | None, tasks: Tasks, model: Model, key: Any, n: int, chunk_size: int | None
) -> Summary:
    """`summarize` of `n` replications under a scheme, or under none."""
    if scheme is None:
        return summarize(tasks(model), key, n, chunk_size=chunk_size)
    if not isinstance(scheme, PointSet):
        task, each = Sample.of(scheme, n).task(tasks, model, key)
        return GroupSummary(*_fields(summarize(task, key, n // each, chunk_size=chunk_size)), n)  # type: ignore[call-arg]

    count, numbers = scheme.randomizations, collections.defaultdict(list)
    for number in range(count):
        numbers[n // count + (number < n % count)].append(number)
    module: Any = jnp if is_tracing() else np
    parts = [
        _set_means(scheme, tasks, model, key, size, own, chunk_size)
        for size, own in numbers.items()
    ]
    figures, nonfinite = jax.tree.map(lambda *each: module.concatenate(each), *parts)
    layout, means = Layout.of(jax.tree.map(lambda rows: rows[0], figures[0])), _rows(figures[0])
    # As means of one replication, and then with the replications behind them.
    among = _pooled(means, *[0 * means] * 3)
    mean, spread, skewness, kurtosis = map(layout.unravel, among)
    single = tuple(map(layout.unravel, _pooled(means, *map(_rows, figures[1:]))[1:]))
    return GroupSummary(count, mean, spread, skewness, kurtosis, nonfinite.sum(), None, n, single)


def _rows(tree: Any) -> Any:
    leaves = [each.reshape(len(each), -1) for each in jax.tree.leaves(tree)]
    return numpy_for(*leaves).concatenate(leaves, 1)


def _pooled(means: Any, spreads: Any, *shapes: Any) -> tuple:
    """The figures of equal parts together, from a row for each."""
    module, offsets = numpy_for(means), means - means[0]
    offsets -= (offset := offsets.mean(0))
    variance = (offsets**2 + spreads**2).mean(0)
    size = module.sqrt(module.where(variance > 0, variance, np.inf))
    about = shape_about(offsets / size, spreads / size, *shapes)
    spread = module.where(variance > 0, size, 0 * variance)
    return means[0] + offset, spread, *(each.mean(0) for each in about)


def _fields(summary: Summary) -> list[Any]:
    return [getattr(summary, field.name) for field in dataclasses.fields(summary)]


def _set_means(
    scheme: PointSet,
    tasks: Tasks,
    model: Model,
    key: Any,
    size: int,
    numbers: list[int],
    chunk_size: int | None,
) -> tuple[Any, Any]:
    """Each numbered set's figures and its count of non-finite replications, stacked."""
    sample = Sample.of(scheme, size)

    def run(number: Any) -> tuple[Any, Any]:
        own = as_words(replication_key(key, number))
        found = summarize(sample.task(tasks, model, own)[0], own, size, chunk_size=chunk_size)
        return found.figures, found.nonfinite

    if is_tracing():
        return lax.map(run, np.array(numbers))
    return jax.tree.map(lambda *each: np.stack(each), *map(run, numbers))
