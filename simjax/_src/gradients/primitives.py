"""What is known of each JAX primitive: whether it keeps paths continuous, and keeps signs."""

import enum
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from simjax._src.jaxpr import internals
from simjax._src.jaxpr.internals import Equation, names
from simjax._src.jaxpr.names import (
    CONTINUOUS_CALLS,
    CONTINUOUS_CODE,
    LINEAR_ALGEBRA_FILE,
    SMOOTH_CALLS,
)
from simjax._src.model.source import in_library
from simjax._src.util.checks import PACKAGE_FOLDER

_REARRANGING = names(
    "broadcast_in_dim concatenate convert_element_type copy copy_p expand_dims reshape rev slice "
    "split squeeze stack tile transpose unstack simjax_stored"
)
SMOOTH = _REARRANGING | names(
    "add add_any asinh atan cholesky conv_general_dilated cos cosh cumlogsumexp cumprod cumsum "
    "device_put digamma div dot_general dynamic_slice dynamic_update_slice erf erf_inv erfc exp "
    "exp2 expm1 gather integer_pow lgamma log log1p logistic mul name neg optimization_barrier pad "
    "polygamma reduce_prod reduce_sum reduce_window_sum rsqrt scatter scatter-add scatter_add "
    "select_n sharding_constraint sin sinh square sub tanh atanh complex conj fft imag real "
    "scatter-mul scatter-sub scatter_mul scatter_sub"
)
# Continuous, but a second derivative taken along the path may be wrong.
KINKED = names(
    "abs acos acosh asin bessel_i0e bessel_i1e cbrt clamp cummax cummin igamma igammac max min pow "
    "random_gamma reduce_max reduce_min reduce_window_max reduce_window_min "
    "regularized_incomplete_beta scatter-max scatter-min scatter_max scatter_min sort sqrt top_k"
)
ROOTS = names("cbrt pow sqrt")  # of those, the ones that are smooth in a positive operand
# These give NaN outside their domains, which an untaken branch can leak into a gradient.
PARTIAL = names("acos acosh asin div log log1p pow rsqrt sqrt")

# These level off, and so make a step of an operand that was scaled by so much.
STEEP_FROM = {
    **dict.fromkeys(names("atan erf erfc logistic tanh"), 1e3),
    **dict.fromkeys(names("clamp div max min rsqrt"), 1e5),
}

COMPARISON, ROUNDING = "a comparison", "rounding"
DISCRETE_DRAW = "a discrete draw"
ORDER = "the order of events"
POLE = "a divisor that may vanish"
SINGULAR = "a logarithm or a power of what may vanish"
LINEAR_ALGEBRA = "linear algebra that may pivot, or be singular"
STEEP_CURVE = "a very steep curve"
LOOP_CONDITION = "a loop condition"
STOPPED, CUSTOM_RULE = "stop_gradient", "a custom derivative"
JUMPS = {
    **dict.fromkeys(names("eq ge gt is_finite le le_to lt lt_to ne sign"), COMPARISON),
    **dict.fromkeys(names("ceil convert_element_type floor rem round"), ROUNDING),
    **dict.fromkeys(names("argmax argmin sort top_k"), "an argmax or a ranking"),
    "stop_gradient": STOPPED,
}
IRREGULAR = frozenset({POLE, SINGULAR, LINEAR_ALGEBRA})
STEPS = frozenset({*JUMPS.values(), DISCRETE_DRAW, ORDER, LOOP_CONDITION} - {STOPPED})

# Library functions that are continuous although they compare, or have rules of their own.
_CONTINUOUS_CALLS = CONTINUOUS_CALLS | names(
    "_cumulate _invert _nan_if_failed _nan_if_negative _optimal_value"
)
_CONTINUOUS_CODE = CONTINUOUS_CODE | names("gaussian_copula truncated")


def is_continuous_call(body: internals.Jaxpr) -> bool:
    """Whether this is the body of a library function that is known to be continuous."""
    name, file = internals.defined_at(body)
    return (in_library(file) or file.startswith(PACKAGE_FOLDER)) and name in _CONTINUOUS_CALLS


def is_smooth_call(body: internals.Jaxpr) -> bool:
    """Whether such a function has no kink either."""
    return internals.defined_at(body)[0] in SMOOTH_CALLS | {"_nan_if_failed"}


def library_callers(equation: Equation) -> set[str]:
    """The library functions between the model's own code and the equation."""
    callers = set()
    for file, _, function in internals.call_stack(equation):
        if not in_library(file):
            break
        callers.add(function)
    return callers


def in_linear_algebra(equation: Equation) -> bool:
    """Whether the equation is a step of one of JAX's solves or decompositions."""
    files = itertools.takewhile(in_library, (each[0] for each in internals.call_stack(equation)))
    return any(each.endswith(LINEAR_ALGEBRA_FILE) for each in files)


def has_jax_s_own_rule(equation: Equation, body: internals.Jaxpr) -> bool:
    """Whether it calls a function of JAX's with a custom derivative, which is then the true one."""
    is_custom = equation.primitive.name in internals.CUSTOM_DERIVATIVES
    return is_custom and internals.defined_at(body)[1].startswith(internals.JAX_FOLDER)


def in_continuous_code(equation: Equation) -> bool:
    """Whether the equation is a step of a library function that is known to be continuous."""
    return bool(library_callers(equation) & _CONTINUOUS_CODE)


class Sign(enum.IntEnum):
    """What is known of every entry of an array."""

    UNKNOWN = 0
    NONNEGATIVE = 1
    POSITIVE = 2


def sign_of_value(value: Any) -> Sign:
    """The sign of a constant."""
    try:
        least = float(np.asarray(value, float).min(initial=np.inf))
    except (TypeError, ValueError):  # a key, or a traced value
        return Sign.UNKNOWN
    return Sign(int(least >= 0) + int(least > 0))


_KEEPING = _REARRANGING | names(
    "cummax cummin cumsum div min mul reduce_max reduce_min reduce_prod reduce_sum rsqrt sort sqrt"
)


def sign_of_output(equation: Equation, signs: Sequence[Sign]) -> Sign:
    """The sign of an equation's outputs, from its operands'."""
    name = equation.primitive.name
    even = name == "integer_pow" and equation.params["y"] % 2 == 0
    if name in ("exp", "logistic", "cosh"):
        return Sign.POSITIVE
    if name in ("abs", "square") or even:
        return max(signs[0], Sign.NONNEGATIVE)
    if name in ("pow", "integer_pow", "dynamic_slice"):
        return signs[0]
    if name == "max" or (name == "add" and min(signs) >= Sign.NONNEGATIVE):
        return max(signs)
    if name == "select_n":
        return min(signs[1:])
    return min(signs) if name in _KEEPING else Sign.UNKNOWN


def sign_of_draw(law: Any, signs: Sequence[Sign]) -> Sign:
    """The sign of a draw, from its parameters'."""
    if law.name == "normal" or (law.name in ("uniform", "triangular") and not signs[0]):
        return Sign.UNKNOWN
    return Sign.POSITIVE if law.kind is float else Sign.NONNEGATIVE
