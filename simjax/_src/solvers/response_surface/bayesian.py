"""Bayesian optimization: kriging, and simulations where they are worth the most."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from simjax._src.metamodels.kernels import KERNELS
from simjax._src.metamodels.kriging import MOST_OBSERVATIONS, WarmKriging
from simjax._src.metamodels.process import steadied
from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Outcome, State
from simjax._src.solvers.constrained.program import has_slopes
from simjax._src.solvers.host import as_state
from simjax._src.solvers.response_surface.acquisition import chosen, expected_improvement
from simjax._src.solvers.response_surface.bench import MOST_REPLICATIONS, Bench, OnBench
from simjax._src.solvers.space import Space
from simjax._src.util.checks import one_of, settle_count, true_or_false
from simjax._src.util.keys import as_key, as_words, numpy_generator
from simjax.metamodels import Data, Kriging, latin_hypercube

_MOST_POINTS = 200
_MOST_WITH_SLOPES = 240  # observations
_BATCHES = 24
_CANDIDATES, _SHORTLIST = 600, 120


class Observations(NamedTuple):
    """The state of a Bayesian search."""

    point: Any
    points: Any  # in the free coordinates, in the first rows
    means: Any  # for each: of the loss, and then of any slopes
    variances: Any  # of those means
    count: Any  # type: ignore[assignment]
    size: Any  # replications at each point
    logs: Any  # of the last fit's constants; NaN before it
    stream: Any  # the key of the sample, if all points share one


@dataclasses.dataclass(frozen=True, kw_only=True)
class Bayesian(OnBench):
    """Bayesian optimization: fit `Kriging` to all that was seen, and simulate where it pays most.

    The answer is the fit's best point. Choose it when the budget is tens or hundreds of calls, in
    up to a dozen coordinates with finite bounds. Fitting takes a few seconds in all, on the host.
    Sources: Huang et al. (2006) for expected improvement under noise; Scott, Frazier and Powell
    (2011) for the knowledge gradient. Ours: a Latin hypercube takes the first quarter of the
    points; the worth is compared over random candidates; a batch is picked as if its earlier points
    came out as predicted; and a point that is not finite counts as the worst seen.

    Args:
        acquisition: "expected-improvement" or "knowledge-gradient".
        points: How many in all, which share the budget: by default up to 200, and fewer in few
            coordinates or with gradients.
        population: The points in a step.
        gradients: Fit the pathwise gradients too, if the model's code shows that they are valid.
        kernel: "matern" or "gaussian".
        common_keys: Give all points the same keys. Not by default: the fit averages independent
            noise away, but cannot see an error that all points share.

    Example:
        >>> import simjax as sj
        >>> def loss(x, key):
        ...     return (x - sj.random.normal(key, 3.0)) ** 2
        >>> problem = sj.Problem(loss, 0.0, (-10.0, 10.0))
        >>> print(f"{sj.solve(problem, 0, solver='bayesian', budget=100).x:.0f}")
        3
    """

    name = "bayesian"
    acquisition: str = "expected-improvement"
    points: int | None = None
    population: int | None = None
    gradients: bool = True
    kernel: str = "matern"
    common_keys: bool = False

    _most_free = 20

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of("acquisition", self.acquisition, ("expected-improvement", "knowledge-gradient"))
        one_of("kernel", self.kernel, KERNELS)
        true_or_false("gradients", self.gradients)
        settle_count(self, "points", 4)
        settle_count(self, "population", 1)

    def _check(self, problem: Problem) -> None:
        super()._check(problem)
        if not problem._is_bounded:
            raise ValueError("solver='bayesian' needs finite bounds. Give some, or use 'strong'.")

    def _needs_lengths(self) -> bool:
        return False

    def _least_budget(self, problem: Problem) -> int:
        return self.points or 2 * problem._free_size + 6

    def _start(self, space: Space, key: Array, budget: int) -> tuple[Observations, int]:
        size = int(np.sum(space.low < space.high))
        kinds = 1 + size * (self.gradients and has_slopes(space))
        usual = min(
            40 + 25 * size,
            _MOST_POINTS if kinds == 1 else max(_MOST_WITH_SLOPES // kinds, 2 * size + 6),
        )
        each = math.ceil(budget / usual) if self.points is None else budget // self.points
        count = self.points or budget // each
        if count * kinds > MOST_OBSERVATIONS:
            raise ValueError(
                f"points={count} is too many to fit. Use {MOST_OBSERVATIONS // kinds} or fewer."
            )
        table, logs = np.zeros((count, kinds)), np.full(size + 3, np.nan)
        numbers = (
            space.start,
            np.zeros((count, size)),
            table,
            table,
            0,
            min(each, MOST_REPLICATIONS),
            logs,
        )
        return Observations(*as_state(space, *numbers), np.zeros(2, np.uint32)), 0  # type: ignore[call-arg]

    def _advance(self, space: Space, search: Observations, key: Array, remaining: Array) -> Outcome:
        count, (total, size), n = int(search.count), search.points.shape, int(search.size)
        stream = np.asarray(search.stream if count else as_words(key))
        bench = Bench(
            space, as_key(stream) if self.common_keys else key, remaining, self.common_keys
        )
        if fit := self._fitted(bench, search, np.asarray(search.logs, float), refit=False):
            wanted = min(self.population or math.ceil(total / _BATCHES), total - count)
            new = self._batch(bench, fit, bench.own(search.point), wanted, key)
        else:
            wanted = min(max(total // 4, size + 2), total - count)
            new = latin_hypercube(size, key, n=wanted, bounds=(bench.low, bench.high))
            new[: int(count == 0)] = bench.own(space.start)

        rows = bench.run(new, n, search.means.shape[1] > 1, stream=0).reshape(len(new), n, -1)
        found = {
            "points": new,
            "means": rows.mean(1),
            "variances": rows.var(1, ddof=int(n > 1)) / n,
        }
        changes = {name: np.array(getattr(search, name)) for name in found}
        for name, own in found.items():
            changes[name][count : count + len(new)] = own
        changes |= {"count": np.array(count + len(new)), "stream": stream}
        if fit := self._fitted(bench, search._replace(**changes), np.asarray(search.logs, float)):
            best = fit._least(1, bench.low, bench.high, 0)
            changes |= {"point": bench.whole(best), "logs": fit._logs}
        shown = rows[np.nan_to_num(found["means"][:, 0], nan=np.inf).argmin(), :, 0]
        return bench.outcome(
            search, changes, shown, usable=fit is not None, exhausted=count + len(new) >= total
        )

    def _fitted(
        self, bench: Bench, search: Observations, logs: np.ndarray, refit: bool = True
    ) -> Kriging | None:
        count, n = int(search.count), int(search.size)
        points, means, variances = (np.array(each, float)[:count] for each in search[1:4])
        sound = np.isfinite(means).all(1)
        if not sound.any() or len(np.unique(points, axis=0)) < 3:
            return None
        means[~sound, 0], means[~sound, 1:] = means[sound, 0].max(), 0
        variances[~sound] = variances[sound].mean(0)
        variances[~sound, 1:] += (means[sound, 1:] ** 2).max(0)
        known = n > 1 and not self.common_keys
        variances = steadied(variances, n)
        slopes = means.shape[1] > 1
        data = Data(
            points,
            means[:, 0],
            variances=variances[:, 0] if known else None,
            gradients=means[:, 1:] if slopes else None,
            gradient_variances=variances[:, 1:] if slopes and known else None,
        )
        return WarmKriging(data, self.kernel, logs, refit)

    def _batch(
        self, bench: Bench, fit: Kriging, best: np.ndarray, count: int, key: Array
    ) -> np.ndarray:
        generator, width = numpy_generator(key), bench.high - bench.low
        seen, shape = fit.data._points, (_CANDIDATES // 3, len(best))
        leaders = fit(seen).argsort()[: max(len(seen) // 8, 2)]
        steps = (
            width
            * 0.3
            * 0.02 ** generator.random((2, shape[0], 1))
            * generator.standard_normal((2, *shape))
        )
        local = best + steps[0], seen[generator.choice(leaders, shape[0])] + steps[1]
        candidates = np.vstack([bench.low + width * generator.random(shape), *local]).clip(
            bench.low, bench.high
        )
        noise, (means, errors) = (
            float(fit._noise_variances()[leaders].mean()),
            fit._figures(candidates).T,
        )
        worth = expected_improvement(means, errors**2, noise, fit(best))
        shortlist = np.vstack([best, candidates[np.argsort(-worth)[:_SHORTLIST]]])
        return shortlist[
            chosen(self.acquisition, fit(shortlist), fit._joint(shortlist), noise, count)
        ]

    def _note(self, state: State) -> str:
        used = " and their gradients" * (state.search.means.shape[1] > 1)
        return f"x is the best point of a kriging model of {int(state.search.count)} points{used}."
