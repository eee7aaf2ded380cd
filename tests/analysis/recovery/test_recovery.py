"""Recovery studies, against the theory of linear models."""

import numpy as np
import pytest

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Quadratic(jx.Curve):
    b: tuple = (1.0, 1.0, 1.0)

    def observe(self, t):
        return {"y": self.b[0] + self.b[1] * t + self.b[2] * t**2}


class Halving(jx.Map):
    states = ("x",)
    q: float = 0.8
    y0: tuple = (10.0,)

    def step(self, n, y):
        return self.q * y


TIMES = np.linspace(-1, 1, 7)


@pytest.fixture(scope="module")
def linear():
    return jx.Problem(Quadratic(), jx.Data(TIMES, {"y": 1 + TIMES + TIMES**2}))


def test_recovery_of_a_linear_model_is_as_theory_says(linear, presented):
    derived = {"sum": lambda m: m.b.sum()}
    study = jx.recovery_study(linear, n=1000, sigma=0.3, truth={"b[1]": -2}, derived=derived)
    powers, weights = np.vander(TIMES, 3, increasing=True), np.vstack([np.eye(3), np.ones(3)])
    errors = 0.3 * np.sqrt(np.diag(weights @ np.linalg.inv(powers.T @ powers) @ weights.T))
    summary = study.to_frame()
    assert study.truth == {"b[0]": 1, "b[1]": -2, "b[2]": 1, "sum": 0}
    np.testing.assert_allclose(summary["predicted_error"], errors, rtol=1e-9)
    np.testing.assert_allclose(summary["spread"], errors, rtol=0.08)
    assert np.all(np.abs(summary["bias"]) < 4 * errors / 1000**0.5)
    # With four degrees of freedom, normal quantiles would cover only 88%.
    np.testing.assert_allclose(summary["coverage"], 0.95, atol=0.025)
    assert "1,000 converged" in presented(study)


def test_recovery_shows_the_bias_of_noise_that_the_fit_is_not_told_of(linear, monkeypatch):
    def shifted(rng, means):
        return means + 1 + 0.01 * rng.standard_normal(means.shape)

    study = jx.recovery_study(linear, n=40, noise=shifted)
    assert list(study.bias.values()) == pytest.approx([1, 0, 0], abs=0.01)
    assert study.coverage["b[0]"] == 0 and "miss the truth too often" in repr(study)
    monkeypatch.setattr("jaxest._analysis.recovery.verb._NUMBERS_IN_A_BLOCK", 1)
    assert jx.recovery_study(linear, n=40, noise=shifted).estimates.equals(study.estimates)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "do not show the noise level"),
        ({"sigma": 1, "times": [1]}, "cannot be used"),
        ({"sigma": 1, "level": 95}, "between 0 and 1"),
        ({"noise": lambda rng, means: means[0]}, "predictions' shape"),
    ],
)
def test_bad_studies_are_refused(linear, options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.recovery_study(linear, **options)


def test_the_truth_may_name_a_whole_array(linear):
    study = jx.recovery_study(linear, n=2, sigma=1e-6, truth={"b": [3, 4, 5]})
    assert list(study.truth.values()) == [3, 4, 5]
    np.testing.assert_allclose(study.estimates, [[3, 4, 5]] * 2, rtol=1e-4)


def test_sigma_replaces_a_given_level_in_one_step_fits_too():
    steps = np.arange(6)
    values = 10 * 0.8**steps
    problem = jx.Problem(Halving(), jx.Data(steps, {"x": values}), estimate="q", noise=jx.Normal(1))
    study = jx.recovery_study(problem, n=2, sigma=1e-4, method=jx.OneStep())
    expected = 1e-4 / np.linalg.norm(values[:-1])
    np.testing.assert_allclose(study.standard_errors["q"], expected, rtol=1e-3)


@pytest.mark.parametrize("noise", [jx.StudentT(df=4, scale=0.05), jx.Combined(0.03, 0.04)])
def test_other_noise_models_give_the_spread_that_they_predict(noise):
    times = np.linspace(-1, 1, 60)
    study = jx.recovery_study(Quadratic(), times=times, noise=noise, n=300)
    expected = jx.fisher(jx.sensitivities(Quadratic(), times), noise=noise).standard_errors
    assert study.predicted_errors == pytest.approx(expected, rel=1e-9)
    assert study.spread == pytest.approx(expected, rel=0.15)
