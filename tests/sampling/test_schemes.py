"""Sampling schemes: their points, their variances, and that models keep their laws under them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import stats

import simjax as sj
from simjax._src.engine.host import collect
from simjax._src.model.program import Model, trace
from simjax._src.sampling.points import reversed_bits, sobol_directions
from simjax._src.sampling.running import Sample
from simjax.sampling import LatinHypercube, Lattice, Sobol, Stratified
from tests.helpers import FALSE_ALARM, assert_agrees, slowly

SCHEMES = ["antithetic", "stratified", "lhs", "sobol", "lattice"]
MOSTLY_SLOW = slowly(SCHEMES, ["sobol"])


def levels(x, key):
    return sj.random.uniform(key, shape=2)


def points(scheme, size, seed=0):
    """One set of the scheme's points in the square, as a model sees them."""
    x = np.float32(0)
    task, _ = Sample.of(scheme, size).task(
        lambda model: Partial(Model.__call__, model, x), trace(levels, x), seed
    )
    return collect(task, seed, size, chunk_size=256).astype(float)


def assert_variance(values, exact):
    squares = (values - np.mean(values)) ** 2
    assert abs(squares.mean() - exact) < 4 * squares.std() / len(values) ** 0.5 < 0.25 * exact


def test_the_directions_are_scipy_s():
    directions, gray = sobol_directions(9, 7), np.arange(128) ^ np.arange(128) >> 1
    chosen = (gray[:, None, None] >> np.arange(7) & 1).astype(np.uint32) * directions
    ours = reversed_bits(np.bitwise_xor.reduce(chosen, -1)) / 2**32
    np.testing.assert_array_equal(ours, stats.qmc.Sobol(9, scramble=False).random(128))


def test_scrambled_sobol_has_one_point_in_each_dyadic_box():
    found = points(Sobol(), 256)
    for bits in range(9):
        assert len(np.unique(np.floor(found * [2**bits, 2 ** (8 - bits)]), axis=0)) == 256
    assert len(np.unique(np.round(found[:, 0] * 256 % 1, 3))) > 200  # more than a digital shift


@pytest.mark.parametrize("size", [1, 2, 10, 64, 1000])
def test_a_latin_hypercube_has_one_point_in_each_stratum(size):
    for column in points(LatinHypercube(), size, size).T:
        assert sorted(np.floor(column * size)) == list(range(size))


def test_a_grid_has_equally_many_points_in_each_cell():
    cells = np.floor(points(Stratified(dimensions=2), 103)[:100] * 10)
    assert len(np.unique(cells, axis=0)) == 100


def test_a_lattice_averages_the_waves_that_are_not_its_own_to_zero():
    found = points(Lattice(vector=[1, 55]), 89)
    waves = np.abs(np.exp(2j * np.pi * found @ [[34, 1], [1, 1]]).mean(0))
    np.testing.assert_allclose(waves, [1, 0], atol=1e-4)


def set_means(scheme, size, function, sets=1500):
    """The means of independent sets, with the engine's own loop over them."""
    sample, x = Sample.of(scheme, size), np.float32(0)
    model = trace(levels, x)

    def mean(key):
        task, _ = sample.task(lambda model: Partial(Model.__call__, model, x), model, key)
        return function(*collect(task, key, size).T).mean()

    return np.array(jax.jit(jax.vmap(mean))(jax.random.split(jax.random.key(0), sets)), float)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "size", "function", "mean", "variance"),
    [
        (Stratified(), 8, lambda u, v: u, 0.5, 1 / 12 / 8**3),
        (LatinHypercube(), 10, lambda u, v: (u - 0.5) * (v - 0.5), 0, 1.109 / 144 / 10),
        (LatinHypercube(), 1000, lambda u, v: (u - 0.5) * (v - 0.5), 0, 1 / 144 / 999),
        (LatinHypercube(), 48, lambda u, v: (u - 0.5) * (v - 0.5), 0, 1 / 144 / 47),
        (Stratified(), 256, lambda u, v: u + 0.1 * v, 0.55, 3.26e-6),
        (Lattice(dimensions=1), 256, lambda u, v: u + 0.1 * v, 0.55, 4.53e-6),
        (Lattice(), 1, lambda u, v: u * v, 1 / 4, 7 / 144),  # one shift for both would give 1/3
    ],
)
def test_a_set_s_mean_has_the_variance_of_the_theory(scheme, size, function, mean, variance):
    found = set_means(scheme, size, function, 8000)
    assert abs(found.mean() - mean) < 4 * (variance / 8000) ** 0.5
    assert_variance(found, variance)


