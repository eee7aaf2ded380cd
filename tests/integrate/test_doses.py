import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Dosed(jx.ODE):
    states = ("x",)
    k: float = 0.5
    time: tuple = (2.0, 0.0, 0.0)
    amount: tuple = (10.0, 0.0, 0.0)
    duration: tuple = (0.0, 0.0, 0.0)

    def initial_state(self):
        return 0.0

    def vector_field(self, t, y):
        return -self.k * y

    def doses(self):
        return [jx.Dose(self.time, "x", self.amount, self.duration)]


def exact(p, ts):
    """Superposed doses, for p = (k, times, amounts, durations)."""
    k, total = p[0], 0
    for time, amount, duration in p[1:].reshape(3, -1).T:
        since = ts - time
        running = jnp.where(since < duration, since, duration)
        share = -jnp.expm1(-k * running) / (k * jnp.where(duration > 0, duration, 1))
        share = jnp.where(duration > 0, share * jnp.exp(k * running), 1) * jnp.exp(-k * since)
        total += jnp.where(since >= 0, amount * share, 0)
    return total


def dosed(p):
    return Dosed(p[0], *p[1:].reshape(3, -1))


exact_jacobian = jax.jit(jax.jacfwd(exact))
TIMES = np.array([0.5, 2.0, 4.0, 7.5])


def test_a_bolus_is_seen_from_after_it_by_state_and_derivative():
    sens = jx.sensitivities(Dosed(), TIMES)
    assert_allclose(sens.predictions[:3, 0], [0, 10, 3.678794], rtol=1e-6)
    assert_allclose(sens.values[:3, 0, 1], [0, 5, 1.839397], rtol=1e-6)


@pytest.mark.parametrize(
    "table",
    [
        pytest.param([(0, 1, 3), (5, 2, 1), (0, 0, 0)], id="boluses from t0"),
        pytest.param([(3, 1, 1), (5, 2, 1), (0, 0, 0)], id="unsorted and coincident"),
        pytest.param([(0.25, 1, 3), (5, 2, 1), (3, 0.5, 9)], id="overlapping infusions"),
        pytest.param([(1, 3, 5), (5, 2, 1), (2, 2, 0)], id="back to back"),
        pytest.param([(0.1, 0.3, 6), (5, 2, 0), (0.2, 1, 1)], id="back to back but for rounding"),
    ],
)
def test_derivatives_for_amounts_times_and_durations(table):
    p = np.array([0.5, *np.ravel(table)])
    sens = jx.sensitivities(dosed(p), TIMES)
    assert_allclose(sens.predictions[:, 0], jax.jit(exact)(p, TIMES), rtol=1e-8)
    assert_allclose(sens.values[:, 0], exact_jacobian(p, TIMES), rtol=1e-7, atol=1e-9)


def test_second_derivatives_across_coincident_infusions():
    def solved(p):
        return jx.simulate(dosed(p), [4.0, 7.0], solver=jx.Rodas5P()).states.sum()

    p = np.array([0.5, 1, 3, 5, 2, 2, 2.5])
    expected = jax.jit(jax.hessian(lambda p: exact(p, jnp.array([4.0, 7.0])).sum()))(p)
    assert_allclose(jax.jit(jax.hessian(solved))(p), expected, rtol=1e-5, atol=1e-7)


def test_an_observation_a_rounding_error_before_a_dose_sees_it():
    model = Dosed(time=(0.1 + 0.2, 0, 0))
    assert_allclose(jx.sensitivities(model, [0.1, 0.2, 0.25, 0.3]).predictions[-1], 10)


def test_padding_is_ignored_wherever_it_lies():
    sens = jx.sensitivities(Dosed(time=(2, -5, np.nan), duration=(0, -1, np.nan)), TIMES)
    assert_allclose(sens.values[..., :5], jx.sensitivities(Dosed(), TIMES).values[..., :5])


@pytest.mark.parametrize(
    "fault", [{"time": (-1, 0, 0)}, {"time": (np.nan, 0, 0)}, {"duration": (-1, 0, 0)}]
)
def test_an_impossible_dose_is_refused(fault):
    with pytest.raises(jx.InputError, match="before t0 or has a negative duration"):
        jx.sensitivities(Dosed(**fault), TIMES)


@pytest.mark.parametrize(
    ("doses", "message"),
    [
        ([jx.Dose(1, "X", 1)], "Did you mean 'x'"),
        ([jx.Dose((1, 2), "x", (1, 2, 3))], "2 times, 3 amounts"),
        ([(1, "x", 1)], "list of jx.Dose"),
        (None, "list of jx.Dose"),
    ],
)
def test_malformed_doses_are_explained(doses, message):
    class Malformed(Dosed):
        def doses(self):
            return doses

    with pytest.raises(jx.InputError, match=message):
        jx.simulate(Malformed(), TIMES)


class Pulses(jx.ODE):
    """Inflow 2 until `off`, and inflow 3 from `on`."""

    states = ("x",)
    off: float = 1.5
    on: float = 9.0

    def initial_state(self):
        return 0.0

    def vector_field(self, t, y):
        return 2 * (t < self.off) + 3 * (t >= self.on) - 0.5 * y

    def jump_times(self):
        return self.off, self.on, -1.0, np.inf


def exact_pulses(p):
    off, on = p
    return 4 * (jnp.exp(off / 2) - 1) * jnp.exp(-2) + 6 * (1 - jnp.exp((on - 4) / 2))


def test_a_declared_switch_has_a_derivative():
    sens = jx.sensitivities(Pulses(), [4.0])
    assert_allclose(sens.predictions, [[0.604678]], rtol=1e-6)
    assert_allclose(sens.values, [[[0.573010, 0]]], rtol=1e-6)


@pytest.mark.parametrize("p", [(1.5, 1.5), (0.1 + 0.2, 0.3), (0.0, 0.0), (2.0, 1.0)])
def test_coincident_switches_each_get_their_own_derivative(p):
    assert_allclose(
        jx.sensitivities(Pulses(*p), [4.0]).values[0, 0], jax.grad(exact_pulses)(p), rtol=1e-8
    )


@pytest.mark.parametrize(("mode", "transform"), [("forward", jax.jacfwd), ("reverse", jax.grad)])
def test_differentiating_the_steps_moves_the_switches(mode, transform):
    def solved(p):
        return jx.simulate(Pulses(*p), [4.0], derivatives=mode).states[0, 0]

    p = (1.5, 2.5)
    assert_allclose(jax.jit(transform(solved))(p), jax.grad(exact_pulses)(p), rtol=1e-6)


def test_differentiating_the_steps_twice_across_a_switch_is_refused():
    def solved(off):
        return jx.simulate(Pulses(off), [4.0], derivatives="forward").states[0, 0]

    with pytest.raises(jx.InputError, match="derivatives='controlled'"):
        jax.eval_shape(jax.jacfwd(jax.jacfwd(solved)), 1.5)


def test_a_switching_time_has_the_same_derivative_whether_or_not_it_is_declared():
    class Undeclared(Pulses):
        def jump_times(self):
            return self.on

    class Ramp(Undeclared):
        def vector_field(self, t, y):
            return jnp.where(t > self.off, t - self.off, 0.0)

    declared, undeclared = (jx.sensitivities(kind(), [4.0]).values for kind in (Pulses, Undeclared))
    assert_allclose(undeclared, declared, rtol=1e-7)
    assert_allclose(jx.sensitivities(Ramp(), [4.0], parameters="off").values, -2.5, rtol=1e-7)
