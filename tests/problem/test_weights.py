"""Relative weights mean what they do in R's `nls` and `lm`: the variance is sigma² / weight."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.array([3.0, 0, 5, 1, 4, 2, 7, 6])
VALUES = np.array([7.3, 1.1, 10.6, 2.9, 9.4, 5.2, 15.9, 12.8])
WEIGHTS = np.array([2, 8, 1, 5, 0.5, 3, 0.25, 1.5])


class Line(jx.Curve):
    a: float = 1.0
    b: float = 1.0

    def observe(self, t):
        return {"y": self.a + self.b * t}


def problem_of(weights, values=VALUES, sigma=None):
    data = jx.Data(TIMES, {"y": values, "w": weights})
    return jx.Problem(Line(), data, noise=jx.Normal(sigma, weights="w"))


def regression(weights, values=VALUES, design=None):
    """The estimates, their covariance and the weighted sum of squares, in closed form."""
    design = np.column_stack([np.ones(8), TIMES]) if design is None else design
    kept = (weights > 0) & ~np.isnan(values)
    root = np.sqrt(weights[kept])
    matrix = design[kept] * root[:, None]
    estimates, (rss,), *_ = np.linalg.lstsq(matrix, values[kept] * root)
    return estimates, np.linalg.inv(matrix.T @ matrix) * rss / (kept.sum() - 2), rss


def assert_is_regression(fit, *arguments):
    estimates, covariance, rss = regression(*arguments)
    assert_allclose(list(fit.estimates.values()), estimates, rtol=1e-6)
    assert_allclose(fit.covariance, covariance, rtol=1e-6)
    assert_allclose(fit.rss, rss, rtol=1e-6)


@pytest.fixture(scope="module")
def fit():
    return jx.fit(problem_of(WEIGHTS))


def test_means_of_different_numbers_of_trials():
    class Fall(jx.Curve):
        g: float = 5.0

        def observe(self, h):
            return {"t": jnp.sqrt(2 * h / self.g)}

    data = jx.Data([10, 20, 30, 40, 50], {"t": [1.4, 2.1, 2.6, 3.0, 3.3]})
    found = jx.fit(jx.Problem(Fall(), data, noise=jx.Normal(weights=[5, 3, 8, 15, 30])))
    assert found.estimates["g"] == pytest.approx(9.09525, abs=1e-5)
    assert found.standard_errors["g"] == pytest.approx(0.10176, abs=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_any_weights_on_any_scale_give_weighted_regression(seed):
    rng = np.random.default_rng(seed)
    weights = rng.lognormal(size=8) * 10.0 ** rng.uniform(-40, 40)
    assert_is_regression(jx.fit(problem_of(weights)), weights)


def test_likelihood_residuals_and_report(fit):
    table, sigma = fit.residuals, fit.noise_levels["sigma"]
    assert sigma**2 == pytest.approx(fit.rss / 8)
    deviations = sigma / np.sqrt(WEIGHTS)
    assert fit.nll == pytest.approx(-stats.norm.logpdf(VALUES, table.predicted, deviations).sum())
    assert_allclose(table.residual, VALUES - table.predicted, atol=1e-12)
    assert_allclose(table.standardised, table.residual / deviations)
    assert_allclose(table.relative_weight, WEIGHTS)
    assert "weighted residual sum of squares" in str(fit)


def test_a_weight_of_zero_leaves_the_value_out_and_a_missing_value_needs_none():
    weights, values = WEIGHTS.copy(), VALUES.copy()
    weights[[1, 4]], values[[1, 4]] = (0, np.nan), (1e6, np.nan)
    found = jx.fit(problem_of(weights, values))
    assert_is_regression(found, weights, values)
    assert found.degrees_of_freedom == 4 and "weight 0" in str(found)


def test_outputs_and_experiments_share_a_sigma():
    class Two(Line):
        def observe(self, t):
            return {"y": self.a + self.b * t, "z": self.b * t}

    second = np.where(TIMES == 4, np.nan, VALUES[::-1] / 20 + 2 * TIMES)
    data = jx.Data(TIMES, {"z": second, "y": VALUES, "N": WEIGHTS}, experiment=list("abbabaab"))
    found = jx.fit(jx.Problem(Two(), data, noise=jx.Normal(weights="n")))
    design = np.column_stack([np.repeat([1, 0], 8), np.tile(TIMES, 2)])
    assert_is_regression(found, np.tile(WEIGHTS, 2), np.append(VALUES, second), design)


def test_a_given_sigma_is_that_of_weight_one(fit):
    matrix = np.column_stack([np.ones(8), TIMES]) * np.sqrt(WEIGHTS)[:, None] / 0.3
    noise, slopes = jx.Normal(0.3, weights=WEIGHTS), jx.sensitivities(Line(), TIMES)
    for information in (
        jx.fisher(problem_of(WEIGHTS, sigma=0.3)),
        jx.fisher(fit, sigma=0.3),
        jx.fisher(fit, noise=noise),
        jx.fisher(slopes, noise=noise),
    ):
        assert_allclose(information.matrix, matrix.T @ matrix, rtol=1e-9)


def test_bands_profiles_and_bootstraps_allow_for_the_weights(fit):
    _, covariance, rss = regression(WEIGHTS)
    table, design = jx.predict(fit, TIMES).to_frame(), np.column_stack([np.ones(8), TIMES])
    variance = np.sum(design @ covariance * design, axis=1) + rss / 6 / WEIGHTS
    assert_allclose(
        table.prediction_upper - table.predicted, stats.t.ppf(0.975, 6) * variance**0.5, rtol=1e-6
    )
    # With sigma concentrated out, the profile is n / 2 times the log of the ratio of the sums.
    half_width = np.sqrt(covariance[1, 1] * 6 * np.expm1(stats.chi2.ppf(0.95, 1) / 8))
    assert np.ptp(jx.profile(fit).intervals["b"]) == pytest.approx(2 * half_width, rel=1e-3)
    for kind in ("parametric", "residual"):
        ends = jx.bootstrap(fit, n=2000, kind=kind).intervals["b"]
        assert np.ptp(ends) == pytest.approx(np.ptp(fit.intervals["b"]), rel=0.12)


def test_replicates_have_the_bands_of_their_own_weights():
    data = jx.Data(TIMES // 2, {"y": VALUES})
    found = jx.fit(jx.Problem(Line(), data, noise=jx.Normal(0.5, weights=WEIGHTS)))
    table = jx.predict(found, data.times).to_frame()
    variance = ((table.prediction_upper - table.predicted) / stats.norm.ppf(0.975)) ** 2
    assert_allclose(variance - table.standard_error**2, 0.25 / WEIGHTS)


def test_each_data_set_has_its_own_weights():
    weights = [WEIGHTS, WEIGHTS[::-1], np.where(TIMES == 2, 0, WEIGHTS)]
    fits = jx.fit_many(problem_of(WEIGHTS), [problem_of(own).data for own in weights])
    assert_allclose(fits.estimates, [regression(own)[0] for own in weights], rtol=1e-6)
    assert_allclose(fits.noise_levels["rss"], [regression(own)[2] for own in weights], rtol=1e-6)


def test_files_keep_the_weights_apart(fit, tmp_path):
    fit.save(tmp_path / "fit.jaxest")
    assert str(jx.load(tmp_path / "fit.jaxest", problem=fit.problem)) == str(fit)
    with pytest.raises(jx.InputError, match="other weights"):
        jx.load(tmp_path / "fit.jaxest", problem=problem_of(WEIGHTS[::-1]))
    jx.fit(fit.problem, checkpoint=tmp_path / "run")
    with pytest.raises(jx.InputError, match="data"):
        jx.fit(problem_of(WEIGHTS[::-1]), checkpoint=tmp_path / "run")


def test_differently_weighted_fits_are_not_nested(fit):
    def ratios(weights):
        simpler = jx.Problem(Line(), fit.problem.data, estimate=["b"], noise=jx.Normal(weights="w"))
        other = jx.fit(simpler.with_data(problem_of(weights).data))
        return len(jx.compare([fit, other]).likelihood_ratios)

    assert (ratios(3 * WEIGHTS), ratios(WEIGHTS[::-1])) == (1, 0)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.where(TIMES == 5, -1, WEIGHTS), "row 2 is -1"),
        (np.where(TIMES == 5, np.inf, WEIGHTS), "row 2 is inf"),
        (np.where(TIMES == 5, np.nan, WEIGHTS), r"nan in row 2 \(time 5\)"),
        (0 * WEIGHTS, "has weight 0"),
        (WEIGHTS[:5], "each of the 8 rows"),
        (1j * WEIGHTS, "real numbers"),
        ({"y": WEIGHTS}, "dict of noise models"),
        ("trials", "no data column for the weights 'trials'"),
    ],
)
def test_unusable_weights_are_refused(weights, message):
    with pytest.raises(jx.InputError, match=message):
        jx.Problem(Line(), jx.Data(TIMES, {"y": VALUES}), noise=jx.Normal(weights=weights))


def test_a_negative_weight_in_a_column_is_refused():
    with pytest.raises(jx.InputError, match="-2 in row 0"):
        problem_of(-WEIGHTS)
