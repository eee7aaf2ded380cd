"""Powers and Hill terms at zero, where the plain chain rule multiplies zero by infinity."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Stretched(jx.Curve):
    tau: float = 1.0
    beta: float = 0.9

    def observe(self, t):
        return {"y": jnp.exp(-((t / self.tau) ** self.beta))}


def test_a_stretched_exponential_is_fitted_with_its_row_at_zero():
    t = np.arange(6.0)
    fit = jx.fit(jx.Problem(Stretched(), jx.Data(t, {"y": np.exp(-((t / 2) ** 0.7))})))
    assert_allclose([fit.estimates["tau"], fit.estimates["beta"]], [2, 0.7], rtol=1e-7)
    assert_allclose(jx.sensitivities(Stretched(2.0, 0.7), t).values[0], 0)


HILL = {
    "ratio": lambda m, x, K, n: x**n / (K**n + x**n),
    "scaled": lambda m, x, K, n: (x / K) ** n / (1 + (x / K) ** n),
    "inverse": lambda m, x, K, n: 1 / (1 + (K / x) ** n),
    "logistic": lambda m, x, K, n: 1 / (1 + m.exp(n * (m.log(K) - m.log(x)))),
    "root": lambda m, x, K, n: n * m.sqrt(x / K),
}


def differences(function, p):
    return [(function(*(p + h)) - function(*(p - h))) / 2e-5 for h in 1e-5 * np.eye(len(p))]


@pytest.mark.parametrize("form", HILL)
def test_a_dose_response_has_no_slope_at_a_dose_of_zero(form):
    class Response(jx.Curve):
        K: float
        n: float

        def observe(self, t):
            return {"y": HILL[form](jnp, t, self.K, self.n)}

    p = np.array([2.0, 0.6])
    expected = [[0, 0], differences(lambda *p: HILL[form](np, 1.5, *p), p)]
    for jacobian in (jax.jacfwd, jax.jacrev):
        found = jacobian(lambda p: jx.simulate(Response(*p), [0.0, 1.5])["y"])(p)
        assert_allclose(found, expected, rtol=1e-7)


@pytest.mark.parametrize("form", ["scaled", "inverse"])
def test_a_hill_term_of_a_state_that_starts_at_zero(form):
    class Induced(jx.ODE):
        states = ("x", "y")
        K: float
        n: float

        def initial_state(self):
            return 0.0, 0.0

        def vector_field(self, t, y):
            return 1.0, HILL[form](jnp, y[0], self.K, self.n)

    def exact(K, n):
        return quad(lambda x: HILL[form](np, x, K, n), 0, 3, epsabs=1e-13, epsrel=1e-13)[0]

    for p in np.array([[2.0, 0.6], [2.0, 2.5]]):
        found = jx.sensitivities(Induced(*p), [3.0])
        assert_allclose(found.values[0, 1], differences(exact, p), rtol=1e-5)


def test_a_slope_that_is_truly_infinite_does_not_become_a_number():
    class Root(jx.Curve):
        a: float = 0.0

        def observe(self, t):
            return {"y": jnp.sqrt(self.a + t)}

    assert np.isinf(jax.jacfwd(lambda a: jx.simulate(Root(a), [0.0])["y"])(0.0))
