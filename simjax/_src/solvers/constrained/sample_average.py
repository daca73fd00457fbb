"""Sample average approximation under constraints."""

import dataclasses
import enum
import math
from typing import Any, NamedTuple, final

import numpy as np
from jax import Array

from simjax._src.gradients.choice import ON_LAWS, as_estimator
from simjax._src.gradients.estimator import Estimator
from simjax._src.gradients.jumps.estimator import Jump
from simjax._src.gradients.pathwise import IPA
from simjax._src.model.program import replication_key
from simjax._src.problem.constraints.stochastic import Aim, Mode
from simjax._src.problem.flat import FlatProblem
from simjax._src.solvers.base import Account, Solver, Traits
from simjax._src.solvers.constrained import calibration
from simjax._src.solvers.constrained.optimum import optimum, usual_evaluations, worst_constraint
from simjax._src.solvers.constrained.program import Answer, Program, has_gradients, has_integers
from simjax._src.solvers.host import as_state
from simjax._src.solvers.state import Outcome, State
from simjax._src.util.checks import settle_count, settle_number, warn
from simjax._src.util.keys import as_key, as_words

_PILOT_SHARE = 0.12
_SEARCH_SHARE = 0.3  # of what the pilot leaves, for each of two searches before a calibration
_PILOT_EVALUATIONS = 4  # times the usual number
_SMALLEST_SAMPLE = 8
_FEWEST_EVALUATIONS = 4
_MARGINS = (4.0, -2.5)  # in standard errors, for the safe search and the bold one
_WARM_RADIUS = 0.06  # in lengths, at the least
_WARM_REACH = 2.0  # the same, times the root of the last sample's size


class Stage(enum.IntEnum):
    """What the next step does. Checkpoints hold these numbers."""

    PILOT = 0
    SEARCH = 1
    BOLD_SEARCH = 2
    CALIBRATION = 3


class Constrained(NamedTuple):
    """The state of a search on the host."""

    stage: Any
    key: Any  # of the sample, as raw key data
    size: Any  # of the sample
    differentiates: Any  # whether the search follows gradients
    point: Any
    bold: Any
    converged: Any
    unmet: Any  # the number of a constraint that the answer does not meet, or -1
    confirmed_on: Any  # replications
    losses: Any  # as `Evidence` has them


