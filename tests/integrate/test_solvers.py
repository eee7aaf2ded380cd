import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxest as jx
from jaxest._derivatives.sensitivity_system import SensitivitySystem
from jaxest._dynamics.system import ModelSystem
from jaxest._integrate.terms import SystemTerm
from jaxest._integrate.tsit5 import LeanTsit5
from jaxest._linalg import dense as linear
from jaxest._model.layout import layout_and_arrays

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Riccati(jx.ODE):
    """Nonlinear and forced: x = 1 / (1 + k (exp t - 1))."""

    states = ("x",)
    k: float = 0.7

    def initial_state(self):
        return 1.0

    def vector_field(self, t, y):
        return -self.k * jnp.exp(t) * y**2


@pytest.mark.parametrize("solver", [LeanTsit5(), jx.Rodas5P()])
def test_the_order_of_a_step_its_tangent_and_its_dense_output(solver):
    @jax.jit
    def errors(h):
        layout, arrays = layout_and_arrays(Riccati())
        base = ModelSystem(layout, arrays, jnp.zeros(()))
        system = SensitivitySystem(base, ModelSystem(layout, (jnp.ones(1),), None))
        term, z = SystemTerm(system), system.initial()
        state = solver.init(term, 0.0, h, z, None)
        end, _, dense, _, _ = solver.step(term, jnp.zeros(()), h, z, None, state, False)
        inside = solver.interpolation_cls(t0=0.0, t1=h, **dense).evaluate(0.3 * h)
        growth = jnp.expm1(jnp.array([h, 0.3 * h]))
        exact = jnp.stack([1 / (1 + 0.7 * growth), -growth / (1 + 0.7 * growth) ** 2], axis=1)
        return jnp.abs(jnp.concatenate([end, inside]) - exact)

    at_the_end, inside = np.log2(errors(0.04) / errors(0.02))
    assert np.all(at_the_end > 5.6)
    assert np.all(inside > 4.6)


def test_rodas_serves_diffrax_itself_backwards_and_on_a_tree():
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(
            lambda t, y, _: {"fast": 1e6 * (y["fast"] - y["slow"]), "slow": jnp.cos(t)}
        ),
        jx.Rodas5P(),
        t0=0.0,
        t1=-2.0,
        dt0=None,
        y0={"fast": 0.0, "slow": 0.0},
        saveat=diffrax.SaveAt(ts=[-1.0, -2.0]),
        stepsize_controller=diffrax.PIDController(rtol=1e-8, atol=1e-10),
    )
    ts = solution.ts
    assert_allclose(solution.ys["fast"], np.sin(ts) + 1e-6 * np.cos(ts), rtol=1e-7)


invert, apply = jax.jit(linear.invert), jax.jit(linear.apply)


@pytest.mark.parametrize("size", [2, 7])
@given(seed=st.integers(0, 2**32))
def test_the_inverse_pivots(size, seed):
    matrix = np.random.default_rng(seed).normal(size=(size, size)) * (1 - np.eye(size))
    tolerance = 1e-14 * np.linalg.cond(matrix)
    assert_allclose(apply(invert(matrix), matrix), np.eye(size), atol=tolerance)
