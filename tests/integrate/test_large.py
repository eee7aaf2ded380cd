"""Large stiff models, and the BDF method that solves them."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

CELLS = 200
WAVES = np.sin(np.pi * np.outer([1, 3], np.arange(1, CELLS + 1) / (CELLS + 1)))


class Diffusion(jx.ODE):
    states = tuple(f"u{i}" for i in range(CELLS))
    D: float = 0.1
    k: float = 0.5

    def initial_state(self):
        return WAVES.sum(axis=0)

    def vector_field(self, t, u):
        return self.D * (CELLS + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2) - self.k * u

    def observe(self, t, u):
        return {"edge": u[20], "middle": u[100]}


def diffused(D, k, t):
    rates = k + D * (2 * (CELLS + 1) * np.sin(np.pi * np.array([1, 3]) / (2 * CELLS + 2))) ** 2
    return jnp.exp(-jnp.outer(t, rates)) @ WAVES[:, [20, 100]]


def test_diffusion_on_a_fine_grid_is_fitted():
    t = np.linspace(0.05, 1, 8)
    found = jx.sensitivities(Diffusion(), t)
    slopes = jnp.stack(jax.jacfwd(diffused, (0, 1))(0.1, 0.5, t), axis=-1)
    assert_allclose(found.predictions, diffused(0.1, 0.5, t), rtol=1e-7, atol=1e-8)
    assert_allclose(found.values, slopes, rtol=1e-6, atol=1e-7)
    data = jx.Data(t, dict(zip(("edge", "middle"), np.asarray(diffused(0.03, 1.2, t)).T)))
    fit = jx.fit(jx.Problem(Diffusion(), data, noise=jx.Normal(0.01), t0=0, solver=jx.BDF()))
    assert fit.estimates == pytest.approx({"D": 0.03, "k": 1.2}, rel=1e-5)


def test_a_large_solve_calls_no_library():
    program = jax.jit(lambda D: jx.simulate(Diffusion(D), [1.0]).states).lower(0.1).as_text()
    assert "custom_call" not in program
    assert f"{CELLS}x{CELLS}" not in program


def robertson(t, y, k=(0.04, 3e7, 1e4)):
    first, second = k[0] * y[0] - k[2] * y[1] * y[2], k[1] * y[1] ** 2
    return jnp.array([-first, first - second, second])


def by_scipy(times):
    field = jax.jit(robertson)
    options = {"method": "Radau", "rtol": 1e-10, "atol": 1e-16, "t_eval": times}
    return solve_ivp(field, (0, times[-1]), [1.0, 0, 0], **options).y.T


def test_bdf_solves_robertsons_equations_and_keeps_their_total():
    class Robertson(jx.ODE):
        states = ("a", "b", "c")
        k: tuple = (0.04, 3e7, 1e4)
        y0: tuple = (1.0, 0.0, 0.0)

        def vector_field(self, t, y):
            return robertson(t, y, self.k)

    times = np.logspace(-3, 5, 5)
    found = jx.sensitivities(Robertson(), times, parameters="k", solver=jx.BDF())
    assert_allclose(found.predictions, by_scipy(times), rtol=1e-7)
    assert_allclose(found.values.sum(axis=1) * np.array([[0.04, 3e7, 1e4]]), 0, atol=1e-11)


def test_bdf_works_in_diffrax():
    times, tolerances = np.array([1.0, 100.0]), {"rtol": 1e-8, "atol": 1e-12}
    solved = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, _: dict(zip("abc", robertson(t, [y[key] for key in "abc"])))),
        jx.BDF(**tolerances),
        0.0,
        100.0,
        1e-6,
        {"a": 1.0, "b": 0.0, "c": 0.0},
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(**tolerances),
        max_steps=20_000,
    )
    assert_allclose(np.transpose([solved.ys[key] for key in "abc"]), by_scipy(times), rtol=1e-5)


def test_bdf_passes_doses_and_switches_and_comes_to_rest():
    class Chain(jx.ODE):
        states = tuple(f"x{i}" for i in range(24))
        k: float = 2.0
        on: float = 1.0

        def initial_state(self):
            return np.zeros(24)

        def vector_field(self, t, y):
            flux = jnp.where(t > self.on, self.k, 0) * y.at[-1].set(0)
            return jnp.roll(flux, 1) - flux

        def doses(self):
            return [jx.Dose(0.0, "x0", 3.0, duration=0.5)]

    found = jx.sensitivities(Chain(), [2.5, np.inf], solver=jx.BDF())
    assert_allclose(found.predictions[0, :2], 3 * np.exp(-3) * np.array([1, 3]), rtol=1e-7)
    assert_allclose(found.values[0, 0], 3 * np.exp(-3) * np.array([-1.5, 2]), rtol=1e-7)
    assert_allclose(found.predictions[1], 3 * np.eye(24)[-1], atol=1e-8)


def test_bdf_reports_a_blow_up_and_refuses_to_have_its_steps_differentiated():
    model = jx.models.Logistic(r=-1.0, K=1.0, y0=2.0)
    with pytest.raises(jx.SolveError, match=r"t = 0\.6931"):
        jx.simulate(model, [1.0], solver=jx.BDF())
    with pytest.raises(jx.InputError, match="Rodas5P"):
        jx.simulate(model, [0.1], solver=jx.BDF(), derivatives="reverse")
