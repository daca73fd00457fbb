"""A sweep of `jax.numpy` and its neighbours: each function in a model agrees with plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import simjax as sj
from simjax._src.jaxpr.internals import names

OF_ONE = sorted(
    names("""abs amax amin angle arccos arcsin arcsinh arctan arctanh argmax argmin argsort
    around average cbrt ceil cos cosh count_nonzero cumprod cumsum deg2rad diag diff ediff1d exp
    exp2 expm1 fft.rfft flip floor frexp gradient i0 isfinite linalg.norm log log10 log1p log2 max
    mean median modf nan_to_num nanargmax nancumsum nanmean nanmedian nanstd prod ptp
    reciprocal rint sign signbit sin sinc sinh sort sqrt square std sum tan tanh trapezoid trunc
    unwrap vander var""")
)
OF_TWO = sorted(
    names("""append arctan2 convolve copysign corrcoef correlate cov divmod dot float_power
    floor_divide fmax fmod heaviside hypot inner isclose isin kron logaddexp logaddexp2 maximum
    meshgrid nextafter outer polymul polyval power remainder vdot""")
)
OF_A_MATRIX = sorted(
    names("""linalg.cholesky linalg.det linalg.eigvalsh linalg.inv linalg.slogdet diagonal
    rot90 trace tril triu""")
)
GRID = np.linspace(0, 1, 5)
OTHERS = {
    "interp": lambda u, v, key: jnp.interp(u, GRID, GRID**2),
    "searchsorted": lambda u, v, key: jnp.searchsorted(jnp.sort(v), u),
    "digitize": lambda u, v, key: jnp.digitize(u, GRID),
    "nonzero": lambda u, v, key: jnp.nonzero(u < v, size=3),
    "ldexp": lambda u, v, key: jnp.ldexp(u, (4 * v).astype(int)),
    "histogram": lambda u, v, key: jnp.histogram(u, GRID)[0],
    "bincount": lambda u, v, key: jnp.bincount((3 * u).astype(int), v, length=3),
    "unique": lambda u, v, key: jnp.unique((3 * u).astype(int), size=3),
    "quantile": lambda u, v, key: jnp.quantile(u, v[0]),
    "partition": lambda u, v, key: jnp.partition(u, 2)[2],
    "lexsort": lambda u, v, key: jnp.lexsort([u, v]),
    "pad": lambda u, v, key: jnp.pad(u, 2, "reflect"),
    "roll": lambda u, v, key: jnp.roll(u, (4 * v[0]).astype(int)),
    "repeat": lambda u, v, key: jnp.repeat(u, (2 * v).astype(int), total_repeat_length=4),
    "select": lambda u, v, key: jnp.select([u < 0.3, u < 0.6], [u, v], 2.0),
    "piecewise": lambda u, v, key: jnp.piecewise(u, [u < v], [jnp.exp, 1.0]),
    "einsum": lambda u, v, key: jnp.einsum("i,j,i->j", u, v, v),
    "gcd": lambda u, v, key: jnp.gcd((30 * u).astype(int), (30 * v).astype(int)),
    "packbits": lambda u, v, key: jnp.packbits(u < v),
    "linspace": lambda u, v, key: jnp.linspace(u[0], v[0], 4),
    "softmax": lambda u, v, key: jax.nn.softmax(u) + jax.nn.logsumexp(v),
    "top_k": lambda u, v, key: jax.lax.top_k(u, 2),
    "choice": lambda u, v, key: jax.random.choice(key, GRID, p=u / u.sum()),
    "permutation": lambda u, v, key: jax.random.permutation(key, u),
    "randint": lambda u, v, key: jax.random.randint(key, (3,), 0, 9),
    "categorical": lambda u, v, key: jax.random.categorical(key, u),
    "poisson": lambda u, v, key: jax.random.poisson(key, 3 * u),
    "dirichlet": lambda u, v, key: jax.random.dirichlet(key, 1 + u),
}


def called(name, u, v, key):
    if name in OTHERS:
        return OTHERS[name](u, v, key)
    function = jnp
    for part in name.split("."):
        function = getattr(function, part)
    if name in OF_A_MATRIX:
        return function(jnp.outer(u, u) + jnp.diag(1 + v))
    return function(u, v) if name in OF_TWO else function(u)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:No difference was seen")
@pytest.mark.parametrize("name", [*OF_ONE, *OF_TWO, *OF_A_MATRIX, *OTHERS])
def test_a_function_gives_in_a_model_what_it_gives_alone(name):
    def model(x, key):
        first, second = jax.random.split(key)
        draws = x * sj.random.uniform(first, 0.05, 0.95, shape=(2, 5))
        parts = jax.tree.leaves(called(name, *draws, second))
        return sum(
            jnp.real(each * jnp.cos(np.arange(each.size)).reshape(each.shape)).sum()
            for each in parts
        )

    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(3), np.arange(40))
    expected = jax.jit(jax.vmap(model, (None, 0)))(1.0, keys)
    np.testing.assert_allclose(sj.simulate(model, 1.0, 3, n=40), expected, rtol=2e-4, atol=2e-4)
    if name in OTHERS:  # the gradient's analysis reads every operation too
        assert np.isfinite(sj.gradient(model, 1.0, 3, n=400).mean)
