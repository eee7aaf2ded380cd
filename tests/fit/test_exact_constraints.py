"""A constraint without a weight holds exactly, and equals the model with it substituted by hand."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import jaxest as jx

TIMES = np.arange(6.0)
EXACT = 2 * TIMES + 5
NOISY = EXACT + np.array([0.1, -0.2, 0.3, 0.0, -0.3, 0.2])


class Line(jx.Curve):
    a: float = 1.0
    b: float = 1.0
    # Constants that only constraints read, so that all the linear ones share a compiled program.
    rows: tuple = ((1.0, 1.0), (0.0, 0.0))
    targets: tuple = (1.0, 0.0)

    def observe(self, t):
        return {"y": self.a * t + self.b}


def linear(model):
    return model.rows @ jnp.array([model.a, model.b]) - model.targets


def line_problem(values=EXACT, function=linear, estimate=("a", "b"), **fields):
    data, penalties = jx.Data(TIMES, {"y": values}), [jx.Constraint(function)]
    return jx.Problem(Line(**fields), data, estimate=estimate, penalties=penalties)


def substituted(values):
    """With b = 1 - a, the slope and its error by the formulas for a line through the origin."""
    x, y = TIMES - 1, values - 1
    slope = x @ y / (x @ x)
    return slope, np.sqrt(np.sum((y - slope * x) ** 2) / 5 / (x @ x))


@pytest.fixture(scope="module")
def fit():
    return jx.fit(line_problem())


def test_estimates_errors_and_freedom_are_those_of_the_substituted_model(fit):
    slope, error = substituted(EXACT)
    assert fit.success and fit.warnings == ()
    assert fit.estimates == pytest.approx({"a": slope, "b": 1 - slope}, rel=1e-7)
    assert sum(fit.estimates.values()) == pytest.approx(1, abs=1e-14)
    assert fit.standard_errors == pytest.approx({"a": error, "b": error})
    assert (fit.degrees_of_freedom, fit.parameter_count) == (5, 2)
    assert fit.objective == fit.nll == pytest.approx(fit.starts["nll"][0], abs=1e-9)
    assert fit.intervals["a"] == pytest.approx(stats.t.interval(0.95, 5, slope, error))
    assert "exact constraints" in str(fit)


def test_the_analyses_allow_for_it(fit, tmp_path):
    error = fit.standard_errors["a"]
    assert jx.fisher(fit).standard_errors == pytest.approx(fit.standard_errors)
    bands = jx.predict(fit, [1.0, 3.0]).standard_errors["y"]
    assert bands == pytest.approx([0, 2 * error], abs=1e-12)
    assert jx.profile(fit, "b", threshold="F").intervals["b"] == pytest.approx(
        fit.intervals["b"], rel=1e-3
    )
    assert "without the exact constraints" in str(jx.select_subsets(fit).attrs["warnings"])
    fit.save(tmp_path / "fit.jaxest")
    assert jx.load(tmp_path / "fit.jaxest").aic == fit.aic
    assert fit.problem.log_prior(fit.estimates) == 0 and fit.problem.log_prior() == -np.inf


def test_every_refit_meets_it(fit):
    bootstrap = jx.bootstrap(fit, n=1000)
    assert bootstrap.samples.sum(axis=1).to_numpy() == pytest.approx(1, abs=1e-13)
    assert bootstrap.intervals["a"] == pytest.approx(fit.intervals["a"], abs=0.4)
    fits = jx.fit_many(fit.problem, [jx.Data(TIMES, {"y": y}) for y in (EXACT, NOISY)])
    found = np.array([fits.estimates["a"], fits.standard_errors["b"]]).T
    np.testing.assert_allclose(found, [substituted(EXACT), substituted(NOISY)], rtol=1e-7)
    with pytest.raises(jx.InputError, match="no weight to choose"):
        jx.cross_validate(fit.problem, penalty_weights={0: [1, 10]})


@given(seed=st.integers(0, 10_000))
def test_repeated_constraints_in_any_units_count_once(seed):
    rng = np.random.default_rng(seed)
    row, target, unit = rng.normal(size=2), rng.normal(), 10 ** rng.uniform(-6, 6, 2)
    values = NOISY * 10 ** rng.uniform(-2, 2)
    fit = jx.fit(line_problem(values, rows=np.outer(unit, row), targets=unit * target))
    design, free = np.vander(TIMES, 2), linalg.null_space(row[None])[:, 0]
    base, column = row * target / (row @ row), design @ free
    best = base + free * (column @ (values - design @ base)) / (column @ column)
    errors = np.abs(free) * np.sqrt(np.sum((values - design @ best) ** 2) / 5 / (column @ column))
    assert fit.success and fit.degrees_of_freedom == 5
    assert list(fit.estimates.values()) == pytest.approx(best, abs=1e-6 * errors.max())
    assert list(fit.standard_errors.values()) == pytest.approx(errors, rel=1e-6)


def test_a_parameter_that_the_constraints_fix_has_no_error():
    fit = jx.fit(line_problem(rows=((0, 1), (0, 0)), targets=(4, 0)))
    assert fit.estimates["b"] == pytest.approx(4, rel=1e-15) and fit.standard_errors["b"] == 0
    assert "fixed by a constraint" in str(fit)
    assert jx.profile(fit, "b").intervals["b"] == pytest.approx((4, 4))


def test_bounds_hold_too_and_end_a_profile():
    fit = jx.fit(line_problem(estimate={"a": (0, 3), "b": None}))
    assert fit.estimates == pytest.approx({"a": 3, "b": -2}) and fit.at_bounds == ("a",)
    assert jx.profile(fit, "b").intervals["b"][0] == pytest.approx(-2, abs=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"rows": ((1, 1), (1, 1)), "targets": (1, 2)},
        {"rows": ((0, 0), (0, 0)), "targets": (1, 0)},
        {"estimate": {"a": (1, 3), "b": (1, 3)}},
    ],
)
def test_constraints_that_cannot_be_met_are_an_error(options):
    with pytest.raises(jx.FitError, match="no values were found that meet the exact constraints"):
        jx.fit(line_problem(**options))


def circle_and_inequality(model):
    return model.a**2 + model.b**2 - 1, jnp.maximum(model.targets[0] - model.b, 0)


@pytest.mark.parametrize(("least", "freedom"), [(0.0, 5), (0.6, 6)])
def test_a_circle_with_an_inequality(least, freedom):
    problem = line_problem(NOISY, circle_and_inequality, a=0.0, b=0.0, targets=(least, 0))
    fit = jx.fit(problem)
    angle = optimize.minimize_scalar(
        lambda angle: np.sum((np.cos(angle) * TIMES + np.sin(angle) - NOISY) ** 2),
        bounds=(np.arcsin(least), 1.5),
        options={"xatol": 1e-10},
    ).x
    assert fit.success and fit.degrees_of_freedom == freedom
    assert fit.estimates == pytest.approx({"a": np.cos(angle), "b": np.sin(angle)}, rel=1e-6)
    assert np.hypot(*fit.estimates.values()) == pytest.approx(1, abs=1e-14)


def test_it_holds_in_each_experiment():
    labels = np.repeat(["first", "second"], 6)
    data = jx.Data(np.tile(TIMES, 2), {"y": np.append(EXACT, 2 * NOISY)}, experiment=labels)
    estimate = dict.fromkeys("ab", jx.Param(per_experiment=True))
    fit = jx.fit(jx.Problem(Line(), data, estimate=estimate, penalties=[jx.Constraint(linear)]))
    slopes = np.array([substituted(EXACT)[0], substituted(2 * NOISY)[0]])
    assert list(fit.estimates.values()) == pytest.approx([*slopes, *(1 - slopes)], rel=1e-7)
    assert fit.degrees_of_freedom == 10


class Decay(jx.ODE):
    states = ("x",)
    k: float = 1.0
    y0: float = 5.0

    def vector_field(self, t, y):
        return -self.k * y


def test_multiple_shooting_meets_a_nonlinear_constraint(quick_compilation):
    values = 10 * np.exp(-0.5 * TIMES) + NOISY - EXACT
    penalties = [jx.Constraint(lambda model: model.k * model.y0 - 4)]
    problem = jx.Problem(Decay(), jx.Data(TIMES, {"x": values}), penalties=penalties)
    fit = jx.fit(problem, method=jx.MultipleShooting())
    (k,), variance = optimize.curve_fit(
        lambda t, k: 4 / k * np.exp(-k * t), TIMES, values, [0.5], xtol=1e-14, ftol=1e-14
    )
    assert list(fit.estimates.values()) == pytest.approx([k, 4 / k], rel=1e-6)
    assert fit.standard_errors["k"] == pytest.approx(variance[0, 0] ** 0.5, rel=1e-5)


def test_a_weighted_constraint_is_a_measurement_and_the_report_says_if_it_is_off():
    def weighted(target):
        penalties = [jx.Constraint(linear, weight=1e4)]
        model, data = Line(targets=(target, 0)), jx.Data(TIMES, {"y": EXACT})
        noise = jx.Normal(0.001)
        return jx.fit(
            jx.Problem(model, data, estimate=["a", "b"], noise=noise, penalties=penalties)
        )

    fit = weighted(1.0)
    rows = np.vstack([1000 * np.vander(TIMES, 2), [100, 100]])
    best = np.linalg.lstsq(rows, np.append(1000 * EXACT, 100))[0]
    assert list(fit.estimates.values()) == pytest.approx(best, rel=1e-10)
    assert "is not met: it is off by 6," in fit.warnings[0]
    assert not any("not met" in warning for warning in weighted(7.01).warnings)
