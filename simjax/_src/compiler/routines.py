"""The first pass: a jaxpr as a routine, which is a plain list of array operations.

Calls are inlined, and a primitive without a rule is replaced by the JAX code that defines it. A
loop's body reads outer variables directly. Equal steps are shared, and a step that does not depend
on a loop is put before it.
"""

import contextlib
import dataclasses
from collections.abc import Callable, Container, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from simjax._src.compiler.definitions import DEFINITIONS
from simjax._src.compiler.ir import BOOL, KEY, Unsupported
from simjax._src.jaxpr import internals, private
from simjax._src.jaxpr.internals import Equation, Jaxpr
from simjax._src.util.keys import is_threefry

_DEEPEST = 200  # calls and expansions within each other

# Their definitions loop until every entry is done, so lanes had better take one entry at a time.
# Without lanes, the whole array is what LLVM can vectorise.
_ENTRY_BY_ENTRY = internals.names(
    "igamma igammac igamma_grad_a random_gamma_grad regularized_incomplete_beta simjax_rejection"
)
_IDENTITIES = internals.names(
    """
    copy create_linear device_put layout_constraint name optimization_barrier pvary random_clone
    reshard sharding_constraint stage stop_gradient
    """
)


@dataclasses.dataclass(eq=False, slots=True)
class Variable:
    """An array. Its dtype is JAX's own where a kernel cannot hold it."""

    shape: tuple[int, ...]
    dtype: Any
    depth: int = 0  # of the routine that defines it
    data: np.ndarray | None = None  # of a constant
    step: "Step | None" = None


@dataclasses.dataclass(eq=False, slots=True)
class Step:
    """One operation. A loop's inputs are its carry and then its rows; a branch's, its index."""

    name: str
    inputs: list[Variable]
    outputs: list[Variable]
    params: dict[str, Any]
    equations: tuple[Equation, ...]  # those that lead to it, outermost first
    bodies: Sequence["Routine"] = ()

    @property
    def reads(self) -> list[Variable]:
        """Its inputs, and the outer variables that its bodies read."""
        return [*self.inputs, *(each for body in self.bodies for each in body.captured)]


@dataclasses.dataclass(eq=False, slots=True)
class Routine:
    """Steps in order. `simplify` fills in `captured`, the outer variables that they read."""

    inputs: list[Variable]
    kind: str  # "scan" runs at least once, "while" may not run, and "branch" is not a loop
    steps: list[Step] = dataclasses.field(default_factory=list)
    outputs: list[Variable] = dataclasses.field(default_factory=list)
    captured: list[Variable] = dataclasses.field(default_factory=list)
    known: dict[Any, Step] = dataclasses.field(default_factory=dict)


def kernel_dtype(dtype: Any) -> Any:
    """The dtype in which a kernel holds an array of JAX's."""
    return KEY if is_threefry(dtype) else BOOL if dtype == jax.dtypes.float0 else dtype


def read(jaxpr: Jaxpr, varying: Sequence[bool], rules: Container[str]) -> tuple[Routine, Routine]:
    """A routine of the shared inputs, and one of the varying inputs that runs within it."""
    reader, atoms = _Reader(rules, any(varying)), internals.opened(jaxpr).invars
    groups = [[a for a, flag in zip(atoms, varying, strict=True) if flag == v] for v in (0, 1)]
    with reader.routine("branch", groups[0]) as outer, reader.routine("scan", groups[1]) as inner:
        sources = iter(outer.inputs), iter(inner.inputs)
        inner.outputs = reader.inline(jaxpr, [next(sources[flag]) for flag in varying])
    return outer, inner