@dataclasses.dataclass(frozen=True, kw_only=True)
class OnSamples(Solver):
    """A solver whose steps each solve a frozen sample's problem, on the host."""

    sample_size: int | None = None
    level: float = 0.95
    estimator: Any = "auto"

    _traits = Traits(
        keeps_to_regions=True, takes_any_formulation=True, freezes_samples=True, on_host=True
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        settle_number(self, "level", 0.5, 1, ends="[)")
        settle_count(self, "sample_size", 1)
        if isinstance(asked := self._asked, ON_LAWS | Jump):
            raise ValueError(
                f"{self.name!r} needs each replication's own derivative, which estimator="
                f"{asked.name!r} does not give. Use 'auto', 'ipa' or 'fd'."
            )

    @property
    def _asked(self) -> Estimator | None:
        return as_estimator("estimator", self.estimator)

    @property
    def _other_than_ipa(self) -> Estimator | None:
        return None if isinstance(self._asked, IPA) else self._asked

    def _calls_per_run(self, flat: FlatProblem) -> int:
        """The model calls in one replication at one point."""
        return 1 + (self._other_than_ipa.calls(flat.objective) if self._other_than_ipa else 0)

    def _differentiates(self, flat: FlatProblem) -> bool:
        if self._asked is None:
            return has_gradients(flat)
        if has_integers(flat):
            raise ValueError("x has integers, which have no gradient. Leave estimator out.")
        if isinstance(self._asked, IPA) and not has_gradients(flat):
            warn("An output of this model can jump, which IPA misses. Leave estimator out.")
        return True

    def _needs_lengths(self) -> bool:
        return False

    def _best(self, search: Constrained) -> Array:
        return search.point

    def _first_state(self, flat: FlatProblem, key: Array, stage: Any, size: Any) -> Constrained:
        stage, size, differentiates, start, converged, unmet, confirmed_on = as_state(
            flat, int(stage), size, self._differentiates(flat), flat.start, False, -1, 0
        )
        words, (losses,) = as_words(key), as_state(flat, flat.formulation.no_losses())
        return Constrained(
            stage, words, size, differentiates, start, start, converged, unmet, confirmed_on, losses
        )

    def _searched(
        self,
        search: Constrained,
        program: Program,
        answer: Answer | None,
        last: bool,
        **changes: Any,
    ) -> Outcome:
        """The outcome of a step that ran an optimizer."""
        value = stderr = math.nan
        if answer is not None:
            goal = answer.values_at.goal
            value, stderr = goal.values.max(), goal.spreads[goal.values.argmax()] / program.n**0.5
            changes = {"point": answer.values_at.point, "converged": answer.converged} | changes
            if last and not answer.feasible:
                changes["unmet"] = worst_constraint(answer)
        changes["differentiates"] = program.gradients
        return _outcome(search, changes, program, value, stderr, answer is not None, last)

    def _described(self, state: State, more: str = "") -> Account:
        own = self._other_than_ipa
        how = (
            f"SLSQP on {f'gradients by {own.name!r}' if own else 'pathwise gradients'}"
            if state.search.differentiates
            else "linear models, since x has integers or an output has no valid gradient"
        )
        note = f"A sample of {int(state.search.size):,} was solved by {how}. The optimum is local."
        search = state.search
        counts = int(search.unmet), int(search.confirmed_on)
        return Account(f"{note} {more}".strip(), None, *counts, self.level, search.losses)


def _outcome(
    search: Constrained,
    changes: dict[str, Any],
    program: Program,
    value: float,
    stderr: float,
    usable: bool,
    last: bool,
) -> Outcome:
    changes = changes | {"losses": program.losses_like(search.losses)}
    outcome = program.closed(search, changes, value, stderr, usable=usable, exhausted=last)
    return outcome._replace(
        converged=last and bool(outcome.search.converged),
        infeasible=last and bool(outcome.search.unmet >= 0),
        failed=not usable,
    )


@final
@dataclasses.dataclass(frozen=True, kw_only=True)
class ConstrainedSAA(OnSamples):
    r"""Constrained SAA: solve a frozen sample's problem, then confirm its constraints afresh.

    It takes every constraint and risk objective, and integers. SLSQP solves the sample's
    problem where gradients are valid, and linear models under HiGHS where not. It solves it twice,
    with the constraints too tight and too loose. The answer is the boldest point between the two at
    which a fresh, larger sample confirms every constraint. It runs on the host, so its `step`
    cannot be jitted. Source: Fu's handbook, section 9.2; the confirmation and the sizes are ours.

    With $s_j$ the standard error of a constraint's estimate $\bar c_j$, it solves, for $z = 4$ and
    $z = -2.5$,

    $$\min_x \bar F(x) \quad \text{subject to} \quad \bar c_j(x) + z s_j \le 0$$

    Args:
        sample_size: Replications in the sample. By default, as many as the budget affords.
        level: The probability with which the answer is to be truly feasible.
        estimator: "ipa", "fd" or your own `sj.gradients.Estimator`, for SLSQP to follow. It gets
            each entry of the outputs as its loss, and must give that replication's own
            derivative, or one near it. By default, IPA where the code shows that it is valid.
        shift: Do without that confirmation, and loosen each of the sample's constraints by this
            much; a chance's probability is lowered by it. 0 is the textbook's SAA, whose answer is
            feasible about half the time.
        penalty: Do without it, and add this times half of each constraint's squared excess to the
            objective, in place of the constraint.

    Example:
        >>> import simjax as sj
        >>> def stock(order, key):
        ...     return {"cost": order, "short": sj.random.uniform(key) - order}
        >>> fill = sj.constraints.Chance("short", at_most=0, probability=0.9)
        >>> problem = sj.Problem(stock, 0.5, (0, 2), objective="cost", constraints=[fill])
        >>> print(f"{sj.solve(problem, 0, solver='constrained-saa', budget=100_000).x:.1f}")
        0.9
    """

    name = "constrained-saa"
    shift: float | None = None
    penalty: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, least in {"shift": -math.inf, "penalty": 0}.items():
            settle_number(self, name, least)

    def _confirms(self, constraints: tuple) -> bool:
        return bool(constraints) and self.shift is None and self.penalty is None

    def _least_budget(self, flat: FlatProblem) -> int:
        evaluations, each = usual_evaluations(flat.size, True), self._calls_per_run(flat)
        if self.sample_size is None:
            return 4 * evaluations * _SMALLEST_SAMPLE * each
        searches = 4 if self._confirms(flat.formulation.constraints) else 1
        return searches * _FEWEST_EVALUATIONS * self.sample_size * each

    def _start(self, flat: FlatProblem, key: Array, budget: int) -> tuple[Constrained, int]:
        stage = Stage.SEARCH if self.sample_size else Stage.PILOT
        return self._first_state(flat, key, stage, self.sample_size or 0), 0

    def _advance(
        self, flat: FlatProblem, search: Constrained, key: Array, remaining: Array
    ) -> Outcome:
        stage, left, differentiates = (
            Stage(int(search.stage)),
            int(remaining),
            bool(search.differentiates),
        )
        if stage == Stage.CALIBRATION:
            return self._confirm(flat, search, key, left)
        confirms, point = (
            self._confirms(flat.formulation.constraints),
            np.asarray(search.point, float),
        )
        share = {Stage.PILOT: _PILOT_SHARE, Stage.BOLD_SEARCH: _SEARCH_SHARE / (1 - _SEARCH_SHARE)}
        calls = int(left * share.get(stage, _SEARCH_SHARE if confirms else 1))
        calls //= self._calls_per_run(flat)
        n = self.sample_size or int(search.size)
        if stage != Stage.BOLD_SEARCH and self.sample_size is None:
            effort = _PILOT_EVALUATIONS if stage == Stage.PILOT else 1
            n = max(
                calls // (effort * usual_evaluations(len(point), differentiates)), _SMALLEST_SAMPLE
            )
            n = min(n, flat.formulation.most_replications(len(point) * differentiates))
        own = key if stage == Stage.PILOT else as_key(search.key)
        program = Program(
            flat, own, n, differentiates, calls // n, self._other_than_ipa, search.losses
        )
        program.penalty = self.penalty
        exact = self.shift is not None and self.penalty is None and stage != Stage.PILOT
        aim = Aim(Mode.EXACT if exact else Mode.SMOOTH, shift=self.shift or 0.0)
        if confirms and stage != Stage.PILOT:
            aim = aim._replace(margin=_MARGINS[stage == Stage.BOLD_SEARCH])
        cold = stage == Stage.PILOT or (stage == Stage.SEARCH and self.sample_size)
        radius = 1.0 if cold else float(np.clip(_WARM_REACH / search.size**0.5, _WARM_RADIUS, 1))
        answer = optimum(program, point, aim, radius)
        changes: dict[str, Any] = {"stage": stage + 1, "size": n}
        if stage == Stage.BOLD_SEARCH and answer is not None:
            changes |= {"point": point, "bold": answer.values_at.point}
        last = stage == Stage.SEARCH and not confirms
        return self._searched(search, program, answer, last, **changes)

    def _confirm(self, flat: FlatProblem, search: Constrained, key: Array, calls: int) -> Outcome:
        n = min(calls // calibration.EVALUATIONS, flat.formulation.most_replications())
        own = replication_key(key, 0)
        program = Program(flat, own, n, False, calibration.EVALUATIONS, losses=search.losses)
        safe, bold = (np.asarray(each, float) for each in (search.point, search.bold))
        point, unmet = calibration.calibrated(program, safe, bold, self.level)
        changes = {"point": point, "unmet": -1 if unmet is None else unmet, "confirmed_on": n}
        changes["converged"] = program.allowed > 0 and search.converged
        usable = not program.nonfinite.count or unmet is None
        return _outcome(search, changes, program, math.nan, math.nan, usable, True)

    def _account(self, state: State) -> Account:
        return self._described(state)
