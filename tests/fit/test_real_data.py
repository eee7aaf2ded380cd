"""Published data sets, from wide bounds and default settings."""

import numpy as np
import pytest

import jaxest as jx


class PredatorPrey(jx.ODE):
    states = ("hare", "lynx")
    alpha: float = 0.5
    beta: float = 0.02
    gamma: float = 0.8
    delta: float = 0.02
    y0: tuple = (30.0, 4.0)

    def vector_field(self, t, y):
        hare, lynx = y
        return hare * (self.alpha - self.beta * lynx), lynx * (self.delta * hare - self.gamma)


class AlphaPinene(jx.ODE):
    states = ("y1", "y2", "y3", "y4", "y5")
    p: tuple = (1e-4,) * 5
    y0: tuple = (100, 0, 0, 0, 0)

    def vector_field(self, t, y):
        p1, p2, p3, p4, p5 = self.p
        exchange = p4 * y[2] - p5 * y[4]
        return -(p1 + p2) * y[0], p1 * y[0], p2 * y[0] - p3 * y[2] - exchange, p3 * y[2], exchange


class GasOil(jx.ODE):
    states = ("y1", "y2")
    p: tuple = (1, 1, 1)
    y0: tuple = (1, 0)

    def vector_field(self, t, y):
        return -(self.p[0] + self.p[2]) * y[0] ** 2, self.p[0] * y[0] ** 2 - self.p[1] * y[1]


def estimates(fit):
    return list(fit.estimates.values())


def errors(fit):
    return list(fit.standard_errors.values())


def hare_and_lynx(folder, noise):
    rates, effects = (0.05, 5), (1e-3, 0.5)
    return jx.Problem(
        PredatorPrey(),
        jx.read_data(folder / "hare_lynx.csv", time="year"),
        t0=1900,
        noise=noise,
        estimate={
            "alpha": rates,
            "beta": effects,
            "gamma": rates,
            "delta": effects,
            "y0": (1, 100),
        },
    )


def test_hare_and_lynx_with_normal_noise(reference_data):
    fit = jx.fit(hare_and_lynx(reference_data, jx.Normal()), starts=32)
    assert fit.rss == pytest.approx(594.74456, rel=1e-7)
    expected = [0.481199, 0.0248318, 0.926018, 0.0275330, 34.9143, 3.86187]
    assert estimates(fit) == pytest.approx(expected, rel=5e-6)
    assert errors(fit)[:4] == pytest.approx([0.035088, 0.001638, 0.073113, 0.002093], rel=3e-4)


def test_hare_and_lynx_with_lognormal_noise(reference_data):
    fit = jx.fit(hare_and_lynx(reference_data, jx.LogNormal()), starts=1024)
    assert fit.rss == pytest.approx(2.0186612, rel=1e-7)
    expected = [0.540159, 0.0271654, 0.796386, 0.0236946, 34.6024, 5.84451]
    assert estimates(fit) == pytest.approx(expected, rel=5e-6)
    assert fit.starts_at_best > 0.3 * 1024


def test_alpha_pinene(reference_data):
    data = jx.read_data(reference_data / "cops_alpha_pinene.csv")
    fit = jx.fit(jx.Problem(AlphaPinene(), data, t0=0, estimate={"p": (1e-8, 1e-2)}), starts=16)
    assert fit.rss == pytest.approx(19.872167, rel=1e-7)
    expected = np.array([5.92585, 2.96340, 2.04728, 27.4469, 3.99798]) * 1e-5
    assert estimates(fit) == pytest.approx(expected, rel=1e-5)


def test_gas_oil(reference_data):
    data = jx.read_data(reference_data / "cops_gas_oil.csv")
    fit = jx.fit(jx.Problem(GasOil(), data, estimate={"p": (0, 1000)}), starts=16)
    assert fit.rss == pytest.approx(5.2366e-3, rel=1e-5)
    assert estimates(fit) == pytest.approx([11.8467, 8.34452, 1.00144], rel=1e-5)


def test_influenza(reference_data):
    path = reference_data / "influenza_boarding_school_1978.csv"
    data = jx.read_data(path, time="day", columns={"in_bed": "I"})
    bounds = {"beta": (0.01, 100), "gamma": (0.01, 100)}
    fit = jx.fit(jx.Problem(jx.models.SIR(y0=(762, 1, 0)), data, t0=0, estimate=bounds), starts=16)
    assert fit.rss == pytest.approx(4121.9415, rel=1e-7)
    assert estimates(fit) == pytest.approx([1.669226, 0.443450], rel=2e-6)
    assert errors(fit) == pytest.approx([0.02571, 0.01557], rel=4e-4)
    assert any("convalescent" in warning for warning in fit.warnings)


def test_paramecium(reference_data):
    path = reference_data / "gause1934_paramecium_volume.csv"
    data = jx.read_data(path, time="day", experiment="treatment").select("Mixture")
    model = jx.models.GeneralizedLotkaVolterra(species=("caudatum", "aurelia"))
    bounds = {"r": (0.01, 10), "A": (-0.1, 0), "y0": (0.01, 100)}
    fit = jx.fit(jx.Problem(model, data, t0=2, estimate=bounds), starts=64)
    expected = [1.7349, 0.8104, -0.007675, -0.010787, -0.001688, -0.005377, 0.5748, 4.534]
    assert estimates(fit) == pytest.approx(expected, rel=2e-3)
    assert errors(fit)[:2] == pytest.approx([0.4005, 0.2182], rel=1e-3)
    assert fit.degrees_of_freedom == 38
    assert np.sqrt(fit.rss / 38) == pytest.approx(10.1, abs=0.05)
