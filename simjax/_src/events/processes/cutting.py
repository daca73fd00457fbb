"""Cutting a traced process into blocks, at each pause and each branch or loop that holds an action.

What does not depend on the process is computed here, once. An action in a `with` block that may be
skipped gets a guard, so that all arithmetic has a value.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.events.processes.blocks import Block, Instruction, Local, locals_among
from simjax._src.events.processes.script import Action, Script, action_of, holds_actions
from simjax._src.events.processes.shared import Resource
from simjax._src.events.tables import cast, get, integer, put
from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr
from simjax._src.jaxpr.rewrite import bodies
from simjax._src.util.keys import child_keys, key_words

_FIRST_IN_A_LOOP = 2**20  # of a process's keys; those before it go by their place in the code
_LOOKS = internals.names("now waiting in_use capacity level read")
_REQUESTS = internals.names("use acquire get put wait_for")
_PLAIN = internals.names(
    """
    add sub neg and or not eq ne lt le gt ge min max convert_element_type select_n broadcast_in_dim
    squeeze reshape jit
    """
)
_FLAG, _COUNT = ((), np.dtype(bool)), ((), np.dtype(np.int32))


@dataclasses.dataclass
class Code:
    """The blocks of all of a model's processes."""

    blocks: list[Block] = dataclasses.field(default_factory=list)
    kinds: list[str] = dataclasses.field(default_factory=list)  # the names of the processes

    def block(self) -> Block:
        """A new block."""
        self.blocks.append(Block(len(self.blocks)))
        return self.blocks[-1]

    def actions(self, *names: str) -> list[Instruction]:
        """The instructions with one of these names."""
        code = (each for block in self.blocks for each in block.code)
        return [each for each in code if each.function is None and each.name in names]

    def add(self, script: Script, key: Array) -> Block:
        """Add the process of a source, and return its first block."""
        life = _Life(self, script, key, Local(*_COUNT))
        life.act("number", {}, [life.number], is_pure=True)
        life.live(internals.constants(script.jaxpr), None)
        return life.first


class _Scope(NamedTuple):
    """A `with` block."""

    guard: Any
    request: Instruction | None = None


def _like(atoms: Sequence[Any]) -> list[Local]:
    return [Local(each.aval.shape, each.aval.dtype) for each in atoms]


def _joins(script: Script) -> bool:
    actions = map(action_of, internals.all_equations(script.jaxpr))
    return any(each is not None and each.name == "join" for each in actions)


