"""Switches that the model does not declare, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxest as jx
from jaxest._dynamics.equations import equations_of
from jaxest._model.layout import layout_and_arrays

pytestmark = pytest.mark.usefixtures("quick_compilation")


def ode(field, y0=(0.0,), **values):
    """A model with the slopes `field(model, t, y)`, and these parameters."""
    members = values | {
        "__annotations__": dict.fromkeys(values, float),
        "states": tuple(f"x{i}" for i in range(len(y0))),
        "initial_state": lambda self: y0,
        "vector_field": lambda self, t, y: field(self, t, y),
    }
    return type("Model", (jx.ODE,), members)()


def solved(model, times, **options):
    """States by time, and their derivatives by time, state and parameter."""
    sens = jx.sensitivities(model, times, **options)
    return np.asarray(sens.predictions), np.asarray(sens.values)


def test_a_delayed_staircase_is_neither_missed_nor_flat():
    class Lagged(jx.ODE):
        states = ("y",)
        u: jx.Input
        d: float = 3.0
        y0: float = 0.0

        def vector_field(self, t, y):
            return (self.u(t - self.d) - y) / 20

    def at_40(last):
        u = jx.Input([0, 5, 6], [0, 5, last], interpolation="previous")
        return solved(Lagged(u), [40.0], parameters="d")

    assert_allclose(at_40(0)[0], 0.0517573, rtol=1e-6)
    assert_allclose(at_40(5)[1], -0.0504741, rtol=1e-6)


def test_the_length_of_an_infusion_acts_through_its_rate_and_its_end():
    model = ode(lambda m, t, y: jnp.where(t < m.T, 100 / m.T, 0) - 0.16 * y, T=2.4)
    assert_allclose(solved(model, [6.0])[1] / 25, 0.158911, rtol=1e-5)


def test_every_daily_dose_counts():
    model = ode(lambda m, t, y: jnp.where(t % 24 < 0.25, 400, 0) - m.k * y, k=0.16)
    states = jx.simulate(model, 24.0 * np.arange(1, 8)).states[:, 0]
    assert_allclose(states[np.array([0, -1])], [2.192926, 2.241095], rtol=1e-6)


def test_a_threshold_in_the_state_moves_with_the_parameters():
    values, slopes = solved(ode(lambda m, t, y: m.a - jnp.where(y > 1, m.b, 0), a=2.0, b=1.0), [3])
    assert_allclose(values, 3.5)
    assert_allclose(slopes.ravel(), [2.75, -2.5])


@pytest.mark.parametrize("solver", [None, jx.Rodas5P()])
def test_a_state_slides_along_a_switch(solver):
    model = ode(lambda m, t, y: jnp.where(y < m.c, 2.0, -1.0), c=1.0)
    assert_allclose(np.ravel(solved(model, [3.0], solver=solver)[0]), 1)
    assert_allclose(np.ravel(solved(model, [3.0], solver=solver)[1]), 1)


def test_a_sliding_state_has_no_slope_in_time_and_is_at_rest():
    model = ode(lambda m, t, y: jnp.where(y < m.c, 2.0, -1.0), c=1.0)
    slopes = jax.jacfwd(lambda t: jx.simulate(model, t).states[:, 0])(np.array([0.25, 3.0]))
    assert_allclose(np.diag(slopes), [2, 0], atol=1e-12)
    assert_allclose(np.ravel(solved(model, [np.inf])[1]), 1)


def test_a_slide_ends_when_one_side_stops_pushing():
    """A store drains at the rate k while it is not empty, and fills at the rate t."""

    def field(m, t, y):
        return t - m.k * (y[0] > 0), m.k * (y[0] / 3 > 0)

    values, slopes = solved(ode(field, (1.0, 0.0), k=2.0), [1.5, 5.0])
    assert_allclose(values, [[0, 1 + 1.5**2 / 2], [4.5, 13.5 - 4.5]], atol=1e-8)
    assert_allclose(slopes[..., 0], [[0, 0], [-3, 3]], atol=1e-7)


def test_several_stores_stick_and_slide_at_once_and_a_dose_frees_them():
    class Chain(jx.ODE):
        states = ("a", "b", "c")
        k: tuple = (1.0, 2.0, 3.0)
        y0: tuple = (1.0, 0.5, 0.0)

        def vector_field(self, t, y):
            flux = self.k * (y > 0)
            return jnp.concatenate([jnp.zeros(1), flux[:-1]]) - flux

        def doses(self):
            return [jx.Dose(2.0, "b", 4.0)]

    values, slopes = solved(Chain(), [0.75, 1.5, 3.0], parameters="k")
    assert_allclose(values, [[0.25, 0, 0], [0, 0, 0], [0, 2, 0]], atol=1e-9)
    expected = np.zeros((3, 3, 3))
    expected[0, 0, 0], expected[2, 1, 1] = -0.75, -1
    assert_allclose(slopes, expected, atol=1e-8)


@pytest.mark.parametrize("start", [(0.2, 1.0), (0.0, 0.0)])
def test_a_reaction_is_limited_by_whichever_substrate_runs_out(start):
    def field(m, t, y):
        rate = 5.0 * ((y[0] > 0) & (y[1] > 0))
        return m.u - rate, m.v - rate

    values, slopes = solved(ode(field, start, u=2.0, v=1.0), [3.0])
    assert_allclose(values, [[3 + start[0] - start[1], 0]], atol=1e-9)
    assert_allclose(slopes[0], [[3, -3], [0, 0]], atol=1e-8)


def test_dry_friction_stops_an_oscillator():
    """Each half swing loses twice the friction, until the spring can no longer overcome it."""
    model = ode(lambda m, t, y: (y[1], -y[0] - m.mu * jnp.sign(y[1])), (1.0, 0.0), mu=0.15)
    values, slopes = solved(model, [20.0])
    assert_allclose(values, [[-(1 - 6 * 0.15), 0]], atol=1e-8)
    assert_allclose(slopes[0, :, 0], [6, 0], atol=1e-7)


def unrolled(t, p):
    return lax.fori_loop(0, 3, lambda i, total: total + (t > p + 10 * i), 0.0)


TABLE = np.array([0.0, 1.0, 1.0 + 1e-7, 3.0])
IN_TIME = {
    # Each has the integral of its function over (0, 5), and that integral's derivative by p = 1.25.
    "heaviside": (lambda t, p: jnp.heaviside(t - p, 0.5), 3.75, -1),
    "floor": (lambda t, p: jnp.floor(t / (2 * p) + 0.5), 3.75 + 1.25, -4),
    "as integer": (lambda t, p: (t / p / 3).astype(int), 1.25, -3),
    "cond": (lambda t, p: lax.cond(t < p, lambda: 1.0 * (t > 1), lambda: 0.0), 0.25, 1),
    "loop": (unrolled, 3.75, -1),
    "searchsorted": (lambda t, p: 1e7 * (jnp.searchsorted(TABLE, t - p) == 2), 1, 0),
    "tent": (lambda t, p: 1e6 * jax.nn.relu(1 - jnp.abs(t - p) * 1e6), 1, 0),
    "interp": (
        lambda t, p: jnp.interp(t, jnp.array([1, 1.001, 1.002]) * p, np.array([0, 1e3, 0])),
        1.25,
        1,
    ),
    "crest": (
        lambda t, p: 1.0 * (jnp.sin(t * p) > 1 - 1e-8),
        2 * np.arccos(1 - 1e-8) / 1.25,
        -2 * np.arccos(1 - 1e-8) / 1.25**2,
    ),
    "nearest": (lambda t, p: jnp.argmin(jnp.abs(t - jnp.array([0, p, 4]))), 6.75, -1),
    "root": (
        lambda t, p: jnp.where(t < p, jnp.sqrt(p - t) + 1, 0),
        1.25**1.5 / 1.5 + 1.25,
        1.25**0.5 + 1,
    ),
    "pole": (lambda t, p: 1 / (t - p) > 1, 1, 0),
    "sawtooth": (
        lambda t, p: jnp.arctan(jnp.tan(t - p)),
        ((3.75 - np.pi) ** 2 - 1.25**2) / 2,
        np.pi - 5,
    ),
    "padded": (lambda t, p: jnp.sum(t < jnp.array([p, np.nan, np.inf])), 6.25, 1),
}


@pytest.mark.parametrize("name", IN_TIME)
def test_every_way_to_write_a_switch_in_time(name):
    function, integral, derivative = IN_TIME[name]
    values, slopes = solved(ode(lambda m, t, y: 1.0 * function(t, m.p), p=1.25), [5.0], rtol=1e-9)
    assert_allclose(values, integral, rtol=1e-6)
    assert_allclose(slopes, derivative, rtol=1e-5, atol=1e-6 * (derivative == 0))


IN_STATE = {
    # The second state integrates a function of the first, which is x = p t, up to x = 2.5.
    "floor": (lambda x: jnp.floor(x), 2.0),
    "round": (lambda x: jnp.round(x - 0.25), 2.5),
    "remainder": (lambda x: x % 1, 1.125),
    "narrow": (lambda x: 1e6 * (jnp.abs(x - 1) < 1e-6), 2.0),
    "direction": (lambda x: 3 * (x - 1) / jnp.abs(x - 1), 1.5),
    "pole": (lambda x: 1.0 * (x / (x - 1) > 0.5), 1.5),
    "copysign": (lambda x: jnp.copysign(2.0, x - 1), 1.0),
    "table": (lambda x: jnp.searchsorted(np.array([0.5, 2.0, 9.0]), x), 2.5),
    "angle": (lambda x: jnp.arctan2(1 - x, -1.0 - 0 * x) + jnp.arctan(1 - x), -0.5 * np.pi),
}


@pytest.mark.parametrize("name", IN_STATE)
def test_every_way_to_write_a_switch_in_the_state(name):
    function, integral = IN_STATE[name]
    model = ode(lambda m, t, y: (m.p, 1.0 * function(y[0])), (0.0, 0.0), p=1.25)
    values, slopes = solved(model, [2.0])
    assert_allclose(values[0, 1], integral / 1.25, rtol=1e-7)
    assert_allclose(slopes[0, 1], (2 * function(2.5) - integral / 1.25) / 1.25, rtol=1e-6)


@pytest.mark.parametrize(
    ("function", "switches"),
    [
        (lambda x, p: jnp.where(x > 0, jnp.sqrt(x), 0), 0),
        (lambda x, p: jnp.where(x <= 0, 0, x**p / (1 + x**p)), 0),
        (lambda x, p: (x > p) * (x - p) * 3, 0),
        (lambda x, p: jnp.where(x > p, p, x), 0),
        (
            lambda x, p: jnp.where(x > 0, x * jnp.log(x), 0) + jnp.where(x == 0, 1, jnp.sin(x) / x),
            0,
        ),
        (
            lambda x, p: (
                jnp.abs(x) + jnp.clip(x, 0, p) + jax.nn.relu(x) + jnp.interp(x, TABLE, TABLE)
            ),
            0,
        ),
        (lambda x, p: jnp.where(x > 0, jnp.sqrt(x) + 1e-9, 0), 2),
        (lambda x, p: jnp.where(x > 0, x[::-1], 0), 2),
        (lambda x, p: jnp.where(x > 0, x * (1 / x), 0), 2),
        (lambda x, p: (x > p) * x + (p >= x) + jnp.sign(x - p), 2),
    ],
)
def test_guards_and_kinks_are_not_watched_but_jumps_are(function, switches):
    model = ode(lambda m, t, y: function(y, m.p), (1.0, 1.0), p=2.0)
    found = equations_of(layout_and_arrays(model)[0]).switches
    assert (found.count if found else 0) == switches


def test_a_decay_towards_a_threshold_never_passes_it():
    model = ode(lambda m, t, y: (-m.k * y[0], 1.0 * (y[0] > 0)), (1.0, 0.0), k=1.0)
    assert_allclose(jx.simulate(model, [200.0]).states[0, 1], 200)


def test_a_lag_that_starts_from_zero_has_a_derivative():
    model = ode(lambda m, t, y: 2.0 * (t >= m.lag), lag=0.0)
    assert_allclose(solved(model, [1.0])[1], -2)


def test_a_steady_state_waits_for_the_last_pulse_and_is_refused_if_they_go_on():
    def field(m, t, y):
        pulse = 1.0 * ((t % 24 > 23) & (t < m.end))
        return pulse - 50 * y[0], pulse

    model = ode(field, (0.0, 0.0), end=100.0)
    assert_allclose(jx.simulate(model, [np.inf]).states, [[0, 4]], atol=1e-9)
    with pytest.raises(jx.SolveError, match="do not come to rest"):
        jx.simulate(type(model)(end=np.inf), [np.inf], max_steps=20_000)


def test_second_derivatives_across_a_switch_in_time_and_one_in_the_state():
    model = ode(
        lambda m, t, y: m.k * y * (t > m.T) - jnp.where(y > 2, 0.5 * y, 0), (1.0,), k=1.0, T=0.5
    )

    def exact(p):
        return 2 * jnp.exp((p[0] - 0.5) * (3 - p[1] - jnp.log(2) / p[0]))

    def simulated(p):
        return jx.simulate(type(model)(*p), [3.0], solver=jx.Rodas5P()).states[0, 0]

    p = np.array([1.0, 0.5])
    assert_allclose(jax.jit(jax.hessian(simulated))(p), jax.hessian(exact)(p), rtol=1e-6)


@pytest.mark.parametrize(
    "function",
    [
        lambda t, y: y[jnp.argsort(y)[0]] * jnp.argsort(y)[0],
        lambda t, y: lax.while_loop(lambda s: s > 24, lambda s: s - 24, t),
    ],
)
def test_a_jump_that_cannot_be_followed_is_refused_by_its_line(function):
    model = ode(lambda m, t, y: y * function(t, y), (1.0, 2.0), p=1.0)
    with pytest.raises(
        jx.InputError, match=rf"test_switches.py:{function.__code__.co_firstlineno}"
    ):
        jx.simulate(model, [1.0])


def test_declared_times_serve_for_such_a_jump():
    class Declared(jx.ODE):
        states = ("x",)
        period: float = 2.0
        y0: float = 0.0

        def vector_field(self, t, y):
            return lax.while_loop(lambda s: s > self.period, lambda s: s - self.period, t)

        def jump_times(self):
            return self.period

    values, slopes = solved(Declared(), [3.0], parameters="period")
    assert_allclose((values.item(), slopes.item()), (2.5, 1.0))


@pytest.mark.parametrize("interpolation", ["linear", "previous"])
def test_an_input_costs_a_step_or_so_for_each_row(interpolation):
    class Driven(jx.ODE):
        states = ("x",)
        u: jx.Input
        y0: float = 0.0

        def vector_field(self, t, y):
            return self.u(t)

    times = np.arange(24_000.0)
    values = np.random.default_rng(0).random(times.size)
    model = Driven(jx.Input(times, values, interpolation=interpolation))
    exact = np.trapezoid(values) if interpolation == "linear" else values[:-1].sum()
    assert_allclose(jx.simulate(model, times[-1:], max_steps=30_000).states, exact, rtol=1e-10)


def test_a_search_for_a_switch_in_time_ends_where_floats_do():
    model = ode(lambda m, t, y: 1.0 * (jnp.sin(2 * np.pi * t) > m.p), p=0.5)
    for end in (3, 50, 100, 200, 1000):
        assert_allclose(jx.simulate(model, [end]).states, end / 3, rtol=1e-9)


def test_the_only_time_may_be_infinite_in_a_dosed_model():
    class Dosed(jx.ODE):
        states = ("gut", "body")
        y0: tuple = (1.0, 0.0)

        def vector_field(self, t, y):
            return -y[0], y[0]

        def doses(self):
            return [jx.Dose((0.0, 7.0), "gut", 2.0)]

    assert_allclose(jx.simulate(Dosed(), [np.inf]).states, [[0, 5]], atol=1e-7)


def test_equilibria_warn_that_a_state_may_rest_on_a_threshold():
    model = ode(lambda m, t, y: m.a * (y < 1) - y, a=3.0)
    assert "steady_state" in str(jx.equilibria(model, bounds={"x0": (0, 5)}))
    assert_allclose(jx.steady_state(model), 1)
