"""Ready-made models. Each is an ordinary model: change its values, or subclass it."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import as_floats
from ._errors import InputError, unknown_name
from ._model.base import ODE, Map

__all__ = ["LPA", "SIR", "Competition", "Gause", "GeneralizedLotkaVolterra", "Logistic", "SEIRS"]


class Logistic(ODE):
    """x' = r x (1 - x / K)."""

    states = ("x",)  # pyright: ignore
    r: Any = 0.5
    K: Any = 100.0
    y0: Any = (1.0,)

    def vector_field(self, t: Array, y: Array) -> Array:
        return self.r * y * (1 - y / self.K)


class Competition(ODE):
    """Any number of competing species: x_i' = r_i x_i (1 - (x_i + Σ_j alpha_ij x_j) / K_i).

    The sum is over j ≠ i: the diagonal of `alpha` is not used. The defaults are the two species of
    Hernadi, Santoso and Yanto. States are x1, x2, ... unless `species` names them.
    """

    r: Any = (0.1, 0.3)
    alpha: Any = ((1.0, 0.3), (0.25, 1.0))
    K: Any = (150.0, 100.0)
    y0: Any = (10.0, 30.0)
    species: Sequence[str] | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        _check_shapes(self, vectors=("r", "K", "y0"), matrix="alpha")

    @property
    def states(self) -> Sequence[str]:
        return _species_names(self.species, len(self.r))

    def vector_field(self, t: Array, y: Array) -> Array:
        alpha = jnp.where(np.eye(len(y), dtype=bool), 1.0, self.alpha)
        return self.r * y * (1 - alpha @ y / self.K)


class GeneralizedLotkaVolterra(ODE):
    """Any number of interacting species: x_i' = x_i (r_i + Σ_j A_ij x_j).

    `A[i,j]` is the effect of species j on species i. States are x1, x2, ... unless `species` names
    them.
    """

    r: Any = (1.0, -1.0)
    A: Any = ((0.0, -0.5), (0.5, 0.0))
    y0: Any = (3.0, 1.0)
    species: Sequence[str] | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        _check_shapes(self, vectors=("r", "y0"), matrix="A")

    @property
    def states(self) -> Sequence[str]:
        return _species_names(self.species, len(self.r))

    def vector_field(self, t: Array, y: Array) -> Array:
        return y * (self.r + self.A @ y)


class Gause(ODE):
    """Logistic prey x and a specialist predator y, with the values that Pink studies.

    x' = r x (1 - x / K) - S φ(x) y and y' = (kappa S φ(x) - d) y. With u = a x^k, the `trophic`
    function φ is u / (1 + u) for "holling" and 1 - exp(-u) for "ivlev".
    """

    states = ("prey", "predator")  # pyright: ignore
    r: Any = 5.0
    K: Any = 300.0
    S: Any = 15.0
    a: Any = 0.01
    kappa: Any = 0.7
    d: Any = 4.0
    y0: Any = (9.0, 2.0)
    trophic: Literal["holling", "ivlev"] = eqx.field(static=True, default="holling")
    k: int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        if self.trophic not in ("holling", "ivlev"):
            raise unknown_name("trophic function", self.trophic, ("holling", "ivlev"))

    def vector_field(self, t: Array, y: Array) -> tuple[Array, Array]:
        prey, predator = y
        u = self.a * prey**self.k
        satiety = u / (1 + u) if self.trophic == "holling" else 1 - jnp.exp(-u)
        eaten = self.S * satiety * predator
        return self.r * prey * (1 - prey / self.K) - eaten, self.kappa * eaten - self.d * predator


class SIR(ODE):
    """An epidemic in a closed population, with infections at the rate beta S I / (S + I + R)."""

    states = ("S", "I", "R")  # pyright: ignore
    beta: Any = 1.5
    gamma: Any = 0.5
    y0: Any = (999.0, 1.0, 0.0)

    def vector_field(self, t: Array, y: Array) -> tuple[Array, Array, Array]:
        susceptible, infectious, recovered = y
        infections = self.beta * susceptible * infectious / (susceptible + infectious + recovered)
        recoveries = self.gamma * infectious
        return -infections, infections - recoveries, recoveries


class SEIRS(ODE):
    """The seasonal epidemic of Cintrón-Arias, Banks, Capaldi and Lloyd, in years.

    `L`, `D`, `M` and `P` are the mean durations of immunity, infection, latency and life. The
    transmission rate is beta0 (1 + a1 cos 2πt + b1 sin 2πt). The one output, "incidence", counts
    those who became infectious since the previous observation.
    """

    states = ("S", "E", "I", "R", "cases")  # pyright: ignore
    increments = ("incidence",)
    S0: Any = 2.78e5
    E0: Any = 0.108
    I0: Any = 0.189
    N: Any = 1e6
    L: Any = 5.0
    D: Any = 9.59e-3
    M: Any = 5.48e-3
    P: Any = 75.0
    beta0: Any = 375.0
    a1: Any = 0.02
    b1: Any = -0.02

    def initial_state(self) -> tuple[Any, ...]:
        return self.S0, self.E0, self.I0, self.N - self.S0 - self.E0 - self.I0, 0.0

    def vector_field(self, t: Array, y: Array) -> tuple[Array, ...]:
        susceptible, exposed, infectious, recovered, _ = y
        season = self.a1 * jnp.cos(2 * jnp.pi * t) + self.b1 * jnp.sin(2 * jnp.pi * t)
        infections = self.beta0 * (1 + season) * susceptible * infectious / self.N
        onsets, recoveries, losses = exposed / self.M, infectious / self.D, recovered / self.L
        return (
            (self.N - susceptible) / self.P + losses - infections,
            infections - onsets - exposed / self.P,
            onsets - recoveries - infectious / self.P,
            recoveries - losses - recovered / self.P,
            onsets,
        )

    def observe(self, t: Array, y: Array) -> dict[str, Array]:
        return {"incidence": y[4]}


class LPA(Map):
    """Flour-beetle larvae, pupae and adults, with cannibalism. One step is two weeks."""

    states = ("L", "P", "A")  # pyright: ignore
    b: Any = 6.598
    c_el: Any = 0.01209
    c_ea: Any = 0.01155
    c_pa: Any = 0.0047
    mu_l: Any = 0.2055
    mu_a: Any = 0.007629
    y0: Any = (250.0, 5.0, 100.0)

    def step(self, n: Array, y: Array) -> tuple[Array, Array, Array]:
        larvae, pupae, adults = y
        return (
            self.b * adults * jnp.exp(-self.c_el * larvae - self.c_ea * adults),
            larvae * (1 - self.mu_l),
            pupae * jnp.exp(-self.c_pa * adults) + adults * (1 - self.mu_a),
        )


def _species_names(species: Sequence[str] | None, count: int) -> tuple[str, ...]:
    return tuple(species or (f"x{index + 1}" for index in range(count)))


def _check_shapes(model: Any, *, vectors: Sequence[str], matrix: str) -> None:
    count = as_floats(model.r).size
    expected = {name: (count,) for name in vectors} | {matrix: (count, count)}
    for name, shape in expected.items():
        if (actual := as_floats(getattr(model, name)).shape) != shape:
            raise InputError(f"For {count} species, {name} must have shape {shape}; got {actual}.")
    if model.species is not None and len(model.species) != count:
        raise InputError(f"There are {count} growth rates, but {len(model.species)} species names.")
