"""What a process can do: the `p` that its function is given."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from simjax._src.events.processes.description import Thing
from simjax._src.events.processes.python_state import without_python_state
from simjax._src.events.processes.script import COUNT, FLAG, Script, act, reals
from simjax._src.events.processes.shared import (
    Member,
    Resource,
    Shared,
    Signal,
    Stock,
    Variable,
    check_process,
    is_inside_a_process,
)
from simjax._src.events.schedule import as_number, check_single
from simjax._src.events.staging import Traced
from simjax._src.events.tables import cast, integer, is_traced, real
from simjax._src.jaxpr import internals
from simjax._src.model.program import abstract_key
from simjax._src.util.checks import PACKAGE_FOLDER, number_in, true_or_false

_MOST_GENERATIONS = 12  # of processes that start one another


def _number(name: str, value: Any, least: float = 0) -> Any:
    value = as_number(name, value)
    if not is_traced(value):
        number_in(name, value, least, ends="[]")
        return value
    return value if jnp.issubdtype(value.dtype, jnp.signedinteger) else real(value)


class Process:
    """What a process is given as `p`: the time, fresh keys, and all that it can do.

    The function is traced once, like any JAX code. So a Python `if` or `while` cannot depend on a
    draw or on the time: use `p.when`, `lax.cond`, `lax.switch`, `lax.scan`, `lax.fori_loop` or
    `lax.while_loop`, all of which may hold any of these methods. For the same reason processes
    share state through a `Variable` or a `Stock`, and not through Python's own objects.

    Example:
        >>> import simjax as sj
        >>> desk = sj.events.Resource(1)
        >>> def customer(p):
        ...     came = p.now
        ...     with p.use(desk, patience=5.0) as served:
        ...         p.record("wait", p.now - came)
        ...         p.wait(sj.random.exponential(p.key()))
        ...     p.record("gave up", ~served)
    """

    _counts_holds = True  # so that a wrong release or a deadlock can be told

    def __init__(self) -> None:
        self._known: dict[Shared, tuple[int, str | None]] = {}  # each one's place, and its name
        self._running: list[str] = []
        self._unentered = 0

    @property
    def now(self) -> Array:
        """The time. Its sums, differences, remainders, choices and comparisons keep 14 digits."""
        return act("now", {}, [reals()])[0]

    @property
    def number(self) -> Array:
        """How many came from the same source before this process, or before its parent."""
        return act("number", {}, [COUNT])[0]

    def key(self) -> Array:
        """A fresh key. It depends on the process alone, so runs at different x stay in step."""
        return act("key", {}, [((), abstract_key().dtype)])[0]

    def wait(self, duration: Any, *, restart: bool = False) -> None:
        """Let time pass. After a preemption the wait resumes; with `restart`, it begins again."""
        duration = _number("duration", duration)
        act("wait", {"duration": duration}, restart=true_or_false("restart", restart))

    def record(self, name: str, value: Any = 1.0, *, where: Any = True) -> None:
        """Add an observation to the run's `totals`, `counts` and `means`, if `where` is true.

        An array is added entry by entry, so `where=kind == jnp.arange(3)` gives a mean by kind.
        """
        if not isinstance(name, str):
            raise TypeError(f"name must be a string, as in p.record('wait', 2.0), not {name!r}.")
        value, where = (
            real(jnp.asarray(value) if isinstance(value, list | tuple) else value),
            cast(jnp.asarray(where) if isinstance(where, list | tuple) else where, bool),
        )
        shape = np.broadcast_shapes(value.shape, where.shape)
        act("record", {"value": value, "where": where}, label=name, shape=shape)

    @contextlib.contextmanager
    def when(self, condition: Any) -> Iterator[None]:
        """A `with` block whose waits, requests and records happen only if the condition holds.

        Its arithmetic is done either way, as under `jnp.where`.
        """
        check_single("condition", condition)
        act("enter", {"flag": cast(condition, bool)})
        yield
        act("leave", {})

    def forever(self, body: Callable[[], Any]) -> None:
        """Call `body()` again and again until the run ends, as `while True` would."""
        with without_python_state(body, self._running[-1]):
            lax.while_loop(lambda _: True, lambda same: (body(), same)[1], ())

    def use(
        self, resource: Any, *, units: Any = 1, priority: Any = 0, patience: Any = None
    ) -> contextlib.AbstractContextManager[Array]:
        """A `with` block that waits for units of a resource, and holds them until its end.

        A lower priority goes first. After waiting for `patience`, the process gives up, and the
        block is skipped as under `when`. `as served` tells whether it got the units.
        """
        asked = self._asked(resource, Resource, units, priority, patience)
        self._unentered += 1

        @contextlib.contextmanager
        def block() -> Iterator[Array]:
            self._unentered -= 1
            yield act("use", asked[1], [FLAG], thing=asked[0])[0]
            act("leave", {})

        return block()

    def acquire(
        self, resource: Any, *, units: Any = 1, priority: Any = 0, patience: Any = None
    ) -> Array:
        """`use` without a block, for holds that overlap. It returns whether it got the units."""
        thing, operands = self._asked(resource, Resource, units, priority, patience)
        if _whole(resource)._preemptive:
            raise TypeError("A preemptive resource is held by `with p.use(...)`, not p.acquire.")
        return act("acquire", operands, [FLAG], thing=thing, counted=self._counts_holds)[0]

    def release(self, resource: Any, *, units: Any = 1) -> None:
        """Give back what `acquire` took."""
        thing, operands = self._asked(resource, Resource, units, 0, None)
        if _whole(resource)._preemptive:
            raise TypeError("A preemptive resource is released at the end of `with p.use(...)`.")
        given = {name: operands[name] for name in ("index", "units")}
        act("release", given, thing=thing, counted=self._counts_holds)

    def put(self, stock: Any, amount: Any = 1, *, priority: Any = 0, patience: Any = None) -> Array:
        """Add to a stock, once there is room. It returns false if its patience ran out."""
        thing, operands = self._asked(stock, Stock, amount, priority, patience)
        return act("put", operands, [FLAG], thing=thing)[0]

    def get(self, stock: Any, amount: Any = 1, *, priority: Any = 0, patience: Any = None) -> Array:
        """Take from a stock, once it holds enough. It returns false if its patience ran out."""
        thing, operands = self._asked(stock, Stock, amount, priority, patience)
        return act("get", operands, [FLAG], thing=thing)[0]

    def wait_for(self, signal: Signal, *, priority: Any = 0, patience: Any = None) -> Array:
        """Wait until another process gives the signal. It returns false if its patience ran out."""
        thing, operands = self._asked(signal, Signal, 1, priority, patience)
        return act("wait_for", operands, [FLAG], thing=thing)[0]

    def signal(self, signal: Signal, count: Any = np.inf) -> None:
        """Wake those who are waiting for the signal now: all, or the first `count` of them."""
        act("signal", {"count": _number("count", count)}, thing=self._found(signal, Signal)[0])

    def start(self, process: Callable[..., Any], *arguments: Any) -> None:
        """Start `process(p, *arguments)` as a process of its own, and go on without waiting."""
        name, code = self._traced(process, arguments)
        act(
            "start",
            {f"c{k}": x for k, x in enumerate(code.constants)},
            jaxpr=code.jaxpr,
            child=name,
        )

    def join(self) -> None:
        """Wait until all the processes that this one has started have ended."""
        act("join", {})

    def waiting(self, shared: Any) -> Array:
        """How many wait for a resource or a signal, or to get from a stock."""
        return self._seen("waiting", shared, Resource | Stock | Signal)

    def in_use(self, resource: Any) -> Array:
        """How many units of a resource are held."""
        return self._seen("levels", resource, Resource)

    def capacity(self, resource: Any) -> Array:
        """How many units a resource has now."""
        return self._seen("capacity", resource, Resource)

    def level(self, stock: Any) -> Array:
        """How much a stock holds."""
        return self._seen("levels", stock, Stock)

    def read(self, variable: Any) -> Array:
        """The value of a `Variable`, or of its row `variable[i]`."""
        (thing, index), value = self._found(variable, Variable), _whole(variable)._value
        return act("read", index, [(value.shape[len(index) :], value.dtype)], thing=thing)[0]

    def write(self, variable: Any, value: Any) -> None:
        """Replace the value of a `Variable`, or of its row `variable[i]`."""
        (thing, index), first = self._found(variable, Variable), _whole(variable)._value
        shape, dtype = first.shape[len(index) :], first.dtype
        if jnp.result_type(dtype, value).kind != dtype.kind or jnp.shape(value) not in (shape, ()):
            raise TypeError(
                f"p.write was given a {jnp.result_type(value)} of shape {jnp.shape(value)} for a "
                f"{dtype} of shape {shape}. Start the Variable as what it becomes, such as 0.0."
            )
        act("write", index | {"value": jnp.full(shape, value, dtype)}, thing=thing)

    def _seen(self, table: str, given: Any, kind: Any) -> Array:
        thing, index = self._found(given, kind)
        result = reals(() if index else given._shape)
        return act("look", index, [result], thing=thing, table=table)[0]

    def _found(self, given: Any, kind: Any) -> tuple[int, dict[str, Any]]:
        """The place of what is meant, and its index as an operand if it has one."""
        if not isinstance(shared := _whole(given), kind):
            wanted = " or ".join(each.__name__ for each in getattr(kind, "__args__", [kind]))
            raise TypeError(f"This needs an sj.events.{wanted}, not a {type(shared).__name__}.")
        if shared not in self._known:
            self._known[shared] = len(self._known), shared.name or _variable_name(shared)
        index = {} if shared is given else {"index": integer(given.place)}
        return self._known[shared][0], index

    def _asked(
        self, given: Any, kind: type, units: Any, priority: Any, patience: Any
    ) -> tuple[int, dict[str, Any]]:
        thing, index = self._found(given, kind)
        if not index and given._shape:
            raise TypeError(
                f"This is an array of {given._shape[0]} {kind.__name__}s. Pick one by its index."
            )
        operands = {"index": np.int32(0), **index}
        operands["units"] = _number("amount" if kind is Stock else "units", units)
        operands["priority"] = _number("priority", priority, -np.inf)
        if patience is not None:
            operands["patience"] = _number("patience", patience)
        return thing, operands

    def _traced(
        self, process: Callable[..., Any], arguments: tuple = (), likes: tuple = ()
    ) -> Script:
        """The process with these arguments, and then traced ones like the others."""
        check_process(process)
        named = process.func if isinstance(process, functools.partial) else process
        name = getattr(named, "__name__", "process")
        if len(self._running) == _MOST_GENERATIONS:
            raise TypeError(
                f"The process {name!r} starts itself, or is the last of {_MOST_GENERATIONS} that "
                "start one another. Start each from a loop in another process, or from a Source."
            )
        self._running.append(name)
        token = is_inside_a_process.set(True)
        try:
            with without_python_state((process, arguments), name):
                traced = Traced.of(lambda *x: _no_result(process(self, *arguments, *x)), *likes)
        finally:
            is_inside_a_process.reset(token)
            self._running.pop()
        if self._unentered:
            raise TypeError(
                f"The process {name!r} calls p.use outside a with statement, where it does "
                "nothing. Write `with p.use(resource):`, or call p.acquire."
            )
        return Script(name, traced)

    def _things(self) -> list[Thing]:
        """All that its processes have used, with distinct names."""
        given = [each.name for each in self._known if each.name]
        if len(taken := set(given)) < len(given):
            repeated = next(name for name in given if given.count(name) > 1)
            raise ValueError(f"Two shared things have the name {repeated!r}. Rename one.")
        names, numbers = {}, dict[str, int]()
        for shared in sorted(self._known, key=lambda each: each._birth):
            label = base = self._known[shared][1] or type(shared).__name__.lower()
            while not shared.name and label in taken:
                numbers[base] = numbers.get(base, 1) + 1
                label = f"{base} {numbers[base]}"
            names[shared] = label
            taken.add(label)
        made = {each: place for place, each in enumerate(names)}
        return [x._described(names[x])._replace(made=made[x]) for x in self._known]


def _whole(given: Any) -> Any:
    return given.whole if isinstance(given, Member) else given


def _no_result(result: Any) -> None:
    if inspect.isgenerator(result):
        check_process(result)


def _variable_name(shared: Shared) -> str | None:
    """The name under which the user's code holds it, in the outermost of the nearest functions."""
    frame, name = inspect.currentframe(), None
    while frame is not None and frame.f_code is not Process._traced.__code__:
        if not frame.f_code.co_filename.startswith((PACKAGE_FOLDER, internals.JAX_FOLDER)):
            for label, value in [*frame.f_locals.items(), *frame.f_globals.items()]:
                if isinstance(value, dict) and not label.startswith("_"):
                    name = next((k for k, each in value.items() if each is shared), name)
                name = label if value is shared and not label.startswith("_") else name
        frame = frame.f_back
    return name if isinstance(name, str) else None
