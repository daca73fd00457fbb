"""How x reaches a model's output, read from its jaxpr without running it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp

from simjax._src.gradients import primitives as known
from simjax._src.gradients.primitives import Sign
from simjax._src.jaxpr import internals, names
from simjax._src.jaxpr.internals import Equation
from simjax._src.jaxpr.rewrite import Site, bodies
from simjax._src.jaxpr.walk import Analysis, Place
from simjax._src.model.objective import Objective
from simjax._src.model.program import Program
from simjax._src.model.source import in_library, is_event_machinery, user_line
from simjax._src.random.law import Law, draw_p

LOOP_CONDITION = "a loop condition"
CUSTOM_RULE = "a custom derivative"
STEEP_CURVE = "a very steep curve"
UNTAKEN_BRANCH = "an untaken branch that may be NaN"
# Draws that are only once differentiable in these parameters.
_KINKED_DRAWS = {
    "gamma": {"alpha"},
    "beta": {"alpha", "beta"},
    "triangular": {"low", "mode", "high"},
}


class Spot(NamedTuple):
    """Something at a line of the model's code."""

    file: str
    line: int
    what: str

    def __str__(self) -> str:
        return f"{self.what} at {self.file}:{self.line}"


class MovingDraw(NamedTuple):
    """A draw whose parameters depend on x."""

    site: Site
    law: Law
    moving: tuple[str, ...]  # which parameters do
    slots: int | None  # scalar draws times moving parameters, in all; None if that varies
    hidden: bool  # under a vmapped while_loop, whose finished lanes go on drawing
    spot: Spot


class Fact(NamedTuple):
    """What is known of one variable."""

    moves: bool = False  # with x
    random: bool = False
    kinked: bool = False
    partial: bool = False  # it moves, through an operation that can give NaN
    sign: Sign = Sign.UNKNOWN
    jumps: frozenset[Spot] = frozenset()  # where its path may break
    leaks: frozenset[Spot] = frozenset()  # where NaN may enter its derivative
    draws: frozenset[MovingDraw] = frozenset()
    steep: frozenset[Spot] = frozenset()  # where it may rise too briefly for a sample to see
    gain: float = 0.0  # the largest constant factor on its way from x

    @property
    def is_irregular(self) -> bool:
        """Whether the path may have a pole or a steep curve, which no comparison stands for."""
        return bool(self.steep) or any(spot.what == known.POLE for spot in self.jumps)


def _union(facts: Sequence[Fact]) -> Fact:
    """What holds of a value made from, or chosen among, values with these facts."""
    if not facts:
        return Fact()
    moves, random, kinked, partial, signs, *sets, gains = zip(*facts, strict=True)
    jumps, leaks, draws, steep = (frozenset().union(*each) for each in sets)
    flags = any(moves), any(random), any(kinked), any(partial)
    return Fact(*flags, min(signs), jumps, leaks, draws, steep, max(gains))


def flow(objective: Objective, sign: Sign = Sign.UNKNOWN, *, frozen: bool = False) -> Fact:
    """What is known of the objective, given the sign of x.

    With `frozen`, draws are held at their values, as likelihood ratios and weak derivatives hold
    them, so that x acts on the output only directly.
    """
    asked = objective.model.program, objective.output, len(objective.layout.shapes), sign, frozen
    return asked[0].cache.get((_flow, *asked), lambda: _flow(*asked))


def _flow(program: Program, output: int, leaves: int, sign: Sign, frozen: bool) -> Fact:
    data = len(internals.opened(program.jaxpr).invars) - leaves - 1
    inputs = [Fact()] * data + [Fact(moves=True, sign=sign)] * leaves + [Fact(random=True)]
    return _Flow(frozen).follow(program.jaxpr, inputs)[output]


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)


class _Flow(Analysis[Fact]):
    def __init__(self, frozen: bool) -> None:
        self.frozen = frozen

    def constant(self, value: Any) -> Fact:
        return Fact(sign=known.sign_of_value(value))

    def either(self, cases: Sequence[Fact]) -> Fact:
        return _union(cases)

    def decided_by(self, choice: Fact, fact: Fact) -> Fact:
        return _union([choice, fact])._replace(sign=fact.sign)

    def outputs(self, equation: Equation, inputs: list[Fact], place: Place) -> list[Fact]:
        if equation.primitive is draw_p:
            return [self._draw(equation, inputs, place)]
        if equation.primitive.name in ("scan", "while", "cond"):
            return self.through(equation, inputs, place)
        return (self._call if bodies(equation) else _plain)(equation, inputs, place)

    def _draw(self, equation: Equation, inputs: list[Fact], place: Place) -> Fact:
        law, parameters = equation.params["law"], inputs[2:]
        fact = _union(inputs)._replace(sign=known.sign_of_draw(law, [p.sign for p in parameters]))
        moving = tuple(name for name, p in zip(law.parameters, parameters, strict=True) if p.moves)
        if not moving:
            return fact
        spot = _spot(equation, place, f"sj.random.{law.name}")
        if self.frozen:
            table = equation.invars[2].aval.shape[0] if law.table_axes else 1
            each = internals.element_count(equation.outvars) * len(moving) * table
            slots = None if (repeats := _repeats(place)) is None else each * repeats
            draw = MovingDraw(place.site, law, moving, slots, _is_hidden(place), spot)
            return fact._replace(moves=False, partial=False, draws=fact.draws | {draw})
        if law.kind is not float:
            return fact._replace(jumps=fact.jumps | {spot._replace(what=known.DISCRETE_DRAW)})
        return fact._replace(
            kinked=fact.kinked or bool(_KINKED_DRAWS.get(law.name, set()) & {*moving})
        )

    def _call(self, equation: Equation, inputs: list[Fact], place: Place) -> list[Fact]:
        whole = _union(inputs)
        if whole.moves and known.is_continuous_call(bodies(equation)[0]):
            step = frozenset({_spot(equation, place, known.DISCRETE_DRAW)})
            fact = whole._replace(kinked=True, sign=Sign.UNKNOWN)
            if whole.random and whole.gain >= known.STEEP_FROM["max"]:
                fact = fact._replace(steep=fact.steep | {_spot(equation, place, STEEP_CURVE)})
            jumping = fact._replace(jumps=fact.jumps | step)
            return [fact if _is_float(each) else jumping for each in equation.outvars]
        outputs = self.through(equation, inputs, place)
        if whole.moves and equation.primitive.name in internals.CUSTOM_DERIVATIVES:
            rule = _spot(equation, place, CUSTOM_RULE)
            # Holding a draw still inside the function drops its rule.
            return [
                each
                if each.draws - whole.draws
                else each._replace(moves=True, jumps=each.jumps | {rule})
                for each in outputs
            ]
        return outputs


