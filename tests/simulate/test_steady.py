import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as jx
from jaxest._derivatives import controlled

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Exchange(jx.ODE):
    states = ("A", "B")
    k1: float = 2.0
    k2: float = 1.0
    y0: tuple = (3.0, 0.0)

    def vector_field(self, t, y):
        flux = self.k1 * y[0] - self.k2 * y[1]
        return -flux, flux


@pytest.mark.parametrize("unit", [1, 1e-9, 1e9])
@pytest.mark.parametrize("y0", [(3, 0), (1, 2), (0, 0)])
def test_a_conserved_total_and_the_derivatives_at_rest(y0, unit):
    sens = jx.sensitivities(Exchange(2 * unit, unit, y0), [np.inf, 0.0, np.inf])
    total = sum(y0)
    assert_allclose(sens.predictions[:, 0], [total / 3, y0[0], total / 3], rtol=1e-9)
    expected = [-total / 9 / unit, 2 * total / 9 / unit, 1 / 3, 1 / 3]
    assert_allclose(sens.values[0, 0], expected, rtol=1e-8)


class Plane(jx.ODE):
    """y' = A y + b - q y², which covers many ways to settle or not."""

    states = ("x", "y")
    A: tuple = ((0, 0), (0, -1))
    b: tuple = (0, 0)
    q: tuple = (0, 0)
    y0: tuple = (1e6, 3)

    def vector_field(self, t, y):
        return self.A @ y + self.b - self.q * y**2


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        pytest.param(Plane(), (1e6, 0), id="beside a large constant"),
        pytest.param(Plane(A=((-1e6, 0), (0, -1e-6)), b=(1, 1)), (1e-6, 1e6), id="stiff"),
        pytest.param(Plane(A=((0, 0), (0, 1)), q=(0, 1), y0=(1, 1e-20)), (1, 1), id="tiny seed"),
        pytest.param(Plane(A=((0, 0), (0, 0)), q=(0, 1)), (1e6, 0), id="algebraic decay"),
        pytest.param(Plane(A=((-0.1, 1), (-1, -0.1)), y0=(1, 1)), (0, 0), id="damped"),
    ],
)
def test_each_state_is_judged_on_its_own_scale(model, expected):
    assert_allclose(jx.steady_state(model), expected, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize(
    "model",
    [
        pytest.param(Plane(A=((0, 1), (-1, 0))), id="cycle"),
        pytest.param(Plane(b=(1e-12, 0)), id="slow growth"),
        pytest.param(Plane(A=((1, 0), (0, -1))), id="exponential growth"),
        pytest.param(Plane(q=(-1, 0)), id="blow-up"),
    ],
)
def test_no_steady_state_is_a_failure(model):
    with pytest.raises(jx.SolveError, match="do not come to rest"):
        jx.steady_state(model)


class Stimulated(Exchange):
    """At rest until t = 1, when the forward rate stops."""

    def initial_state(self):
        return jx.steady_state(self)

    def vector_field(self, t, y):
        flux = jnp.where(t < 1, self.k1, 0) * y[0] - self.k2 * y[1]
        return -flux, flux

    def jump_times(self):
        return 1.0


def exact_b(p, t=2.0):
    return (p[2] + p[3]) * p[0] / (p[0] + p[1]) * jnp.exp(-p[1] * (t - 1))


P = np.array([2.0, 1.0, 3.0, 0.0])


def test_a_steady_initial_state_integrates_only_the_directions_asked_for(monkeypatch):
    monkeypatch.delattr(controlled, "_basis")
    sens = jx.sensitivities(Stimulated(), [2.0], parameters=["y0[0]", "k1"])
    assert_allclose(sens.predictions[0, 1], exact_b(P), rtol=1e-8)
    assert_allclose(sens.values[0, 1], jax.grad(exact_b)(P)[np.array([2, 0])], rtol=1e-8)
    with pytest.raises(jx.SolveError, match="If it comes from `steady_state`"):
        jx.sensitivities(Stimulated(k1=-2.0), [2.0], parameters=["y0[0]", "k1"])


def test_second_derivatives_through_a_steady_initial_state():
    def solved(k):
        return jx.simulate(Stimulated(k[0], k[1]), [2.0], solver=jx.Rodas5P()).states[0, 1]

    assert_allclose(jax.jit(jax.hessian(solved))(P[:2]), jax.hessian(exact_b)(P)[:2, :2], rtol=1e-6)


def test_the_clock_is_held_or_runs():
    assert_allclose(jx.steady_state(Stimulated(), start=(6, 0)), [2, 4])
    assert_allclose(jx.steady_state(Stimulated(), start=(6, 0), t=1), [6, 0], atol=1e-12)
    assert_allclose(jx.steady_state(Stimulated(), t=np.inf), [3, 0], atol=1e-12)


def test_the_limit_waits_for_late_doses_events_and_switches():
    class Late(jx.ODE):
        states = ("dosed", "doubled", "switched")
        y0: tuple = (0.0, 1.0, 0.0)

        def vector_field(self, t, y):
            return 0.0, 0.0, jnp.where(t > 1e6, 4.0, 0.0) - y[2]

        def doses(self):
            return [jx.Dose((10, 11), "dosed", (0.1, 0.2), duration=3)]

        def events(self):
            return [jx.Event(lambda t, y: t - 1e3, lambda t, y: (y[0], 2 * y[1], y[2]))]

    assert_allclose(jx.simulate(Late(), [1, np.inf]).states, [[0, 1, 0], [0.3, 2, 4]], rtol=1e-8)


def test_what_has_no_steady_state_is_explained():
    class Startless(jx.ODE):
        states = ("x",)

        def initial_state(self):
            return jx.steady_state(self)

        def vector_field(self, t, y):
            return 1 - y

    with pytest.raises(jx.InputError, match="Pass `start="):
        jx.simulate(Startless(), [1.0])
    with pytest.raises(jx.InputError, match="needs an ODE"):
        jx.steady_state(jx.models.LPA())
    with pytest.raises(jx.InputError, match="only an ODE"):
        jx.simulate(jx.models.LPA(), [np.inf])


def test_the_plots_of_a_fit_show_what_was_measured_at_rest():
    data = jx.Data([0, 2, 4, np.inf], {"x": [1, 2.7, 7, 100]})
    fit = jx.fit(jx.Problem(jx.models.Logistic(), data, estimate=["r", "K"]))
    for kind in ("fit", "residuals"):
        panel = fit.plot(kind).axes[0]
        assert panel.get_xticklabels()[-1].get_text() == "∞"
        assert any(panel.get_xticks()[-1] in line.get_xdata() for line in panel.lines)
