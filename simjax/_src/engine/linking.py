"""A solver's code, compiled once for all models of the same shapes.

The function is traced with a stand-in for the model's program, and each run of replications becomes
a call of the kernel that an operand names. Linking another model to that code compiles only the
model's own kernels. Code that looked past the stand-in is kept for its one model.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from simjax._src.compiler.runtime import Kernel
from simjax._src.engine import devices, offload
from simjax._src.engine.backends import calls
from simjax._src.engine.backends.choice import backend_for
from simjax._src.engine.bodies import Body, general_obstacle, setting
from simjax._src.engine.compiling import compiled, split_static
from simjax._src.engine.executables import executable
from simjax._src.engine.plan import Task, plan_of
from simjax._src.engine.primitives import Call, map_p, moments_p
from simjax._src.jaxpr import internals, private
from simjax._src.jaxpr.internals import Equation
from simjax._src.jaxpr.rewrite import Site, rewrite
from simjax._src.model.program import Metadata, Model, Program, StandIn, abstract, with_program
from simjax._src.store.memory import stored

_MOST_KERNELS = 32  # that one function calls
_MOST_VARIANTS = 4  # of one function, for models whose calls take other forms


class _Use(NamedTuple):
    """One run of replications in a function's code."""

    call: Call  # without its body
    task: Task | None  # with a stand-in
    group: int


def _config(call: Call) -> calls.LaunchConfig | None:
    return offload.launch_config(call) if backend_for(call, "cpu").backend.is_kernel else None


class _Code(NamedTuple):
    """A function of the kernels' names and the arguments' leaves."""

    run: Callable[..., list]
    calls: list[_Use]
    structure: Any  # of the results
    sources: list[int | None]  # for each leaf or `Metadata` of the results, the argument that it is

    def kernels_of(self, program: Program) -> list[Kernel | None] | None:
        """The model's kernel for each call; None if it needs other code around them."""
        kernels = []
        for call, task, group in self.calls:
            config = _config(call._replace(body=plan_of(with_program(task, program)).body))
            if config is None or config.group != group:
                return None
            kernels.append(config.kernel)
        return kernels


def _is_bound(node: Any) -> bool:
    return isinstance(node, Model | Metadata)


def _names(kernels: Sequence[Kernel | None]) -> np.ndarray:
    names = np.zeros((_MOST_KERNELS, 2), np.uint32)
    for place, kernel in enumerate(kernels):
        names[place] = 0 if kernel is None else kernel.name
    return names


@dataclasses.dataclass
class _Linker:
    """Turns the primitives of a jaxpr into calls, and lists those."""

    tasks: dict[Body, Task]
    names: Any = None
    calls: list[_Use] = dataclasses.field(default_factory=list)
    kernels: list[Kernel | None] = dataclasses.field(default_factory=list)

    def opens(self, site: Site) -> bool:
        return False

    def wants(self, equation: Equation, site: Site) -> bool:
        return equation.primitive in (map_p, moments_p)

    def handle(self, state: tuple, equation: Equation, site: Site, operands: list) -> tuple:
        use, place = Call(equation.primitive, **equation.params), len(self.calls)
        config = _config(use) if place < _MOST_KERNELS else None
        if config is None:
            return state, internals.apply(equation, operands)
        bare = use._replace(body=None)  # type: ignore[arg-type]
        self.calls.append(_Use(bare, self.tasks.get(use.body), config.group))
        self.kernels.append(config.kernel)
        call = functools.partial(calls.by_name, use, config.group, self.names[place])
        if config.kernel is None:  # it comes down to another primitive
            return rewrite(jax.make_jaxpr(call)(*operands), self, state, operands)
        return state, call(*map(jnp.asarray, operands))

    def linked(self, body: Body) -> Body:
        """The body, with the kernels' names as its first input."""

        def run(names: Any, *inputs: Any) -> list:
            self.names = names
            return rewrite(body.jaxpr, self, (), inputs)[1]

        return Body(run, [_names([]), *body.inputs])


def _built(
    function: Callable[[list], Any], nodes: list, program: Program | None
) -> tuple[_Code, list[Kernel | None], bool]:
    """The function's code, the program's kernels, and whether other programs can share the code."""
    stand_in, results = StandIn(program), list[Any]()
    leaves, structure = jax.tree.flatten(with_program(nodes, stand_in))

    def run(*leaves: Any) -> list:
        results.extend(jax.tree.flatten(function(jax.tree.unflatten(structure, leaves)), _is_bound))
        return jax.tree.leaves(results[0])

    linker = _Linker(stand_in.tasks)
    body = linker.linked(Body(run, leaves))
    known = [node if isinstance(node, Metadata) else None for node in nodes]
    sources = [known.index(each) if _is_bound(each) else None for each in results[0]]
    holds_model = any(linker.wants(each, ()) for each in internals.all_equations(body.jaxpr))
    is_general = not (stand_in.was_read or holds_model) and all(x.task for x in linker.calls)
    if is_general:
        stand_in.release()
    return _Code(executable(body), linker.calls, results[1], sources), linker.kernels, is_general


def _link(
    name: Hashable, function: Callable[[list], Any], nodes: list, program: Program | None
) -> tuple[_Code, np.ndarray, list[Kernel | None]]:
    """Code for the program, with its kernels and their names."""
    variants: list[_Code] = stored(name, list)
    for code in list(variants):
        if (kernels := code.kernels_of(program) if program else []) is not None:
            return code, _names(kernels), kernels
    code, kernels, is_general = _built(function, nodes, program)
    if is_general:
        variants[:] = [code, *variants[: _MOST_VARIANTS - 1]]
    return code, _names(kernels), kernels


def linked(
    function: Callable[..., Any], static_argnums: int | Sequence[int] = ()
) -> Callable[..., Any]:
    """Like `compiled`, for a function that sees the model only through the engine's tasks.

    It returns NumPy arrays, unless it is traced or the model has no kernels.
    """
    by_xla = compiled(function, static_argnums)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        fixed, dynamic, joined = split_static(arguments, static_argnums)
        nodes, structure = jax.tree.flatten(dynamic, _is_bound)
        programs = {node.program for node in nodes if isinstance(node, Model)}
        if not _can_link(programs):
            return by_xla(*arguments)
        program = next(iter(programs), None)
        shapes = [_shapes(node) for node in nodes]
        name = function, setting(), fixed, structure, *shapes, internals.x64_enabled()

        def of_nodes(nodes: list) -> Any:
            return function(*joined(jax.tree.unflatten(structure, nodes)))

        link = functools.partial(_link, name, of_nodes, nodes, program)
        code, names, _kernels = stored(name, link, program) if program else link()
        leaves = iter(code.run(names, *jax.tree.leaves(nodes)))
        return code.structure.unflatten(
            next(leaves) if place is None else nodes[place] for place in code.sources
        )

    return call


def _can_link(programs: set[Program]) -> bool:
    if private.is_tracing() or internals.is_jit_disabled() or len(programs) > 1:
        return False
    return devices.current().platform == "cpu" and not (
        general_obstacle() or any(x.callbacks for x in programs)
    )


def _shapes(node: Any) -> Any:
    if isinstance(node, Model):
        return abstract((node.data, node.program.outputs))
    if isinstance(node, Metadata):
        return Metadata
    return (node.shape, node.dtype) if hasattr(node, "dtype") else type(node)
