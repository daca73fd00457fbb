"""Which outputs are random, and between which numbers they lie, as far as the code shows.

An output that has not varied may still do so, rarely. This says by how much.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, Jaxpr, names
from simjax._src.jaxpr.rewrite import bodies
from simjax._src.jaxpr.walk import Analysis, Place, Reach
from simjax._src.model.assertions import is_verdict
from simjax._src.random.law import draw_p

_MOST_ENTRIES = 2**16  # of an array whose entries are followed apart
_NOT_NEGATIVE = frozenset(
    [
        "exponential",
        "gamma",
        "lognormal",
        "weibull",
        "log_logistic",
        "pareto",
        "poisson",
        "binomial",
        "geometric",
        "negative_binomial",
        "categorical",
    ]
)
_PICKING = names("gather dynamic_slice reduce_max reduce_min cummax cummin sort")
_RISING: dict[str, Any] = {
    **{name: getattr(np, name) for name in names("exp tanh floor ceil sign add")},
    **{"max": np.maximum, "min": np.minimum, "add_any": np.add},
    **dict.fromkeys(names("copy stop_gradient"), np.asarray),
}


class Range(NamedTuple):
    """Each field is a number, or an array that broadcasts to the value's shape."""

    low: Any = -np.inf
    high: Any = np.inf
    is_random: Any = False

    def overall(self) -> "Range":
        """One that holds for every entry."""
        low, high = np.min(1.0 * self.low, initial=np.inf), np.max(1.0 * self.high, initial=-np.inf)
        return Range(low, high, np.any(self.is_random))

    def room_around(self, mean: Any) -> tuple[Any, Any]:
        """How far below and above its mean the value may be."""
        module: Any = jax.numpy if isinstance(mean, jax.Array) else np
        mean = jax.lax.stop_gradient(mean) if module is not np else mean
        with np.errstate(invalid="ignore"):
            rooms = mean - self.low, self.high - mean
        below, above = (module.where(self.is_random, module.maximum(x, 0), 0) for x in rooms)
        return below, above


@jax.jit
def zero_or_nan(is_sound: Any) -> jax.Array:
    """What is added to the outputs of a replication that may fail. It makes none of them random."""
    return jax.numpy.where(is_sound, 0, np.nan)


def output_range(jaxpr: Jaxpr, key: int) -> Range:
    """That of all the outputs' entries in a row, if the input at this place is the key."""
    body = internals.opened(jaxpr)
    inputs = [Range()] * len(body.invars)
    inputs[key] = Range(is_random=True)
    with np.errstate(all="ignore"):
        found = _Ranges().follow(jaxpr, inputs)
    low, high, flags = (
        np.concatenate(
            [
                np.broadcast_to(x, y.aval.shape).ravel()
                for x, y in zip(own, body.outvars, strict=True)
            ]
        )
        for own in zip(*found, strict=True)
    )
    return Range(low.astype(float), high.astype(float), flags.astype(bool))


def _any_random(facts: Sequence[Range]) -> Any:
    return functools.reduce(np.logical_or, (each.is_random for each in facts), False)


class _Ranges(Analysis[Range]):
    def constant(self, value: Any) -> Range:
        if isinstance(value, jax.core.Tracer) or not jax.numpy.issubdtype(_dtype(value), np.number):
            return Range(0, 1) if _dtype(value) == np.bool_ else Range()
        found = Range(*[np.asarray(value).real.astype(float)] * 2)
        return found if np.size(value) <= _MOST_ENTRIES else found.overall()

    def either(self, cases: Sequence[Range]) -> Range:
        lows, highs, _ = zip(*cases, strict=True)
        low, high = functools.reduce(np.minimum, lows), functools.reduce(np.maximum, highs)
        return Range(low, high, _any_random(cases))

    def decided_by(self, choice: Range, fact: Range) -> Range:
        return fact._replace(is_random=_any_random([choice, fact]))

    def outputs(self, equation: Equation, inputs: list[Range], place: Place) -> list[Range]:
        name, flags = equation.primitive.name, [bool(np.any(each.is_random)) for each in inputs]
        if equation.params.get("name") == "zero_or_nan":
            found = [Range(0.0, 0.0)]
        elif is_verdict(equation):
            found = inputs[1:]
        elif name in ("scan", "while"):
            found = [Range(is_random=x) for x in _Through().through(equation, flags, place)]
        elif bodies(equation) and name != internals.EVENTS:
            found = self.through(equation, inputs, place)
        else:
            own = self._plain(equation, inputs) if len(equation.outvars) == 1 else None
            found = [own or Range(is_random=any(flags))] * len(equation.outvars)
        return list(map(_settled, found, equation.outvars))

    def _plain(self, equation: Equation, inputs: list[Range]) -> Range | None:
        name, first = equation.primitive.name, inputs[0] if inputs else Range()
        if equation.primitive is draw_p:
            law, given = (
                equation.params["law"].name,
                self.either(list(map(Range.overall, inputs[2:]))),
            )
            limits = {"uniform": given[:2], "triangular": given[:2], "beta": (0, 1)}
            low, high = limits.get(law, (0 if law in _NOT_NEGATIVE else -np.inf, np.inf))
            return Range(low, high, any(np.any(each.is_random) for each in inputs))
        if name in _MOVES:
            return _moved(equation, inputs)
        if name in _PICKING:
            return first.overall()._replace(is_random=_any_random(list(map(Range.overall, inputs))))
        if name in ("reduce_sum", "cumsum"):
            sizes = (math.prod(x.aval.shape) for x in (equation.invars[0], *equation.outvars))
            count = next(sizes) // max(next(sizes), 1) if name == "reduce_sum" else next(sizes)
            low, high, is_random = first.overall()
            return Range(min(low, count * low), max(high, count * high), is_random)
        if name == "select_n":
            return self.decided_by(first, self.either(inputs[1:]))
        ends = _elementwise(equation, inputs)
        return None if ends is None else Range(ends[0], ends[1], _any_random(inputs))


