"""Profiles, bootstraps and bands for other models and noise, each against a closed form."""

import numpy as np
import pytest
from scipy import optimize, stats

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

Z = stats.norm.ppf(0.975)


class Constant(jx.Curve):
    mean: float = 5.0

    def observe(self, t):
        return {"y": self.mean}


class Growth(jx.Map):
    """Linear in the logs of `rate` and `y0`."""

    states = ("x",)
    rate: float = 1.2
    boost: float = 1.0
    y0: tuple = (1.0,)

    def step(self, n, y):
        return self.rate * self.boost * y

    def observe(self, n, y):
        return {"x": y[0], "square": y[0] ** 2}


def fit_constant(y, noise, **options):
    data = jx.Data(np.arange(len(y)), {"y": y}, **options)
    return jx.fit(jx.Problem(Constant(), data, estimate={"mean": (0.1, 100)}, noise=noise))


def exact_ends(nll, best):
    def excess(value):
        return nll(value) - nll(best) - Z**2 / 2

    return [[optimize.brentq(excess, best, far) for far in (0.1, 100)]]


def test_poisson_counts(assert_ends):
    y = np.array([3, 7, 4, 0, 6, 5])
    fit = fit_constant(y, jx.Poisson())
    expected = exact_ends(lambda mean: -stats.poisson.logpmf(y, mean).sum(), y.mean())
    assert_ends(jx.profile(fit), expected, 1e-5)
    totals = stats.poisson.interval(0.95, y.sum())
    assert_ends(jx.bootstrap(fit, n=4999), [np.divide(totals, 6)], 0.06)
    row = jx.predict(fit, 1.0).to_frame().iloc[0]
    predictive = stats.nbinom.interval(0.95, y.sum() + 0.5, 6 / 7)
    assert (row["prediction_lower"], row["prediction_upper"]) == pytest.approx(predictive, abs=1)
    with pytest.raises(jx.InputError, match="counts"):
        jx.bootstrap(fit, kind="residual")


def test_laplace_noise_with_its_kinks(assert_ends):
    y = 5 + np.random.default_rng(0).laplace(size=15)
    fit = fit_constant(y, jx.Laplace())
    expected = exact_ends(lambda mean: 15 * np.log(np.abs(y - mean).sum()), np.median(y))
    assert_ends(jx.profile(fit), expected, 1e-4)
    found, rng = jx.bootstrap(fit, n=1999), np.random.default_rng(1)
    draws = rng.laplace(size=(20_000, 15))
    medians = np.median(draws, axis=1)
    pivots = medians / np.abs(draws - medians[:, None]).mean(axis=1)
    exact = np.median(y) + fit.noise_levels["scale"] * np.quantile(pivots, [0.025, 0.975])
    assert not found.failures
    assert_ends(found, [exact], 0.08)


def test_students_noise_in_every_analysis(assert_ends):
    y = 5 + 0.5 * np.random.default_rng(0).standard_t(4, 40)
    fit = fit_constant(y, jx.StudentT(4, 0.5))
    best = fit.estimates["mean"]
    expected = exact_ends(lambda mean: -stats.t.logpdf(y, 4, mean, 0.5).sum(), best)
    assert_ends(jx.profile(fit), expected, 1e-5)
    error = 0.5 * np.sqrt(7 / 5 / 40)  # The information of one value is (df + 1) / (df + 3).
    assert jx.bootstrap(fit, n=1999).standard_errors["mean"] == pytest.approx(error, rel=0.07)
    row = jx.predict(fit, 1.0).to_frame().iloc[0]
    half_width = np.hypot(Z * error, stats.t.ppf(0.975, 4, scale=0.5))
    assert row["prediction_upper"] == pytest.approx(best + half_width)
    held_out = jx.cross_validate(fit.problem, folds=4)
    table = held_out.held_out
    losses = -stats.t.logpdf(table["observed"], 4, table["predicted"], 0.5)
    assert held_out.score == pytest.approx(losses.mean())
    assert jx.compare(fit, fit_constant(y, jx.Normal())).likelihood_ratios.empty


