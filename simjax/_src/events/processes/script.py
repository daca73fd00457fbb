"""A process as a jaxpr, in which each thing that it does to the run is one equation."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.interpreters import ad, batching

from simjax._src.events.staging import Traced
from simjax._src.events.tables import real
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr

FLAG, COUNT = ((), np.dtype(bool)), ((), np.dtype(np.int32))


def reals(shape: tuple[int, ...] = ()) -> tuple:
    """The shape and the dtype of an array of floats."""
    return shape, real(0).dtype


class Action(NamedTuple):
    """What such an equation does."""

    name: str
    traced: tuple[str, ...]  # the names of the operands that are the equation's
    known: tuple[tuple[str, Any], ...]  # the others: numbers, with all their digits
    results: tuple[tuple, ...]  # a shape and a dtype for each
    settings: tuple[tuple[str, Any], ...]

    @property
    def options(self) -> dict[str, Any]:
        """Its settings, by name."""
        return dict(self.settings)

    def operands(self, values: Sequence[Any]) -> dict[str, Any]:
        """All of them, given the equation's."""
        return dict(self.known) | dict(zip(self.traced, values, strict=True))


class Script(NamedTuple):
    """A traced process."""

    name: str
    code: Traced


def act(name: str, operands: dict[str, Any], results: Sequence[Any] = (), **options: Any) -> list:
    """Put an action into the trace, and return its results."""
    known = {
        label: np.asarray(value)[()]
        for label, value in operands.items()
        if not isinstance(value, jax.Array) and not np.ndim(value)
    }
    traced = {label: value for label, value in operands.items() if label not in known}
    action = Action(
        name, tuple(traced), tuple(known.items()), tuple(results), tuple(options.items())
    )
    return _action_p.bind(*traced.values(), action=action)


def action_of(equation: Equation) -> Action | None:
    """The action that an equation stands for, if it does."""
    return equation.params["action"] if equation.primitive is _action_p else None


def holds_actions(equation: Equation) -> bool:
    """Whether the equation is an action, or has one in its body."""
    return _EFFECT in equation.effects


def own_actions(jaxpr: Jaxpr) -> Iterator[Action]:
    """Those of a process, at any depth."""
    return filter(None, map(action_of, internals.all_equations(jaxpr)))


def all_actions(jaxpr: Jaxpr) -> Iterator[Action]:
    """Those of a process, and of the processes that it starts."""
    for action in own_actions(jaxpr):
        yield action
        if action.name == "start":
            yield from all_actions(action.options["jaxpr"])


def _refusal(where: str) -> Callable[..., Any]:
    def refuse(*operands: Any, **params: Any) -> Any:
        raise TypeError(
            f"The methods of a process's p cannot be called {where}. For several things in turn, "
            "use a loop; for several at once, p.start."
        )

    return refuse


_action_p, _EFFECT = internals.ordered_primitive(
    "simjax_action", lambda *_, action: [jax.core.ShapedArray(*each) for each in action.results]
)
_action_p.def_impl(_refusal("outside the process, or with jit disabled"))
ad.primitive_jvps[_action_p] = _refusal("under jax.grad inside the process")
batching.primitive_batchers[_action_p] = _refusal("under jax.vmap")
