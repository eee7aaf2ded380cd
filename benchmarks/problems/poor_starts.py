"""Fitting problems on which the choice of method matters, each with simulated data and poor starts."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxest as jx
from jaxest.models import SIR, GeneralizedLotkaVolterra

from . import chung


class Lorenz(jx.ODE):
    states = ("x", "y", "z")
    sigma: float = 10.0
    rho: float = 28.0
    beta: float = 8 / 3
    y0: tuple = (-8.0, 7.0, 27.0)

    def vector_field(self, t, y):
        x, y, z = y
        return self.sigma * (y - x), x * (self.rho - z) - y, x * y - self.beta * z


class Rossler(jx.ODE):
    states = ("x", "y", "z")
    a: float = 0.2
    b: float = 0.2
    c: float = 5.7
    y0: tuple = (1.0, -6.0, 0.02)

    def vector_field(self, t, y):
        x, y, z = y
        return -y - z, x + self.a * y, self.b + z * (x - self.c)


class FitzHughNagumo(jx.ODE):
    states = ("V", "R")
    a: float = 0.2
    b: float = 0.2
    c: float = 3.0
    y0: tuple = (-1.0, 1.0)

    def vector_field(self, t, y):
        v, r = y
        return self.c * (v - v**3 / 3 + r), -(v - self.a + self.b * r) / self.c


class VanDerPol(jx.ODE):
    states = ("x", "v")
    mu: float = 2.0
    omega: float = 1.5
    y0: tuple = (2.0, 0.0)

    def vector_field(self, t, y):
        x, v = y
        return v, self.mu * (1 - x**2) * v - self.omega**2 * x


class PredatorPrey(jx.ODE):
    states = ("prey", "predator")
    alpha: float = 0.55
    beta: float = 0.028
    gamma: float = 0.84
    delta: float = 0.026
    y0: tuple = (33.0, 6.0)

    def vector_field(self, t, y):
        prey, predator = y
        return prey * (self.alpha - self.beta * predator), predator * (
            self.delta * prey - self.gamma
        )


class Pendulum(jx.ODE):
    """Seen from the side, so that no state is measured."""

    states = ("angle", "speed")
    stiffness: float = 6.0
    damping: float = 0.15
    y0: tuple = (1.2, 0.0)

    def vector_field(self, t, y):
        return y[1], -self.stiffness * jnp.sin(y[0]) - self.damping * y[1]

    def observe(self, t, y):
        return {"offset": 2 * jnp.sin(y[0])}


class Goodwin(jx.ODE):
    states = ("mrna", "protein", "repressor")
    production: float = 2.0
    decay: float = 0.2
    translation: float = 0.3
    loss: float = 0.15
    y0: tuple = (0.2, 0.4, 2.0)

    def vector_field(self, t, y):
        mrna, protein, repressor = y
        return (
            self.production / (1 + repressor**12) - self.decay * mrna,
            self.translation * mrna - 0.2 * protein,
            0.3 * protein - self.loss * repressor,
        )


class Brusselator(jx.ODE):
    states = ("u", "v")
    a: float = 1.0
    b: float = 3.0
    k: float = 1.0
    y0: tuple = (1.0, 1.0)

    def vector_field(self, t, y):
        u, v = y
        made = self.k * u**2 * v
        return self.a + made - (self.b + 1) * u, self.b * u - made


class Robertson(jx.ODE):
    states = ("a", "b", "c")
    k: tuple = (0.04, 3e7, 1e4)
    y0: tuple = (1.0, 0.0, 0.0)

    def vector_field(self, t, y):
        slow, fast, back = self.k[0] * y[0], self.k[1] * y[1] ** 2, self.k[2] * y[1] * y[2]
        return back - slow, slow - back - fast, fast


@dataclasses.dataclass(frozen=True)
class Case:
    """Starts are drawn from `box`. If not `bounded`, the fit is not told of it."""

    title: str
    model: Any
    times: np.ndarray
    measured: tuple[str, ...]
    box: dict[str, Any]
    noise: Any = None
    level: float = 0.05
    bounded: bool = True

    def problem(self, seed: int = 0) -> jx.Problem:
        """The model holds the true values."""
        rng, solved = np.random.default_rng(seed), jx.simulate(self.model, self.times, rtol=1e-12)
        names = list(self.model.observe(0.0, np.asarray(solved.states[0])))
        columns = {}
        for name in self.measured:
            exact, draws = (
                np.asarray(solved.outputs)[:, names.index(name)],
                rng.normal(size=len(self.times)),
            )
            columns[name] = exact + self.level * exact.std() * draws
            if isinstance(self.noise, jx.LogNormal):
                columns[name] = exact * np.exp(self.level * draws)
            if isinstance(self.noise, jx.Poisson):
                columns[name] = rng.poisson(exact)
        estimate = self.box if self.bounded else list(self.box)
        data = jx.Data(self.times, columns)
        return jx.Problem(self.model, data, estimate=estimate, noise=self.noise, t0=0)

    def starts(self, problem: jx.Problem, count: int, seed: int = 0) -> list[dict[str, float]]:
        """A Latin hypercube, even in the logarithm of each range that is positive."""
        bounds = jx.Problem(self.model, problem.data, estimate=self.box, t0=0).bounds
        rng, columns = np.random.default_rng(seed), {}
        for name, (lower, upper) in bounds.items():
            shares = (rng.permutation(count) + rng.random(count)) / count
            spaced = lower * (upper / lower) ** shares if lower > 0 else None
            columns[name] = lower + shares * (upper - lower) if spaced is None else spaced
        return [dict(zip(columns, row)) for row in zip(*columns.values())]


_LORENZ = {"sigma": (1, 100), "rho": (1, 100), "beta": (0.1, 30), "y0": (-40, 40)}
_RATES = {"alpha": (0.05, 5), "beta": (1e-3, 0.5), "gamma": (0.05, 5), "delta": (1e-3, 0.5)}
_FOUR = GeneralizedLotkaVolterra(chung.GROWTH, chung.INTERACTIONS, chung.Y0)

CASES = {
    "four-species": Case(
        "Four species, all measured", _FOUR, chung.TIMES, _FOUR.states,
        {"r": (-5, 5), "A": (-1, 1), "y0": (0.1, 10)}, jx.LogNormal(), 0.02,
    ),
    "fitzhugh": Case(
        "FitzHugh-Nagumo, one state hidden", FitzHughNagumo(), np.linspace(0, 40, 161), ("V",),
        {"a": (-2, 2), "b": (-2, 2), "c": (0.3, 15), "y0": (-3, 3)},
    ),
    "van-der-pol": Case(
        "Van der Pol, speed hidden, no bounds", VanDerPol(), np.linspace(0, 40, 121), ("x",),
        {"mu": (0.1, 10), "omega": (0.2, 8), "y0": (-3, 3)}, bounded=False,
    ),
    "predator": Case(
        "Predator and prey, predator hidden", PredatorPrey(), np.linspace(0, 50, 61), ("prey",),
        _RATES | {"y0[0]": (1, 100)}, jx.LogNormal(), 0.1,
    ),
    "predator-free": Case(
        "The same, no bounds, normal noise", PredatorPrey(), np.linspace(0, 50, 61), ("prey",),
        _RATES | {"y0[0]": (1, 100)}, bounded=False,
    ),
    "pendulum": Case(
        "Pendulum, through an output function", Pendulum(), np.linspace(0, 20, 101), ("offset",),
        {"stiffness": (0.3, 100), "damping": (0.01, 3), "y0": (-1.5, 1.5)},
    ),
    "goodwin": Case(
        "Goodwin, two of three states hidden", Goodwin(), np.linspace(0, 100, 101), ("mrna",),
        {"production": (0.1, 20), "decay": (0.02, 2), "translation": (0.03, 3), "loss": (0.02, 2)},
    ),
    "brusselator": Case(
        "Brusselator, one state hidden", Brusselator(), np.linspace(0, 30, 101), ("u",),
        {"a": (0.1, 10), "b": (0.3, 30), "k": (0.1, 10), "y0": (0.1, 10)},
    ),
    "epidemic": Case(
        "SIR, counts of the infectious", SIR(0.6, 0.2, (9995.0, 5.0, 0.0)), np.arange(1.0, 61, 2),
        ("I",), {"beta": (0.01, 20), "gamma": (0.005, 5), "y0[1]": (0.1, 100)}, jx.Poisson(),
    ),
    "robertson": Case(
        "Robertson, stiff, fast state hidden", Robertson(), np.geomspace(1e-2, 1e4, 30), ("a", "c"),
        {"k[0]": (1e-3, 1), "k[2]": (1e2, 1e6)}, level=0.02,
    ),
    "lorenz": Case(
        "Lorenz, 40 Lyapunov times", Lorenz(), np.linspace(0, 45, 301), ("x", "y", "z"), _LORENZ,
    ),
    "lorenz-x": Case(
        "Lorenz, only x, 18 Lyapunov times", Lorenz(), np.linspace(0, 20, 401), ("x",), _LORENZ,
    ),
    "rossler-x": Case(
        "Rössler, only x, 11 Lyapunov times", Rossler(), np.linspace(0, 150, 376), ("x",),
        {"a": (0.02, 1), "b": (0.02, 2), "c": (1, 20), "y0[0]": (-10, 10), "y0[1]": (-10, 10)},
        level=0.02,
    ),
}  # fmt: skip
