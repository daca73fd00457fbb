"""A process as a jaxpr, in which each thing that it does to the run is one equation."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.interpreters import ad, batching

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr


@dataclasses.dataclass(frozen=True, eq=False)
class Action:
    """What such an equation does."""

    name: str
    operands: tuple[str, ...]  # their names
    results: Sequence[jax.ShapeDtypeStruct]
    options: dict[str, Any]


@dataclasses.dataclass(frozen=True, eq=False)
class Script:
    """A traced process. What it reads from outside are the jaxpr's constants."""

    name: str
    jaxpr: Jaxpr


def act(name: str, operands: dict[str, Any], results: Sequence[Any] = (), **options: Any) -> list:
    """Put an action into the trace, and return its results."""
    action = Action(name, tuple(operands), results, options)
    return _action_p.bind(*operands.values(), action=action)


def action_of(equation: Equation) -> Action | None:
    """The action that an equation stands for, if it does."""
    return equation.params["action"] if equation.primitive is _action_p else None


def holds_actions(equation: Equation) -> bool:
    """Whether the equation is an action, or has one in its body."""
    return _EFFECT in equation.effects


def _refusal(where: str) -> Callable[..., Any]:
    def refuse(*operands: Any, **params: Any) -> Any:
        raise TypeError(
            f"The methods of a process's p cannot be called {where}. For several things in turn, "
            "use a loop; for several at once, p.start."
        )

    return refuse


_action_p, _EFFECT = internals.ordered_primitive(
    "simjax_action",
    lambda *_, action: [jax.core.ShapedArray(each.shape, each.dtype) for each in action.results],
)
_action_p.def_impl(_refusal("outside the process, or with jit disabled"))
ad.primitive_jvps[_action_p] = _refusal("under jax.grad inside the process")
batching.primitive_batchers[_action_p] = _refusal("under jax.vmap")
