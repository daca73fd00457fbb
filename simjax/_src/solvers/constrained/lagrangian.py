"""A primal-dual recursion, for many decisions under constraints."""

import dataclasses
import math
from typing import final

import jax
import numpy as np
from jax import Array
from scipy import special

from simjax._src.model.program import replication_key
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.base import Account, Solver, Traits
from simjax._src.solvers.constrained import confirmation, planes, recursion
from simjax._src.solvers.constrained.planes import Reader, Sparsity
from simjax._src.solvers.constrained.program import Domain, has_integers
from simjax._src.solvers.constrained.recursion import Iterate
from simjax._src.solvers.state import Outcome, State
from simjax._src.util.checks import settle_count, settle_number
from simjax._src.util.keys import as_words, numpy_generator

_CONFIRMING_SHARE = 0.6
_QUIET_CONFIRMING_SHARE = 0.05  # while no limit has shown any noise
_BATCH_GROWTH = 6.0  # from the first iteration to the last
_FEWEST_IN_A_BATCH = 8
_FEWEST_ITERATIONS = 4
_MOST_QUIET_ITERATIONS = 400


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class AugmentedLagrangian(Solver):
    r"""A primal-dual recursion: each step minimises an augmented Lagrangian, linearised on a batch.

    Choose it for tens to thousands of decisions under linear constraints or limits on outputs, and
    for many integers. An output's gradients are the paths' own where the code shows them valid.
    Otherwise it finds out which outputs each decision moves, and takes differences along a few
    groups of decisions. Integers are relaxed, though the model runs only where they are whole, and
    are rounded under cutting planes. A last, large sample sets the answer just inside every limit.
    For one probability that depends on all of a few decisions, choose `ConstrainedSAA`. This one
    runs on the host, so its `step` cannot be jitted. Sources: the proximal method of multipliers
    (Rockafellar 1976), linearised on samples as by Zhang, Zhang, Wu and Xiao (2022). The step
    sizes, the batches and the last stage are ours.

    For limits $c(x) \le 0$ with the Jacobian $J_k$, multipliers $\lambda$ and a penalty $\rho$, the
    step $d$ keeps to the bounds, to the linear constraints and to a reach that shrinks:

    $$d = \arg\min_d \; g_k^T d + \|d\|^2 / (2 a_k) + \|(\lambda_k + \rho (c_k + J_k d))_+\|^2 / (2
    \rho)$$

    $$x_{k+1} = x_k + d, \quad \lambda_{k+1} = (\lambda_k + \rho (c_k + J_k d))_+$$

    Args:
        iterations: About how many share the budget, on batches that grow.
        level: The probability with which the answer is to meet all the limits on outputs.

    Example:
        >>> import numpy as np
        >>> import simjax as sj
        >>> def shops(stock, key):
        ...     short = (sj.random.exponential(key, shape=50) - stock).clip(0)
        ...     return {"cost": stock.sum(), "short": short}
        >>> fill = sj.constraints.Mean("short", at_most=0.05)  # so each needs log(20), or 3
        >>> problem = sj.Problem(shops, np.ones(50), (0, 9), objective="cost", constraints=[fill])
        >>> result = sj.solve(problem, 0, solver="augmented-lagrangian", budget=10**6)
        >>> print(f"{result.x.mean():.1f}")
        3.0
    """

    name = "augmented-lagrangian"
    iterations: int = 120
    level: float = 0.95

    _traits = Traits(
        keeps_to_regions=True,
        takes_any_formulation=True,
        freezes_samples=True,
        keeps_units=True,
        on_host=True,
        most_coordinates=5000,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_count(self, "iterations", _FEWEST_ITERATIONS)
        settle_number(self, "level", 0.5, 1, ends="[)")

    def _needs_lengths(self) -> bool:
        return False

    def _check(self, flat: FlatProblem) -> None:
        if not flat.formulation.is_rowwise:
            raise ValueError(
                f"solver={self.name!r} takes no Dominance or WorstCase. Use 'constrained-saa'."
            )

    def _least_budget(self, flat: FlatProblem) -> int:
        differences = 0 if planes.by_paths(flat, flat.formulation.parts()[0]) else 2 * flat.size + 1
        return 3 * _FEWEST_ITERATIONS * (_FEWEST_IN_A_BATCH + differences)

    def _start(self, flat: FlatProblem, key: Array, budget: int) -> tuple[Iterate, int]:
        formulation, size, start = flat.formulation, flat.size, np.asarray(flat.start, float)
        parts = formulation.parts()
        owners = np.repeat(np.arange(len(parts)), [each.rows for each in parts])
        multipliers, gradients = (
            np.zeros(len(owners) - 1 + len(Domain(flat).limits)),
            np.zeros((len(owners), size)),
        )
        confirming = int(_QUIET_CONFIRMING_SHARE * budget + 16) * bool(formulation.constraints)
        search = Iterate(
            point=start,
            step=0 * start,
            sizes=0 * start,
            reach=np.full(size, recursion.FIRST_REACH),
            multipliers=multipliers,
            gradients=gradients,
            pathwise=np.array([planes.by_paths(flat, each) for each in parts]),
            owners=owners,
            sparsity=Sparsity.unknown(len(owners), size),
            is_noisy=np.zeros(len(owners), bool),
            slacks=np.zeros(len(owners)),
            averages=[start, multipliers, gradients, np.zeros(len(owners))],
            answer=start,
            safe=np.nan * start,
            key=as_words(key),
            searching=budget - confirming,
            confirming=confirming,
            losses=formulation.no_losses(),
        )
        return jax.tree.map(np.asarray, search), 0

    def _tail(self, at: Iterate) -> float:
        return (1 - self.level) / max(len(at.owners) - 1, 1)

    def _batch(self, at: Iterate) -> int:
        """The calls of the next iteration; 0 if the recursion is over."""
        least, done = sum(recursion.probes(at)) + 2, at.spent / at.searching
        usual = at.searching / self.iterations
        if at.is_noisy.any():
            growth = math.log(_BATCH_GROWTH) * (done + 1 / (_BATCH_GROWTH - 1))
            calls = max(int(usual * growth), least + _FEWEST_IN_A_BATCH - 2)
        else:
            calls = max(int(at.searching // _MOST_QUIET_ITERATIONS), least)
        left = int(at.searching - at.spent)
        return (
            min(calls, left) if left >= max(calls // 2, 2) and at.step.any() | (done < 0.9) else 0
        )

    def _advance(self, flat: FlatProblem, search: Iterate, key: Array, remaining: Array) -> Outcome:
        at = dataclasses.replace(search)
        if at.is_noisy[1:].any():
            budget = int(at.searching + at.confirming)
            at.confirming = min(int(_CONFIRMING_SHARE * budget), int(remaining))
            at.searching = budget - at.confirming
        if not (calls := self._batch(at)):
            return self._finish(flat, at, int(remaining))
        n = confirmation.sample_size(at.confirming, flat.formulation.entries, has_integers(flat))
        margin = -special.ndtri(self._tail(at)) / n**0.5
        reader = Reader(flat, replication_key(key, 0), at.pathwise, margin, at.losses)
        seen = recursion.iterate(at, reader, calls, numpy_generator(key))
        at.spent, at.losses = at.spent + reader.calls, reader.losses_like(at.losses)
        value, stderr = seen or (math.nan, math.nan)
        needed = self._hints.stops_at_noise_with
        stops = needed is not None and at.is_noisy.any() and remaining - reader.calls >= needed
        ending = {"usable": seen is not None, "exhausted": False, "converged": stops}
        return reader.outcome(at, value, stderr, **ending)

    def _finish(self, flat: FlatProblem, at: Iterate, calls: int) -> Outcome:
        reader, found = Reader(flat, at.key, at.pathwise, 0.0, at.losses), None
        if at.iterations and has_integers(flat):
            found = confirmation.rounded(at, reader, calls, self._tail(at))
        elif at.iterations and flat.formulation.constraints:
            found = confirmation.corrected(at, reader, calls, self._tail(at))
        is_met = found is not None and found.bounds.max(initial=0) <= 0
        has_exact = np.isfinite(at.least) and not at.is_noisy.any()
        if found is not None and has_exact and is_met and reader.calls < calls:
            sample = reader.samples(found.point[None], 1)[0]
            goal = sample and flat.formulation.goal_statistics(sample, flat.objective.sign)
            is_met = bool(goal and goal.values[0] < at.least)
        if found is not None and (is_met or not has_exact):
            at.answer, at.confirmed_on = found.point, found.n
            at.unmet = -1 if is_met else at.owners[1 + found.bounds.argmax()] - 1
        elif flat.formulation.constraints and not has_exact:
            at.unmet = 0
        at.losses = reader.losses_like(at.losses)
        ending = {"exhausted": True, "infeasible": at.unmet >= 0, "failed": not at.iterations}
        return reader.outcome(at, math.nan, math.nan, usable=at.iterations > 0, **ending)

    def _best(self, search: Iterate) -> Array:
        return search.answer

    def _account(self, state: State) -> Account:
        at, told = state.search, []
        batched, single = recursion.probes(at)
        if at.pathwise.any():
            told.append("the paths' own")
        if batched or single:
            told.append(f"differences at {batched + single} points")
        note = f"The gradients were {' and '.join(told)}. The optimum is local."
        return Account(note, None, int(at.unmet), int(at.confirmed_on), self.level, at.losses)
