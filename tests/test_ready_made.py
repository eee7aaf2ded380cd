import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxest as jx
from benchmarks import derived_equations
from jaxest import models

pytestmark = pytest.mark.usefixtures("quick_compilation")


@pytest.mark.parametrize(
    ("family", "species"),
    [*(("competition", count) for count in (1, 2, 3, 10)), ("Lotka-Volterra", 3)],
)
def test_sensitivities_equal_the_derived_equations(family, species):
    build, terms = derived_equations.FAMILIES[family]
    model = build(species)
    reference = derived_equations.derived(terms, model, step=0.05)
    assert derived_equations.column_error(derived_equations.automatic(model), reference) < 1e-7


def test_logistic_growth():
    ts = np.array([5.0, 20.0])
    assert_allclose(jx.simulate(models.Logistic(), ts)["x"], 100 / (1 + 99 * np.exp(-ts / 2)))


def test_an_epidemic_ends_at_its_final_size():
    susceptible, infectious, recovered = jx.steady_state(models.SIR())
    assert_allclose(susceptible, 999 * np.exp(-3 * recovered / 1000), rtol=1e-7)
    assert_allclose([susceptible + recovered, infectious], [1000, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("trophic", "satiety"), [("holling", lambda u: u / (1 + u)), ("ivlev", lambda u: -np.expm1(-u))]
)
def test_gause(trophic, satiety):
    eaten = 15 * satiety(0.01 * 9**2) * 2
    slope = models.Gause(trophic=trophic, k=2).vector_field(0, np.array([9.0, 2.0]))
    assert_allclose(slope, [5 * 9 * (1 - 9 / 300) - eaten, 0.7 * eaten - 8])


def test_seirs_reports_incidence():
    model, ts = models.SEIRS(), np.arange(13) / 12

    def field(t, y):
        S, E, I, R, _ = y  # noqa: E741
        force = 375 * (1 + 0.02 * np.cos(2 * np.pi * t) - 0.02 * np.sin(2 * np.pi * t)) * I / 1e6
        flows = np.array([force * S, E / 5.48e-3, I / 9.59e-3, R / 5])
        return *(np.roll(flows, 1) - flows + ([1e6, 0, 0, 0] - y[:4]) / 75), flows[1]

    cases = solve_ivp(field, (0, 1), model.initial_state(), "DOP853", ts, rtol=1e-11, atol=1e-12)
    assert_allclose(jx.simulate(model, ts[1:])["incidence"], np.diff(cases.y[4]), rtol=1e-6)


def test_lpa():
    larvae = 6.598 * 100 * np.exp(-0.01209 * 250 - 0.01155 * 100)
    expected = [larvae, 250 * 0.7945, 5 * np.exp(-0.47) + 100 * 0.992371]
    assert_allclose(jx.simulate(models.LPA(), [1]).states[0], expected)


def test_mismatched_shapes_are_refused():
    with pytest.raises(jx.InputError, match=r"K must have shape \(2,\)"):
        models.Competition(K=(1, 2, 3))
