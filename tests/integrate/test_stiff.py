import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Robertson(jx.ODE):
    states = ("a", "b", "c")
    k: tuple = (0.04, 3e7, 1e4)

    def initial_state(self):
        return 1.0, 0.0, 0.0

    def vector_field(self, t, y):
        decay, pairing, return_ = self.k[0] * y[0], self.k[1] * y[1] ** 2, self.k[2] * y[1] * y[2]
        return return_ - decay, decay - return_ - pairing, pairing


def test_robertson_needs_no_solver_named():
    ts = np.logspace(-4, 5, 10)
    sens = jx.sensitivities(Robertson(), ts)
    k = np.array(Robertson().k)
    scaled = np.asarray(sens.values) * k
    assert_allclose(sens.predictions.sum(axis=1), 1, rtol=1e-12)
    assert_allclose(scaled.sum(axis=1), 0, atol=1e-12)

    def reference(k):
        field = Robertson(k).vector_field
        return solve_ivp(field, (0, 1e5), [1, 0, 0], "LSODA", ts, rtol=1e-12, atol=1e-22).y.T

    assert_allclose(sens.predictions, reference(k), rtol=1e-8)
    for index, step in enumerate(1e-4 * np.diag(k)):
        difference = (reference(k + step) - reference(k - step)) / 2e-4
        assert_allclose(scaled[..., index], difference, rtol=1e-4, atol=1e-7)


class Tracking(jx.ODE):
    """Follows cos t at the rate k, which may grow with time."""

    states = ("x",)
    k: float = 1.0
    growth: float = 0.0
    y0: float = 0.0

    def vector_field(self, t, y):
        return -self.k * jnp.exp(self.growth * t) * (y - jnp.cos(t))


TIMES = np.linspace(0.5, 10, 20)


def tracked(k, t=TIMES):
    return k * (k * jnp.cos(t) + jnp.sin(t) - k * jnp.exp(-k * t)) / (1 + k**2)


def test_a_batch_that_is_stiff_in_part_is_accurate_between_steps_and_cheap():
    def solve(k, growth):
        result = jx.simulate(Tracking(k, growth), TIMES, max_steps=3000)
        return result["x"], result.status

    ks = np.array([1, 30, 1e3, 1e4, 1e6, 1e12, 1e-3, 1e8])
    growths = np.array([0, 0, 0, 0, 0, 0, 3.0, -3.0])
    values, status = jax.jit(jax.vmap(solve))(ks, growths)
    assert not np.any(status)
    assert_allclose(values[:6], jax.jit(jax.vmap(tracked))(ks[:6]), atol=3e-8)
    for k, growth, value in zip(ks[6:], growths[6:], values[6:]):

        def field(t, y, k=k, growth=growth):
            return -k * np.exp(growth * t) * (y - np.cos(t))

        expected = solve_ivp(field, (0, 10), [0], "LSODA", TIMES, rtol=1e-11, atol=1e-13).y[0]
        assert_allclose(value, expected, atol=1e-7)


def test_second_derivatives_of_a_stiff_forced_model():
    def solved(k):
        return jx.simulate(Tracking(k), TIMES)["x"]

    second = jax.jit(jax.jacfwd(jax.jacfwd(solved)))(1e4)
    assert_allclose(second, jax.jit(jax.jacfwd(jax.jacfwd(tracked)))(1e4), rtol=1e-3, atol=1e-16)


def test_stiffness_in_the_sensitivities_alone_is_noticed():
    class Resting(jx.ODE):
        states = ("x",)
        a: float = 1e7
        b: float = 1e7

        def initial_state(self):
            return 1.0

        def vector_field(self, t, y):
            return self.a - self.b * y

    assert_allclose(jx.sensitivities(Resting(), [50.0]).values, [[[1e-7, -1e-7]]], rtol=1e-8)


def test_a_solver_that_gives_up_says_where_and_whether_it_was_stiff():
    with pytest.raises(jx.SolveError, match=r"t = 0\.00\d+: the equations looked stiff"):
        jx.simulate(Tracking(1e6), TIMES, solver=diffrax.Dopri5(), max_steps=2000)
    with pytest.raises(jx.SolveError, match="stiffness did not look like the cause"):
        jx.simulate(Tracking(1.0), TIMES, solver=diffrax.Dopri5(), max_steps=20)


def test_a_fractional_power_of_a_state_at_zero():
    class Unstimulated(jx.ODE):
        states = ("signal", "response")
        k: float = 1e4
        n: float = 1.5

        def initial_state(self):
            return 0.0, 0.0

        def vector_field(self, t, y):
            return -y[0], self.k * (y[0] ** self.n - y[1]) + 1

    sens = jx.sensitivities(Unstimulated(), [5.0], solver=jx.Rodas5P())
    assert_allclose(sens.values[0], [[0, 0], [-1e-8, 0]], rtol=1e-7, atol=1e-18)
