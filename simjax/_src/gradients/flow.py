"""How x reaches a model's output, read from its jaxpr without running it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from simjax._src.gradients import primitives as known
from simjax._src.gradients.magnitudes import Magnitude, magnitude_after, magnitude_of, spanning
from simjax._src.gradients.primitives import Sign
from simjax._src.jaxpr import internals, names
from simjax._src.jaxpr.internals import Equation
from simjax._src.jaxpr.rewrite import Site, bodies
from simjax._src.jaxpr.walk import Analysis, Place
from simjax._src.model.assertions import is_verdict
from simjax._src.model.objective import Objective
from simjax._src.model.source import in_library, is_event_machinery, user_line
from simjax._src.random.law import Law, draw_p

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
    noisy: bool = False  # it is random by more than the choice of an entry or of a branch
    kinked: bool = False
    partial: bool = False  # it moves, through an operation that can give NaN
    sign: Sign = Sign.UNKNOWN
    jumps: frozenset[Spot] = frozenset()  # where its path may break
    leaks: frozenset[Spot] = frozenset()  # where NaN may enter its derivative
    draws: frozenset[MovingDraw] = frozenset()
    steep: frozenset[Spot] = frozenset()  # where it may rise too briefly for a sample to see
    rough: frozenset[Site] = frozenset()  # the equations of those, and of its poles
    gain: float = 0.0  # the largest factor on its way from x that is not random
    magnitude: Magnitude = Magnitude()

    @property
    def is_irregular(self) -> bool:
        """Whether the path may have a pole or a steep curve, which no comparison stands for."""
        return bool(self.steep) or any(spot.what in known.IRREGULAR for spot in self.jumps)


def _union(facts: Sequence[Fact]) -> Fact:
    """What holds of a value made from, or chosen among, values with these facts."""
    if not facts:
        return Fact()
    moves, random, noisy, kinked, partial, signs, *sets, gains, sizes = zip(*facts, strict=True)
    jumps, leaks, draws, steep, rough = (frozenset().union(*each) for each in sets)
    flags = any(moves), any(random), any(noisy), any(kinked), any(partial)
    return Fact(*flags, min(signs), jumps, leaks, draws, steep, rough, max(gains), spanning(sizes))


def flow(objective: Objective, *, frozen: bool = False) -> Fact:
    """What is known of the objective, whatever x and the data are.

    With `frozen`, draws are held at their values, as likelihood ratios and weak derivatives hold
    them, so that x acts on the output only directly.
    """
    data = [Fact()] * len(objective.model.data)
    return _flow(objective, [*data, *[Fact(moves=True)] * len(objective.layout.shapes)], frozen)


def flow_at(objective: Objective, point: Any, least: Any = None) -> Fact:
    """The same, given the sizes of the data and of x; and the sign of x, or of its `least`."""
    sign = known.sign_of_value(point if least is None else least)
    data = [Fact(magnitude=magnitude_of(each)) for each in objective.model.data]
    sizes = map(magnitude_of, jax.tree.leaves(objective.decision(point)))
    return _flow(objective, [*data, *(Fact(True, sign=sign, magnitude=x) for x in sizes)], False)


def _flow(objective: Objective, inputs: list[Fact], frozen: bool) -> Fact:
    program = objective.model.program

    def followed() -> list[Fact]:
        return _Flow(frozen).follow(program.jaxpr, [*inputs, Fact(random=True, noisy=True)])

    return program.cache.get((_flow, frozen, *inputs), followed)[objective.output]


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)


class _Flow(Analysis[Fact]):
    def __init__(self, frozen: bool) -> None:
        self.frozen = frozen

    def constant(self, value: Any) -> Fact:
        return Fact(sign=known.sign_of_value(value), magnitude=magnitude_of(value))

    def either(self, cases: Sequence[Fact]) -> Fact:
        return _union(cases)

    def decided_by(self, choice: Fact, fact: Fact) -> Fact:
        return _union([choice, fact])._replace(sign=fact.sign, noisy=fact.noisy)

    def outputs(self, equation: Equation, inputs: list[Fact], place: Place) -> list[Fact]:
        if equation.primitive is draw_p:
            return [self._draw(equation, inputs, place)]
        if equation.primitive.name in ("scan", "while", "cond"):
            return self.through(equation, inputs, place)
        return (self._call if bodies(equation) else _plain)(equation, inputs, place)

    def _draw(self, equation: Equation, inputs: list[Fact], place: Place) -> Fact:
        law, parameters = equation.params["law"], inputs[2:]
        fact = _union(inputs)._replace(sign=known.sign_of_draw(law, [p.sign for p in parameters]))
        # Wide noise makes a step of a curve that levels off on both sides, but not of a maximum.
        fact = fact._replace(gain=max(fact.gain, 10.0 ** min(fact.magnitude.high, 4)))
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
        body = bodies(equation)[0]
        if whole.moves and (
            known.is_continuous_call(body) or known.has_jax_s_own_rule(equation, body)
        ):
            step = frozenset({_spot(equation, place, known.DISCRETE_DRAW)})
            is_kinked = whole.random and not known.is_smooth_call(body)
            fact = whole._replace(kinked=whole.kinked or is_kinked, sign=Sign.UNKNOWN)
            if whole.random and whole.gain >= known.STEEP_FROM["max"] and not is_verdict(equation):
                fact = _steep(fact, equation, place)
            jumping = fact._replace(jumps=fact.jumps | step)
            return [fact if _is_float(each) else jumping for each in equation.outvars]
        outputs = self.through(equation, inputs, place)
        if whole.moves and equation.primitive.name in internals.CUSTOM_DERIVATIVES:
            rule = _spot(equation, place, known.CUSTOM_RULE)
            # Holding a draw still inside the function drops its rule.
            return [
                each
                if each.draws - whole.draws
                else each._replace(moves=True, jumps=each.jumps | {rule})
                for each in outputs
            ]
        return outputs


def _is_machinery(equation: Equation, place: Place) -> bool:
    return bool(_loops(place, internals.EVENTS)) and is_event_machinery(equation)


def _is_in_jax(place: Place) -> bool:
    """Whether the innermost call around it is of one of JAX's own functions."""
    calls = [each for each, _ in place.around if each.primitive.name in internals.CALLS]
    return bool(calls) and internals.defined_at(bodies(calls[-1])[0])[1].startswith(names.NUMERICAL)


