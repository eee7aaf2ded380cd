"""Piecewise formulas and events, with their derivatives, against closed forms."""

import numpy as np
import pytest

import jaxest as jx


def with_rates(sbml, **rates):
    """A model of variables that start at zero and change at these rates."""
    model = sbml()
    model.parameters(**dict.fromkeys(rates, 0), p=None)
    for name, rate in rates.items():
        model.rate(name, rate)
    return model


def solved(ode, ts):
    """Outputs by time, and their derivatives by the parameter p."""
    sens = jx.sensitivities(ode, ts, wrt="p")
    return np.asarray(sens.predictions), np.asarray(sens.values)[..., 0]


def test_a_switching_time_becomes_a_jump_time(sbml, model_of):
    model = with_rates(sbml, x="piecewise(2, (time - p) / 60 < 0, 0) - x / 2")
    ode = model_of(model, "x", p=1.5)
    assert ode.states == ("x",)
    values, slopes = solved(ode, [4.0])
    assert values == pytest.approx(4 * (np.exp(-1.25) - np.exp(-2)))
    assert slopes == pytest.approx(2 * np.exp(-1.25))


@pytest.mark.parametrize("phase", ["rem(time, 2)", "time - 2 * floor(time / 2)"])
def test_switches_on_a_state_and_on_a_periodic_time(sbml, model_of, phase):
    model = with_rates(
        sbml,
        x="piecewise(1, x < p, 3)",
        on=f"piecewise(1, {phase} < p, 0)",
        rising="piecewise(1, x > 0, 0)",
        twice="(x > p) + (x >= p)",
    )
    values, slopes = solved(model_of(model, "x", "on", "rising", "twice", p=0.5), [5.0])
    np.testing.assert_allclose(values, [[0.5 + 3 * 4.5, 1.5, 5, 9]], rtol=1e-8)
    np.testing.assert_allclose(slopes, [[-2, 3, 0, -2]], atol=1e-7)


def test_an_event_fires_each_time_its_trigger_turns_true(decay, model_of):
    decay.parameters(p=None)
    decay.event("A <= p", A="2")
    values, slopes = solved(model_of(decay, "A", p=1), [2.0, 3.0])
    once, twice = 4 * np.exp(-1), 8 * np.exp(-1.5)
    np.testing.assert_allclose(values.ravel(), [once, twice], rtol=1e-8)
    np.testing.assert_allclose(slopes.ravel(), [-once, -2 * twice], rtol=1e-7)


def test_timed_events(sbml, model_of):
    model = with_rates(sbml, x="speed")
    model.parameters(speed=0, never=0, first=0, soon=0, exact=0)
    model.event("time >= p", speed="2")
    model.event("time >= 0", never="1")
    model.event("time >= 0", at_start=True, first="1")
    model.event("time > 0", soon="1")
    model.event("time == 2", exact="x")
    ode = model_of(model, "x", "speed", "never", "first", "soon", "exact", p=1)
    values, slopes = solved(ode, [0.5, 1.0, 3.0])
    expected = [[0, 0, 0, 1, 1, 0], [0, 2, 0, 1, 1, 0], [4, 2, 0, 1, 1, 2]]
    np.testing.assert_allclose(values, expected, atol=1e-8)
    np.testing.assert_allclose(slopes[-1], [-2, 0, 0, 0, 0, -2], atol=1e-7)


def test_simultaneous_and_chained_events(sbml, model_of):
    model = with_rates(sbml, x="1")
    model.parameters(a=1, old=0, new=0, cancelled=0, chained=0)
    model.species("S", initialConcentration=6)
    model.event("x > p", old="a")
    model.event("x > p", old_values=False, new="a")
    model.event("x > p && a < 2", persistent=False, cancelled="1")
    model.event("a > 2", chained="a + 1", cell="3")
    model.event("x > p", a="5").createPriority().setMath(model.formula("1"))
    outputs = jx.simulate(
        model_of(model, "old", "new", "cancelled", "chained", "S", p=1), [2.0]
    ).outputs
    np.testing.assert_allclose(outputs, [[1, 5, 0, 6, 2]])


def test_events_that_set_each_other_off_for_ever_fail(sbml, model_of):
    model = with_rates(sbml, x="1")
    model.parameters(flag=0)
    model.event("x > 1 && flag == 0", flag="1")
    model.event("flag == 1", flag="0")
    with pytest.raises(jx.SolveError):
        jx.simulate(model_of(model, "flag"), [2.0])
