"""Random mixtures of switches, against SciPy restarted at the switching times that are known."""

import itertools

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import jaxest as jx

pytestmark = pytest.mark.usefixtures("quick_compilation")

TIMES = np.array([0.9, 2.7, 4.0])
ROWS, LEVELS = np.array([0.1, 0.6, 0.6001, 1.7]), np.array([0.0, 1.0, 300.0, -0.5])
MANY = np.arange(40)
# Functions of a number x and a parameter p, by NumPy or JAX; and the values of x where they jump.
SWITCHES = {
    "where": (lambda m, x, p: m.where(x < p, 1 / p, -0.5), lambda p: [p]),
    "window": (lambda m, x, p: 1e4 * ((x > p) & (x <= p + 1e-4)), lambda p: [p, p + 1e-4]),
    "remainder": (
        lambda m, x, p: 20.0 * (x % p < 0.03),
        lambda p: [*(MANY * p), *(MANY * p + 0.03)],
    ),
    "floor": (lambda m, x, p: m.floor(x / p) % 2, lambda p: MANY * p),
    "sign": (lambda m, x, p: m.sign(m.sin(4 * x / p)), lambda p: MANY * np.pi * p / 4),
    "heaviside": (lambda m, x, p: m.heaviside(x**2 - p, 0.5), lambda p: [p**0.5]),
    "select": (lambda m, x, p: m.select([x < p, x < 2 * p], [0.3, p], -1.0), lambda p: [p, 2 * p]),
    "array": (lambda m, x, p: m.sum(x > p * ROWS) / 3, lambda p: p * ROWS),
    "searchsorted": (
        lambda m, x, p: m.append(LEVELS, 1.0)[m.searchsorted(ROWS, x - p)],
        lambda p: ROWS + p,
    ),
    "kinks": (lambda m, x, p: m.maximum(1 - m.abs(x - p), 0), lambda p: [p - 1, p, p + 1]),
}


class Mixture:
    """A clock s = exp(r t) - 1, and two states driven by switches in the time or in that clock."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.kinds = [list(SWITCHES)[(3 * seed + i) % len(SWITCHES)] for i in rng.permutation(4)]
        self.reads_clock = rng.permutation(4) < seed % 3

    def slopes(self, m, t, y, p, moment=None):
        """With a `moment` (time and clock), the steps are read there, and only kinks at t."""
        a, b, c, d = (
            SWITCHES[kind][0](m, ((t, y[0]) if kind == "kinks" else moment or (t, y[0]))[int(k)], q)
            for kind, k, q in zip(self.kinds, self.reads_clock, p[1:])
        )
        return p[0] * (y[0] + 1), a * m.cos(y[2]) - y[1] + b, 0.1 * c * d + m.sin(y[1]) - y[2]

    def by_scipy(self, p):
        stops = [0.0, *TIMES]
        for kind, reads_clock, q in zip(self.kinds, self.reads_clock, p[1:]):
            levels = np.array([x for x in SWITCHES[kind][1](q) if x > 0])
            stops += list(np.log1p(levels) / p[0] if reads_clock else levels)
        y, found = np.array([0.0, 0.5, 0.2]), {}
        for start, end in itertools.pairwise(np.unique(np.minimum(stops, TIMES[-1]))):
            moment = (start + end) / 2, np.expm1(p[0] * (start + end) / 2)
            y = found[end] = solve_ivp(
                lambda t, y, moment=moment: self.slopes(np, t, y, p, moment),
                (start, end),
                y,
                method="DOP853",
                rtol=1e-12,
                atol=1e-13,
            ).y[:, -1]
        return np.array([found[t] for t in TIMES])


@pytest.mark.parametrize("seed", range(8))
def test_values_and_derivatives_across_random_switches(seed):
    mixture = Mixture(seed)

    class Model(jx.ODE):
        states = ("s", "u", "v")
        p: tuple

        def initial_state(self):
            return 0.0, 0.5, 0.2

        def vector_field(self, t, y):
            return mixture.slopes(jnp, t, y, self.p)

    @settings(max_examples=3)
    @given(st.integers(0, 2**32))
    def check(draw):
        p = np.random.default_rng([seed, draw]).uniform([0.2, *[0.6] * 4], [0.4, *[1.6] * 4])
        solver = jx.Rodas5P() if seed % 4 == 3 else None
        found = jx.sensitivities(Model(p), TIMES, rtol=1e-10, solver=solver)
        assert_allclose(found.predictions, mixture.by_scipy(p), rtol=1e-7, atol=1e-8)
        shifts = 1e-6 * np.eye(p.size)
        slopes = [(mixture.by_scipy(p + h) - mixture.by_scipy(p - h)) / 2e-6 for h in shifts]
        assert_allclose(found.values, np.stack(slopes, axis=-1), rtol=1e-4, atol=2e-5)

    check()
