"""A model's jaxpr with its calls opened, and with a mark on each value whose law is known."""

import collections
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive

from simjax._src.gradients.primitives import is_continuous_call
from simjax._src.jaxpr import internals, names
from simjax._src.jaxpr.internals import Equation, Jaxpr
from simjax._src.jaxpr.rewrite import Site, bodies, rewrite
from simjax._src.jaxpr.walk import Place, Reach
from simjax._src.model.source import in_library
from simjax._src.random.choices import CATEGORICAL
from simjax._src.random.continuous import EXPONENTIAL, NORMAL, UNIFORM
from simjax._src.random.law import Law, draw_p

# It passes on its first operand, a draw from `law` with the others as parameters. It never runs.
mark_p = Primitive("simjax_mark")
mark_p.def_abstract_eval(lambda value, *parameters, law: value)

_STANDARD = {names.NORMAL: (NORMAL, (0.0, 1.0)), names.EXPONENTIAL: (EXPONENTIAL, (1.0,))}
_SAMPLERS = {*_STANDARD, names.UNIFORM, names.GUMBEL}


def law_of(equation: Equation) -> Law | None:
    """The law of the equation's output, if it is a draw."""
    return equation.params["law"] if equation.primitive in (draw_p, mark_p) else None


def parameters_of(equation: Equation, operands: list) -> list[Array]:
    """The parameters among a draw's operands."""
    return list(map(jnp.asarray, operands[2 if equation.primitive is draw_p else 1 :]))


def drawn(equation: Equation, operands: list) -> Array:
    """The value of a draw."""
    return internals.apply(equation, operands)[0] if equation.primitive is draw_p else operands[0]


def _sampler(equation: Equation) -> str | None:
    """The name of the sampler of `jax.random` that the equation calls, if it is one of ours."""
    if equation.primitive.name not in internals.CALLS:
        return None
    name, file = internals.defined_at(bodies(equation)[0])
    return name if name in _SAMPLERS and in_library(file) else None


def is_sealed(equation: Equation) -> bool:
    """Whether the equation is an event loop, or a call that is continuous or has its own rule."""
    name = equation.primitive.name
    if name in (*internals.CUSTOM_DERIVATIVES, internals.EVENTS) or _sampler(equation):
        return True
    if name not in internals.CALLS:
        return False
    function, file = internals.defined_at(body := bodies(equation)[0])
    return is_continuous_call(body) or (function == names.INTERP and in_library(file))


