"""Options whose combinations could change the meaning of a problem in silence."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Line(jx.Curve):
    a: float = 1.0
    b: float = 7.0

    def observe(self, t):
        return {"y": self.a + self.b * t}


TWO = jx.Data([0, 1, 2] * 2, {"y": [2, 4.1, 5.9, 0, 0.1, -0.1]}, experiment=["wt"] * 3 + ["ko"] * 3)


def test_a_short_list_is_not_repeated_as_a_number_is():
    data = jx.Data([0, 1], {"x1": [1, 2]}, experiment="p")
    with pytest.raises(jx.InputError, match="'r' has 2 entries, but 1"):
        jx.Problem(jx.models.Competition(), data, conditions={"p": {"r": [1.0]}})


@pytest.mark.parametrize("noise", [jx.LogNormal(), jx.Proportional(), jx.Laplace()])
def test_standard_deviations_are_not_taken_for_another_kind_of_level(noise):
    with pytest.raises(jx.InputError, match="standard deviations"):
        jx.Problem(Line(), jx.Data([0, 1], {"y": [100, 110]}, errors={"y": 10}), noise=noise)


def test_a_tie_holds_under_a_condition_and_in_the_sensitivities():
    estimate = {"a": None, "b": jx.Param(same_as="a")}
    problem = jx.Problem(Line(), TWO, estimate=estimate, conditions={"ko": {"a": 0}})
    assert jx.fit(problem).models["ko"].b == 0
    sens = jx.sensitivities(problem)
    assert sens.parameters == ("a",) and sens.values.ravel().tolist() == [1, 2, 3]


def test_a_value_for_all_experiments_yields_to_one_for_a_single_experiment():
    def nll(model, values):
        return jx.Problem(model, TWO, estimate=["b@ko"], noise=jx.Normal(1)).nll(values)

    assert nll(Line(), {"b@ko": 0, "b": 2}) == nll(Line(b=2.0), {"b@ko": 0})


def test_each_experiment_can_be_fitted_alone_under_its_conditions():
    problem = jx.Problem(Line(), TWO, estimate=["b"], conditions={"wt": {"a": 2}, "ko": {"a": 0}})
    fits = jx.fit_many(problem, {label: TWO.select(label) for label in TWO.experiments})
    assert fits.estimates["b"].to_dict() == pytest.approx({"wt": 1.98, "ko": -0.02})


def test_a_dispersion_takes_no_degree_of_freedom_back():
    data = jx.Data(range(6), {"y": [3, 12, 9, 40, 18, 55]})
    estimate = dict.fromkeys("ab", (0.1, 50))
    problem = jx.Problem(Line(), data, estimate=estimate, noise=jx.NegativeBinomial())
    assert jx.fit(problem).degrees_of_freedom == 4


def test_a_noise_level_from_few_values_is_flagged():
    class Two(Line):
        def observe(self, t):
            return {"y": self.a + 0 * t, "z": self.b + 0 * t}

    z = np.random.default_rng(0).normal(size=40)
    data = jx.Data(range(40), {"y": np.r_[1, 2, 4, [np.nan] * 37], "z": z})
    fit = jx.fit(jx.Problem(Two(), data, noise={"y": jx.Normal(), "z": jx.Normal()}))
    assert any("'sigma[y]' is estimated from only 3" in warning for warning in fit.warnings)


def test_a_parameter_that_cancels_has_no_error():
    class Share(jx.Curve):
        r: float = 0.7
        c: float = 3.7

        def observe(self, t):
            x = self.c * jnp.exp(self.r * t)
            return {"y": x / (x + 9 * self.c)}

    t = np.linspace(0, 8, 20)
    y = np.random.default_rng(0).normal(1 / (1 + 9 * np.exp(-0.7 * t)), 0.01)
    fit = jx.fit(jx.Problem(Share(), jx.Data(t, {"y": y})))
    assert fit.confounded == (("c",),) and fit.estimates["r"] == pytest.approx(0.7, abs=0.02)


def test_an_input_that_is_a_class_constant_still_stops_the_solver():
    class Pulsed(jx.ODE):
        states = ("x",)
        feed = jx.Input([0, 50, 50.01], [0, 100, 0], interpolation="previous")
        y0: float = 0.0

        def vector_field(self, t, y):
            return self.feed(t)

    assert jx.simulate(Pulsed(), [100])["x"] == pytest.approx(1)


def test_a_stored_fit_refuses_a_problem_with_other_fixed_values(tmp_path):
    def problem(model):
        return jx.Problem(model, TWO, estimate=["b"])

    jx.fit(problem(Line())).save(tmp_path / "fit.jaxest")
    assert jx.load(tmp_path / "fit.jaxest", problem=problem(Line(b=0.0))).model.a == 1
    with pytest.raises(jx.InputError, match="does not reproduce"):
        jx.load(tmp_path / "fit.jaxest", problem=problem(dataclasses.replace(Line(), a=2.0)))


def test_a_narrow_interval_prints_two_ends():
    data = jx.Data([0, 0], {"y": [2020.3, 2020.3]})
    fit = jx.fit(jx.Problem(Line(), data, estimate=["a"], noise=jx.Normal(0.01)))
    assert "2020.286 to 2020.314" in str(fit)