def test_twins_help_a_monotone_output_and_harm_a_symmetric_one():
    def model(x, key):
        level = sj.random.uniform(key)
        return jnp.stack([jnp.exp(level), (level - 0.5) ** 2])

    plain, twins = (sj.estimate(model, 0, 0, n=200_000, sampling=s) for s in ("mc", "antithetic"))
    assert_agrees(twins, [np.e - 1, 1 / 12])
    np.testing.assert_allclose((twins.stderr / plain.stderr) ** 2, [0.0323, 2], rtol=0.02)
    assert (twins.n, twins.degrees_of_freedom) == (200_000, 99_999)


def smooth(x, key):
    """Six draws. Its mean is exp(6 x² / 2)."""
    return jnp.exp(sj.random.normal(key, 0.0, x, shape=6).sum())


def test_sobol_cuts_the_variance_of_six_smooth_draws_fifty_fold():
    runs = [sj.estimate(smooth, 0.1, seed, n=16_384, sampling="sobol") for seed in range(20)]
    plain = np.exp(0.06) * np.expm1(0.06) / 16_384
    assert np.mean([(each.mean - np.exp(0.03)) ** 2 for each in runs]) < plain / 50
    widths = [np.ptp(each.ci()) / 2 / each.stderr for each in runs]
    assert np.median(widths) == pytest.approx(2.1314, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("sampling", SCHEMES)
def test_intervals_cover_at_their_level(sampling):
    def run(key):
        return sj.estimate(smooth, 0.1, key, n=1030, sampling=sampling).ci()

    low, high = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 2000))
    covered = np.mean((low <= np.exp(0.03)) & (np.exp(0.03) <= high))
    assert covered == pytest.approx(0.95, abs=4 * (0.0475 / 2000) ** 0.5)


def tangled(x, key):
    """Draws in a scan, a while loop, a branch and a vmap; of several laws; and from jax.random."""
    keys = jax.random.split(key, 7)
    walk = jax.lax.scan(
        lambda total, key: (total + sj.random.exponential(key, x), None),
        0.0,
        jax.random.split(keys[0], 150),
    )[0]
    tries = jax.lax.while_loop(
        lambda tries: ~sj.random.bernoulli(jax.random.fold_in(keys[1], tries), 0.25),
        lambda tries: tries + 1,
        1,
    )
    branch = jax.lax.cond(tries > 2, lambda: sj.random.normal(keys[2], 1.0), lambda: 0.0)
    rows = jax.vmap(lambda key: sj.random.resample(key, np.arange(5.0), shape=60))(
        jax.random.split(keys[3], 2)
    )
    return {
        "walk": walk,
        "walk_spread": (walk - 150 * x) ** 2,
        "tries": tries,
        "branch": branch,
        "rows": (rows[0] * rows[1]).mean(),
        "kind": sj.random.categorical(keys[4], [0.2, 0.3, 0.5]) * jax.random.uniform(keys[5]),
    }


@pytest.mark.parametrize("sampling", MOSTLY_SLOW)
def test_a_model_keeps_its_law_through_loops_and_past_the_last_dimension(sampling):
    found = sj.estimate(tangled, 2.0, 0, n=40_000, sampling=sampling)
    exact = {
        "walk": 300,
        "walk_spread": 600,
        "tries": 4,
        "branch": 0.75**2,
        "rows": 4,
        "kind": 0.65,
    }
    assert_agrees(found, exact, within=stats.t.isf(FALSE_ALARM, 15), precision=0.025)
    if sampling in ("lhs", "sobol"):  # the scan's draws are in the scheme
        assert found.stderr["walk"] < (600 / 40_000) ** 0.5 / 5