class _Reader:
    def __init__(self, rules: Container[str], has_lanes: bool) -> None:
        self.rules, self.has_lanes = rules, has_lanes
        self.stack: list[Routine] = []
        self.equations: tuple[Equation, ...] = ()
        self.constants: dict[Any, Variable] = {}

    def variables(self, atoms: Sequence[Any], depth: int) -> list[Variable]:
        return [Variable(each.aval.shape, kernel_dtype(each.aval.dtype), depth) for each in atoms]

    @contextlib.contextmanager
    def routine(self, kind: str, atoms: Sequence[Any]) -> Iterator[Routine]:
        self.stack.append(Routine(self.variables(atoms, len(self.stack)), kind))
        yield self.stack[-1]
        self.stack.pop().known.clear()

    def body(self, kind: str, jaxpr: Jaxpr, outer: Sequence[Variable]) -> Routine:
        """A routine whose first inputs are these outer variables."""
        with self.routine(kind, internals.opened(jaxpr).invars[len(outer) :]) as routine:
            routine.outputs = self.inline(jaxpr, [*outer, *routine.inputs])
        return routine

    def constant(self, value: Any, aval: Any) -> Variable:
        dtype = kernel_dtype(aval.dtype)
        if dtype == KEY:
            data = np.asarray(private.key_data(value))
        elif aval.dtype == jax.dtypes.float0:
            data = np.zeros(aval.shape, bool)
        else:  # no rule reads a dtype that is not NumPy's
            data = np.asarray(value).astype(dtype) if isinstance(dtype, np.dtype) else np.zeros(0)
        variable = Variable(aval.shape, dtype, data=data)
        return self.constants.setdefault((aval.shape, dtype, data.tobytes()), variable)

    def inline(self, jaxpr: Jaxpr, inputs: Sequence[Variable]) -> list[Variable]:
        body, outer = internals.opened(jaxpr), self.equations
        if len(outer) > _DEEPEST:
            raise Unsupported("calls that are nested too deeply", outer)
        constants = zip(body.constvars, internals.constants(jaxpr), strict=True)
        named = {atom: self.constant(value, atom.aval) for atom, value in constants}
        named.update(zip(body.invars, inputs, strict=True))

        def look_up(atoms: Sequence[Any]) -> list[Variable]:
            return [
                self.constant(a.val, a.aval) if internals.is_literal(a) else named[a] for a in atoms
            ]

        for equation in body.eqns:
            self.equations, name = (*outer, equation), equation.primitive.name
            if equation.effects and not internals.inner_jaxprs(equation):
                raise Unsupported(f"{name}, which has a side effect", self.equations)
            outputs = _READERS.get(name, _Reader.plain)(self, equation, look_up(equation.invars))
            named.update(zip(equation.outvars, outputs, strict=True))
        self.equations = outer
        return look_up(body.outvars)

    def add(
        self, name: str, inputs: list, params: dict, bodies: Sequence[Routine] = ()
    ) -> list[Variable]:
        """The outputs of the current equation as a step, which goes as far out as it can."""
        depth = len(self.stack) - 1
        reads = [*inputs, *(each for body in bodies for each in outer_variables(body))]
        needed = max((each.depth for each in reads), default=0)
        # A loop that might not end must not be taken out of one that might not run.
        leaves = ("scan",) if bodies else ("scan", "while")
        while depth > needed and self.stack[depth].kind in leaves:
            depth -= 1
        key = None if bodies else _identity(name, inputs, params)
        step = next(
            (each.known[key] for each in self.stack[: depth + 1] if key in each.known), None
        )
        if step is None:
            outputs = self.variables(self.equations[-1].outvars, depth)
            step = Step(name, inputs, outputs, params, self.equations, bodies)
            for output in outputs:
                output.step = step
            self.stack[depth].steps.append(step)
            if key is not None:
                self.stack[depth].known[key] = step
        return step.outputs

    def plain(self, equation: Equation, inputs: list) -> list[Variable]:
        name = equation.primitive.name
        singly = self.has_lanes and name in _ENTRY_BY_ENTRY
        if singly and (jaxpr := internals.definition(equation, scalars=True)):
            return self.entry_by_entry(jaxpr, inputs)
        if name in DEFINITIONS:
            shapes = (jax.ShapeDtypeStruct(each.shape, each.dtype) for each in inputs)
            return self.inline(jax.make_jaxpr(DEFINITIONS[name])(*shapes), inputs)
        if name not in self.rules and (jaxpr := internals.definition(equation)):
            return self.inline(jaxpr, inputs)
        combiner = equation.params.get("update_jaxpr") if name == "scatter" else None
        if combiner is not None and not equation.params["update_consts"]:
            return self.add(name, inputs, equation.params, [self.body("while", combiner, [])])
        return self.add(name, inputs, equation.params)

    def entry_by_entry(self, jaxpr: Jaxpr, inputs: list) -> list[Variable]:
        if not self.equations[-1].outvars[0].aval.shape:
            return self.inline(jaxpr, inputs)
        return self.add("each", inputs, {}, [self.body("while", jaxpr, [])])

    def call(self, equation: Equation, inputs: list) -> list[Variable]:
        return self.inline(internals.called_jaxpr(equation), inputs)

    def scan(self, equation: Equation, inputs: list) -> list[Variable]:
        fixed, start, rows = internals.scan_operands(equation, inputs)
        params = {name: equation.params[name] for name in ("length", "reverse")}
        body = self.body("scan" if params["length"] else "while", equation.params["jaxpr"], fixed)
        return self.add("scan", [*start, *rows], {**params, "carried": len(start)}, [body])

    def while_loop(self, equation: Equation, inputs: list) -> list[Variable]:
        test_fixed, body_fixed, start = internals.while_operands(equation, inputs)
        test = self.body("while", equation.params["cond_jaxpr"], test_fixed)
        body = self.body("while", equation.params["body_jaxpr"], body_fixed)
        return self.add("while", start, {"carried": len(start)}, [test, body])

    def cond(self, equation: Equation, inputs: list) -> list[Variable]:
        branches, platforms = equation.params["branches"], equation.params.get("branches_platforms")
        if platforms is not None:  # a GPU's thread is sequential too, and is checked against a CPU
            taken = next(k for k, names in enumerate(platforms) if names is None or "cpu" in names)
            return self.inline(branches[taken], inputs[1:])
        return self.add(
            "cond", inputs[:1], {}, [self.body("branch", b, inputs[1:]) for b in branches]
        )


def outer_variables(body: Routine) -> Iterator[Variable]:
    """What a body reads, at any depth, that it does not define."""
    own = {*body.inputs, *(each for step in body.steps for each in step.outputs)}
    inner = (v for step in body.steps for b in step.bodies for v in outer_variables(b))
    for each in (*body.outputs, *inner, *(v for step in body.steps for v in step.inputs)):
        if each not in own:
            yield each


def _identity(name: str, inputs: list, params: dict) -> Any:
    key = name, *inputs, *params.items()
    try:
        hash(key)
    except TypeError:
        return None
    return key


_READERS: dict[str, Callable[[_Reader, Equation, list], list]] = {
    "scan": _Reader.scan,
    "while": _Reader.while_loop,
    "cond": _Reader.cond,
    **dict.fromkeys(internals.CALLS | internals.REMAT | internals.CUSTOM_DERIVATIVES, _Reader.call),
    **dict.fromkeys(_IDENTITIES, lambda reader, equation, inputs: inputs),
}
