"""Complex data are two real measurements, and no imaginary part is ever dropped."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.arange(1.0, 9)


class Line(jx.Curve):
    a: float = 0.5
    b: float = 0.5

    def observe(self, t):
        return {"y": self.a + 1j * self.b * t}


class Impedance(jx.Curve):
    r: float = 2.0
    tau: float = 0.5

    def observe(self, w):
        return {"z": self.r / (1 + 1j * w * self.tau)}


def stacked(w, r, tau):
    z = r / (1 + 1j * w * tau)
    return np.append(z.real, z.imag)


def measured(seed):
    real, imaginary = 0.05 * np.random.default_rng(seed).normal(size=(2, 8))
    return 3 / (1 + 0.3j * TIMES) + real + 1j * imaginary


def reference(values, **options):
    return curve_fit(stacked, TIMES, np.append(values.real, values.imag), [3, 0.3], **options)


def test_both_parts_are_fitted():
    fit = jx.fit(jx.Problem(Line(), jx.Data(TIMES, {"y": (1 + 2j * TIMES).tolist()})))
    assert fit.estimates == pytest.approx({"a": 1, "b": 2})
    assert list(fit.residuals.output[:2]) == ["y.real", "y.imag"] and fit.value_count == 16
    assert_allclose(jx.simulate(fit.model, TIMES)["y"], 1 + 2j * TIMES)
    assert_allclose(jx.predict(fit, [10]).to_frame().predicted, [1, 20])
    assert_allclose(jx.sensitivities(Line(), [3]).values[0], [[1, 0], [0, 3]])


@pytest.mark.parametrize("seed", range(3))
def test_errors_agree_with_scipy(seed):
    data = jx.Data(TIMES, {"z": measured(seed)})
    fit = jx.fit(jx.Problem(Impedance(), data, noise={"z": jx.Normal()}))
    estimates, covariance = reference(measured(seed))
    assert_allclose(list(fit.estimates.values()), estimates, rtol=1e-5)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)
    assert fit.degrees_of_freedom == 14 and fit.problem.data is data


@pytest.mark.parametrize(("errors", "parts"), [(0.1, (0.1, 0.1)), (0.1 + 0.02j, (0.1, 0.02))])
def test_known_errors(errors, parts):
    fit = jx.fit(jx.Problem(Impedance(), jx.Data(TIMES, {"z": measured(0)}, errors={"z": errors})))
    _, covariance = reference(measured(0), sigma=np.repeat(parts, 8), absolute_sigma=True)
    assert_allclose(fit.covariance, covariance, rtol=1e-4)


def test_many_data_sets_and_columns_of_parts():
    values = [measured(seed) for seed in range(2)]
    sets = [jx.Data(TIMES, {"z": own}) for own in values]
    parts = [jx.Data(TIMES, {"z.real": own.real, "z.imag": own.imag}) for own in values]
    frames = [jx.read_data(data.to_frame()) for data in sets]
    for data in (sets, parts, frames):
        fits = jx.fit_many(jx.Problem(Impedance(), sets[0]), data)
        assert_allclose(fits.estimates, [reference(own)[0] for own in values], rtol=1e-5)


def test_a_missing_value_lacks_both_parts():
    values = [np.nan, *(1 + 2j * TIMES[1:])]
    assert "14 values" in repr(jx.Problem(Line(), jx.Data(TIMES, {"y": values})))


class Rotation(jx.ODE):
    states = ("x",)
    y0: float = 1.0

    def vector_field(self, t, y):
        return 1j * y


class Real(Line):
    def observe(self, t):
        return {"y": jnp.abs(self.a) + self.b * t}


def line(model, values, **options):
    return jx.Problem(model, jx.Data(TIMES, {"y": values}), **options)


def test_a_complex_field_is_held_fixed_with_a_note():
    class Gain(jx.Curve):
        impedance: complex = 3 + 4j
        a: float = 1.0

        def observe(self, t):
            return {"y": self.a * abs(self.impedance) * t}

    fit = jx.fit(line(Gain(), 10 * TIMES))
    assert fit.estimates == pytest.approx({"a": 2})
    assert "'impedance' is complex, so it is held fixed" in " ".join(str(fit).split())
    assert jx.sensitivities(Gain(), TIMES).parameters == ("a",)


REFUSED = {
    "real data": lambda: line(Line(), TIMES),
    "real output": lambda: line(Real(), 1j * TIMES),
    "named parameter": lambda: line(Line(a=np.array(1j)), 1j * TIMES, estimate=["a"]),
    "sensitivity": lambda: jx.sensitivities(Real(a=1j), TIMES, parameters=["a"]),
    "value": lambda: line(Real(), TIMES).nll({"a": np.complex128(1j)}),
    "bound": lambda: line(Real(), TIMES, estimate={"a": (0, np.complex128(1 + 1j))}),
    "traced parameter": lambda: jax.jit(lambda a: jx.simulate(Line(a=a), TIMES))(1j),
    "constraint": lambda: line(
        Real(), TIMES, penalties=[jx.Constraint(lambda m: 1j * m.a, weight=1)]
    ),
    "times": lambda: jx.simulate(Line(), 1j * TIMES),
    "times of data": lambda: jx.Data(1j * TIMES, {"y": TIMES}),
    "t0": lambda: line(Real(), TIMES, t0=np.complex128(1j)),
    "slope": lambda: jx.simulate(Rotation(), TIMES),
    "initial state": lambda: jx.simulate(jx.models.Logistic(y0=np.array([1j])), TIMES),
    "input": lambda: jx.Input(TIMES, 1j * TIMES),
    "sigma": lambda: jx.Normal(1 + 1j * TIMES),
    "errors": lambda: jx.Data(TIMES, {"y": TIMES}, errors={"y": 1 + 1j * TIMES}),
    "censored": lambda: jx.Data(TIMES, {"y": 1j * TIMES}, censored={"y": 1}),
    "condition": lambda: jx.Problem(
        Real(), jx.Data(TIMES, {"y": TIMES, "a": 1j * TIMES}), conditions=["a"]
    ),
    "derived": lambda: jx.propagate(jx.fit(line(Real(), TIMES**2)), {"c": lambda m: 1j * m.a}),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_cannot_be_complex_is_refused(case):
    with pytest.raises(jx.InputError, match="complex"):
        REFUSED[case]()
