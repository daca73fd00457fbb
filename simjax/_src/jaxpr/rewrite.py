"""The rewriting pass: run a jaxpr, handing chosen equations to a handler wherever they stand."""

from collections.abc import Sequence
from typing import Any, Protocol

import jax.numpy as jnp
from jax import lax

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr

# Where an equation stands: its place in each enclosing jaxpr, and which body of it was entered.
Site = tuple[int, ...]


class Handler(Protocol):
    """Replaces some equations, and keeps a state (a pytree of fixed shapes) along the run."""

    def opens(self, site: Site) -> bool:
        """Whether to enter the function with a custom derivative here, and so drop that rule."""

    def wants(self, equation: Equation, site: Site) -> bool:
        """Whether `handle` should run in place of the equation."""

    def handle(
        self, state: Any, equation: Equation, site: Site, operands: list
    ) -> tuple[Any, list]:
        """The next state, and the equation's outputs."""


def rewrite(
    jaxpr: Jaxpr, handler: Handler, state: Any, inputs: Sequence[Any], site: Site = ()
) -> tuple[Any, list]:
    """The handler's last state and the jaxpr's outputs.

    The state passes through scan, while_loop, cond, jit and remat in the order of execution.
    """

    def run(place: int, equation: Equation, operands: list) -> list:
        nonlocal state
        here = (*site, place)
        if handler.wants(equation, here):
            state, outputs = handler.handle(state, equation, here, operands)
        elif _holds_wanted(equation, here, handler):
            enter = _ENTRANCES[equation.primitive.name]
            state, outputs = enter(equation, here, handler, state, operands)
        else:
            outputs = internals.apply(equation, operands)
        return outputs

    outputs = internals.interpret(jaxpr, inputs, run)
    return state, outputs


def bodies(equation: Equation) -> list[Jaxpr]:
    """The jaxprs that the pass can enter from this equation, in the order that sites number."""
    name = equation.primitive.name
    if name == "while":
        return [equation.params["cond_jaxpr"], equation.params["body_jaxpr"]]
    if name == "cond":
        return list(equation.params["branches"])
    return [internals.called_jaxpr(equation)] if name in _ENTRANCES else []


def _holds_wanted(equation: Equation, site: Site, handler: Handler) -> bool:
    custom = equation.primitive.name in internals.CUSTOM_DERIVATIVES
    if custom and not handler.opens(site):
        return False
    return any(
        handler.wants(inner, here) or _holds_wanted(inner, here, handler)
        for which, body in enumerate(bodies(equation))
        for place, inner in enumerate(internals.opened(body).eqns)
        for here in [(*site, which, place)]
    )


def _call(equation: Equation, site: Site, handler: Handler, state: Any, operands: list) -> tuple:
    return rewrite(bodies(equation)[0], handler, state, operands, (*site, 0))


def _remat(equation: Equation, site: Site, handler: Handler, state: Any, operands: list) -> tuple:
    return internals.remat_like(
        equation, lambda state, operands: _call(equation, site, handler, state, operands)
    )(state, operands)


def _scan(equation: Equation, site: Site, handler: Handler, state: Any, operands: list) -> tuple:
    fixed, start, rows = internals.scan_operands(equation, operands)

    def step(carry: tuple, row: list) -> tuple:
        state, outputs = _call(equation, site, handler, carry[0], [*fixed, *carry[1], *row])
        return (state, outputs[: len(start)]), outputs[len(start) :]

    step.__name__ = internals.defined_at(bodies(equation)[0])[0]  # which an analysis may read
    (state, last), stacked = internals.scan_like(equation, step, (state, start), rows)
    return state, [*last, *stacked]


def _while(equation: Equation, site: Site, handler: Handler, state: Any, operands: list) -> tuple:
    test, body = bodies(equation)
    test_fixed, body_fixed, start = internals.while_operands(equation, operands)

    # The test may draw too, so it runs inside the body, where it can change the state.
    def tested(state: Any, values: list) -> tuple:
        state, (going,) = rewrite(test, handler, state, [*test_fixed, *values], (*site, 0))
        return state, values, going

    def step(carry: tuple) -> tuple:
        state, old, going = carry
        state, new = rewrite(body, handler, state, [*body_fixed, *old], (*site, 1))
        if not jnp.ndim(going):
            return tested(state, new)

        # Under vmap each lane has its own test, and finished lanes wait.
        def advanced(new: Any, old: Any) -> Any:
            lanes = lax.broadcast_in_dim(going, jnp.shape(old), tuple(range(going.ndim)))
            return lax.select(lanes, new, old)

        return tested(state, list(map(advanced, new, old)))

    state, last, _ = lax.while_loop(lambda carry: jnp.any(carry[2]), step, tested(state, start))
    return state, last


def _cond(equation: Equation, site: Site, handler: Handler, state: Any, operands: list) -> tuple:
    if equation.params.get("branches_platforms") is not None:  # chosen when compiling
        return state, internals.apply(equation, operands)

    def branch(which: int, body: Jaxpr) -> Any:
        return lambda state, inputs: rewrite(body, handler, state, inputs, (*site, which))

    branches = [branch(*pair) for pair in enumerate(bodies(equation))]
    return lax.switch(operands[0], branches, state, operands[1:])


_ENTRANCES = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    **dict.fromkeys(internals.REMAT, _remat),
    **dict.fromkeys(internals.CALLS | internals.CUSTOM_DERIVATIVES, _call),
}
