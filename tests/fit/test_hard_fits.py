"""Failures, bounds and flat directions end as statuses and warnings, never as plausible numbers."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Explosive(jx.ODE):
    states = ("x",)
    p: float = 0.1
    y0: float = 1.0

    def vector_field(self, t, y):
        return self.p * y**2


class Follower(jx.ODE):
    states = ("x",)
    k: float = 1.0
    y0: float = 0.0

    def vector_field(self, t, y):
        return -self.k * (y - jnp.cos(t))


class Product(jx.ODE):
    states = ("x",)
    a: float = 1.0
    b: float = 1.0
    idle: float = 1.0
    y0: float = 9.0

    def vector_field(self, t, y):
        return -self.a * self.b * y


class Line(jx.Curve):
    a: float = 1.0
    b: float = 1.0

    def observe(self, t):
        return {"y": self.a + self.b * t}


class Cubic(jx.Curve):
    c: tuple = (0.0, 0.0, 0.0, 0.0)

    def observe(self, t):
        return {"y": jnp.polyval(self.c, t)}


@pytest.fixture(scope="module")
def explosive():
    times = np.linspace(0, 1, 11)
    return jx.Problem(Explosive(), jx.Data(times, {"x": 1 / (1 - 0.9 * times)}), estimate=["p"])


def test_each_start_has_its_own_status_and_equals_its_solo_run(explosive):
    fit = jx.fit(explosive, starts=[{"p": 0.1}, {"p": 0.5}, {"p": 5.0}])
    assert fit.starts["status"].tolist() == ["converged", "converged", "blow up"]
    assert fit.starts["p"][:2].tolist() == pytest.approx([0.9, 0.9], rel=1e-7)
    assert np.isnan(fit.starts["nll"][2]) and np.isnan(fit.starts["p"][2])
    assert jx.fit(explosive, starts=[{"p": 0.5}]).starts["p"][0] == fit.starts["p"][1]
    assert fit.starts_at_best == 2
    assert "blow up: 1" in str(fit)


def test_when_every_start_fails_the_error_says_why(explosive):
    with pytest.raises(jx.FitError, match=r"blow up: 2.*t = 0\.2.*without bound"):
        jx.fit(explosive, starts=[{"p": 5.0}, {"p": 10.0}])
    with pytest.raises(jx.SolveError, match="without bound"):
        explosive.nll({"p": 5.0})


def test_one_stiff_start_among_many_is_handled():
    times = np.linspace(0, 10, 21)
    values = (np.cos(times) + np.sin(times) - np.exp(-times)) / 2
    problem = jx.Problem(Follower(), jx.Data(times, {"x": values}), estimate={"k": (0.01, 1e7)})
    fit = jx.fit(problem, starts=[{"k": k} for k in [*np.linspace(0.8, 1.2, 63), 1e6]])
    assert (fit.starts["status"] == "converged").all()
    assert fit.starts["k"].to_numpy() == pytest.approx(1, rel=1e-6)


def test_a_nan_prediction_is_a_failure_not_a_missing_value():
    class Root(jx.Curve):
        c: float = 2.5

        def observe(self, t):
            return {"y": jnp.sqrt(self.c - t)}

    with pytest.raises(jx.FitError, match="output not finite"):
        jx.fit(jx.Problem(Root(), jx.Data([1, 2, 3], {"y": [2, 1.7, 1.4]})))


def test_a_parameter_at_its_bound_is_flagged_and_held():
    data = jx.Data([0, 1, 2], {"y": [3, 2, 1]})
    fit = jx.fit(
        jx.Problem(Line(), data, estimate={"a": None, "b": (0, np.inf)}, noise=jx.Normal(1))
    )
    assert fit.estimates == {"a": pytest.approx(2), "b": 0}
    assert fit.standard_errors["a"] == pytest.approx(3**-0.5)
    assert np.isnan(fit.standard_errors["b"]) and fit.at_bounds == ("b",)
    assert "'b' is at its lower bound" in str(fit)


def test_parameters_that_cannot_be_told_apart_are_named():
    times = np.linspace(0, 4, 12)
    values = 10 * np.exp(-0.5 * times) + np.random.default_rng(0).normal(0, 0.05, 12)
    fit = jx.fit(jx.Problem(Product(), jx.Data(times, {"x": values})))
    (k, y0), matrix = optimize.curve_fit(lambda t, k, y0: y0 * np.exp(-k * t), times, values)
    assert fit.success and fit.confounded == (("a", "b"), ("idle",))
    assert fit.estimates["a"] * fit.estimates["b"] == pytest.approx(k, rel=1e-6)
    assert fit.standard_errors == {
        "a": np.inf,
        "b": np.inf,
        "idle": np.inf,
        "y0": pytest.approx(matrix[1, 1] ** 0.5, rel=1e-5),
    }
    assert "'a', 'b' are not separately identifiable" in str(fit)


def test_running_out_of_iterations_is_not_success(explosive):
    fit = jx.fit(explosive, method=jx.SingleShooting(max_iterations=2))
    assert not fit.success and fit.status == "iteration limit"
    assert "did not converge" in str(fit)


def test_a_start_with_negative_predictions_recovers_under_lognormal_noise():
    data = jx.Data([0, 1, 2, 3], {"y": [1, 2, 3, 4]})
    fit = jx.fit(jx.Problem(Line(a=2, b=-1), data, noise=jx.LogNormal(0.1)))
    assert fit.estimates == pytest.approx({"a": 1, "b": 1})


@given(seed=st.integers(0, 10_000))
def test_bounded_linear_problems_match_scipy(seed):
    rng = np.random.default_rng(seed)
    times, values = np.linspace(-1, 2, 12), rng.normal(size=12) * 10 ** rng.uniform(-2, 2)
    lower, upper = -rng.exponential(size=4), rng.exponential(size=4)
    problem = jx.Problem(Cubic(), jx.Data(times, {"y": values}), estimate={"c": (lower, upper)})
    best = optimize.lsq_linear(np.vander(times, 4), values, (lower, upper), "bvls", tol=1e-14)
    fit = jx.fit(problem)
    assert fit.success
    assert list(fit.estimates.values()) == pytest.approx(best.x, rel=1e-6, abs=1e-9)
    assert len(fit.at_bounds) == np.count_nonzero(best.active_mask)


@given(seed=st.integers(0, 10_000))
def test_laplace_noise_gives_the_least_absolute_deviations(seed):
    times, values = np.linspace(-1, 2, 12), np.random.default_rng(seed).standard_t(2, size=12)
    equations = np.hstack([np.vander(times, 4), np.eye(12), -np.eye(12)])
    bounds = [(None, None)] * 4 + [(0, None)] * 24
    best = optimize.linprog([0] * 4 + [1] * 24, A_eq=equations, b_eq=values, bounds=bounds)
    fit = jx.fit(jx.Problem(Cubic(), jx.Data(times, {"y": values}), noise=jx.Laplace()))
    assert fit.success
    assert fit.residuals["residual"].abs().sum() == pytest.approx(best.fun, rel=1e-6)