class _Through(Reach):
    """Tells apart the outputs of loops and calls, but not those of an event model."""

    def outputs(self, equation: Equation, inputs: list[bool], place: Place) -> list[bool]:
        if any(inputs) and bodies(equation) and equation.primitive.name != internals.EVENTS:
            return self.through(equation, inputs, place)
        return super().outputs(equation, inputs, place)


def _dtype(value: Any) -> Any:
    return value.dtype if hasattr(value, "dtype") else np.asarray(value).dtype


def _settled(found: Range, variable: Any) -> Range:
    least, most = (0, 1) if getattr(variable.aval, "dtype", None) == np.bool_ else (-np.inf, np.inf)
    low, high = np.fmax(found.low, least), np.fmin(found.high, most)
    own = Range(low, high, found.is_random)
    return own if max(map(np.size, own)) <= _MOST_ENTRIES else own.overall()


def _elementwise(equation: Equation, inputs: list[Range]) -> Sequence[Any] | None:
    name, (lows, highs, _) = equation.primitive.name, zip(*inputs or [Range()], strict=True)
    if name in _RISING:
        return _RISING[name](*lows), _RISING[name](*highs)
    if name == "convert_element_type":
        kind = np.dtype(equation.params["new_dtype"]).kind
        return {"b": (0, 1), "i": (np.floor(*lows), np.ceil(*highs)), "u": (0, np.inf)}.get(
            kind, (*lows, *highs)
        )
    if name in ("neg", "sub"):
        return (0, *lows)[-2] - highs[-1], (0, *highs)[-2] - lows[-1]
    if name in ("abs", "square", "sqrt") or (
        name == "integer_pow" and not equation.params["y"] % 2
    ):
        return 0, np.maximum(-lows[0], highs[0]) if name == "abs" else np.inf
    if name in ("mul", "div"):
        ends = [lows[1], highs[1]]
        if name == "div":
            has_zero = (ends[0] <= 0) & (ends[1] >= 0)
            ends = [
                np.where(has_zero, x, 1 / np.float64(y))
                for x, y in zip(Range(), ends, strict=False)
            ]
            ends[0] = np.where(has_zero & (lows[1] >= 0), 0, ends[0])
        corners = itertools.starmap(np.multiply, itertools.product([lows[0], highs[0]], ends))
        products = [np.where(np.isnan(each), 0, each) for each in corners]  # of 0 and infinity
        return functools.reduce(np.minimum, products), functools.reduce(np.maximum, products)
    return (-np.inf, np.inf) if name in _BY_ENTRY else None


_BY_ENTRY = names("eq ne lt le gt ge and or not log log1p pow integer_pow logistic")


def _broadcast(given: dict, array: np.ndarray, *_: Any) -> np.ndarray:
    shape = np.ones(len(given["shape"]), int)
    shape[list(given["broadcast_dimensions"])] = array.shape
    return np.broadcast_to(array.reshape(shape), given["shape"])


def _padded(given: dict, array: np.ndarray, value: np.ndarray) -> np.ndarray | None:
    if any(min(before, after) < 0 or between for before, after, between in given["padding_config"]):
        return None
    widths = [each[:2] for each in given["padding_config"]]
    return np.pad(array.astype(float), widths, constant_values=value).astype(array.dtype)


def _sliced(given: dict, array: np.ndarray) -> np.ndarray:
    strides = given["strides"] or [1] * array.ndim
    return array[tuple(map(slice, given["start_indices"], given["limit_indices"], strides))]


# Each takes an equation's parameters, and its operands as whole arrays.
_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda given, *arrays: np.concatenate(arrays, given["dimension"]),
    "pad": _padded,
    "reshape": lambda given, x: None if given["dimensions"] else x.reshape(given["new_sizes"]),
    "slice": _sliced,
    "squeeze": lambda given, array: array.squeeze(tuple(given["dimensions"])),
    "stack": lambda given, *arrays: np.stack(arrays, given["axis"]),
    "transpose": lambda given, array: array.transpose(given["permutation"]),
}


def _moved(equation: Equation, inputs: list[Range]) -> Range:
    shapes = [each.aval.shape for each in equation.invars]
    if max(map(math.prod, [*shapes, equation.outvars[0].aval.shape])) <= _MOST_ENTRIES:
        move = functools.partial(_MOVES[equation.primitive.name], equation.params)
        found = [move(*map(np.broadcast_to, own, shapes)) for own in zip(*inputs, strict=True)]
        if found[0] is not None:
            return Range(*found)
    return _Ranges().either(list(map(Range.overall, inputs)))
