"""The walk that carries facts about variables through a jaxpr's calls, loops and branches."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr
from simjax._src.jaxpr.rewrite import Site, bodies

Fact = TypeVar("Fact")

# The name of a scan's body that only goes on with an inner loop, and so shows nothing new twice.
GOING_ON = "simjax_going_on"


class Place(NamedTuple):
    """Where an equation stands."""

    site: Site = ()
    around: tuple[tuple[Equation, int], ...] = ()  # each that holds it, and in which of its bodies


class Analysis(abc.ABC, Generic[Fact]):
    """What is to be known of each variable, and how that follows from what it is made of."""

    @abc.abstractmethod
    def constant(self, value: Any) -> Fact:
        """What holds of a value that is written into the code."""

    @abc.abstractmethod
    def outputs(self, equation: Equation, inputs: list[Fact], place: Place) -> list[Fact]:
        """What holds of an equation's outputs. For one with bodies, `through` may be asked."""

    @abc.abstractmethod
    def either(self, cases: Sequence[Fact]) -> Fact:
        """What holds of a value that is one of several."""

    def decided_by(self, choice: Fact, fact: Fact) -> Fact:
        """What holds of a value on which a branch's choice or a loop's test has a bearing."""
        return self.either([choice, fact])

    def row(self, fact: Fact) -> Fact:
        """What holds of one row of an array that a scan runs over."""
        return fact

    def after_loop(
        self, equation: Equation, step: Callable[[list[Fact]], list[Fact]], carry: list[Fact]
    ) -> list[Fact]:
        """What holds of a loop's outputs after any number of steps."""
        while True:
            found = step(carry)
            widened = [self.either(pair) for pair in zip(carry, found, strict=False)]
            if widened == carry:
                return [*carry, *found[len(carry) :]]
            carry = widened

    def follow(
        self, jaxpr: Jaxpr, inputs: Sequence[Fact], place: Place | None = None
    ) -> list[Fact]:
        """What holds of the jaxpr's outputs."""
        body, (site, around) = internals.opened(jaxpr), place or Place()
        facts = dict(zip(body.invars, inputs, strict=True))
        facts.update(
            zip(body.constvars, map(self.constant, internals.constants(jaxpr)), strict=True)
        )

        def of(atoms: Sequence[Any]) -> list[Fact]:
            return [self.constant(x.val) if internals.is_literal(x) else facts[x] for x in atoms]

        for number, equation in enumerate(body.eqns):
            found = self.outputs(equation, of(equation.invars), Place((*site, number), around))
            facts.update(zip(equation.outvars, found, strict=True))
        return of(body.outvars)

    def through(self, equation: Equation, inputs: list[Fact], place: Place) -> list[Fact]:
        """What holds of the outputs of a call, a loop or a branch, from following its bodies."""

        def body(which: int, *operands: Fact) -> list[Fact]:
            inside = Place((*place.site, which), (*place.around, (equation, which)))
            return self.follow(bodies(equation)[which], operands, inside)

        name = equation.primitive.name
        if name == "cond":
            branches = [body(which, *inputs[1:]) for which in range(len(bodies(equation)))]
            return [self.decided_by(inputs[0], self.either(x)) for x in zip(*branches, strict=True)]
        if name == "scan":
            fixed, start, rows = internals.scan_operands(equation, inputs)
            is_plain = not rows and len(start) == len(equation.outvars)
            if is_plain and internals.defined_at(bodies(equation)[0])[0] == GOING_ON:
                return list(map(self.either, zip(start, body(0, *fixed, *start), strict=True)))
            return self.after_loop(
                equation, lambda carry: body(0, *fixed, *carry, *map(self.row, rows)), start
            )
        if name != "while":
            return body(0, *inputs)
        for_test, for_body, start = internals.while_operands(equation, inputs)

        def step(carry: list[Fact]) -> list[Fact]:
            (test,) = body(0, *for_test, *carry)
            return [self.decided_by(test, each) for each in body(1, *for_body, *carry)]

        return self.after_loop(equation, step, start)


class Reach(Analysis[bool]):
    """Whether a variable may depend on the inputs that are marked."""

    def constant(self, value: Any) -> bool:
        return False

    def outputs(self, equation: Equation, inputs: list[bool], place: Place) -> list[bool]:
        return [any(inputs)] * len(equation.outvars)

    def either(self, cases: Sequence[bool]) -> bool:
        return any(cases)
