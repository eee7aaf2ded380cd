import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


class General(jx.ODE):
    """x' = -k x + square x² + step [t > 5] + pole / (5 - t), beside y' = -y."""

    states = ("x", "y")
    k: float = 0.0
    square: float = 0.0
    step: float = 0.0
    pole: float = 0.0
    y0: tuple = (0.0, 0.0)

    def vector_field(self, t, y):
        pole = jnp.where(self.pole == 0, 0, self.pole / (5 - t))
        return (self.square * y[0] - self.k) * y[0] + jnp.where(t > 5, self.step, 0) + pole, -y[1]


DECAY = General(k=0.5, y0=(10.0, 1.0))
TIMES = np.array([1.0, 4.0, 7.0])


def test_times_may_repeat_and_come_in_any_order():
    ts = np.array([0.0, 0.0, 2.0, 1.0, 1.0])
    assert_allclose(jx.simulate(DECAY, ts)["x"], 10 * np.exp(-ts / 2), rtol=1e-8)


def test_a_large_t0_costs_no_precision():
    late = jx.simulate(DECAY, 1.7e9 + TIMES, t0=1.7e9)
    early = jx.simulate(DECAY, 8 + TIMES, t0=8)  # Both begin after the model's switch.
    assert_allclose(late.states, early.states, rtol=1e-14)


def test_only_the_initial_time():
    assert_allclose(jx.simulate(DECAY, [0, 0, 0]).states, [[10, 1]] * 3)


def test_states_of_very_different_sizes_keep_their_relative_accuracy():
    result = jx.simulate(General(k=1e-3, y0=(1e12, 1e-12)), 2 * TIMES)
    assert_allclose(result["y"], 1e-12 * np.exp(-2 * TIMES), rtol=1e-6)


def test_a_zero_atol_follows_a_decay_over_many_decades():
    assert_allclose(jx.simulate(DECAY, 20 * TIMES, atol=0)["y"], np.exp(-20 * TIMES), rtol=1e-5)


@pytest.mark.parametrize("step", [1e-9, 1.0, 1e9])
def test_an_undeclared_switch_from_a_zero_state(step):
    result = jx.simulate(General(k=1.0, step=step), TIMES)
    assert_allclose(result["x"], [0, 0, step * (1 - np.exp(-2))], rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (General(pole=1.0), r"t = (4\.9999|5).*singularity"),
        (General(square=0.5, y0=(1.0, 0.0)), r"t = (1\.9999|2).*without bound"),
        (General(k=np.nan), "t = 0: the model gave NaN"),
        (General(y0=(np.nan, 0.0)), "initial state is NaN"),
    ],
)
def test_a_failure_says_where_and_why(model, message):
    with pytest.raises(jx.SolveError, match=message):
        jx.simulate(model, TIMES)


def test_in_a_batch_a_failure_is_a_status_and_spoils_no_other_lane():
    def solve(square, t0):
        return jx.simulate(General(square=square, y0=(1.0, 0.0)), TIMES, t0=t0)

    result = jax.jit(jax.vmap(solve))(np.array([0.1, 0.5, 0.1]), np.array([0.0, 0.0, 2.0]))
    assert result.status.tolist() == [jx.Status.SUCCESS, jx.Status.BLOW_UP, jx.Status.INVALID_TIMES]
    expected = [1 / (1 - 0.1 * TIMES), [2, np.nan, np.nan], [np.nan] * 3]
    assert_allclose(result["x"], expected, rtol=1e-7)
    assert "blow up" in repr(result)


