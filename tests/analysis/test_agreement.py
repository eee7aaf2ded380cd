"""The analyses agree with each other, however their arguments are put."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxest as jx


class Decay(jx.Curve):
    increments = ("lost",)
    a: float = 1.0
    b: float = 0.5

    def observe(self, t):
        left = jnp.exp(-self.a * self.b * t)
        return {"left": left, "lost": 1 - left}


TIMES = np.arange(1.0, 9)


def test_an_array_follows_the_order_of_the_names_beside_it():
    sens = jx.sensitivities(Decay(), TIMES, wrt=["a", "b"])
    assert sens.select(["b", "a"]).parameters == ("b", "a")
    listed = jx.fisher(sens.select("a"), outputs=["lost", "left"], sigma=[10, 0.1])
    named = jx.fisher(sens.select("a"), sigma={"lost": 10, "left": 0.1})
    assert listed.standard_errors == pytest.approx(named.standard_errors)


def test_a_forecast_of_increments_counts_from_the_end_of_the_data():
    lost = -np.diff(np.exp(-0.5 * np.arange(11)))
    data = jx.Data(TIMES, {"lost": lost[:8]})
    fit = jx.fit(jx.Problem(Decay(), data, t0=0, estimate=["b"], noise=jx.Normal(0.01)))
    table = jx.predict(fit, [9, 10]).to_frame().query("output == 'lost'")
    np.testing.assert_allclose(table["predicted"], lost[8:], rtol=1e-6)


def test_a_study_gives_a_determined_product_its_error_and_its_factors_no_coverage():
    derived = {"rate": lambda model: model.a * model.b}
    study = jx.recovery_study(Decay(), times=TIMES, outputs=["left"], sigma=0.01, derived=derived)
    row = study.to_frame().loc["rate"]
    assert row["median_error"] == pytest.approx(row["predicted_error"], rel=0.05)
    assert 0.9 < row["coverage"] < 0.99 and np.isnan(study.coverage["a"])


def test_a_profile_survives_a_root_of_a_negative_number():
    data = jx.Data([0, 1, 2], {"left": [1, 0.95, 0.9]})
    fit = jx.fit(jx.Problem(Decay(), data, estimate=["b"], noise=jx.Normal(0.3)))
    found = jx.profile(fit, derived={"root": lambda model: model.b**0.5}).intervals
    assert found["b"][0] < 0 and found["root"][1] == pytest.approx(found["b"][1] ** 0.5, rel=1e-2)