def test_noise_with_two_levels_in_every_analysis(line, assert_ends):
    times = np.linspace(0, 30, 200)
    y = times + np.hypot(0.5, 0.1 * times) * np.random.default_rng(0).standard_normal(200)
    model, data = line.problem().model, jx.Data(times, {"y": y})
    fit = jx.fit(jx.Problem(model, data, noise=jx.Combined()))

    def nll(others, slope):
        mean = others[0] + slope * times
        return -stats.norm.logpdf(y, mean, np.hypot(others[1], others[2] * mean)).sum()

    for end in jx.profile(fit, "b").intervals["b"]:
        best = optimize.minimize(nll, [0, 0.5, 0.1], (end,), method="Nelder-Mead", tol=1e-8)
        assert best.fun - fit.nll == pytest.approx(Z**2 / 2, abs=1e-3)
    wald = list(fit.intervals.values())
    assert_ends(jx.bootstrap(fit, n=999), wald, 0.1)
    assert_ends(jx.bootstrap(fit, n=999, kind="residual"), wald, 0.1)

    table = jx.predict(fit, [0, 30]).to_frame()
    assert table["standard_error"][0] == pytest.approx(fit.standard_errors["a"])
    levels = fit.noise_levels
    noise = np.hypot(levels["additive"], levels["proportional"] * table["predicted"])
    spread = np.hypot(table["standard_error"], noise * np.sqrt(200 / 198))
    half_widths = table["prediction_upper"] - table["predicted"]
    np.testing.assert_allclose(half_widths, stats.t.ppf(0.975, 198) * spread)

    even = jx.fit(jx.Problem(model, data))
    ratios = jx.compare({"even": even, "combined": fit}).likelihood_ratios
    assert ratios[["simpler", "df"]].to_numpy().tolist() == [["even", 1]]
    assert jx.cross_validate(fit.problem).score == pytest.approx(fit.nll / 200, abs=0.03)


def test_censored_values(assert_ends):
    y, below = np.array([4.0, 4.0, 4.0, 4.6, 5.1, 6.3]), np.array([-1, -1, -1, 0, 0, 0])
    fit = fit_constant(y, jx.Normal(1.0), censored={"y": below})

    def nll(mean):
        return -3 * stats.norm.logcdf(4 - mean) - stats.norm.logpdf(y[3:] - mean).sum()

    expected = exact_ends(nll, fit.estimates["mean"])
    assert_ends(jx.profile(fit), expected, 1e-5)
    with pytest.raises(jx.InputError, match="censored"):
        jx.bootstrap(fit, kind="residual")


def test_a_map_with_conditions_and_a_start_for_each_experiment(assert_ends):
    steps, second = np.tile(np.arange(6.0), 2), np.repeat([0, 1], 6)
    design = np.stack([steps, 1 - second, second], axis=1)
    logs = design @ np.log([1.3, 2, 5]) + 0.1 * np.random.default_rng(0).standard_normal(12)
    data = jx.Data(steps, {"x": np.exp(logs) * 0.9 ** (second * steps)}, experiment=second)
    problem = jx.Problem(
        Growth(),
        data,
        estimate={"rate": (0.5, 3), "y0": jx.Param(0.1, 50, per_experiment=True)},
        conditions={1: {"boost": 0.9}},
        noise=jx.LogNormal(),
    )
    fit, inverse = jx.fit(problem), np.linalg.inv(design.T @ design)
    best = inverse @ design.T @ logs
    reach = stats.t.ppf(0.975, 9) * np.linalg.norm(logs - design @ best) / 3

    def exact(row, noise=0):
        return np.exp(row @ best + reach * np.sqrt(row @ inverse @ row + noise) * np.array([-1, 1]))

    expected = [exact(row) for row in np.eye(3)]
    found = jx.profile(fit, threshold="F", derived={"next@1": lambda m: m.y0[0] * m.rate * m.boost})
    assert_ends(found, [*expected, 0.9 * exact(np.array([1, 0, 1]))], 1e-5)
    assert_ends(jx.bootstrap(fit, n=4999), expected, 0.05)

    frame = jx.predict(fit, [8], experiment=1, conditions={"boost": 2.0}).to_frame()
    x, square = (frame.set_index("output").loc[name] for name in ("x", "square"))
    row = np.array([8, 0, 1])
    assert [x["lower"], x["upper"]] == pytest.approx(2**8 * exact(row))
    assert [x["prediction_lower"], x["prediction_upper"]] == pytest.approx(2**8 * exact(row, 1))
    assert square["predicted"] == pytest.approx(x["predicted"] ** 2)
    assert np.isnan(square["prediction_lower"])
    unasked = jx.predict(fit, [8], conditions={"new": {"boost": 2.0}})
    assert "takes 'y0[0]' from experiment '0'" in unasked.warnings[0]
    elsewhere = jx.predict(fit, [8], experiment=0, conditions={"y0[0]@1": 2.0})
    assert "sets nothing in experiment '0'" in elsewhere.warnings[0]


