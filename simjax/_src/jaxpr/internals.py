"""Reading and making jaxprs, whose details differ from one version of JAX to the next."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Iterator, Sequence
from types import CodeType
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend import core, source_info_util
from jax.extend.core import Literal, Primitive, jaxprs_in_params
from jax.interpreters import ad, batching, mlir

from simjax._src.jaxpr import private

Jaxpr = Any  # open or closed: one class in JAX 0.12, two in 0.10
Equation = Any
Kind = TypeVar("Kind", bound=type)

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
EVENTS = "simjax_events"  # an event model, whose loop is its body
CALLS = frozenset({"jit", "closed_call", "core_call", "call", "eval_jaxpr", EVENTS})
REMAT = frozenset({"remat2", "checkpoint"})
_SAMPLERS: dict[str, tuple[str, dict]] = {  # in JAX 0.12, the functions behind these primitives
    "random_gamma": ("_gamma_impl_local", {"use_vmap": True}),
    "random_poisson": ("_poisson_impl_local", {}),
}
CUSTOM_DERIVATIVES = frozenset({"custom_jvp_call", "custom_vjp_call"})
OWN_FUNCTIONS: dict[Primitive, Callable[..., Any]] = {}  # see `lower_as`


def names(text: str) -> frozenset[str]:
    """A set of primitives' or functions' names, from a text that lists them."""
    return frozenset(text.split())


def x64_enabled() -> bool:
    """Whether 64-bit types are on."""
    return jax.config.jax_enable_x64  # type: ignore[attr-defined]


def is_jit_disabled() -> bool:
    """Whether the user has asked for operations to run one at a time."""
    return jax.config.jax_disable_jit  # type: ignore[attr-defined]


def is_literal(atom: Any) -> bool:
    """Whether an equation's operand is a constant written in place."""
    return isinstance(atom, Literal)


