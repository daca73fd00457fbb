"""Designs, least squares and robust design, against the handbook's worked values."""

import itertools

import numpy as np
import pytest
from scipy import stats

import simjax as sj
from simjax.metamodels import Data, DiGAR, Polynomial, RobustDesign
from tests.helpers import FALSE_ALARM
from tests.searches import assert_mean

models = sj.metamodels
close = np.testing.assert_allclose


def quadratic_terms(points):
    pairs = itertools.combinations_with_replacement(points.T, 2)
    return np.c_[np.ones(len(points)), points, np.transpose([a * b for a, b in pairs])]


def test_the_fraction_for_seven_factors_is_the_handbook_s():
    table = ["---+++-", "+----++", "-+--+-+", "++-+---", "--++--+", "+-+-+--", "-++--+-", "+++++++"]
    signs = [[1 if each == "+" else -1 for each in row] for row in table]
    assert models.fractional_factorial(7).tolist() == signs


def test_two_level_designs_are_orthogonal_and_as_small_as_their_kind_allows():
    for factors in range(1, 48):
        for design in models.fractional_factorial(factors), models.plackett_burman(factors):
            terms = np.c_[np.ones(len(design)), design]
            close(terms.T @ terms, len(design) * np.eye(factors + 1))
        assert len(design) == 4 * (factors // 4 + 1)
    folded = models.fractional_factorial(8, resolution=4)
    assert (len(folded), np.abs(folded.T @ quadratic_terms(folded)[:, 9:]).max()) == (16, 0)


def test_the_composite_design_fits_a_quadratic_and_a_hypercube_fills_its_slices():
    design = models.central_composite(7)
    assert (len(design), np.linalg.matrix_rank(quadratic_terms(design))) == (64 + 14 + 1, 36)
    assert np.ptp(models.central_composite(2, bounds=(1, 4))) == 3
    slices = models.latin_hypercube(3, 0, n=50, bounds=(0, 50)).astype(int)
    assert (np.arange(50) == np.sort(slices, 0).T).all()


def test_least_squares_gives_the_worked_values():
    fit = Polynomial(Data(models.factorial(2), [1, 3, 2, 6]))
    close(np.r_[fit.coefficients[:2]], [3, 1.5, 1])
    close([fit.r_squared, fit.significance().statistic], [13 / 14, 6.5])
    close(fit.leave_one_out(), [2, -2, -2, 2])
    weighted = Polynomial(Data([0, 0, 1], [0, 5, 9], variances=[1, 4, 1]), method="wls")
    close([weighted(0), weighted.predict(0).stderr ** 2], [1, 0.8])


def test_canonical_analysis_gives_the_worked_values_far_from_the_origin_too():
    for centre in 0, 1e4:
        one, two = models.central_composite(2).T
        values = (one - 1) ** 2 + 2 * (two + 2) ** 2 + one * two
        fit = Polynomial(Data(centre + np.c_[one, two], values), degree=2)
        point, kind, eigenvalues, _ = fit.canonical()
        close(point - centre, [16 / 7, -18 / 7])
        close(eigenvalues, [0.793, 2.207], atol=1e-3)
        close(fit.optimum(bounds=(centre - 9, centre + 9)) - centre, point - centre, atol=1e-4)
        assert kind == "minimum"
    close(Polynomial(Data(np.c_[one, two], values), degree=2).coefficients.slopes, [-2, 8])
    shapes = [-values, one * two, (one - two) ** 2]
    kinds = [Polynomial(Data(np.c_[one, two], each), degree=2).canonical().kind for each in shapes]
    assert kinds == ["maximum", "saddle", "ridge"]


def test_points_may_be_a_list_of_dicts():
    fit = Polynomial(Data([{"price": 1}, {"price": 2}], [3, 5]))
    close([fit({"price": 3}), *fit([{"price": 0}])], [7, 1])


def test_adapted_descent_does_not_depend_on_units():
    points = np.array([[1, 10], [3, 10], [1, 30], [1, 10]])
    for units in [1, 1], [1, 100]:
        fit = Polynomial(Data(points * units, points @ [2, 0.1]))
        close(fit.adapted_descent(0.1), np.multiply([1, 14], units))


POINTS = np.linspace(0, 1, 5)


def test_exact_values_give_hannah_s_step_and_optimum():
    square = models.factorial(2) / 2  # whose scatter is the identity
    close(Polynomial(Data(square, square @ [2, -1])).adapted_descent(0.1), [-0.2, 0.1])
    assert Polynomial(Data(POINTS, (POINTS - 0.3) ** 2), degree=2).optimum() == pytest.approx(0.3)


def replications(generator, common, count=12):
    """A line, in noise that grows along it and is partly shared."""
    own = generator.normal(size=(5, count)) * (0.2 + POINTS[:, None])
    return (1 + 2 * POINTS)[:, None] + own + common * generator.normal(0, 2, count)


@pytest.mark.parametrize("common", [False, True])
def test_intervals_cover_and_the_lack_of_fit_test_holds_its_level(common):
    generator = np.random.default_rng(0)
    fits = [
        Polynomial(Data(POINTS, replications(generator, common), common_keys=common))
        for _ in range(1000)
    ]
    lows, highs = np.transpose([fit.predict(0.9).ci() for fit in fits])
    assert_mean(1.0 * ((lows < 2.8) & (highs > 2.8)), 0.95)
    p_values = np.array([fit.lack_of_fit().p_value for fit in fits])
    assert_mean(1.0 * (p_values < 0.05), 0.05)
    bent = replications(generator, common) + 9 * POINTS[:, None] ** 2
    assert Polynomial(Data(POINTS, bent, common_keys=common)).lack_of_fit().p_value < 0.01


def test_repeated_points_give_the_classical_lack_of_fit_test():
    generator, x = np.random.default_rng(0), POINTS.repeat(3)
    p_values = [Polynomial(Data(x, generator.normal(x))).lack_of_fit().p_value for _ in range(500)]
    assert stats.kstest(p_values, "uniform").pvalue > FALSE_ALARM


def test_weighted_and_generalised_least_squares_are_ever_more_precise():
    generator, errors = np.random.default_rng(0), []
    for _ in range(300):
        noise = generator.normal(size=(5, 200)).cumsum(0) * np.array([[1], [1], [4], [1], [1]]) ** 2
        data = Data(POINTS, noise, common_keys=True)
        errors.append([Polynomial(data, method=each)(0.0) for each in ("ols", "wls", "gls")])
    ordinary, weighted, generalised = np.var(errors, 0)
    terms, scale = np.c_[np.ones(5), POINTS], np.array([1, 1, 16, 1, 1])
    covariance = np.minimum.outer(range(1, 6), range(1, 6)) * np.outer(scale, scale) / 200
    best = np.linalg.inv(terms.T @ np.linalg.solve(covariance, terms))[0, 0]
    assert generalised == pytest.approx(best, rel=4 * (2 / 300) ** 0.5)
    assert ordinary > 5 * weighted > 5 * generalised


def test_the_bootstrap_follows_the_sampling():
    values = POINTS[:, None] ** 2 + np.random.default_rng(0).normal(size=40)
    paired, apart = (Polynomial(Data(POINTS, values, common_keys=each)) for each in (True, False))
    exact = values[0].var() / 40 / (5 * POINTS.var())
    for parametric in False, True:
        assert paired.bootstrap(0, parametric=parametric).slopes.var() < 1e-15
        found = apart.bootstrap(0, n=4000, parametric=parametric).slopes.var()
        assert found == pytest.approx(exact, rel=4 * (2 / 4000) ** 0.5 + 1 / 40)
    bent = Polynomial(Data(POINTS, values - POINTS[:, None], common_keys=True), degree=2)
    close(bent.bootstrap(0, n=5).stationary, 0.5)


def test_digar_gives_the_worked_values_and_breaks_even_where_the_theorem_says():
    data = Data([0, 1, 2], [1, 2, 5], gradients=[1, 1, 1], variances=1, gradient_variances=3.5)
    fit = DiGAR(data, value_weight=0.5)
    close(np.r_[fit.coefficients[:2]], [19 / 15, 1.4])
    close([fit._covariance[1, 1], Polynomial(data)._covariance[1, 1]], 0.5)
    assert DiGAR(data)._covariance[1, 1] == pytest.approx(1 / (2 + 3 / 3.5))
    points = np.array([[0.0, 0], [1, 0], [0, 2]])  # too few for a quadratic without gradients
    slopes = np.c_[2 * points[:, 0] + points[:, 1], points[:, 0]]
    bent = DiGAR(Data(points, points[:, 0] * points.sum(1), gradients=slopes), degree=2)
    assert bent([3, 4]) == pytest.approx(21)


def test_robust_design_finds_the_worked_decision_and_its_front():
    design = models.crossed([[-1], [1], [3]], [[-1], [1]])
    means = (design[:, 0] - 2) ** 2 + (1 + design[:, 0]) * design[:, 1]
    noise = np.random.default_rng(0).normal(0, 0.5, (6, 20_000))
    fit = RobustDesign(Data(design, means[:, None] + noise), noise_covariance=0.25)
    for found in fit.best(variance_at_most=1.25), fit.best(mean_no_worse_than=1):
        assert found.x == pytest.approx([1], abs=0.01)
    x, mean, variance = fit.front(points=5)
    close(x[[0, -1], 0], [-1, 2], atol=0.01)
    assert np.all(np.abs(mean.mean - (x[:, 0] - 2) ** 2) < 4 * mean.stderr)
    assert np.all(np.abs(variance.mean - 0.25 * (1 + x[:, 0]) ** 2 - 0.25) < 4 * variance.stderr)
    with pytest.raises(ValueError, match=r"best variance is about 0\.2"):
        fit.best(variance_at_most=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Polynomial(Data(models.factorial(2), [1, 2, 3, 5]), degree=2), "only 4 of the 6"),
        (lambda: Polynomial(Data([[0, 0], [1, 1], [2, 2]], [1, 2, 4])), "only 2 of the 3"),
        (lambda: Polynomial(Data([0, 1], [1, 2]), method="wls"), "needs replications"),
        (lambda: Polynomial(Data([0, 1], [1, 2])).lack_of_fit(), "needs replications"),
        (lambda: Polynomial(Data([0, 1], [1, 2])).canonical(), "degree=2"),
        (lambda: Polynomial(Data(POINTS, np.eye(5), common_keys=True), method="gls"), "full rank"),
        (lambda: Polynomial(([0, 1], [1, 2])), "data must be"),
        (lambda: DiGAR(Data([0, 1], [1, 2])), "needs gradients"),
        (lambda: Data([0, 1], [1, np.nan]), "values holds NaN"),
        (lambda: Data([0, 1], [1, 2, 3]), "for each of the 2 points"),
        (lambda: Data([[0, 1], [1]], [1, 2]), "rows of one length"),
        (lambda: Data([0, 1], [1, 2], variances=-1), "none negative"),
        (lambda: models.factorial(40), "too many"),
        (lambda: models.factorial(2, bounds=[(0, 1), (0, 2)]), "must be the tuple"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
