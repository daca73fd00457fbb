"""Kriging, radial bases and convex regression, and the interface that all metamodels share."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import interpolate, optimize
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import simjax as sj
from experiments.metamodels import kriging_errors, wave
from simjax.metamodels import Convex, Data, DiGAR, Kriging, Polynomial, RadialBasis
from tests.searches import assert_mean

close = np.testing.assert_allclose
GENERATOR = np.random.default_rng(0)
POINTS, PROBES = GENERATOR.uniform([0, 100], [1, 300], (2, 25, 2))
VALUES = np.sin(4 * POINTS[:, 0]) + POINTS[:, 1] / 100 + GENERATOR.normal(0, 0.1, 25)
KINDS = [Polynomial, DiGAR, Kriging, RadialBasis, Convex]


@pytest.mark.parametrize("kernel", ["gaussian", "matern"])
def test_kriging_agrees_with_scikit_learn(kernel):
    lengths, noise = [0.3, 150], np.linspace(0.005, 0.02, 25)
    shape = kernels.RBF(lengths) if kernel == "gaussian" else kernels.Matern(lengths, nu=2.5)
    theirs = GaussianProcessRegressor(2.0 * shape, alpha=noise, optimizer=None).fit(POINTS, VALUES)
    data = Data(POINTS, VALUES, variances=noise)
    found = Kriging(data, kernel=kernel, lengths=lengths, variance=2, mean=0).predict(PROBES)
    close([found.mean, found.stderr], theirs.predict(PROBES, return_std=True), rtol=1e-6)

    best = Kriging(data, kernel=kernel, mean=0)
    logs = np.log([best.variance, *best.lengths])
    close(theirs.log_marginal_likelihood(logs, eval_gradient=True)[1], 0, atol=0.02)


def test_kriging_s_intervals_cover_draws_of_its_own_process():
    generator, x = np.random.default_rng(0), np.r_[np.linspace(0, 1, 30), 0.33, 0.71]
    root = np.linalg.cholesky(kernels.Matern(0.3, nu=2.5)(x[:, None]) + 1e-10 * np.eye(32))
    covered = []
    for _ in range(300):
        truth = 5 + root @ generator.normal(size=32)
        values = generator.normal(truth[:30, None], 0.2 + x[:30, None], (30, 10))
        low, high = Kriging(Data(x[:30], values), kernel="matern").predict(x[30:]).ci()
        covered.append(np.mean((low < truth[30:]) & (truth[30:] < high)))
    assert_mean(np.array(covered), 0.95)


@pytest.mark.parametrize("kernel", ["gaussian", "matern"])
def test_without_noise_kriging_passes_through_values_and_gradients(kernel):
    points = POINTS[:6]
    slopes = np.c_[4 * np.cos(4 * points[:, 0]), points[:, 1] / 5000]
    values = np.sin(4 * points[:, 0]) + points[:, 1] ** 2 / 1e4
    data = Data(points, values, variances=0, gradients=slopes, gradient_variances=0)
    fit = Kriging(data, kernel=kernel, lengths=[0.3, 100])
    close(fit(points), values, rtol=1e-5)
    close(jax.vmap(jax.grad(fit))(points), slopes, rtol=1e-3)


def test_an_extrapolated_point_follows_the_gradient_and_shares_its_parent_s_noise():
    x = np.array([-1.0, 0])
    close(wave(x)[:, 0], [0, -44.59], atol=0.005)
    data = Data(x, wave(x)[0], variances=1, gradients=wave(x)[1], gradient_variances=25)
    fit = Kriging(data, gradients="extrapolated", step=0.01)
    assert fit._level + fit._unit * fit._observed[3] == pytest.approx(0.986)
    close(fit._unit**2 * fit._noise[1::2, 1::2], [[1, 1], [1, 1.0025]])


def test_gradients_cut_kriging_s_error_on_the_handbook_s_function():
    errors = {use: found.mean() for use, found in kriging_errors(10, 10).items()}
    assert max(errors["direct"], errors["extrapolated"]) < errors["unused"] / 5


def test_radial_bases_are_scipy_s_and_smooth_noise_honestly():
    fit = RadialBasis(Data(POINTS, VALUES, variances=0))
    theirs = interpolate.RBFInterpolator(POINTS / fit._reach, VALUES, kernel="cubic")
    close(fit(PROBES), theirs(PROBES / fit._reach), rtol=1e-6)
    generator, x, scores = np.random.default_rng(0), np.linspace(0, 1, 40), []
    for _ in range(100):
        found = RadialBasis(Data(x, generator.normal(np.sin(6 * x), 0.3))).predict(x)
        scores.append(np.mean(np.abs(found.mean - np.sin(6 * x)) < 2 * found.stderr))
        assert np.std(found.mean - np.sin(6 * x)) < 0.25
    assert_mean(np.array(scores), 0.95, 0.01)


@pytest.mark.parametrize(
    ("kind", "options"), [(Polynomial, {}), (Kriging, {"lengths": [0.3, 150], "variance": 1})]
)
def test_leaving_one_out_is_refitting_without_it(kind, options):
    whole, rest = (kind(Data(POINTS[k:], VALUES[k:], variances=0.01), **options) for k in (0, 1))
    assert whole.leave_one_out()[0] == pytest.approx(VALUES[0] - rest(POINTS[0]))


def test_convex_regression_is_the_nearest_convex_sequence():
    x = np.linspace(-1, 1, 15)
    values = np.random.default_rng(0).normal(x**2, 0.2)
    bends = optimize.LinearConstraint(np.diff(np.eye(15), 2, axis=0), 0)
    nearest = optimize.minimize(
        lambda fit: ((fit - values) ** 2).sum(), x, constraints=bends, tol=1e-12
    )
    close(Convex(Data(x, values))(x), nearest.x, atol=2e-3)
    close(Convex(Data(x, -values), concave=True)(x), -nearest.x, atol=2e-3)
    fit = Convex(Data(POINTS, VALUES))
    assert np.all(fit((POINTS + PROBES) / 2) <= (fit(POINTS) + fit(PROBES)) / 2 + 1e-9)


def cost(x, key):
    return (x["price"] - sj.random.normal(key, 2.0, 0.1)) ** 2 + (x["stock"] ** 2).sum()


def test_every_metamodel_fits_a_model_and_differentiates_in_float32():
    table = sj.metamodels.latin_hypercube(2, 0, n=30, bounds=([0, -1], [4, 1]))
    points = {"price": table[:, 0], "stock": table[:, 1:]}
    data, x = (
        sj.metamodels.observe(cost, points, 0, n=100, gradients=True),
        {"price": 3.0, "stock": np.array([0.5])},
    )
    for kind in KINDS:
        fit = kind(data, **{"degree": 2} if issubclass(kind, Polynomial) else {})
        found, slopes = jax.jit(lambda x, fit=fit: (fit.predict(x), jax.grad(fit)(x)))(x)
        assert found.mean == pytest.approx(fit(x), rel=1e-6)
        assert found.mean == pytest.approx(1.26, abs=0.3 if kind is Convex else 0.05)
        assert 0 < found.stderr < 0.2
        nudged = fit({**x, "price": 3.0001}) - fit({**x, "price": 2.9999})
        assert slopes["price"] == pytest.approx(nudged / 2e-4, rel=1e-3)
        assert fit.optimum()["price"] == pytest.approx(2, abs=0.5 if kind is Convex else 0.1)
    line, area = (sj.plot.surface(fit, along=each, ax=Figure().subplots()) for each in (0, None))
    close(line.lines[0].get_ydata()[0], fit({"price": table[:, 0].min(), "stock": fit._centre[1:]}))
    assert area.get_ylabel() == "stock[0]"


@pytest.mark.parametrize("kind", KINDS)
def test_repeated_points_and_constant_values_give_a_sound_fit(kind):
    x = np.float32([0, 0, 1, 1, 2, 3, 3 + 1e-6, 4]) + 1000
    for values, slope in (np.full((8, 3), 7.0), 0), (np.tile(2 * x[:, None], 3), 2):
        data = Data(x, values, gradients=np.full(8, slope), gradient_variances=0)
        found = kind(data).predict(1002.0)
        assert found.mean == pytest.approx(values[4, 0], abs=0.02)
        assert 0 <= found.stderr < 0.02
    clashing = kind(Data(x, x % 2 + np.arange(8) % 2, gradients=0 * x))
    assert 0 <= clashing(1001.0) <= 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Kriging(Data(np.arange(2001), np.zeros(2001))), "up to 2,000 observations"),
        (lambda: Convex(Data(np.arange(151), np.zeros(151))), "up to 150"),
        (lambda: Kriging(Data([1, 1, 2], [1, 2, 3])), "needs 3 distinct points"),
        (lambda: Kriging(Data(POINTS, VALUES), gradients="direct"), "needs gradients"),
        (lambda: Kriging(Data(POINTS, VALUES), lengths=[1, 0]), "lengths must be positive"),
        (lambda: RadialBasis(Data(np.c_[VALUES, VALUES], VALUES)), "lie in a plane"),
        (lambda: Polynomial(Data(POINTS, VALUES))([1, 2, 3]), "Give points of the shape"),
        (lambda: Polynomial(Data(POINTS, VALUES)).optimum(bounds=(0, np.inf)), "must be finite"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.slow
def test_kriging_with_gradients_on_common_keys_covers():
    def cost(x, key):
        return (x - sj.random.normal(key, 1.0)) ** 2

    covered = []
    for seed in range(150):
        design = np.linspace(-2, 4, 7)
        data = sj.metamodels.observe(cost, design, seed, n=60, gradients=True, common_keys=True)
        low, high = sj.metamodels.Kriging(data).predict(2.5).ci()
        covered.append(low <= 3.25 <= high)
    assert np.mean(covered) > 0.95 - 3 * (0.0475 / 150) ** 0.5
