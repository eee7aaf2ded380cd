"""Piecewise formulas and events, with their derivatives, against closed forms."""

import numpy as np
import pytest

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")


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


def chain(sbml, count):
    """Each event doubles its predecessor's flag into its own, and so sets off the next."""
    model = with_rates(sbml, x="1")
    model.parameters(**{f"f{i}": 0 for i in range(count)})
    for i in reversed(range(1, count)):
        model.event(f"f{i - 1} > 0", **{f"f{i}": f"2 * f{i - 1}"})
    model.event("x > p", f0="x")
    return model


def test_a_chain_of_events_fires_at_one_instant(sbml, model_of):
    values, slopes = solved(model_of(chain(sbml, 5), "f4", p=0.75), [0.5, 1.0])
    np.testing.assert_allclose(values.ravel(), [0, 0.75 * 2**4])
    np.testing.assert_allclose(slopes.ravel(), [0, 2**4])
    longer = jx.simulate(model_of(chain(sbml, 28), "f27", p=0.75), [1.0])
    np.testing.assert_allclose(longer.outputs, 0.75 * 2**27)


def test_a_model_grows_in_proportion_to_its_events(sbml, model_of):
    def operations(count):
        events = model_of(chain(sbml, count), "f0", p=1).formulas.events
        return sum(len(event.trigger.steps) + len(event.values.steps) for event in events)

    assert operations(40) - operations(30) == operations(20) - operations(10)


def test_a_priority_is_worked_out_afresh_after_each_event(sbml, model_of):
    model = with_rates(sbml, x="1")
    model.parameters(order=0)
    for digit, priority in ((1, "5"), (2, "3"), (3, "4 * order")):
        event = model.event("x > p", old_values=False, order=f"10 * order + {digit}")
        event.createPriority().setMath(model.formula(priority))
    assert jx.simulate(model_of(model, "order", p=1), [2.0]).outputs == pytest.approx(132)
