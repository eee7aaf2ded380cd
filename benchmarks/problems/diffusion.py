"""Diffusion with decay on a rod with cold ends, by the method of lines."""

from functools import partial

import numpy as np

from ..harness import Job, Verdict

TRUTH = {"D": 0.03, "k": 1.2}
TIMES = np.linspace(0.05, 1, 8)
MODES = np.array([1, 3])


def with_jaxest(cells: int) -> Job:
    """Fit the exact solution of the discrete equations, measured at two places."""
    import jax.numpy as jnp

    import jaxest as jx

    waves = np.sin(np.pi * np.outer(MODES, np.arange(1, cells + 1) / (cells + 1)))
    places = {"edge": cells // 10, "middle": cells // 2}

    class Rod(jx.ODE):
        states = tuple(f"u{index}" for index in range(cells))
        D: float = 0.1
        k: float = 0.5

        def initial_state(self):
            return waves.sum(axis=0)

        def vector_field(self, t, u):
            return self.D * (cells + 1) ** 2 * jnp.diff(jnp.pad(u, 1), 2) - self.k * u

        def observe(self, t, u):
            return {name: u[index] for name, index in places.items()}

    wavenumbers = 2 * (cells + 1) * np.sin(np.pi * MODES / (2 * cells + 2))
    exact = np.exp(-np.outer(TIMES, TRUTH["k"] + TRUTH["D"] * wavenumbers**2)) @ waves
    data = jx.Data(TIMES, {name: exact[:, index] for name, index in places.items()})
    run = partial(jx.fit, jx.Problem(Rod(), data, noise=jx.Normal(0.01), t0=0))
    return Job(run, cells * int(run().starts["iterations"].sum()), lambda fit: fit.estimates)


def judge(estimates) -> Verdict:
    error = max(abs(estimates[name] / value - 1) for name, value in TRUTH.items())
    return Verdict(bool(error < 1e-4), f"estimates within {error:.0e}")
