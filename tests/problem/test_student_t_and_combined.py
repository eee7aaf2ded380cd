"""Student's t and combined noise against SciPy's densities and optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.linspace(0, 6, 40)
DRAWS = np.random.default_rng(1).standard_normal(TIMES.size)


class Decay(jx.Curve):
    a: float = 40.0
    k: float = 0.5

    def observe(self, t):
        y = self.a * jnp.exp(-self.k * t)
        return {"y": y, "twice": 2 * y}


def mean(a=50.0, k=0.7):
    return a * np.exp(-k * TIMES)


def gradients(a, k):
    return np.stack([mean(a, k) / a, -TIMES * mean(a, k)], axis=1)


def student(m, scale):
    return stats.t(4, m, scale)


def combined(m, additive, proportional):
    return stats.norm(m, np.hypot(additive, proportional * m))


VALUES = mean() + np.hypot(0.5, 0.1 * mean()) * DRAWS
CASES = {
    "t": (jx.StudentT, student, {"scale": 1.5}),
    "combined": (jx.Combined, combined, {"additive": 0.4, "proportional": 0.2}),
}


def problem_with(noise, values=VALUES, censored=None):
    data = jx.Data(TIMES, {"y": values}, censored=None if censored is None else {"y": censored})
    return jx.Problem(Decay(), data, noise=noise)


def polished(objective, start):
    options = {"xatol": 1e-9, "fatol": 1e-12, "maxfev": 5000}
    return optimize.minimize(objective, start, method="Nelder-Mead", options=options)


@pytest.mark.parametrize("name", CASES)
def test_censored_fits_agree_with_scipy(name):
    noise, frozen, levels = CASES[name]
    sides = (VALUES > 40) * 1 - (VALUES < 1.5)
    values = np.clip(VALUES, 1.5, 40)

    def nll(x):
        each = frozen(mean(*x[:2]), *x[2:])
        tails = np.where(sides < 0, each.logcdf(values), each.logsf(values))
        return -np.sum(np.where(sides, tails, each.logpdf(values)))

    fit = jx.fit(problem_with(noise(), values, sides))
    best = polished(nll, [50, 0.7, *levels.values()])
    assert fit.success and list(fit.noise_levels) == list(levels)
    assert fit.nll == pytest.approx(best.fun, abs=1e-6)
    found = [*fit.estimates.values(), *fit.noise_levels.values()]
    assert found == pytest.approx(best.x, rel=1e-3)


@pytest.mark.parametrize("name", CASES)
def test_given_levels_may_differ_by_row(name):
    noise, frozen, levels = CASES[name]
    by_row = {key: level * (1 + TIMES) for key, level in levels.items()}
    expected = -frozen(mean(40, 0.5), *by_row.values()).logpdf(VALUES).sum()
    assert problem_with(noise(**by_row)).nll() == pytest.approx(expected, rel=1e-12)
    data = jx.Data(TIMES, {"y": VALUES} | by_row)
    from_columns = jx.Problem(Decay(), data, noise=noise(**{key: key for key in levels}))
    assert from_columns.nll() == pytest.approx(expected, rel=1e-12)


def test_the_tail_of_t_and_its_slope_are_right_near_zero_and_far_out():
    z = np.array([-1e4, -3, -1e-3, -9e-4, 0, 9e-4, 2, 50])
    log_cdf = jx.StudentT(2.5).distribution.unit_log_cdf
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_cdf)))(z)
    assert value == pytest.approx(stats.t.logcdf(z, 2.5), rel=1e-9)
    assert slope == pytest.approx(stats.t.pdf(z, 2.5) / stats.t.cdf(z, 2.5), rel=1e-8)


def test_t_resists_outliers_and_has_the_errors_of_its_information():
    values = mean() + DRAWS + 30 * (np.arange(TIMES.size) % 13 == 5)
    fit = jx.fit(problem_with(jx.StudentT(), values))
    best = polished(lambda x: -student(mean(*x[:2]), x[2]).logpdf(values).sum(), [50, 0.7, 1])
    assert [*fit.estimates.values(), fit.noise_levels["scale"]] == pytest.approx(best.x, rel=1e-4)
    assert fit.estimates["k"] == pytest.approx(0.7, rel=0.05)
    information = stats.t(4).expect(lambda z: (5 * z / (4 + z**2)) ** 2) / best.x[2] ** 2
    slopes = gradients(*best.x[:2])
    errors = np.sqrt(np.diag(np.linalg.inv(information * slopes.T @ slopes)))
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=1e-3)


@pytest.mark.parametrize("given", [{}, {"additive": 0.4}, {"additive": 0.4, "proportional": 0.2}])
def test_combined_estimates_and_errors(given):
    free = [name for name in ("additive", "proportional") if name not in given]

    def frozen(x):
        return combined(mean(*x[:2]), **given, **dict(zip(free, x[2:])))

    fit = jx.fit(problem_with(jx.Combined(**given)))
    best = polished(lambda x: -frozen(x).logpdf(VALUES).sum(), [50, 0.7, *[0.2] * len(free)])
    assert list(fit.noise_levels) == free and not fit.warnings
    found = [*fit.estimates.values(), *fit.noise_levels.values()]
    assert found == pytest.approx(best.x, rel=1e-3)
    # The information of a normal value is (dm² + 2 ds²) / s².
    deviations = frozen(best.x).std()[:, None]
    of_mean = optimize.approx_fprime(best.x, lambda x: frozen(x).mean()) / deviations
    of_deviation = optimize.approx_fprime(best.x, lambda x: frozen(x).std()) / deviations
    covariance = np.linalg.inv(of_mean.T @ of_mean + 2 * of_deviation.T @ of_deviation)
    errors = np.sqrt(np.diag(covariance)[:2] * (40 / 38 if free else 1))
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=1e-3)


@pytest.mark.parametrize(
    ("deviation", "vanishing", "simpler"),
    [
        (0.1 + 0.1 * TIMES, "proportional", jx.Normal),
        (0.003 * mean() ** 2, "additive", jx.Proportional),
    ],
)
def test_a_part_that_the_data_lack_is_exactly_zero(deviation, vanishing, simpler):
    values = mean() + deviation * DRAWS
    fit, plain = (jx.fit(problem_with(noise(), values)) for noise in (jx.Combined, simpler))
    assert fit.success and fit.noise_levels[vanishing] == 0
    assert max(fit.noise_levels.values()) == pytest.approx(plain.noise_levels["sigma"], rel=1e-4)
    assert fit.estimates == pytest.approx(plain.estimates, rel=1e-4)
    assert fit.standard_errors == pytest.approx(plain.standard_errors, rel=1e-3)
    again = problem_with(jx.Combined(**fit.noise_levels), values)
    assert again.nll(fit.estimates) == pytest.approx(fit.nll)


def test_combined_beside_other_noise_with_one_level_named():
    twice = 2 * mean() + DRAWS[::-1]
    data = jx.Data(TIMES, {"y": VALUES, "twice": twice})
    problem = jx.Problem(Decay(), data, noise={"y": jx.Combined(), "twice": jx.Normal()})
    other = -stats.norm.logpdf(DRAWS, 0, np.sqrt(np.mean(DRAWS**2))).sum()
    best = polished(lambda x: -combined(mean(), 2.0, x[0]).logpdf(VALUES).sum(), [0.1])
    found = problem.nll({"a": 50, "k": 0.7, "additive[y]": 2.0})
    assert found == pytest.approx(best.fun + other, abs=1e-8)


def test_second_derivatives_allow_for_both_levels():
    def concentrated(k):
        return polished(lambda x: -combined(mean(50, k), *x).logpdf(VALUES).sum(), [0.5, 0.1]).fun

    problem, step = problem_with(jx.Combined()), 1e-3
    expected = np.dot([1, -2, 1], [concentrated(0.65 + i * step) for i in (-1, 0, 1)]) / step**2
    curvature = jax.jacfwd(jax.jacfwd(lambda k: problem.nll({"a": 50.0, "k": k})))(0.65)
    assert curvature == pytest.approx(expected, rel=2e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jx.StudentT(0), "df must be a positive"),
        (lambda: jx.StudentT(np.inf), "jx.Normal"),
        (lambda: jx.StudentT(scale=0), "scale must be positive"),
        (lambda: jx.Combined(0, 0), "cannot both be zero"),
        (lambda: jx.Combined(proportional=-1), "proportional must be positive"),
        (lambda: problem_with(jx.Combined(TIMES, 0)), "is 0 in row 0"),
        (lambda: problem_with(jx.Combined("twice")), "whole standard deviation"),
    ],
)
def test_bad_settings_are_refused(make, message):
    with pytest.raises(jx.InputError, match=message):
        make()