def marked(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr, with the same inputs and outputs."""
    return _retraced(opened := _retraced(jaxpr, _Opener(_given_draws(jaxpr))), _Follower(opened))


def _retraced(jaxpr: Jaxpr, handler: Any) -> Jaxpr:
    inputs = [each.aval for each in internals.opened(jaxpr).invars]
    shapes = [jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs]
    return jax.make_jaxpr(lambda *given: rewrite(jaxpr, handler, (), given)[1])(*shapes)


class _GivenDraws(Reach):
    """Finds the event loops to which real numbers are given that depend on the key."""

    def __init__(self) -> None:
        self.sites: set[Site] = set()

    def outputs(self, equation: Equation, inputs: list[bool], place: Place) -> list[bool]:
        if equation.primitive.name == internals.EVENTS:
            pairs = zip(equation.invars, inputs, strict=True)
            if any(y and jnp.issubdtype(x.aval.dtype, jnp.floating) for x, y in pairs):
                self.sites.add(place.site)
        elif bodies(equation):
            return self.through(equation, inputs, place)
        return super().outputs(equation, inputs, place)


def _given_draws(jaxpr: Jaxpr) -> set[Site]:
    (found := _GivenDraws()).follow(
        jaxpr, [False] * (len(internals.opened(jaxpr).invars) - 1) + [True]
    )
    return found.sites


class _Opener:
    """Wants every plain operation, so that the calls around them go; and marks JAX's draws.

    It replaces each event loop by the version that declares where it can jump, if it has one.
    """

    def __init__(self, given_draws: set[Site]) -> None:
        self.given_draws = given_draws

    def opens(self, site: Site) -> bool:
        return False

    def wants(self, equation: Equation, site: Site) -> bool:
        return not bodies(equation) or is_sealed(equation)

    def handle(self, state: Any, equation: Equation, site: Site, operands: list) -> tuple:
        if equation.primitive.name == internals.EVENTS and equation.params["loop"].watched:
            watched = equation.params["loop"].watched(site in self.given_draws)
            return rewrite(watched, _Opener(set()), state, operands)
        outputs, name = internals.apply(equation, operands), _sampler(equation)
        law, given = _STANDARD.get(name or "", (None, ()))
        if name == names.UNIFORM and len(operands) == 3:
            law, given = UNIFORM, tuple(operands[1:])
        if law is None or not jnp.issubdtype(outputs[0].dtype, jnp.floating):
            return state, outputs
        parameters = [jnp.asarray(each, outputs[0].dtype) for each in given]
        return state, [mark_p.bind(outputs[0], *parameters, law=law)]


class _Follower:
    """Marks each row of a draw that only a scan reads, and each argmax of logits plus Gumbels."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.rows: dict[Site, dict[int, tuple[Site, Equation]]] = {}  # a scan's, by operand
        self.choices: dict[Site, tuple[Site, int]] = {}  # an argmax's sum, and which is the logits
        self.operands: dict[Site, list] = {}
        self._survey(jaxpr, ())

    def _survey(self, jaxpr: Jaxpr, site: Site) -> None:
        body, makers = internals.opened(jaxpr), dict[int, tuple[Site, Equation]]()
        uses = collections.Counter(
            map(id, [*body.outvars, *(each for equation in body.eqns for each in equation.invars)])
        )
        for place, equation in enumerate(body.eqns):
            here, own = (*site, place), [makers.get(id(each)) for each in equation.invars]
            if equation.primitive.name == "scan":
                for number in internals.scan_operands(equation, list(range(len(own))))[2]:
                    if (maker := own[number]) and _is_uniform_sample(maker[1]):
                        self.rows.setdefault(here, {})[number], self.operands[maker[0]] = maker, []
            if equation.primitive.name == "argmax" and own[0] and own[0][1].primitive is lax.add_p:
                for number, term in enumerate(own[0][1].invars):
                    noise = makers.get(id(term))
                    whole = term.aval.shape == equation.invars[0].aval.shape
                    if noise and whole and _sampler(noise[1]) == names.GUMBEL:
                        self.choices[here], self.operands[own[0][0]] = (own[0][0], 1 - number), []
            for which, inner in enumerate([] if is_sealed(equation) else bodies(equation)):
                self._survey(inner, (*here, which))
            makers |= {id(x): (here, equation) for x in equation.outvars if uses[id(x)] == 1}

    def opens(self, site: Site) -> bool:
        return False

    def wants(self, equation: Equation, site: Site) -> bool:
        return site in self.rows or site in self.choices or site in self.operands

    def handle(self, state: Any, equation: Equation, site: Site, operands: list) -> tuple:
        if site in self.rows:
            return state, self._scanned(equation, site, operands)
        if site not in self.choices:
            self.operands[site] = operands
            return state, internals.apply(equation, operands)
        (total, number), (axis,) = self.choices[site], equation.params["axes"]
        logits = jnp.broadcast_to(self.operands[total][number], operands[0].shape)
        (index,) = internals.apply(equation, lax.stop_gradient(operands))
        chances = jax.nn.softmax(jnp.moveaxis(logits, axis, 0), 0)
        return state, [mark_p.bind(index, chances, law=CATEGORICAL)]

    def _scanned(self, equation: Equation, site: Site, operands: list) -> list:
        fixed, start, rows = internals.scan_operands(equation, operands)

        def step(carry: list, row: list) -> tuple:
            inputs = [*fixed, *carry, *row]
            for number, (origin, draw) in self.rows[site].items():
                given = [each.reshape(()) for each in parameters_of(draw, self.operands[origin])]
                inputs[number] = mark_p.bind(inputs[number], *given, law=law_of(draw))
            outputs = rewrite(bodies(equation)[0], self, (), inputs, (*site, 0))[1]
            return outputs[: len(start)], outputs[len(start) :]

        last, stacked = internals.scan_like(equation, step, start, rows)
        return [*last, *stacked]


def _is_uniform_sample(equation: Equation) -> bool:
    """Whether the equation draws reals that all have one law."""
    law = law_of(equation)
    if law is None or law.kind is not float:
        return False
    return all(each.aval.size == 1 for each in equation.invars[-len(law.parameters) :])
