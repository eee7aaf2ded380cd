"""Offsets, plateaus and wrong error bars, as they come up in ordinary curve fitting."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxest as jx
from jaxest._batch import Batch, loop
from jaxest._batch.job import Job
from jaxest._fit.search import Start, _Descents
from jaxest._fit.single_shooting.cost import SingleShootingCost
from jaxest._optimise.trust_region import TrustRegion

STEPS = np.arange(5.0)
VALUES = np.array([1, 3.1, 4.9, 7.2, 8.8])
GROWTH = jx.Data(
    [10, 20, 30, 40, 50, 60, 70, 80, 90, 99],
    {"y": [6, 25, 88, 243, 560, 1177, 2296, 4191, 7210, 11163]},
)


class Polynomial(jx.Curve):
    c: tuple = (1.0, 1.0)

    def observe(self, t):
        return {"y": jnp.polyval(self.c, t)}


class Exponential(jx.Curve):
    k: float = 1.0
    h: float = 1.0

    def observe(self, t):
        return {"y": jnp.exp(self.k * t) / self.h}


class Peak(jx.Curve):
    height: float = 2.0
    centre: float = 0.0
    width: float = 0.3
    base: float = 0.0

    def observe(self, t):
        return {"y": self.base + self.height * jnp.exp(-(((t - self.centre) / self.width) ** 2))}


def line(times=STEPS, values=VALUES, **options):
    return jx.Problem(Polynomial(), jx.Data(times, {"y": values}), **options)


@pytest.mark.parametrize("offset", [0, 1e6, 1e9, -1e9])
def test_a_line_far_from_the_origin(offset):
    fit, truth = jx.fit(line(offset + STEPS)), stats.linregress(STEPS, VALUES)
    assert fit.success and not fit.warnings and fit.degrees_of_freedom == 3
    assert fit.estimates["c[0]"] == pytest.approx(1.97, rel=1e-7)
    assert fit.standard_errors["c[0]"] == pytest.approx(truth.stderr, rel=1e-6)
    errors = jx.predict(fit, offset + STEPS[:2]).standard_errors["y"]
    assert errors[0] == pytest.approx(truth.intercept_stderr, rel=1e-6)


@pytest.mark.parametrize("offset", [1e5, 1e9])
@pytest.mark.parametrize("bounds", [(0, 10), (0.1, 10), (1e-6, 1e6), (0, 1.5), (0.1, 1.5)])
def test_such_a_line_with_its_slope_bounded_or_on_the_log_scale(offset, bounds):
    fit = jx.fit(line(offset + STEPS, estimate={"c[0]": bounds, "c[1]": None}))
    assert fit.success and fit.estimates["c[0]"] == pytest.approx(min(1.97, bounds[1]), rel=1e-6)


class Drifting(jx.ODE):
    states = ("x",)
    k: float = 0.1
    y0: float = 5.0
    base: float = 0.0
    drift: float = 0.0

    def vector_field(self, t, y):
        return -self.k * y

    def observe(self, t, y):
        return {"y": y[0] + self.base + self.drift * t}


def test_an_ode_with_a_drift_against_timestamps(quick_compilation):
    def formula(t, k, y0, base, drift):
        return y0 * np.exp(-k * t) + base + drift * t

    times = np.linspace(0, 50, 30)
    values = formula(times, 0.2, 10, 1, 0.05) + np.random.default_rng(0).normal(0, 0.05, 30)
    best, covariance = optimize.curve_fit(formula, times, values, (0.2, 10, 1, 0.05))
    fit = jx.fit(jx.Problem(Drifting(), jx.Data(1e9 + times, {"y": values}), t0=1e9))
    assert fit.success and fit.estimates["drift"] == pytest.approx(best[3], rel=1e-4)
    assert fit.standard_errors["drift"] == pytest.approx(covariance[3, 3] ** 0.5, rel=1e-3)


def test_the_profile_of_such_a_line_gives_students_interval():
    interval = jx.profile(jx.fit(line(1e9 + STEPS)), "c[0]", threshold="F").intervals["c[0]"]
    assert interval == pytest.approx(stats.t.interval(0.95, 3, 1.97, 0.0550757), rel=1e-4)


@given(seed=st.integers(0, 10_000))
def test_a_cubic_in_calendar_years_equals_the_centred_one(seed):
    rng = np.random.default_rng(seed)
    centred = np.arange(-10.0, 11)
    values = np.polyval(rng.normal(size=4) * [0.01, 0.1, 1, 1], centred) + rng.normal(size=21)
    values *= 10 ** rng.uniform(-6, 6)
    best, covariance = np.polyfit(centred, values, 3, cov=True)
    years, error = centred + rng.integers(1800, 2100), covariance[0, 0] ** 0.5
    fit = jx.fit(jx.Problem(Polynomial((1, 1, 1, 1)), jx.Data(years, {"y": values})))
    assert fit.success and not fit.confounded
    assert fit.estimates["c[0]"] == pytest.approx(best[0], abs=1e-5 * error)
    assert fit.standard_errors["c[0]"] == pytest.approx(error, rel=1e-6)


def test_the_search_by_qr_is_one_native_kernel():
    task = _Descents(line()._objective.packed, TrustRegion(np.asarray(9)), SingleShootingCost)
    starts = Start(np.ones((1, 2)))
    Batch().run(task, starts)
    text = Job(task, starts).traced._programs[loop.OneLane].compiled.as_text()
    entry = text[text.index("\nENTRY") :]
    assert "xla_cpu_small_call" in entry and " while(" not in entry


@pytest.mark.parametrize("start", [(1, 1), (0.5, 1), (2, 100), (0.1, -1), (-20, 1)])
def test_a_fit_gets_off_the_plateau_of_zero_predictions(start):
    fit = jx.fit(jx.Problem(Exponential(*start), GROWTH))
    assert fit.success and "restarted" in fit.settings["method"]
    assert fit.estimates == pytest.approx({"k": 0.0546001, "h": 0.0196370}, rel=3e-6)
    assert fit.rss == pytest.approx(311_557.4, abs=0.1)


def test_a_search_that_may_not_restart_names_the_plateau():
    problem, method = jx.Problem(Exponential(k=-20), GROWTH), jx.SingleShooting(max_iterations=500)
    fit = jx.fit(problem, method=method)
    assert not fit.success and fit.status == "plateau" and "did not converge" in str(fit)
    starts = jx.fit(problem, method=method, starts=[{}, {"k": 0.05}]).starts
    assert starts["status"].tolist() == ["worse than the mean", "converged"]
    assert jx.fit_many(problem, [GROWTH], method=method).outcomes["status"][0] == "plateau"
    assert jx.fit_many(problem, [GROWTH]).estimates["k"][0] == pytest.approx(0.0546001)


def test_a_fit_worse_than_the_mean_has_not_converged():
    def through_origin(values):
        data = jx.Data(STEPS, {"y": values})
        return jx.fit(jx.Problem(Polynomial((1, 0)), data, estimate="c[0]"))

    fit = through_origin(VALUES[::-1])
    assert not fit.success and fit.status == "worse than the mean"
    assert fit.estimates["c[0]"] == pytest.approx(STEPS @ VALUES[::-1] / 30)
    # Data that are all noise may favour their mean by chance.
    noise = np.array([1.5, -0.5, 1.0, -1.0, 0.5])
    fit = through_origin(noise)
    assert fit.success and fit.rss > np.sum((noise - noise.mean()) ** 2)


def test_a_step_without_slopes_is_no_plateau_to_nelder_mead():
    class Stairs(jx.Curve):
        rate: float = 1.8

        def observe(self, t):
            return {"y": jnp.floor(self.rate * t)}

    problem = jx.Problem(Stairs(), jx.Data(STEPS, {"y": VALUES - 1}))
    fit = jx.fit(problem, method=jx.SingleShooting(optimizer=jx.NelderMead()))
    assert fit.success and fit.rss == pytest.approx(0.1)


def peaks(offset, second):
    times = np.linspace(-5, 5, 41)
    values = 3 * np.exp(-(times**2)) + second * np.exp(-4 * (times - 3) ** 2)
    return jx.Problem(Peak(centre=offset), jx.Data(offset + times, {"y": values}))


def test_a_peak_that_misses_the_data_is_a_plateau_although_its_base_fits():
    problem, starts = peaks(0.0, 0), [{"centre": 40}]
    limited = jx.SingleShooting(max_iterations=500)
    assert jx.fit(problem, starts=starts, method=limited).status == "plateau"
    assert jx.fit(problem, starts=starts).estimates["height"] == pytest.approx(3)


@pytest.mark.parametrize("offset", [0.0, 1e9])
def test_optima_are_counted_alike_at_any_offset(offset):
    starts = [{"centre": offset + shift} for shift in (0, 0.1, 3, 3.1)]
    assert jx.fit(peaks(offset, 2), starts=starts).starts["best"].tolist() == [1, 1, 0, 0]
    assert jx.fit(peaks(offset, 0), starts=starts[:2]).starts_at_best == 2


def test_chi_squared_far_from_its_freedom_is_reported():
    def warnings(sigma, values=VALUES):
        return jx.fit(line(values=values, noise=jx.Normal(sigma))).warnings

    # The residual sum of squares is 0.091, so that the right sigma is 0.174.
    assert "Chi-squared is 91,000 on 3 degrees of freedom, far too large" in warnings(0.001)[0]
    assert "too narrow: by a factor of about 174 " in warnings(0.001)[0]
    assert "far too small" in warnings(10)[0] and "about 57.4" in warnings(10)[0]
    assert warnings(0.1) == warnings(0.5) == warnings(10, 2 * STEPS) == ()
