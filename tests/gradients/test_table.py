"""Table 5.1 of the handbook: each estimator that applies to a row gives that row's derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import simjax as sj
from simjax._src.gradients.hahn_jordan import hahn_jordan
from simjax._src.random.continuous import EXPONENTIAL
from simjax._src.random.stream import level_from
from tests.gradients.gallery import slope
from tests.helpers import assert_agrees

r = sj.random
METHODS = {
    "ipa": "ipa",
    "score": "score",
    "weak": "weak",
    "hahn-jordan": sj.gradients.WeakDerivative("hahn-jordan"),
    "same-support": sj.gradients.WeakDerivative("same-support"),
}
BY_LAW, ALL = set(METHODS) - {"ipa"}, set(METHODS)
MOVING_SUPPORT = {"ipa", "weak", "hahn-jordan"}


def g(value, module=jnp):
    return module.sin(value) + 1 / (1 + value**2)


def by_quadrature(law):
    return slope(lambda t: law(t).expect(lambda v: g(v, np), limit=500), 1.7, 1e-3)


# The draw, the parameter, the derivative of E g(draw), and the estimators that apply.
ROWS = {
    "Ber(t; a, b)": (lambda t, k: jnp.where(r.bernoulli(k, t), 2.0, 5.0), 0.3, 2.02976, BY_LAW),
    "Ber(p; t, b)": (lambda t, k: jnp.where(r.bernoulli(k, 0.4), t, 5.0), 0.3, 0.18013, {"ipa"}),
    "geo(t)": (lambda t, k: r.geometric(k, t), 0.3, 1.85499, BY_LAW),
    "bin(n, t)": (lambda t, k: r.binomial(k, 5, t), 0.3, -1.58047, BY_LAW),
    "Poi(t)": (lambda t, k: r.poisson(k, t), 1.7, -0.37315, BY_LAW),
    "N(t, s)": (lambda t, k: r.normal(k, t, 1.3), 1.7, -0.23922, ALL),
    "N(m, t)": (lambda t, k: r.normal(k, 0.4, t), 1.7, -0.32770, ALL),
    "U(0, t)": (lambda t, k: r.uniform(k, 0.0, t), 1.7, -0.01559, MOVING_SUPPORT),
    "U(t - c, t + c)": (lambda t, k: r.uniform(k, t - 1.3, t + 1.3), 1.7, -0.38860, MOVING_SUPPORT),
    "U(m - t, m + t)": (lambda t, k: r.uniform(k, 0.4 - t, 0.4 + t), 1.7, -0.35263, MOVING_SUPPORT),
    "exp(t)": (lambda t, k: r.exponential(k, t), 1.7, -0.28475, ALL),
    "Wei(a, t)": (lambda t, k: r.weibull(k, 2.5, t), 1.7, -0.37050, ALL),
    "gam(a, t)": (lambda t, k: r.gamma(k, 2.5, t), 1.7, -0.30740, ALL),
    "Par(a, t)": (lambda t, k: r.pareto(k, 2.5, t), 1.7, -0.84743, MOVING_SUPPORT),
    # Beyond the table.
    "lognormal": (
        lambda t, k: r.lognormal(k, t - 1.5, t / 4),
        1.7,
        by_quadrature(lambda t: stats.lognorm(t / 4, scale=np.exp(t - 1.5))),
        ALL,
    ),
    "Pareto's shape": (
        lambda t, k: r.pareto(k, 3 * t),
        1.7,
        by_quadrature(lambda t: stats.pareto(3 * t)),
        ALL,
    ),
    "gamma's shape": (
        lambda t, k: r.gamma(k, t),
        1.7,
        by_quadrature(stats.gamma),
        {"ipa", "score"},
    ),
    "beta": (
        lambda t, k: 3 * r.beta(k, t, 2.0),
        1.7,
        by_quadrature(lambda t: stats.beta(t, 2, scale=3)),
        {"ipa", "score"},
    ),
    "categorical": (
        lambda t, k: r.categorical(k, jnp.array([1.0, t, t**2])),
        1.7,
        slope(lambda t: np.average(g(np.arange(3), np), weights=[1, t, t**2]), 1.7),
        {"score", "weak"},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_every_row_agrees(method):
    names = [name for name, row in ROWS.items() if method in row[3]]
    estimator = METHODS[method]

    # One model with a coordinate for each row would share their noise, so rows go in small groups.
    for group in np.array_split(names, len(names) // 3):

        def model(t, key, group=tuple(group)):
            keys = jax.random.split(key, len(group))
            return sum(g(1.0 * ROWS[name][0](t[i], keys[i])) for i, name in enumerate(group))

        x, exact = (np.array([ROWS[name][column] for name in group]) for column in (1, 2))
        found = sj.gradient(model, x, 0, n=2**19, method=estimator)
        assert_agrees(found, exact, within=4.5, rounding=1e-3)
        assert np.all(found.stderr < 0.01 * np.maximum(np.abs(exact), 1)), group


@pytest.mark.parametrize("name", [name for name, row in ROWS.items() if row[3] == MOVING_SUPPORT])
def test_the_score_function_refuses_a_moving_support(name):
    with pytest.raises(
        ValueError, match=r"x moves the support of sj.random.\w+ at .*test_table.py:\d+"
    ):
        sj.gradient(ROWS[name][0], 1.7, 0, n=100, method="score")


@pytest.mark.parametrize(
    ("model", "method", "message"),
    [
        (ROWS["gamma's shape"][0], "weak", "no coupled weak derivative in alpha"),
        (lambda x, key: r.normal(key, x) > x**2, "score", "x acts outside the laws.*a comparison"),
        (lambda x, key: jax.random.bernoulli(key, x), "weak", "x acts outside the laws"),
        (ROWS["exp(t)"][0], "scor", "Did you mean 'score'"),
    ],
)
def test_what_cannot_be_done_is_refused(model, method, message):
    with pytest.raises(ValueError, match=message):
        sj.gradient(model, 0.5, 0, n=100, method=method)


def test_the_hahn_jordan_parts_of_the_exponential_are_disjoint_and_exact():
    levels = jnp.linspace(0.001, 0.999, 999)
    weight, plus, minus = hahn_jordan(EXPONENTIAL, "mean")(
        levels, level_from(levels, 1 - levels), jnp.array(1.0)
    )
    assert weight == pytest.approx(1 / np.e)
    assert minus.max() < 1 < plus.min()
    np.testing.assert_allclose(minus * np.exp(1 - minus), levels, atol=1e-5)
    above = [
        np.e * integrate.quad(lambda v: (v - 1) * np.exp(-v), end, np.inf)[0] for end in plus[::100]
    ]
    np.testing.assert_allclose(above, 1 - levels[::100], atol=1e-5)


def test_the_hahn_jordan_parts_are_coupled():
    found = sj.gradient(ROWS["exp(t)"][0], 1.0, 0, n=2**18, method=METHODS["hahn-jordan"])
    assert_agrees(found, 1.0)
    assert found.n * found.stderr**2 == pytest.approx(0.194, abs=0.006)  # independent: 0.276
