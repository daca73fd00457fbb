"""The error of the kernels' own mathematical functions, in units in the last place (ulps)."""

import functools

import jax
import mpmath
import numpy as np
import pytest
from jax import lax
from scipy import special

from tests.compiler.running import on_kernel

# Float32 is judged by scipy's float64 at many points, and float64 by mpmath at fewer.
POINTS = {np.float32: 200_000, np.float64: 600}


def between(low, high):
    return lambda generator, dtype: generator.uniform(low, high, POINTS[dtype])


def sizes(low=None, high=None, signed=False):
    """Even in the logarithm; by default over all normal numbers."""

    def points(generator, dtype):
        limits = np.finfo(dtype)
        ends = np.log([low or 4 * float(limits.tiny), high or float(limits.max) / 4])
        signs = generator.choice([-1 if signed else 1, 1], POINTS[dtype])
        return signs * np.exp(generator.uniform(*ends, POINTS[dtype]))

    return points


def exponents(generator, dtype):
    """Whose exponentials are normal numbers."""
    return generator.uniform(-0.98, 0.99, POINTS[dtype]) * np.log(float(np.finfo(dtype).max))


def near_one(generator, dtype):
    return 1 - sizes(np.finfo(dtype).eps, 1)(generator, dtype)


ANY, SMALL, UNIT, TENS = sizes(signed=True), sizes(None, 1, True), between(-1, 1), between(-10, 10)

# The references, the bound in ulps, and where the arguments lie.
FUNCTIONS = {
    "exp": (np.exp, mpmath.exp, 1.5, [exponents, UNIT]),
    "expm1": (np.expm1, mpmath.expm1, 2.5, [exponents, SMALL, TENS]),
    "log": (np.log, mpmath.log, 1.5, [sizes(), between(0.5, 2), near_one]),
    "log1p": (np.log1p, mpmath.log1p, 1.5, [sizes(), SMALL, UNIT]),
    "sqrt": (np.sqrt, mpmath.sqrt, 0.5001, [sizes()]),
    "rsqrt": (lambda x: x**-0.5, lambda x: x**-0.5, 2, [sizes()]),
    "cbrt": (np.cbrt, lambda x: mpmath.sign(x) * mpmath.cbrt(abs(x)), 1.5, [ANY]),
    "sin": (np.sin, mpmath.sin, 2.5, [ANY, TENS, between(-1e4, 1e4)]),
    "cos": (np.cos, mpmath.cos, 2.5, [ANY, TENS, between(-1e4, 1e4)]),
    "tan": (np.tan, mpmath.tan, 4, [ANY, TENS]),
    "asin": (np.arcsin, mpmath.asin, 4, [UNIT, SMALL, near_one]),
    "acos": (np.arccos, mpmath.acos, 4, [UNIT, near_one]),
    "atan": (np.arctan, mpmath.atan, 3, [sizes(1e-30, 1e30, True), TENS]),
    "sinh": (np.sinh, mpmath.sinh, 3, [exponents, SMALL, TENS]),
    "cosh": (np.cosh, mpmath.cosh, 2, [exponents, TENS]),
    "tanh": (np.tanh, mpmath.tanh, 3, [ANY, TENS, UNIT]),
    "asinh": (np.arcsinh, mpmath.asinh, 3, [ANY, TENS]),
    "acosh": (np.arccosh, mpmath.acosh, 3, [sizes(1), between(1, 3)]),
    "atanh": (np.arctanh, mpmath.atanh, 3, [UNIT, SMALL, near_one]),
    "logistic": (special.expit, mpmath.sigmoid, 3, [between(-80, 80), UNIT]),
    "erf": (special.erf, mpmath.erf, 3, [between(-6, 6), SMALL]),
    "erfc": (special.erfc, mpmath.erfc, 10, [between(-4, 9), UNIT]),
    "erf_inv": (special.erfinv, mpmath.erfinv, 5, [UNIT, SMALL, near_one]),
    "lgamma": (special.gammaln, mpmath.loggamma, 8, [sizes(1e-30, 1e30), between(0, 12)]),
    "digamma": (special.digamma, mpmath.digamma, 10, [sizes(1e-30, 1), sizes(3, 1e30)]),
    "bessel_i0e": (
        special.i0e,
        lambda x: mpmath.besseli(0, x) / mpmath.exp(abs(x)),
        8,
        [between(-30, 30), sizes(1e-9, 1e9)],
    ),
    "bessel_i1e": (
        special.i1e,
        lambda x: mpmath.besseli(1, x) / mpmath.exp(abs(x)),
        48,
        [between(-30, 30), sizes(1e-9, 1e9)],
    ),
}
OF_TWO = {
    "pow": (np.power, mpmath.power, 3, [sizes(1e-3, 1e3), TENS]),
    "atan2": (np.arctan2, mpmath.atan2, 3, [TENS, sizes(1e-9, 1e9, True)]),
    "rem": (np.fmod, mpmath.fmod, 0, [sizes(1e-9, 1e18), sizes(1e-9, 1e9)]),
    "zeta": (special.zeta, mpmath.zeta, 10, [between(1.01, 8), sizes(0.01, 100)]),
}
PRECISIONS = pytest.mark.parametrize("dtype", list(POINTS))