def test_a_one_step_fit(assert_ends):
    logs = np.cumsum(0.1 + 0.2 * np.random.default_rng(0).standard_normal(12))
    data = jx.Data(np.arange(12), {"x": np.exp(logs)})
    problem = jx.Problem(Growth(), data, estimate={"rate": (0.5, 3)}, noise=jx.LogNormal())
    fit = jx.fit(problem, method=jx.OneStep())
    expected = np.exp(stats.ttest_1samp(np.diff(logs), 0).confidence_interval())
    assert_ends(jx.profile(fit, threshold="F"), [expected], 1e-5)
    bands = jx.predict(fit)
    assert list(bands.to_frame()["time"][:12]) == list(range(12))
    assert bands.to_frame()["prediction_upper"].isna().all() and "process" in bands.warnings[0]


def test_a_noise_level_that_is_a_parameter(line, assert_ends):
    class Noisy(type(line.problem().model)):
        noise: float = 1.0

        def observe(self, t):
            return {"y": self.a + self.b * t, "sd": self.noise}

    estimate = {"a": None, "b": None, "noise": (1e-3, 100)}
    data = jx.Data(line.times, {"y": line.y})
    fit = jx.fit(jx.Problem(Noisy(), data, estimate=estimate, noise=jx.Normal("sd")))
    expected = line.intervals(stats.t.ppf(0.975, 6) * line.s)
    assert_ends(jx.profile(fit, ["a", "b"], threshold="F"), expected, 1e-5)
    assert_ends(jx.bootstrap(fit, n=9999).to_frame()[["lower", "upper"]][:2], expected, 0.035)
    frame = jx.predict(fit, [0.0]).to_frame()
    assert list(frame["output"]) == ["y"]
    assert_ends(frame[["lower", "upper"]], expected[:1], 1e-5)


def test_coverage_on_logistic_growth():
    from benchmarks.coverage import coverage

    shares = coverage(40, values=30, replicates=39)
    assert shares.shape == (3, 3)
    assert shares.min(axis=None) >= 0.85
    assert 0.9 <= shares.mean(axis=None) < 0.99


def test_blackjax_samples_the_posterior(with_prior, assert_ends):
    blackjax = pytest.importorskip("blackjax")
    import jax

    fit, expected = with_prior
    problem = fit.problem

    def log_density(vector):
        values = dict(zip(problem.parameters, vector))
        return problem.log_prior(values) - problem.nll(values)

    nuts = blackjax.nuts(log_density, 0.5, fit.covariance)
    _, (states, _) = blackjax.util.run_inference_algorithm(
        jax.random.key(0), nuts, 5000, initial_position=np.array(list(fit.estimates.values()))
    )
    found = np.quantile(states.position, [0.025, 0.975], axis=0).T.tolist()
    assert_ends(found, expected, 0.05)
