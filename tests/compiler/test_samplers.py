"""Every sampler has a kernel, and draws there what it draws in JAX on the same key."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from tests.compiler.running import on_kernel

WEIGHTS = np.float32([0.1, 0.2, 0.3, 0.4])
COVARIANCE = np.float32([[2, 0.5], [0.5, 1]])

# Each sampler's arguments after the key, given a traced number near 2.
OF_JAX = {
    "ball": lambda x: (3,),
    "bernoulli": lambda x: (1 / x,),
    "beta": lambda x: (x, x / 4),
    "binomial": lambda x: (20 * x.round(), 0.3),
    "bits": lambda x: ((3,),),
    "categorical": lambda x: (x * WEIGHTS,),
    "cauchy": lambda x: (),
    "chisquare": lambda x: (x,),
    "choice": lambda x: (4, (2,), False, jnp.asarray(WEIGHTS)),
    "dirichlet": lambda x: (x * WEIGHTS,),
    "double_sided_maxwell": lambda x: (x, x),
    "exponential": lambda x: ((5,),),
    "f": lambda x: (x, 5 * x),
    "gamma": lambda x: (x * WEIGHTS,),
    "generalized_normal": lambda x: (x,),
    "geometric": lambda x: (1 / x,),
    "gumbel": lambda x: (),
    "laplace": lambda x: (),
    "loggamma": lambda x: (x / 4,),
    "logistic": lambda x: (),
    "lognormal": lambda x: (x,),
    "maxwell": lambda x: (),
    "multinomial": lambda x: (10 * x.round(), WEIGHTS),
    "multivariate_normal": lambda x: (jnp.zeros(2), x * COVARIANCE),
    "normal": lambda x: ((2, 3),),
    "orthogonal": lambda x: (3,),
    "pareto": lambda x: (x,),
    "permutation": lambda x: (20,),
    "poisson": lambda x: (5 * x,),
    "rademacher": lambda x: (),
    "randint": lambda x: ((), 0, 1000),
    "rayleigh": lambda x: (x,),
    "t": lambda x: (x,),
    "triangular": lambda x: (0.0, 1.0, x),
    "truncated_normal": lambda x: (-1.0, x),
    "uniform": lambda x: (),
    "wald": lambda x: (x,),
    "weibull_min": lambda x: (x, x),
}
OF_SIMJAX = {
    "bernoulli": lambda x: (1 / x,),
    "beta": lambda x: (x, x / 4),
    "binomial": lambda x: (np.float32([5, 500]), 1 / x),
    "categorical": lambda x: (x * WEIGHTS,),
    "exponential": lambda x: (x,),
    "gamma": lambda x: (x * WEIGHTS,),
    "gaussian_copula": lambda x: (COVARIANCE / 2 + np.diag([0, 0.5]),),
    "geometric": lambda x: (1 / x,),
    "lognormal": lambda x: (0.0, x),
    "multivariate_normal": lambda x: (jnp.zeros(2), x * COVARIANCE),
    "normal": lambda x: (x, x),
    "pareto": lambda x: (x,),
    "poisson": lambda x: (20 * x * WEIGHTS,),
    "resample": lambda x: (x * WEIGHTS,),
    "triangular": lambda x: (0.0, 1.0, x),
    "uniform": lambda x: (0.0, x),
    "weibull": lambda x: (x,),
}
CASES = [(jax.random, name, given) for name, given in OF_JAX.items()]
CASES += [(sj.random, name, given) for name, given in OF_SIMJAX.items()]


@pytest.mark.parametrize("wide", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.optimized(False)
@pytest.mark.parametrize(
    ("module", "name", "given"), CASES, ids=[f"{each[0].__name__}.{each[1]}" for each in CASES]
)
def test_a_sampler_draws_what_it_does_under_vmap(module, name, given, wide, monkeypatch):
    def draw(words, x):
        return getattr(module, name)(jax.random.wrap_key_data(words), *given(x))

    generator = np.random.default_rng(0)
    words = generator.integers(2**32, size=(1000, 2), dtype=np.uint32)
    with jax.enable_x64(wide):
        numbers = generator.uniform(1.5, 2.5, 1000).astype(jnp.result_type(float))
        (found,) = on_kernel(draw, words, numbers)
        monkeypatch.setenv("SIMJAX_BACKEND", "xla")
        expected = np.asarray(jax.jit(jax.vmap(draw))(words, numbers))
    # Rounding can tip a rejection, after which the draw is another.
    assert np.isclose(found, expected, *[1e-9 if wide else 1e-4] * 2).mean() > 0.995


@pytest.mark.parametrize("shape", [(9,), (9, 2), (9, 3), (5, 7), (3, 3, 3), (70, 1, 3)])
@pytest.mark.parametrize("lanes", [1, 16])
def test_arrays_that_are_drawn_in_one_loop_keep_their_own_numbers(shape, lanes):
    def draws(words):
        keys = jax.random.split(jax.random.wrap_key_data(words), 3)
        return [sj.random.uniform(key, shape=shape) for key in keys]

    words = np.arange(6, dtype=np.uint32).reshape(3, 2)
    np.testing.assert_array_equal(on_kernel(draws, words, lanes=lanes), jax.vmap(draws)(words))
