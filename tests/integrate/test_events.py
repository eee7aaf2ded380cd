import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Reset(jx.ODE):
    states = ("x",)
    k: float = 0.5
    level: float = 1.0

    def initial_state(self):
        return 2.0

    def vector_field(self, t, y):
        return -self.k * y

    def events(self):
        return [jx.Event(lambda t, y: self.level - y[0], lambda t, y: (2.0,))]


def exact_reset(p, t=2.0, resets=1):
    return 2 * jnp.exp(-p[0] * t) * (2 / p[1]) ** resets


def test_a_reset_and_its_derivatives():
    sens = jx.sensitivities(Reset(), [1.0, 2.0, 30.0])
    assert_allclose(sens.predictions[1], 1.471518, rtol=1e-6)
    assert_allclose(sens.values[1, 0, 0], -2.943036, rtol=1e-6)
    for row, (t, resets) in enumerate([(1.0, 0), (2.0, 1), (30.0, 21)]):
        assert_allclose(
            sens.values[row, 0], jax.grad(exact_reset)((0.5, 1.0), t, resets), rtol=1e-7
        )


def test_second_derivatives_through_an_event():
    def solved(p):
        return jx.simulate(Reset(*p), [2.0], solver=diffrax.Heun()).states[0, 0]

    p = np.array([0.5, 1.0])
    assert_allclose(jax.jit(jax.hessian(solved))(p), jax.hessian(exact_reset)(p), rtol=1e-6)


def test_differentiating_the_steps_moves_the_event():
    def solved(p):
        return jx.simulate(Reset(*p), [2.0], derivatives="forward").states[0, 0]

    p = np.array([0.5, 1.0])
    assert_allclose(jax.jit(jax.jacfwd(solved))(p), jax.grad(exact_reset)(p), rtol=1e-6)


class Twins(jx.ODE):
    """Two resets. An event with the same condition counts the first, which trips an alarm."""

    states = ("a", "b", "count", "alarm")
    ka: float = 0.5
    kb: float = 0.5

    def initial_state(self):
        return 2.0, 2.0, 0.0, 0.0

    def vector_field(self, t, y):
        return -self.ka * y[0], -self.kb * y[1], 0.0, 0.0

    def events(self):
        return [
            jx.Event(lambda t, y: y[2] - 0.5, lambda t, y: (*y[:3], t)),
            jx.Event(lambda t, y: 1 - y[0], lambda t, y: (2.0, *y[1:])),
            jx.Event(lambda t, y: 1 - y[1], lambda t, y: (y[0], 2.0, *y[2:])),
            jx.Event(lambda t, y: 3 - 3 * y[0], lambda t, y: (*y[:2], y[2] + 1, y[3])),
        ]


def test_simultaneous_and_cascading_events_all_fire_with_their_own_derivatives():
    sens = jx.sensitivities(Twins(), [2.0])
    first = np.log(2) / 0.5
    assert_allclose(sens.predictions[0], [4 / np.e, 4 / np.e, 1, first], rtol=1e-8)
    expected = [[-8 / np.e, 0], [0, -8 / np.e], [0, 0], [-first / 0.5, 0]]
    assert_allclose(sens.values[0], expected, atol=1e-7)


class Ball(jx.ODE):
    states = ("height", "speed")
    bounce: float = 0.5
    y0: tuple = (1.0, 0.0)

    def vector_field(self, t, y):
        return y[1], -2.0

    def events(self):
        return [jx.Event(lambda t, y: -y[0], lambda t, y: (y[0], -self.bounce * y[1]))]


def test_a_ball_bounces_until_it_chatters():
    tops = 3 - 1.5 * 0.5 ** np.arange(8)
    assert_allclose(jx.simulate(Ball(), tops)["height"], 0.25 ** np.arange(1, 9), rtol=1e-7)
    with pytest.raises(jx.SolveError, match=r"t = (2\.99999|3).*again and again"):
        jx.simulate(Ball(), np.linspace(1, 4, 8))


class Counter(jx.ODE):
    """Counts the upward zeros of a wave, and the doses that lift x over 1."""

    states = ("x", "waves", "lifts")
    y0: tuple = (0.0, 0.0, 0.0)

    def vector_field(self, t, y):
        return -y[0], 0.0, 0.0

    def doses(self):
        return [jx.Dose((0.0, 0.1, 50.0), "x", 2.0)]

    def events(self):
        return [
            jx.Event(lambda t, y: jnp.sin(2 * jnp.pi * t) - 0.5, lambda t, y: y + np.eye(3)[1]),
            jx.Event(lambda t, y: y[0] - 1, lambda t, y: y + np.eye(3)[2]),
            jx.Event(lambda t, y: t - 50, lambda t, y: y + 10 * np.eye(3)[2]),
        ]


def test_events_follow_doses_and_conditions_faster_than_the_state():
    result = jx.simulate(Counter(), [0.0, 50.0, 200.0])
    assert_allclose(result["waves"], [0, 50, 200])
    assert_allclose(result["lifts"], [1, 12, 12])


def test_an_event_gives_a_threshold_in_the_vector_field_its_derivative():
    class Overflow(jx.ODE):
        states = ("x",)
        level: float = 1.0
        y0: float = 0.25

        def vector_field(self, t, y):
            return jnp.where(y > self.level, 3.0, 1.0)

        def events(self):
            return [jx.Event(lambda t, y: y[0] - self.level, lambda t, y: y)]

    assert_allclose(jx.sensitivities(Overflow(), [2.0]).values[0, 0], [-2, 3], rtol=1e-7)


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (jx.Event(lambda t, y: y[0] < 1, lambda t, y: y), "not True or False"),
        (jx.Event(lambda t, y: (t, t), lambda t, y: y), "one number"),
        (jx.Event(lambda t, y: t - 1, lambda t, y: (1, 2)), "gave 2 values"),
    ],
)
def test_malformed_events_are_explained(event, message):
    class Malformed(Reset):
        def events(self):
            return [event]

    with pytest.raises(jx.InputError, match=message):
        jx.simulate(Malformed(), [1.0])