@pytest.mark.parametrize("solver", [diffrax.Dopri8(), diffrax.Kvaerno3(), diffrax.Euler()])
def test_any_diffrax_solver_will_do(solver):
    sens = jx.sensitivities(DECAY, TIMES, parameters="k", solver=solver, rtol=1e-6)
    assert_allclose(sens.values[:, 0, 0], -10 * TIMES * np.exp(-TIMES / 2), rtol=1e-2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ts": []}, "non-empty"),
        ({"ts": [1, np.nan]}, "NaN"),
        ({"ts": ["soon"]}, "must be numbers"),
        ({"t0": 2}, "Time 1 lies before t0 = 2"),
        ({"rtol": -1}, "rtol must be"),
        ({"atol": [1, 2, 3]}, "each of the 2 states"),
        ({"solver": "BDF"}, "diffrax solver object"),
        ({"solver": diffrax.KenCarp4()}, "several terms"),
        ({"derivatives": "backward"}, "no kind of derivatives"),
        ({"max_steps": 0}, "max_steps"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(jx.InputError, match=message):
        jx.simulate(DECAY, **{"ts": TIMES} | options)


def test_new_numbers_need_no_new_trace_and_more_times_no_more_calls():
    calls = []

    class Counted(jx.ODE):
        states = ("x",)
        k: float = 1
        y0: tuple = (1,)

        def vector_field(self, t, y):
            calls.append(t)
            return -self.k * y

    jx.simulate(Counted(), TIMES)
    first = len(calls)
    jx.simulate(Counted(2.5, [3.0]), TIMES + 1, t0=1, rtol=1e-5, max_steps=999)
    assert len(calls) == first
    jx.simulate(Counted(), np.arange(1000))
    assert len(calls) <= 2 * first


class Uptake(eqx.Module):
    rate: float = 2.0


class Fed(jx.ODE):
    states = ("total",)
    increments = ("gained",)
    feed: jx.Input
    uptake: Uptake = Uptake()
    y0: float = 5.0

    def vector_field(self, t, y):
        return self.uptake.rate * self.feed(t)

    def observe(self, t, y):
        return {"total": y[0], "gained": y[0]}


@pytest.mark.parametrize(("interpolation", "area"), [("linear", 2.0), ("previous", 3.0)])
def test_a_brief_input_a_nested_module_and_increments(interpolation, area):
    feed = jx.Input([50, 50.001, 50.004], [0, 1e3, 0], interpolation=interpolation)
    sens = jx.sensitivities(Fed(feed), [100, 10, 100, 200])
    assert sens.parameters == ("uptake.rate", "y0")
    assert_allclose(sens.predictions[:, 0], 5 + 2 * area * np.array([1, 0, 1, 1]), rtol=1e-9)
    gained = [[area, 0], [0, 0], [area, 0], [0, 0]]
    assert_allclose(sens.values[:, 1], gained, rtol=1e-9, atol=1e-12)


def test_a_map_its_step_number_and_its_derivatives():
    class Savings(jx.Map):
        states = ("x",)
        r: float = 2.0
        y0: float = 1.0

        def step(self, n, y):
            return self.r * y + n

    sens = jx.sensitivities(Savings(), [3, 1, 2], t0=1)
    assert_allclose(sens.predictions[:, 0], [8, 1, 3])
    assert_allclose(sens.values[:, 0], [[5, 4], [0, 1], [1, 2]])
    with pytest.raises(jx.InputError, match="whole steps"):
        jx.simulate(Savings(), [1.5])


def test_a_curve():
    class Logarithm(jx.Curve):
        shift: float = 2.0

        def observe(self, t):
            return {"y": jnp.log(t + self.shift)}

    assert_allclose(jx.sensitivities(Logarithm(), [-1, 2]).values.ravel(), [1, 0.25])
    with pytest.raises(jx.SolveError, match="t = -3: `observe` gave NaN"):
        jx.sensitivities(Logarithm(), [-3, 2])


def test_the_report_table_and_plot():
    result = jx.simulate(DECAY, TIMES)
    assert "6.06531" in repr(result)
    assert "<table>" in result._repr_html_()
    assert list(result.to_frame().columns) == ["x", "y"]
    figure = result.plot()
    assert [axes.get_ylabel() for axes in figure.axes] == ["x", "y"]
    assert_allclose(figure.axes[1].lines[0].get_ydata(), result["y"])
    plt.close(figure)


@pytest.mark.parametrize("option", [{"solver": jx.Rodas5P()}, {"max_steps": 2}])
def test_an_option_that_a_map_cannot_use_is_reported(option):
    model, message = jx.models.LPA(), f"`{next(iter(option))}` had no effect, since LPA"
    with pytest.warns(UserWarning, match=message) as caught:
        solved = jx.simulate(model, range(5), **option)
    assert caught[0].filename == __file__
    data = jx.Data(range(5), {"L": 1.01 * solved["L"]})
    fit = jx.fit(jx.Problem(model, data, estimate=["b"], **option))
    assert any(warning.startswith(message) for warning in fit.warnings)
