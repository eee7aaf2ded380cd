"""The derivatives of a steady state, by Newton's method where that is safe."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxest as jx
from jaxest._derivatives import at_rest

pytestmark = pytest.mark.usefixtures("quick_compilation")


class Mixed(jx.ODE):
    """a and b share a total, x is used up for as long as z lasts, and u may be unstable."""

    states = ("a", "b", "x", "z", "u")
    p: np.ndarray

    def initial_state(self):
        total, _, _, _, z, _, u, _ = self.p
        return total, 0.0, 1.0, z, u

    def vector_field(self, t, y):
        (_, forth, back, rate, _, decay, _, growth), (a, b, x, z, u) = self.p, y
        return back * b - forth * a, forth * a - back * b, -rate * x * z, -decay * z, growth * u


def exact(p):
    total, forth, back, rate, z, decay, *_ = p
    shared = total * jnp.array([back, forth]) / (forth + back)
    return jnp.array([*shared, jnp.exp(-rate * z / decay), 0, 0])


def test_newton_is_used_unless_the_steady_state_is_unstable_or_remembers_its_path(monkeypatch):
    verdicts, newton = [], at_rest._checked_newton

    def watched(*arguments):
        columns, agrees = newton(*arguments)
        jax.debug.callback(lambda agrees: verdicts.append(bool(agrees)), agrees)
        return columns, agrees

    monkeypatch.setattr(at_rest, "_checked_newton", watched)
    jacobian = jax.jit(jax.jacfwd(lambda p: jx.steady_state(Mixed(p))))
    random = np.random.default_rng(0)
    for remembers in [False, True] * 10:
        p = 10 ** random.uniform(-1, 1, 8) * [1e3, 1e3, 1, 0.1 * remembers, remembers, 1, 1, -1]
        sizes = np.where(p == 0, 1, np.abs(p))
        expected = np.array(jax.jacfwd(exact)(p)) * sizes
        assert_allclose(np.array(jacobian(p)) * sizes, expected, rtol=1e-5, atol=1e-8)
        assert verdicts[-1] != remembers

    on_a_knife_edge = np.array([1, 1, 1, 0, 0, 1, 0, 1.0])
    assert np.isnan(jacobian(on_a_knife_edge)).all()


class Leaky(jx.ODE):
    states = ("x", "lost")
    p: np.ndarray
    y0: tuple = (0.0, 0.0)

    def vector_field(self, t, y):
        return self.p[0] - self.p[1] * y[0], self.p[2] * y[0]


def test_a_gradient_that_has_no_limit_spoils_no_other():
    def total(p):
        return jx.simulate(Leaky(p), [np.inf], derivatives="adjoint").states.sum()

    assert_allclose(jax.grad(total)(np.array([3.0, 2.0, 0.0])), [0.5, -0.75, np.nan], rtol=1e-6)
