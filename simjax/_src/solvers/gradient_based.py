"""What the solvers that follow a gradient share: choosing the estimator, and reading it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from simjax._src.gradients.choice import Choice, as_estimator
from simjax._src.gradients.differences import Differences, FiniteDifferences
from simjax._src.gradients.estimator import Estimator, Setting
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.policy import choose_for_search, search_without_ipa
from simjax._src.model.program import Metadata
from simjax._src.problem.flat import FlatProblem
from simjax._src.problem.means import round_size
from simjax._src.stats.estimate import STATIC
from simjax._src.util.arrays import as_count

RESERVE_SHARE = 3  # one part of the budget in so many
_NARROW = 8  # natural lengths, over the root of the precision


@dataclasses.dataclass(frozen=True)
class NarrowDifferences(FiniteDifferences):
    """On one key and over a tiny step. Where paths are continuous, they are the paths' slopes."""

    central: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Gradients:
    """How a search gets its gradients: fixed by `init`, and compiled into `step`."""

    estimator: Estimator
    reason: Metadata
    calls: Array  # of the model, that choosing the estimator took
    batch: int = dataclasses.field(metadata=STATIC)  # about how many replications a gradient takes
    # Model calls held back to check IPA at the answer, and to mend it.
    reserve: int = dataclasses.field(metadata=STATIC)

    @property
    def decision(self) -> tuple:
        """What `plan_gradients` needs in order to come to this again."""
        return self.estimator, self.reason.value, self.reserve > 0, int(self.calls)

    def __str__(self) -> str:
        return f"Gradients by {self.estimator.name!r}. {self.reason.value}".strip()


def least_calls(estimator: Any, flat: FlatProblem) -> int:
    """The model calls in one replication of a solver's gradient, at the most."""
    asked = as_estimator("estimator", estimator)
    # With so little budget, the choice is IPA or simultaneous perturbation.
    return 2 if asked is None else asked.calls(flat.objective)


def plan_gradients(
    solver: Any, flat: FlatProblem, key: Array, budget: int, batch: Callable[[Estimator, int], int]
) -> tuple[Gradients, int]:
    """How a solver with an `estimator` gets gradients, and the model calls that deciding took.

    `batch(estimator, calls)` is the number of replications in one gradient of the search.
    """
    asked, setting = as_estimator("estimator", solver.estimator), checking_setting(flat, flat.start)
    if solver._hints.gradients is not None:
        *decided, calls = solver._hints.gradients
        choice = Choice(*decided)
    elif solver._hints.ipa_is_valid is None:
        choice, calls = choose_for_search(asked, flat.objective, setting, key, budget)
    elif solver._hints.ipa_is_valid:
        choice, calls = Choice(IPA()), 0
    else:
        why = "IPA passed its test at x0 but not at the first answer, so the search went on."
        choice, calls = search_without_ipa(why, flat.objective, setting, key, budget)
    estimator, reserve = choice.estimator, budget // RESERVE_SHARE if choice.tested else 0
    if isinstance(estimator, Differences) and not solver.common_keys:
        estimator = dataclasses.replace(estimator, common_keys=False)
    usual = round_size(batch(estimator, budget - calls - reserve))
    return Gradients(estimator, Metadata(choice.reason), as_count(calls), usual, reserve), calls


def checking_setting(flat: FlatProblem, point: Array) -> Setting:
    """The setting in which to test IPA at a point."""
    return flat.setting(point, step=0.25)


def given_step(estimator: Estimator, flat: FlatProblem) -> Any:
    """The step that the user gave a difference estimator, in the problem's units; else None."""
    if isinstance(estimator, NarrowDifferences):
        return _NARROW * jnp.finfo(flat.start.dtype).eps ** 0.5
    step = getattr(estimator, "step", None)
    return None if step is None else step / flat.objective.scale


def step_on_sample(estimator: Estimator, flat: FlatProblem, point: Array, n: Any) -> Any:
    """How far the differences of a sample of `n` reach, unless the user has said."""
    given = given_step(estimator, flat)
    if given is not None and not isinstance(estimator, NarrowDifferences):
        return given
    wanted = 0.2 * n**-0.2 if given is None else given  # the rate is for paths that jump
    return jnp.maximum(wanted, 64 * jnp.finfo(point.dtype).eps * jnp.abs(point))


def check_affordable(gradients: int, estimator: Estimator) -> None:
    """Refuse a plan that has no room for one gradient."""
    if gradients < 1:
        raise ValueError(
            f"budget is too small for one gradient by {estimator.name!r}. Raise it, or lower the "
            "batch or sample size."
        )
