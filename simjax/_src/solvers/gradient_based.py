"""What the solvers that follow a gradient share: choosing the estimator, and reading it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from simjax._src.engine.linking import Remark
from simjax._src.gradients.choice import Choice, as_estimator
from simjax._src.gradients.differences import Differences
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.search_choice import (
    TEST_SHARE,
    choose_for_search,
    judge_ipa,
    search_without_ipa,
)
from simjax._src.problem.problem import Problem
from simjax._src.solvers.base import Solver, State
from simjax._src.solvers.space import Space, round_size
from simjax._src.stats.estimate import STATIC

_RESERVE_SHARE = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gradients:
    """How a search gets its gradients: fixed by `init`, and compiled into `step`."""

    estimator: Estimator
    reason: Remark
    batch: int = dataclasses.field(metadata=STATIC)  # about how many replications a gradient takes
    # Model calls held back to check IPA at the answer, and to mend it.
    reserve: int = dataclasses.field(metadata=STATIC)


@dataclasses.dataclass(frozen=True, kw_only=True)
class GradientSolver(Solver):
    """A solver whose state has a `gradients` field."""

    estimator: Any = "auto"
    _distrusts_ipa: bool = dataclasses.field(default=False, init=False, repr=False)
    _trusts_ipa: bool = dataclasses.field(
        default=False, init=False, repr=False
    )  # its caller has judged it

    def __post_init__(self) -> None:
        super().__post_init__()
        as_estimator("estimator", self.estimator)

    def _least_calls(self, problem: Problem) -> int:
        """The model calls in one replication of the gradient, at the most."""
        estimator = as_estimator("estimator", self.estimator)
        if estimator is None:
            return 2  # with so little budget, the choice is IPA or simultaneous perturbation
        return estimator._calls(problem._flat)

    def _choose(
        self, space: Space, key: Array, budget: int, batch: Callable[[Estimator, int], int]
    ) -> tuple[Gradients, int]:
        """How to get gradients, and the model calls that deciding took.

        `batch(estimator, calls)` is the number of replications in one gradient of the search.
        """
        asked, setting = (
            as_estimator("estimator", self.estimator),
            checking_setting(space, space.start),
        )
        if self._trusts_ipa:
            choice, calls = Choice(IPA()), 0
        elif self._distrusts_ipa:
            why = "IPA passed its test at x0 but not at the first answer, so the search went on."
            choice, calls = search_without_ipa(why, space.objective, setting, key, budget)
        else:
            choice, calls = choose_for_search(asked, space.objective, setting, key, budget)
        estimator, reserve = choice.estimator, budget // _RESERVE_SHARE if choice.tested else 0
        if isinstance(estimator, Differences) and not self.common_keys:
            estimator = dataclasses.replace(estimator, common_keys=False)
        usual = round_size(batch(estimator, budget - calls - reserve))
        return Gradients(estimator, Remark(choice.reason), usual, reserve), calls

    def _reserve(self, search: Any) -> int:
        return search.gradients.reserve

    def _calls_per_step(self, space: Space, search: Any) -> int:
        return search.gradients.batch * search.gradients.estimator._calls(space.objective)

    def _review(self, problem: Problem, state: State, key: Array) -> tuple[int, bool]:
        reserve = self._reserve(state.search)
        if not reserve:
            return 0, False
        space = Space.of(problem, state.scale)
        setting = checking_setting(space, self._best(state.search))
        verdict, calls = judge_ipa(
            space.objective, setting, key, reserve * _RESERVE_SHARE // TEST_SHARE
        )
        return calls, verdict != "ok"

    def _second_try(self) -> Solver:
        return self._with(_distrusts_ipa=True)

    def _note(self, state: State) -> str:
        gradients = state.search.gradients
        return f"Gradients by {gradients.estimator.name!r}. {gradients.reason.value}".strip()


def checking_setting(space: Space, point: Array) -> Setting:
    """The setting in which to test IPA at a point."""
    return space.setting(point, step=0.25)


def given_step(estimator: Estimator, space: Space) -> Any:
    """The step that the user gave a difference estimator, in the space's units; else None."""
    step = getattr(estimator, "step", None)
    return None if step is None else step / space.objective.scale


def check_affordable(gradients: int, estimator: Estimator) -> None:
    """Refuse a plan that has no room for one gradient."""
    if gradients < 1:
        raise ValueError(
            f"budget is too small for one gradient by {estimator.name!r}. Raise it, or lower the "
            "batch or sample size."
        )