class _Life:
    """Writes the blocks of one process."""

    def __init__(self, code: Code, script: Script, key: Any, number: Local) -> None:
        self.code, self.script, self.key, self.number = code, script, key, number
        self.block = self.first = code.block()
        self.scopes, self.loops, self.keys = [_Scope(np.True_)], 0, 0
        self.kind, self.joins = len(code.kinds), _joins(script)
        code.kinds.append(script.name)
        self.next_key = Local((), np.dtype(np.uint32))

    def live(self, constants: Sequence[Any], parent: Local | None) -> None:
        self.act("begin", {"number": self.number}, kind=self.kind)
        self.move([self.next_key], [np.uint32(_FIRST_IN_A_LOOP)])
        self.follow(self.script.jaxpr, [], constants)
        if self.joins:  # its slot must outlast its children, which report to it
            self.pause("join", {})
        self.act("end", {} if parent is None else {"parent": parent})

    # Instructions.

    def compute(self, function: Callable[..., Any], *inputs: Any, like: tuple) -> Any:
        """One cheap value."""
        if not any(locals_among(inputs)):
            return function(*inputs)
        self.assign("plain", lambda *values: [function(*values)], inputs, [result := Local(*like)])
        return result

    def assign(self, name: str, function: Any, inputs: Sequence[Any], outputs: list[Local]) -> None:
        plain = name == "plain"
        own = Instruction(name, dict(enumerate(inputs)), outputs, function, {}, True, plain)
        self.block.code.append(own)

    def move(self, targets: list[Local], values: Sequence[Any]) -> None:
        """Set the targets, all at once. Each can be dropped by itself."""
        held = [Local(each.shape, each.dtype) for each in targets]
        for pairs in zip(held, values, strict=True), zip(targets, held, strict=True):
            for target, value in pairs:
                self.assign("plain", lambda x, own=target: [cast(x, own.dtype)], [value], [target])

    def act(
        self, name: str, inputs: dict, outputs: Any = (), is_pure: bool = False, **options: Any
    ) -> Instruction:
        inputs = inputs if is_pure else inputs | {"guard": self.scopes[-1].guard}
        options["process"] = self.script.name
        self.block.code.append(Instruction(name, inputs, list(outputs), None, options, is_pure))
        return self.block.code[-1]

    def go(self, *exits: Block, choice: Any = 0, then: Block | None = None) -> None:
        self.block.exits, self.block.choice, self.block = list(exits), choice, then or exits[-1]

    def pause(self, name: str, inputs: dict, **options: Any) -> Instruction:
        instruction = self.act(name, inputs, [pauses := Local(*_FLAG)], **options)
        self.block.is_timed = name == "wait"
        is_certain = name == "wait" and self.scopes[-1].guard is np.True_
        self.block.pauses = np.True_ if is_certain else pauses
        self.go(self.code.block())
        return instruction

    # Equations.

    def follow(self, jaxpr: Jaxpr, inputs: Sequence[Any], constants: Any = None) -> list:
        return internals.interpret(jaxpr, inputs, self.equation, given=constants)

    def equation(self, _: int, equation: Equation, operands: list) -> list:
        name = equation.primitive.name
        if (action := action_of(equation)) is not None:
            return self.action(action, dict(zip(action.operands, operands, strict=True)))
        if holds_actions(equation):
            if name in internals.CALLS:
                return self.follow(bodies(equation)[0], operands)
            return getattr(self, f"_{name}")(equation, operands)
        if not equation.effects and not any(locals_among(operands)):
            return internals.apply(equation, operands)
        inner = [
            x for body in internals.inner_jaxprs(equation) for x in internals.all_equations(body)
        ]
        is_plain = all(each.primitive.name in _PLAIN for each in (equation, *inner))
        function, outputs = lambda *x: internals.apply(equation, x), _like(equation.outvars)
        self.assign("plain" if is_plain else name, function, operands, outputs)
        self.block.code[-1].is_pure = not equation.effects
        return outputs

    def _cond(self, equation: Equation, operands: list) -> list:
        outputs, starts = _like(equation.outvars), [self.code.block() for _ in bodies(equation)]
        after = self.code.block()
        self.go(*starts, choice=operands[0])
        for self.block, body in zip(starts, bodies(equation), strict=True):
            self.move(outputs, self.follow(body, operands[1:]))
            self.go(after)
        return outputs

    def _while(self, equation: Equation, operands: list) -> list:
        test_fixed, fixed, start = internals.while_operands(equation, operands)
        (test, body), carry = bodies(equation), _like(equation.outvars)
        head, inside, after = (self.code.block() for _ in range(3))
        self.move(carry, start)
        self.go(head)
        self.loops += 1
        (goes_on,) = self.follow(test, [*test_fixed, *carry])
        goes_on = self.compute(operator.and_, goes_on, self.scopes[-1].guard, like=_FLAG)
        self.go(after, inside, choice=goes_on)
        self.move(carry, self.follow(body, [*fixed, *carry]))
        self.loops -= 1
        self.go(head, then=after)
        return carry

    def _scan(self, equation: Equation, operands: list) -> list:
        fixed, start, wholes = internals.scan_operands(equation, operands)
        outputs, length = _like(equation.outvars), equation.params["length"]
        carry, stacks, turn = outputs[: len(start)], outputs[len(start) :], Local(*_COUNT)
        self.move([turn, *outputs], [np.int32(0), *start, *map(zeros, stacks)])
        if length == 0:
            return outputs
        self.go(head := self.code.block())
        self.loops += 1
        place = turn
        if equation.params["reverse"]:
            place = self.compute(lambda turn: length - 1 - turn, turn, like=_COUNT)
        found = self.follow(
            bodies(equation)[0], [*fixed, *carry, *(self.row(each, place) for each in wholes)]
        )
        for stack, row in zip(stacks, found[len(carry) :], strict=True):
            self.assign("put", lambda *x: [put(*x)], [stack, place, row], [stack])
        following = self.compute(lambda turn: turn + 1, turn, like=_COUNT)
        self.move([turn, *carry], [following, *found[: len(carry)]])
        self.loops -= 1
        goes_on = self.compute(lambda turn: turn < length, turn, like=_FLAG)
        self.go(after := self.code.block(), head, choice=goes_on, then=after)
        return outputs

    def row(self, whole: Any, place: Local) -> Local:
        shape = whole.shape[1:]
        kept, corner = Local((1, *shape), whole.dtype), [place, *[np.int32(0)] * len(shape)]
        sliced = functools.partial(lax.dynamic_slice, slice_sizes=kept.shape)
        self.assign("dynamic_slice", lambda x, *at: [sliced(x, at)], [whole, *corner], [kept])
        return self.compute(lambda kept: get(kept, 0), kept, like=(shape, whole.dtype))

    # Actions.

    def action(self, action: Action, operands: dict[str, Any]) -> list:
        name, options = action.name, action.options
        results = [Local(each.shape, each.dtype) for each in action.results]
        if name in ("number", "key"):
            return [self.number if name == "number" else self.fresh_key()]
        if name in _REQUESTS:
            self.request(name, operands, results[0], options["shared"])
        elif name == "enter":
            both = self.compute(operator.and_, self.scopes[-1].guard, operands["flag"], like=_FLAG)
            self.scopes.append(_Scope(both))
        elif name == "leave":
            if (request := self.scopes[-1].request) is not None:
                given = {each: request.inputs[each] for each in ("index", "units")}
                self.act("release", given, **request.options)
            self.scopes.pop()
        elif name == "start":
            self.start(options["script"], list(operands.values()))
        elif name in ("wait", "join"):
            self.pause(name, operands, holding=self.held(), **options)
        else:
            self.act(name, operands, results, is_pure=name in _LOOKS, **options)
        return results

    def held(self) -> list[Resource]:
        """The resources of the `with` blocks around this point."""
        return [each.request.options["shared"] for each in self.scopes if each.request]

    def fresh_key(self) -> Local:
        self.keys += 1
        count, key = self.next_key if self.loops else np.uint32(self.keys), Local((), _key_dtype())
        self.assign("key", _key, [self.key, self.number, count], [key])
        if self.loops:
            self.assign("plain", lambda count: [count + 1], [count], [self.next_key])
        return key

    def request(self, verb: str, operands: dict[str, Any], served: Local, shared: Any) -> None:
        depth = sum(each._preemptive for each in self.held())
        options = {"verb": verb, "shared": shared, "depth": depth}
        if verb == "put" and shared._capacity is None:
            operands = {each: operands[each] for each in ("index", "units", "priority")}
            request = None
        else:
            request = self.pause("request", operands, holding=self.held(), **options)
        given = {each: operands[each] for each in ("index", "units", "priority")}
        self.act("granted", given, [served], may_quit="patience" in operands, **options)
        if verb == "use":
            guard = served if "patience" in operands else self.scopes[-1].guard
            self.scopes.append(_Scope(guard, request))

    def start(self, script: Script, constants: list) -> None:
        passed: dict[Local, Any] = {}

        def own(value: Any) -> Any:
            if not isinstance(value, Local):
                return value
            passed[copy := Local(value.shape, value.dtype)] = value
            return copy

        slot = Local(*_COUNT)
        self.act("slot", {}, [slot], is_pure=True)
        child = _Life(self.code, script, own(self.fresh_key()), own(self.number))
        child.live(list(map(own, constants)), own(slot) if self.joins else None)
        self.act("start", passed, first=child.first, reports=self.joins)


def _key(key: Array, number: Array, count: Any) -> list[Array]:
    return [child_keys(key_words(key), integer(number), count)]


def _key_dtype() -> Any:
    return jax.eval_shape(lambda: jax.random.key(0, impl="threefry2x32")).dtype


def zeros(local: Local, *rows: int) -> Array:
    """A value for a local, or for so many of them."""
    return jnp.zeros((*rows, *local.shape), local.dtype)
