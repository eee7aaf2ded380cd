import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.linalg import expm, expm_frechet

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Inflow(jx.ODE):
    states = ("x",)
    a: float = 1.0
    b: float = 1.0
    y0: float = 1.0

    def vector_field(self, t, y):
        return self.a - self.b * y


TIMES = np.array([1.0, 5.0, 50.0])


def test_sensitivities_at_an_equilibrium_are_under_error_control():
    assert_allclose(jx.sensitivities(Inflow(), TIMES).values[:, 0, 0], -np.expm1(-TIMES), rtol=1e-9)


def test_so_are_jacfwd_and_grad():
    def solved(a):
        return jx.simulate(Inflow(a), TIMES)["x"]

    assert_allclose(jax.jacfwd(solved)(1.0), -np.expm1(-TIMES), rtol=1e-7)
    assert_allclose(jax.grad(lambda a: solved(a)[2])(1.0), 1, rtol=1e-7)


@pytest.mark.parametrize("size", [1e-10, 1e12])
def test_accuracy_does_not_depend_on_units(size):
    sens = jx.sensitivities(Inflow(0.0, 0.5, size), [1.0, 2.0, 24.0], rtol=1e-8)
    assert_allclose(sens.values[1, 0, 1], -0.735759 * size, rtol=1e-6)
    assert_allclose(sens.predictions[2], size * np.exp(-12), rtol=1e-6)


def test_first_and_second_derivatives_for_times_t0_and_a_rate():
    def exact(p):
        t, t0, b = p
        return (1 + (b - 1) * jnp.exp(-b * (t - t0))) / b

    def solved(p):
        return jx.simulate(Inflow(b=p[2]), p[:1], t0=p[1]).states[0, 0]

    def gradient(p):
        first = jax.grad(solved)(p)
        return first, first

    p = np.array([2.0, 0.5, 0.7])
    second, first = jax.jit(jax.jacfwd(gradient, has_aux=True))(p)
    assert_allclose(first, jax.jit(jax.grad(exact))(p), rtol=1e-7)
    assert_allclose(second, jax.jit(jax.hessian(exact))(p), rtol=1e-6)


def test_a_parameter_of_the_initial_state_and_one_of_the_outputs():
    class Scaled(jx.ODE):
        states = ("x",)
        gain: float = 3.0
        p: float = 1.0

        def initial_state(self):
            return 2 * self.p

        def vector_field(self, t, y):
            return -y

        def observe(self, t, y):
            return {"x": y[0], "signal": self.gain * y[0]}

    sens = jx.sensitivities(Scaled(), [1.0])
    assert (sens.parameters, sens.outputs) == (("gain", "p"), ("x", "signal"))
    assert_allclose(sens.values[0], 0.735759 * np.array([[0, 1], [1, 3]]), rtol=1e-6)


def test_a_trial_step_may_leave_the_domain():
    class Draining(jx.ODE):
        states = ("x",)
        k: float = 1.0
        y0: float = 1.0

        def vector_field(self, t, y):
            return -self.k * jnp.sqrt(y)

    sens = jx.sensitivities(Draining(), [1.9])
    assert_allclose([sens.predictions[0, 0], sens.values[0, 0, 0]], [0.0025, -0.095], rtol=1e-6)


class Hill(jx.ODE):
    states = ("x", "y")
    n: float = 2.0

    def initial_state(self):
        return 0.0, 0.0

    def vector_field(self, t, y):
        return 1.0, y[0] ** self.n / (1 + y[0] ** self.n)


@pytest.mark.parametrize("n", [2.0, 0.5])
def test_a_hill_exponent_from_zero(n):
    expected = quad(lambda x: x**n * np.log(x) / (1 + x**n) ** 2, 0, 3, epsabs=1e-12)[0]
    assert_allclose(jx.sensitivities(Hill(n), [3.0]).values[0, 1, 0], expected, rtol=1e-7)


class Linear(jx.ODE):
    states = ("u", "v", "w")
    A: np.ndarray
    y0: np.ndarray

    def vector_field(self, t, y):
        return self.A @ y


entries = st.integers(-20, 20).map(lambda tenths: tenths / 10)


@pytest.mark.parametrize(("solver", "damping"), [(None, 0.0), (jx.Rodas5P(), 1e5)])
@given(A=arrays(float, (3, 3), elements=entries), y0=arrays(float, 3, elements=entries))
def test_linear_systems_match_the_matrix_exponential(solver, damping, A, y0):
    A = A - np.diag([0, damping, 0])
    sens = jx.sensitivities(Linear(A, y0), [1.5], solver=solver)
    by_entry = [expm_frechet(1.5 * A, 1.5 * E.reshape(3, 3))[1] @ y0 for E in np.eye(9)]
    expected = np.column_stack([*by_entry, expm(1.5 * A)])
    assert_allclose(sens.values[0], expected, atol=1e-8 * np.abs(expected).max())
