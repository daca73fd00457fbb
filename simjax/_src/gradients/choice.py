"""The estimators by name, and which of them a model's code allows."""

import dataclasses
from typing import Any

from jax import Array

from simjax._src.gradients import key_reuse
from simjax._src.gradients.differences import FiniteDifferences, SimultaneousPerturbation
from simjax._src.gradients.estimator import Estimator
from simjax._src.gradients.flow import flow
from simjax._src.gradients.frozen import moving_draws
from simjax._src.gradients.jumps.estimator import Jump, sites_for
from simjax._src.gradients.pathwise import IPA
from simjax._src.gradients.score import ScoreFunction
from simjax._src.gradients.validity import Judgement, Verdict, suspects
from simjax._src.gradients.weak import WeakDerivative
from simjax._src.jaxpr.private import is_tracing
from simjax._src.model.objective import Objective
from simjax._src.util.checks import one_of, warn

ON_LAWS = ScoreFunction | WeakDerivative  # they hold the draws still
_BY_NAME = {
    each.name: each
    for each in (
        IPA(),
        ScoreFunction(),
        WeakDerivative(),
        Jump(),
        FiniteDifferences(),
        SimultaneousPerturbation(),
    )
}


@dataclasses.dataclass(frozen=True)
class Choice:
    """An estimator, and the reason for it."""

    estimator: Estimator
    reason: str = ""
    tested: bool = False  # IPA that passed a test at one point, and may fail at another


def as_estimator(argument: str, method: Any) -> Estimator | None:
    """The estimator that a user asked for; None for "auto"."""
    if isinstance(method, Estimator):
        return method
    if (tuning := getattr(method, "_tuning", None)) is not None:
        return tuning.estimator
    return _BY_NAME.get(one_of(argument, method, ["auto", *_BY_NAME]))


def forced_ipa(asked: IPA, found: Judgement) -> Choice:
    """IPA that the user asked for, with an error or a warning if it is known to be wrong."""
    if found.verdict == Verdict.MISSING:
        raise ValueError(f"Method 'ipa' cannot be used: {found.reason} Use 'auto'.")
    if found.verdict == Verdict.BIASED:
        warn(
            f"IPA is biased on this model: x passes through {suspects(found.facts)}. "
            "Use 'auto', or see sj.check_gradient."
        )
    return Choice(asked)


def refuse_if_invalid(estimator: Estimator, objective: Objective, point: Any, key: Array) -> None:
    """Raise if an estimator that holds or changes single draws would be wrong."""
    if not isinstance(estimator, ON_LAWS | Jump):
        return
    obstacle = estimator._obstacle(objective) or _shared_key(objective, point, key)
    if obstacle:
        raise ValueError(f"Method {estimator.name!r} cannot be used: {obstacle}. Use 'auto'.")


def _shared_key(objective: Objective, point: Any, key: Array) -> str | None:
    """Where two draws share a key, and so have no joint density. It needs concrete values."""
    spots = [] if is_tracing() else key_reuse.reused_keys(objective, point, key)
    return f"there is {spots[0]}; split the key" if spots else None


def valid_besides_ipa(objective: Objective, point: Any, key: Array) -> tuple[list[Estimator], str]:
    """Those that apply of weak derivatives, the score function and "jump"; if none does, why."""
    laws: list[Estimator] = [WeakDerivative(), ScoreFunction()] if moving_draws(objective) else []
    obstacles = {each: each._obstacle(objective) for each in (*laws, Jump())}
    if not obstacles[Jump()] and not (flow(objective).jumps and sites_for(objective).can_jump):
        obstacles[Jump()] = "x moves no threshold and no discrete draw"
    valid = [each for each, obstacle in obstacles.items() if obstacle is None]
    obstacle = _shared_key(objective, point, key) if valid else obstacles[Jump()]
    return ([], f"Only differences apply: {obstacle}.") if obstacle else (valid, "")
