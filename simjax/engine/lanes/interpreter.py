"""A vmap that keeps replications on the last axis, through loops, branches and calls.

`jax.vmap` moves its axis to the front whenever it broadcasts, and for every loop's carry. The
innermost loop of the compiled code is then over a replication's own few numbers, and does not
vectorise.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from simjax import _jaxpr
from simjax._fusing import any_lane
from simjax._jaxpr import Equation, Jaxpr
from simjax.engine.lanes import operations
from simjax.engine.lanes.expansions import expansion
from simjax.engine.lanes.values import Lanes, from_mapped, select, spread, to_mapped, varies


def across(function: Callable[..., Any], *rows: Any) -> Any:
    """`jax.vmap(function, out_axes=-1)(*rows)`, laid out for vector instructions."""
    leaves = jax.tree.leaves(rows)
    one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    jaxpr, shapes = jax.make_jaxpr(lambda *own: function(*own), return_shape=True)(*one)
    inputs = [from_mapped(jnp.moveaxis(leaf, 0, -1)) for leaf in leaves]
    count = len(leaves[0])
    outputs = _stored(_run(jaxpr, inputs, count), _jaxpr.opened(jaxpr).outvars, None, count)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(to_mapped, outputs))


def _run(jaxpr: Jaxpr, inputs: Sequence[Any], count: int) -> list:
    def run_equation(place: int, equation: Equation, operands: list) -> list:
        if expanded := expansion(equation, list(map(varies, operands))):
            given = (
                jax.ShapeDtypeStruct(each.aval.shape, each.aval.dtype) for each in equation.invars
            )
            return _run(jax.make_jaxpr(expanded)(*given), operands, count)
        if not any(map(varies, operands)):
            return _jaxpr.apply(equation, operands)
        return _ENTRANCES.get(equation.primitive.name, operations.apply)(equation, operands, count)

    return _jaxpr.interpret(jaxpr, inputs, run_equation)


def _varying(jaxpr: Jaxpr, inputs: Sequence[bool]) -> list[bool]:
    """Which outputs may vary, if these inputs do. It never says no where `_run` gives lanes."""

    def follow(place: int, equation: Equation, operands: list) -> list[bool]:
        flags, name = [each is True for each in operands], equation.primitive.name
        if any(flags) and name in _jaxpr.CALLS:
            return _varying(_jaxpr.called_jaxpr(equation), flags)
        return [any(flags)] * len(equation.outvars)

    return [each is True for each in _jaxpr.interpret(jaxpr, inputs, follow, blank=True)]


def _varying_carry(body: Jaxpr, fixed: list, start: list, rows: Sequence[Any] = ()) -> list[bool]:
    """Which parts of a loop's carry come to vary."""
    flags = list(map(varies, start))
    while True:
        after = _varying(body, [*map(varies, fixed), *flags, *map(varies, rows)])
        grown = [old or new for old, new in zip(flags, after, strict=False)]
        if grown == flags:
            return flags
        flags = grown


def _stored(values: list, atoms: Sequence[Any], flags: Sequence[bool] | None, count: int) -> list:
    """Plain arrays, with lanes where `flags` ask for them; with None, everywhere."""
    return [
        spread(value, atom.aval, count) if flags is None or flags[place] else value
        for place, (value, atom) in enumerate(zip(values, atoms, strict=False))
    ]


def _loaded(arrays: Sequence[Any], flags: Sequence[bool]) -> list:
    return [Lanes(array) if flag else array for array, flag in zip(arrays, flags, strict=True)]


def _call(equation: Equation, operands: list, count: int) -> list:
    return _run(_jaxpr.called_jaxpr(equation), operands, count)


def _remat(equation: Equation, operands: list, count: int) -> list:
    return _jaxpr.remat_like(equation, lambda inputs: _call(equation, inputs, count))(operands)


def _scan(equation: Equation, operands: list, count: int) -> list:
    body, (fixed, start, rows) = equation.params["jaxpr"], _jaxpr.scan_operands(equation, operands)
    flags = _varying_carry(body, fixed, start, rows)

    def step(carry: list, row: list) -> tuple[list, list]:
        outputs = _run(body, [*fixed, *_loaded(carry, flags), *row], count)
        return _stored(outputs[: len(start)], equation.outvars, flags, count), outputs[len(start) :]

    first = _stored(start, equation.outvars, flags, count)
    last, stacked = _jaxpr.scan_like(equation, step, first, rows)
    return [*_loaded(last, flags), *stacked]


def _while(equation: Equation, operands: list, count: int) -> list:
    test, body = equation.params["cond_jaxpr"], equation.params["body_jaxpr"]
    test_fixed, body_fixed, start = _jaxpr.while_operands(equation, operands)
    flags = _varying_carry(body, body_fixed, start)
    (each_its_own,) = _varying(test, [*map(varies, test_fixed), *flags])
    if equation.effects or _jaxpr.opened(test).outvars[0].aval.ndim:
        return operations.by_vmap(equation, operands)
    flags = [flag or each_its_own for flag in flags]

    def tested(arrays: list) -> tuple[list, Array]:
        going = _run(test, [*test_fixed, *_loaded(arrays, flags)], count)
        return arrays, _stored(going, _jaxpr.opened(test).outvars, [each_its_own], count)[0]

    def step(carry: tuple[list, Array]) -> tuple[list, Array]:
        old, going = carry
        outputs = _run(body, [*body_fixed, *_loaded(old, flags)], count)
        new = _stored(outputs, equation.outvars, flags, count)
        if each_its_own:  # finished lanes wait
            new = select(going, [old, new])
        return tested(new)

    first = tested(_stored(start, equation.outvars, flags, count))
    return _loaded(lax.while_loop(lambda carry: any_lane(carry[1]), step, first)[0], flags)


def _cond(equation: Equation, operands: list, count: int) -> list:
    (index, *inputs), branches = operands, equation.params["branches"]
    if equation.effects or equation.params.get("branches_platforms") is not None:
        return operations.by_vmap(equation, operands)

    def run(branch: Jaxpr, inputs: list) -> list:
        return _stored(_run(branch, inputs, count), equation.outvars, None, count)

    if not varies(index):
        each = [lambda inputs, branch=branch: run(branch, inputs) for branch in branches]
        return list(map(Lanes, lax.switch(index, each, inputs)))

    def only_where_taken(which: int, value: Any, atom: Any) -> Any:
        # A branch that a lane does not take must not send it NaN in reverse mode.
        if not jnp.issubdtype(atom.aval.dtype, jnp.inexact):
            return value
        array = spread(value, atom.aval, count)
        return Lanes(jnp.where(index.held == which, array, lax.stop_gradient(array)))

    pairs = list(zip(inputs, equation.invars[1:], strict=True))
    outcomes = [
        run(branch, [only_where_taken(which, *pair) for pair in pairs])
        for which, branch in enumerate(branches)
    ]
    return list(map(Lanes, select(index.held, outcomes)))


_ENTRANCES = {
    "scan": _scan,
    "while": _while,
    "cond": _cond,
    **dict.fromkeys(_jaxpr.REMAT, _remat),
    **dict.fromkeys(_jaxpr.CALLS, _call),
}