def opened(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr that has `eqns`, `invars`, `constvars` and `outvars`."""
    return getattr(jaxpr, "jaxpr", jaxpr)


def constants(jaxpr: Jaxpr) -> Sequence[Any]:
    """The values of the jaxpr's `constvars`."""
    return getattr(jaxpr, "consts", ())


def with_constants(jaxpr: Jaxpr, values: Sequence[Any]) -> Jaxpr:
    """The jaxpr with other values for its `constvars`."""
    if hasattr(jaxpr, "with_consts"):
        return jaxpr.with_consts(values)
    return core.ClosedJaxpr(opened(jaxpr), values)


def evaluate(jaxpr: Jaxpr, constants: Sequence[Any], inputs: Sequence[Any]) -> list:
    """The jaxpr's outputs, with these values for its `constvars`."""
    return jax.core.eval_jaxpr(opened(jaxpr), constants, *inputs)


def inner_jaxprs(equation: Equation) -> list[Jaxpr]:
    """The bodies of a loop, branch or call; none for a plain operation."""
    return list(jaxprs_in_params(equation.params))


def called_jaxpr(equation: Equation) -> Jaxpr:
    """The body of a call, a remat, or a function with a custom derivative."""
    return equation.params.get("jaxpr", equation.params.get("call_jaxpr"))


def behind_custom_rule(equation: Equation) -> Jaxpr | None:
    """The body of a function that has its own rule for derivatives, if the equation calls one."""
    if equation.primitive.name in CUSTOM_DERIVATIVES:
        return called_jaxpr(equation)
    return definition(equation) if equation.primitive.name == "call_hi_primitive" else None


def runs_only_backwards(equation: Equation) -> bool:
    """Whether the equation calls a `jax.custom_vjp`, which forward mode cannot differentiate."""
    kind = type(equation.params.get("_prim")).__name__  # under the flag jax_custom_vjp3
    return equation.primitive.name == "custom_vjp_call" or kind.startswith("CustomVJP")


def is_jaxpr(value: Any) -> bool:
    """Whether an equation's option is a jaxpr, open or closed."""
    return isinstance(value, core.Jaxpr | core.ClosedJaxpr)


def is_typed_array(value: Any) -> bool:
    """Whether a constant is JAX's wrapping of a NumPy array."""
    return type(value).__name__ == "TypedNdArray"


def defined_at(jaxpr: Jaxpr) -> tuple[str, str]:
    """The name and the file of the function that was traced into this jaxpr."""
    name, _, place = (opened(jaxpr).debug_info.func_src_info or "").partition(" at ")
    return name, place.rpartition(":")[0]


def call_stack(equation: Equation) -> Iterator[tuple[str, int, str]]:
    """The file, line and function of each call that led to the equation, innermost first."""
    traceback = equation.source_info.traceback
    for frame in traceback.frames if traceback is not None else ():
        yield frame.file_name, frame.line_num, frame.function_name


def instructions(equation: Equation) -> list[tuple[CodeType, int]]:
    """`call_stack` as code objects and offsets, which tell apart two calls on one line."""
    traceback = equation.source_info.traceback
    return [] if traceback is None else list(zip(*traceback.raw_frames(), strict=True))


def all_equations(jaxpr: Jaxpr) -> Iterator[Equation]:
    """Every equation, at any depth."""
    for equation in opened(jaxpr).eqns:
        yield equation
        for inner in inner_jaxprs(equation):
            yield from all_equations(inner)


def element_count(variables: Sequence[Any]) -> int:
    """How many numbers the variables hold."""
    return sum(math.prod(getattr(variable.aval, "shape", ())) for variable in variables)


def scan_operands(equation: Equation, operands: Sequence[Any]) -> tuple[list, list, list]:
    """A scan's operands as its constants, its initial carry and the arrays it runs over."""
    if "ft_in" in equation.params:
        fixed, carried, _ = map(len, equation.params["ft_in"].unpack())
    else:
        fixed, carried = equation.params["num_consts"], equation.params["num_carry"]
    return _in_three(operands, fixed, carried)


def while_operands(equation: Equation, operands: Sequence[Any]) -> tuple[list, list, list]:
    """A while loop's operands as its test's constants, its body's, and its initial carry."""
    return _in_three(operands, equation.params["cond_nconsts"], equation.params["body_nconsts"])


def _in_three(items: Sequence[Any], first: int, second: int) -> tuple[list, list, list]:
    return list(items[:first]), list(items[first : first + second]), list(items[first + second :])


def as_from(equation: Equation) -> Any:
    """A context in which what is traced has the equation's line of code."""
    return source_info_util.user_context(equation.source_info.traceback)


def apply(equation: Equation, operands: Sequence[Any]) -> list[Any]:
    """Run one equation on new operands. What is traced of it keeps its line of code."""
    primitive = equation.primitive
    with equation.ctx.manager, as_from(equation):
        outputs = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(outputs) if primitive.multiple_results else [outputs]


def interpret(
    jaxpr: Jaxpr,
    inputs: Sequence[Any],
    run: Callable[[int, Equation, list], Sequence[Any]],
    *,
    blank: bool = False,
    given: Sequence[Any] | None = None,
) -> list:
    """The jaxpr's outputs, with `run(place, equation, operands)` giving each equation's.

    With `blank`, constants read as None. `given` replaces the values of its `constvars`.
    """
    body = opened(jaxpr)
    values = dict.fromkeys(body.constvars)
    given = constants(jaxpr) if given is None else given
    values.update(zip(body.constvars, () if blank else given, strict=not blank))
    values.update(zip(body.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list:
        return [
            (None if blank else each.val) if is_literal(each) else values[each] for each in atoms
        ]

    for place, equation in enumerate(body.eqns):
        values.update(
            zip(equation.outvars, run(place, equation, read(equation.invars)), strict=True)
        )
    return read(body.outvars)


def definition(equation: Equation, *, scalars: bool = False) -> Jaxpr | None:
    """The equation in terms of other primitives, if Python code defines it so.

    With `scalars`, it is for one entry of operands that broadcast.
    """
    shapes = tuple(
        jax.ShapeDtypeStruct(() if scalars else each.shape, each.dtype, weak_type=each.weak_type)
        for each in (atom.aval for atom in equation.invars)
    )
    options = tuple(equation.params.items())
    # Options that hold a user's function must not be kept alive.
    kept = equation.primitive.name.startswith(("simjax_", "random_", "igamma", "regularized"))
    with equation.ctx.manager:
        trace = _kept_definition if kept and not inner_jaxprs(equation) else _definition
        return trace(equation.primitive, options, shapes, x64_enabled())


def _definition(primitive: Primitive, options: tuple, shapes: tuple, wide: bool) -> Jaxpr | None:
    function = _defining_function(primitive)
    if function is None:
        return None
    return jax.make_jaxpr(lambda *operands: function(*operands, **dict(options)))(*shapes)


_kept_definition = functools.lru_cache(maxsize=256)(_definition)


def lower_as(primitive: Primitive, function: Callable[..., Any]) -> None:
    """Define a primitive of ours by a function of other primitives."""
    OWN_FUNCTIONS[primitive] = function
    mlir.register_lowering(primitive, mlir.lower_fun(function, primitive.multiple_results))


def _defining_function(primitive: Primitive) -> Callable[..., Any] | None:
    """What `mlir.lower_fun` was given for the primitive, or what else JAX expands it by."""
    if primitive in OWN_FUNCTIONS:
        return OWN_FUNCTIONS[primitive]
    rule = private.plain_lowering(primitive)
    if getattr(rule, "__qualname__", "").startswith("lower_fun"):
        return inspect.getclosurevars(rule).nonlocals.get("fun")  # type: ignore[arg-type]
    if primitive.name == "call_hi_primitive":
        return primitive.to_lojax
    if primitive.name == "random_gamma_grad":
        slope = private.find("lax.special:random_gamma_grad_impl")
        return slope and (lambda *operands: slope(*operands, dtype=operands[0].dtype))
    name, given = _SAMPLERS.get(primitive.name, ("", {}))
    sampler = private.find(f"random.core:{name}") if name else None
    return sampler and (lambda *x, out_sharding, **options: sampler(*x, **options, **given))


def scan_like(equation: Equation, step: Callable[..., Any], start: Any, rows: Any) -> tuple:
    """A scan with the equation's length, direction and unrolling."""
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    return jax.lax.scan(step, start, rows, **options)


def remat_like(equation: Equation, function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.checkpoint` with the equation's options."""
    prevent_cse = bool(jax.tree.all(equation.params["prevent_cse"]))
    return jax.checkpoint(function, policy=equation.params["policy"], prevent_cse=prevent_cse)


def batch_axes_last(operands: Sequence[Any], axes: Sequence[Any]) -> list:
    """A batching rule's operands, each with the mapped axis last: of length 1 if it has none."""
    return [
        operand[..., None] if axis is None else jnp.moveaxis(operand, axis, -1)
        for operand, axis in zip(map(jnp.asarray, operands), axes, strict=True)
    ]


def define_primitive(
    name: str, evaluate: Callable[..., Any], describe: Callable[..., Any]
) -> Primitive:
    """A primitive with one output, which computes and differentiates as `evaluate` does.

    `describe` gives the output's shape and dtype from the operands'. Under vmap, every operand
    gains a last axis, of length 1 if it is not mapped, and `evaluate` must broadcast along it.
    Replications then lie side by side in memory, which is what vector instructions want, and a
    scan over a draw's first axis reads whole rows.
    """
    primitive = Primitive(name)

    def eager(*operands: Any, **options: Any) -> Any:
        return jax.jit(evaluate, static_argnames=tuple(options))(*operands, **options)

    def differentiate(operands: Sequence[Any], tangents: Sequence[Any], **options: Any) -> Any:
        # Only operands that move are differentiated: the others' derivatives can be costly or NaN.
        moving = {i: each for i, each in enumerate(tangents) if not isinstance(each, ad.Zero)}

        described = jax.core.ShapedArray(*describe(*operands, **options))
        if not moving or not jnp.issubdtype(described.dtype, jnp.floating):
            return primitive.bind(*operands, **options), ad.Zero(described.to_tangent_aval())

        def of_moving(moved: dict[int, Any]) -> Any:
            return evaluate(*(moved.get(i, each) for i, each in enumerate(operands)), **options)

        return jax.jvp(of_moving, ({i: operands[i] for i in moving},), (moving,))

    def batch(operands: Sequence[Any], axes: Sequence[Any], **options: Any) -> tuple[Any, int]:
        output = primitive.bind(*batch_axes_last(operands, axes), **options)
        return output, output.ndim - 1

    primitive.def_impl(eager)
    primitive.def_abstract_eval(lambda *args, **kw: jax.core.ShapedArray(*describe(*args, **kw)))
    lower_as(primitive, evaluate)
    ad.primitive_jvps[primitive] = differentiate
    batching.primitive_batchers[primitive] = batch
    return primitive


def ordered_primitive(name: str, describe: Callable[..., list]) -> tuple[Primitive, Any]:
    """A primitive that stays where it is traced, even if nothing reads it; and its effect.

    The equation of a loop, branch or call that holds it has that effect too.
    """
    # Loops and branches take only some kinds of effect, among them that of a debugging callback.
    (allowed,) = jax.make_jaxpr(lambda: jax.debug.callback(print))().effects
    primitive, effect = Primitive(name), type(name, (type(allowed),), {})()
    primitive.multiple_results = True
    primitive.def_effectful_abstract_eval(lambda *x, **params: (describe(*x, **params), {effect}))
    return primitive, effect


def pytree_node(kind: Kind) -> Kind:
    """Register a class by its `_flatten` and `_unflatten`, which thus need not be public."""
    methods: Any = kind
    jax.tree_util.register_pytree_node(kind, methods._flatten, methods._unflatten)
    return kind


def callback_module(equation: Equation) -> str | None:
    """The module that defines the function which the equation calls back, if it does."""
    function = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(function, "__module__", None)