def worst_error(function, references, arguments):
    dtype = arguments[0].dtype
    with jax.enable_x64(dtype == np.float64):
        (found,) = on_kernel(function, *arguments)
    if dtype == np.float32:
        exact = references[0](*(each.astype(float) for each in arguments))
        errors = found - exact
    else:
        with mpmath.workdps(40):
            exact = [references[1](*map(mpmath.mpf, row)) for row in zip(*arguments, strict=True)]
            errors = np.array([float(x - y) for x, y in zip(found.tolist(), exact, strict=True)])
    return np.max(abs(errors) / np.spacing(abs(np.array(exact, dtype))))


@PRECISIONS
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_is_within_its_ulps(name, dtype):
    *references, bound, ranges = FUNCTIONS[name]
    generator = np.random.default_rng(0)
    points = np.concatenate([each(generator, dtype) for each in ranges]).astype(dtype)
    points = points[(points != 0) & (abs(points) != 1)]
    assert worst_error(getattr(lax, name), references, [points]) <= bound


@PRECISIONS
@pytest.mark.parametrize("name", OF_TWO)
def test_a_function_of_two_numbers_is_within_its_ulps(name, dtype):
    *references, bound, ranges = OF_TWO[name]
    generator = np.random.default_rng(0)
    arguments = [each(generator, dtype).astype(dtype) for each in ranges]
    assert worst_error(getattr(lax, name), references, arguments) <= bound


@PRECISIONS
@pytest.mark.parametrize(
    ("function", "reference", "low", "high"),
    [
        (lax.lgamma, special.gammaln, -20, 0),
        (lax.digamma, np.vectorize(lambda x: float(mpmath.digamma(x))), -20, 3),
        (functools.partial(jax.scipy.special.polygamma, 1), lambda x: special.zeta(2, x), 0, 20),
    ],
)
def test_near_zeros_and_poles_the_error_is_that_of_the_terms(function, reference, low, high, dtype):
    points = np.random.default_rng(0).uniform(low, high, 1000).astype(dtype)
    with jax.enable_x64(dtype == np.float64):
        (found,) = on_kernel(function, points)
    tolerance = 32 * np.finfo(dtype).eps
    np.testing.assert_allclose(found, reference(points.astype(float)), tolerance, tolerance)


@PRECISIONS
def test_zeros_infinities_and_nan_give_what_they_give_in_jax(dtype):
    points = np.array([0.0, -0.0, 1, -1, 2, -2, 0.5, -3, np.inf, -np.inf, np.nan], dtype)
    pairs = [each.ravel() for each in np.meshgrid(points, points)]

    def everything(x, y):
        found = {name: getattr(lax, name)(x) for name in FUNCTIONS}
        return found | {name: getattr(lax, name)(x, y) for name in ("pow", "atan2", "rem")}

    with jax.enable_x64(dtype == np.float64):
        expected, found = jax.jit(everything)(*pairs), on_kernel(everything, *pairs)
    expected["digamma"] = special.digamma(pairs[0])  # at 0, JAX 0.10 has NaN
    for name, own in zip(sorted(expected), found, strict=True):
        other = np.asarray(expected[name])
        np.testing.assert_allclose(own, other, 1e-5, 1e-6, err_msg=name)
        if name not in ("lgamma", "bessel_i1e"):
            assert (np.signbit(own) == np.signbit(other))[other == 0].all(), name