def _steep(fact: Fact, equation: Equation, place: Place) -> Fact:
    if _is_machinery(equation, place):
        return fact
    spot = _spot(equation, place, known.STEEP_CURVE)
    return fact._replace(steep=fact.steep | {spot}, rough=fact.rough | {place.site})


def _spot(equation: Equation, place: Place, what: str) -> Spot:
    # JAX reuses the bodies of its own functions, with the lines of whoever called them first.
    for outer, _ in place.around:
        if outer.primitive.name == internals.EVENTS:
            if is_event_machinery(equation):
                is_draw = what.startswith("sj.random") or what == UNTAKEN_BRANCH
                return Spot(*user_line(outer), what if is_draw else known.ORDER)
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
    fact = _union(inputs)._replace(
        sign=known.sign_of_output(equation, [each.sign for each in inputs]),
        magnitude=magnitude_after(equation, [each.magnitude for each in inputs]),
    )
    if name in ("gather", "dynamic_slice", "select_n"):
        tables = inputs[1:] if name == "select_n" else inputs[:1]
        fact = fact._replace(noisy=any(each.noisy for each in tables))
    # An integer that moves has been through a jump already.
    if not any(f.moves and _is_float(v) for f, v in zip(inputs, equation.invars, strict=True)):
        return [fact] * len(equation.outvars)
    if name == "stop_gradient" and "_only_first_moves" in known.library_callers(equation):
        return [fact._replace(moves=False)]
    if name == "stop_gradient" and _is_in_jax(place):  # which hides none of the true derivative
        return [fact]
    if name == "select_n" and any(case.partial for case in inputs[1:]):
        fact = fact._replace(leaks=fact.leaks | {_spot(equation, place, UNTAKEN_BRANCH)})
    is_smooth = name in known.SMOOTH or (name in known.ROOTS and inputs[0].sign == Sign.POSITIVE)
    fact = fact._replace(
        # A kink that is not random lies at isolated x.
        kinked=fact.kinked or (fact.random and not is_smooth),
        partial=fact.partial or name in known.PARTIAL,
        gain=max(fact.gain, _gain(equation, inputs)),
    )
    bent = inputs[1] if name == "div" else fact
    if bent.moves and bent.random and bent.gain >= known.STEEP_FROM.get(name, math.inf):
        fact = _steep(fact, equation, place)

    def output(number: int, variable: Any) -> Fact:
        what = _jump(equation, inputs, number, variable)
        if what is None or known.in_continuous_code(equation):
            return fact
        if any(x.params.get("name") == names.INTERP for x, _ in place.around):
            what = known.COMPARISON  # however this version of JAX searches its table
        in_test = any(which == 0 for _, which in _loops(place, "while"))
        what = known.LOOP_CONDITION if in_test and what == known.COMPARISON else what
        spot = _spot(
            equation, place, known.LINEAR_ALGEBRA if known.in_linear_algebra(equation) else what
        )
        rough = fact.rough | {place.site} if spot.what == known.POLE else fact.rough
        return fact._replace(jumps=fact.jumps | {spot}, rough=rough)

    return [output(*pair) for pair in enumerate(equation.outvars)]


def _gain(equation: Equation, inputs: list[Fact]) -> float:
    """A factor or a divisor that is not random; or one over a term that keeps a divisor from 0."""
    name = equation.primitive.name
    for side, fact in enumerate(inputs if name in ("mul", "div", "add") else []):
        if not fact.random and inputs[1 - side].moves:
            guards = name == "add" and inputs[1 - side].sign == Sign.NONNEGATIVE
            if name == "mul" or guards or (name, side) == ("div", 1):
                return 10.0 ** (fact.magnitude.high if name == "mul" else -fact.magnitude.low)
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
    # A divisor that is not noisy is nonzero near x, or else the output is not finite there.
    if not (divisor.moves and divisor.noisy and divisor.sign < Sign.POSITIVE):
        return None
    return known.SINGULAR if name in ("log", "pow") else known.POLE