def priced(x, key):
    """Its slope is 4 at x = 2."""
    first, second = jax.random.split(key)
    return x * sj.random.exponential(first, x) + 0 * sj.random.normal(second)


@pytest.mark.parametrize(
    ("method", "sampling"),
    [
        ("ipa", "lhs"),
        ("score", "sobol"),
        *(
            pytest.param(*each, marks=pytest.mark.slow)
            for each in [("weak", "lattice"), ("fd", "antithetic"), ("sp", "stratified")]
        ),
    ],
)
def test_every_gradient_estimator_takes_a_scheme(method, sampling):
    plain, found = (
        sj.gradient(priced, 2.0, 0, n=2**14, method=method, sampling=s) for s in ("mc", sampling)
    )
    assert_agrees(found, 4, within=stats.t.isf(FALSE_ALARM, 15))
    assert found.stderr < 0.8 * plain.stderr or method == "weak"  # whose own draws are plain
    assert found.degrees_of_freedom == (2**13 - 1 if sampling == "antithetic" else 15)


@pytest.mark.slow
def test_it_runs_in_float64_and_under_grad():
    with jax.enable_x64(True):
        slope = jax.grad(lambda x: sj.estimate(priced, x, 0, n=2**14, sampling="sobol").mean)(2.0)
    assert slope.dtype == np.float64
    assert slope == pytest.approx(4, abs=0.005)


def news(order, key):
    return 4 * jnp.minimum(order, sj.random.uniform(key)) - order


@pytest.mark.parametrize(
    ("sampling", "reach"),
    [("lhs", 0.001), pytest.param("antithetic", 0.05, marks=pytest.mark.slow)],
)
def test_saa_solves_its_scheme_s_sample(sampling, reach):
    solver, problem = (
        sj.solvers.SAA(sample_size=1000, sampling=sampling),
        sj.Problem(news, 0.2, (0, 1), True),
    )
    for seed in range(5):  # a plain sample's optimum has a standard deviation of 0.014
        result = sj.solve(problem, seed, solver=solver, budget=50_000)
        assert result.x == pytest.approx(0.75, abs=reach * 1.01)
        assert result.replications <= 50_000


def test_a_model_without_visible_draws_is_told():
    with pytest.warns(sj.SimjaxWarning, match="cannot help.*nothing from sj.random"):
        found = sj.estimate(lambda x, key: jax.random.normal(key), 0, 0, n=64, sampling="sobol")
    assert found.degrees_of_freedom is None


def test_nan_is_reported():
    with pytest.warns(sj.SimjaxWarning, match="At least 32 replications gave a NaN"):
        assert np.isnan(sj.estimate(smooth, -1.0, 0, n=64, sampling="antithetic").mean)


def tied(x, key):
    return sj.random.normal(key) * sj.random.normal(jax.random.clone(key))


def test_draws_that_share_a_key_are_never_parted():
    assert_agrees(sj.estimate(tied, 0, 0, n=10_000, sampling="antithetic"), 1)
    with pytest.raises(ValueError, match=r"share a key.*test_schemes.py, line \d+"):
        sj.estimate(tied, 0, 0, n=64, sampling="lhs")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling": "sobel"}, "Did you mean 'sobol'"),
        ({"sampling": Sobol}, "sampling must be a name"),
        ({"sampling": "antithetic", "n": 101}, "Use n=102"),
        ({"sampling": "lhs", "n": 15}, "at least its 16 randomizations"),
        ({"sampling": "lhs", "n": 2**40}, "Raise its randomizations"),
        ({"sampling": "lhs", "quantile": 0.5}, "quantile and sampling cannot"),
        ({"sampling": "lhs", "precision": 0.5}, "precision and sampling cannot"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sj.estimate(smooth, 0.1, 0, **{"n": 100} | options)