def _spot(equation: Equation, place: Place, what: str) -> Spot:
    # JAX reuses the bodies of its own functions, with the lines of whoever called them first.
    for outer, _ in place.around:
        if outer.primitive.name == internals.EVENTS:
            if is_event_machinery(equation):
                return Spot(
                    *user_line(outer), known.ORDER if what in known.JUMPS.values() else what
                )
            continue
        is_call = outer.primitive.name in internals.CALLS
        if is_call and in_library(internals.defined_at(bodies(outer)[0])[1]):
            return Spot(*user_line(outer), what)
    return Spot(*user_line(equation), what)


def _loops(place: Place, name: str) -> list[tuple[Equation, int]]:
    return [pair for pair in place.around if pair[0].primitive.name == name]


def _repeats(place: Place) -> int | None:
    """How often an equation there runs; None if that varies."""
    if _loops(place, "while") or _loops(place, "cond"):
        return None
    return math.prod(scan.params["length"] for scan, _ in _loops(place, "scan"))


def _is_hidden(place: Place) -> bool:
    tests = (internals.opened(bodies(loop)[0]) for loop, _ in _loops(place, "while"))
    return any(test.outvars[0].aval.ndim for test in tests)


def _plain(equation: Equation, inputs: list[Fact], place: Place) -> list[Fact]:
    name = equation.primitive.name
    fact = _union(inputs)._replace(sign=known.sign_of_output(equation, [f.sign for f in inputs]))
    # An integer that moves has been through a jump already.
    if not any(f.moves and _is_float(v) for f, v in zip(inputs, equation.invars, strict=True)):
        return [fact] * len(equation.outvars)
    if name == "stop_gradient" and "_only_first_moves" in known.library_callers(equation):
        return [fact._replace(moves=False)]
    if name == "select_n" and any(case.partial for case in inputs[1:]):
        fact = fact._replace(leaks=fact.leaks | {_spot(equation, place, UNTAKEN_BRANCH)})
    fact = fact._replace(
        kinked=fact.kinked or name not in known.SMOOTH,
        partial=fact.partial or name in known.PARTIAL,
        gain=max(fact.gain, _gain(equation, inputs)),
    )
    bent = inputs[1] if name == "div" else fact
    if bent.moves and bent.random and bent.gain >= known.STEEP_FROM.get(name, math.inf):
        fact = fact._replace(steep=fact.steep | {_spot(equation, place, STEEP_CURVE)})

    def output(number: int, variable: Any) -> Fact:
        what = _jump(equation, inputs, number, variable)
        if what is None or known.in_continuous_code(equation):
            return fact
        in_test = any(which == 0 for _, which in _loops(place, "while"))
        what = LOOP_CONDITION if in_test and what == known.COMPARISON else what
        return fact._replace(jumps=fact.jumps | {_spot(equation, place, what)})

    return [output(*pair) for pair in enumerate(equation.outvars)]


def _gain(equation: Equation, inputs: list[Fact]) -> float:
    """A constant factor or divisor; or one over a constant that keeps a divisor from 0."""
    name = equation.primitive.name
    for side, operand in enumerate(equation.invars):
        if (
            name in ("mul", "div", "add")
            and internals.is_literal(operand)
            and not operand.aval.shape
        ):
            size = abs(float(operand.val))
            guards = name == "add" and inputs[1 - side].sign == Sign.NONNEGATIVE
            if name == "mul" or (size and (guards or (name, side) == ("div", 1))):
                return size if name == "mul" else 1 / size
    return 0.0


def _jump(equation: Equation, inputs: list[Fact], place: int, output: Any) -> str | None:
    """What may break the path at this output of an equation with a moving real operand."""
    name = equation.primitive.name
    rides_along = name == "sort" and place > 0  # it is ordered by another operand
    if name not in known.SMOOTH | known.KINKED or rides_along or not _is_float(output):
        return known.JUMPS.get(name, f"the unfamiliar primitive {name!r}")
    inverts = name in ("log", "rsqrt", "pow") or (
        name == "integer_pow" and equation.params["y"] < 0
    )
    if name == "pow" and inputs[1].sign:
        inverts = False
    if name == "div" and names.INTERP in known.library_callers(equation):  # it guards its divisor
        return None
    divisor = inputs[1] if name == "div" else inputs[0] if inverts else Fact()
    # A divisor that is not random is nonzero near x, or else the output is not finite there.
    return known.POLE if divisor.moves and divisor.random and divisor.sign < Sign.POSITIVE else None
