"""Ready-made models. Each is an ordinary model: change its values, or subclass it."""

from collections.abc import Sequence
from typing import Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ._arrays import Numbers, as_floats
from ._errors import InputError, unknown_name
from ._model.base import ODE, Map

__all__ = ["LPA", "SIR", "Competition", "Gause", "GeneralizedLotkaVolterra", "Logistic", "SEIRS"]


class Logistic(ODE):
    """Logistic growth: x' = r x (1 - x / K).

    Attributes:
        r: The growth rate when the population is small.
        K: The carrying capacity.
        y0: The initial size.

    Example:
        >>> import jaxest as jx
        >>> run = jx.simulate(jx.models.Logistic(K=50.0), [0, 40])
        >>> round(float(run["x"][-1]))
        50
    """

    states = ("x",)  # pyright: ignore
    r: float = 0.5
    K: float = 100.0
    y0: Numbers = (1.0,)

    def vector_field(self, t: Array, y: Array) -> Array:
        return self.r * y * (1 - y / self.K)


class Competition(ODE):
    """Any number of competing species: x_i' = r_i x_i (1 - (x_i + Σ_j alpha_ij x_j) / K_i).

    The sum is over j ≠ i: the diagonal of `alpha` is not used. The defaults are the two species of
    Hernadi, Santoso and Yanto. States are x1, x2, ... unless `species` names them.

    Attributes:
        r: The growth rate of each species.
        alpha: The competition coefficients; `alpha[i,j]` is the effect of species j on species i.
        K: The carrying capacity of each species.
        y0: The initial sizes.
        species: The names of the states.

    Example:
        >>> import jaxest as jx
        >>> run = jx.simulate(jx.models.Competition(), [0, 500])
        >>> round(float(run["x1"][-1]))
        130
    """

    r: Numbers = (0.1, 0.3)
    alpha: Numbers = ((1.0, 0.3), (0.25, 1.0))
    K: Numbers = (150.0, 100.0)
    y0: Numbers = (10.0, 30.0)
    species: Sequence[str] | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        _check_shapes(self, vectors=("r", "K", "y0"), matrix="alpha")

    @property
    def states(self) -> Sequence[str]:
        return _species_names(self.species, as_floats(self.r).size)

    def vector_field(self, t: Array, y: Array) -> Array:
        alpha = jnp.where(np.eye(len(y), dtype=bool), 1.0, as_floats(self.alpha))
        return as_floats(self.r) * y * (1 - alpha @ y / as_floats(self.K))


class GeneralizedLotkaVolterra(ODE):
    """Any number of interacting species: x_i' = x_i (r_i + Σ_j A_ij x_j).

    States are x1, x2, ... unless `species` names them.

    Attributes:
        r: The growth rate of each species when alone and rare.
        A: The interactions; `A[i,j]` is the effect of species j on species i.
        y0: The initial sizes.
        species: The names of the states.

    Example:
        >>> import jaxest as jx
        >>> jx.models.GeneralizedLotkaVolterra(species=("hare", "lynx")).states
        ('hare', 'lynx')
    """

    r: Numbers = (1.0, -1.0)
    A: Numbers = ((0.0, -0.5), (0.5, 0.0))
    y0: Numbers = (3.0, 1.0)
    species: Sequence[str] | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        _check_shapes(self, vectors=("r", "y0"), matrix="A")

    @property
    def states(self) -> Sequence[str]:
        return _species_names(self.species, as_floats(self.r).size)

    def vector_field(self, t: Array, y: Array) -> Array:
        return y * (as_floats(self.r) + as_floats(self.A) @ y)


class Gause(ODE):
    """Logistic prey x and a specialist predator y, with the values that Pink studies.

    x' = r x (1 - x / K) - S φ(x) y and y' = (kappa S φ(x) - d) y. With u = a x^k, the `trophic`
    function φ is u / (1 + u) for "holling" and 1 - exp(-u) for "ivlev".

    Attributes:
        r: The growth rate of the prey.
        K: The carrying capacity of the prey.
        S: The most prey that a predator eats in a unit of time.
        a: How quickly feeding saturates with the number of prey.
        kappa: The predators gained for each prey eaten.
        d: The death rate of the predator.
        y0: The initial numbers of prey and predators.
        trophic: The form of φ.
        k: The power of the prey in φ.

    Example:
        >>> import jaxest as jx
        >>> jx.models.Gause(trophic="ivlev").states
        ('prey', 'predator')
    """

    states = ("prey", "predator")  # pyright: ignore
    r: float = 5.0
    K: float = 300.0
    S: float = 15.0
    a: float = 0.01
    kappa: float = 0.7
    d: float = 4.0
    y0: Numbers = (9.0, 2.0)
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
    """An epidemic in a closed population, with infections at the rate beta S I / (S + I + R).

    Attributes:
        beta: The transmission rate.
        gamma: The recovery rate.
        y0: The initial numbers of susceptible, infectious and recovered.

    Example:
        >>> import jaxest as jx
        >>> run = jx.simulate(jx.models.SIR(), [0, 100])
        >>> round(float(run["R"][-1]))
        941
    """

    states = ("S", "I", "R")  # pyright: ignore
    beta: float = 1.5
    gamma: float = 0.5
    y0: Numbers = (999.0, 1.0, 0.0)

    def vector_field(self, t: Array, y: Array) -> tuple[Array, Array, Array]:
        susceptible, infectious, recovered = y
        infections = self.beta * susceptible * infectious / (susceptible + infectious + recovered)
        recoveries = self.gamma * infectious
        return -infections, infections - recoveries, recoveries


class SEIRS(ODE):
    """The seasonal epidemic of Cintrón-Arias, Banks, Capaldi and Lloyd, in years.

    The transmission rate is beta0 (1 + a1 cos 2πt + b1 sin 2πt). The one output, "incidence", counts
    those who became infectious since the previous observation.

    Attributes:
        S0: The initial number of susceptible.
        E0: The initial number of exposed.
        I0: The initial number of infectious.
        N: The size of the population.
        L: The mean duration of immunity.
        D: The mean duration of infection.
        M: The mean duration of latency.
        P: The mean duration of life.
        beta0: The mean transmission rate.
        a1: The cosine part of its seasonal change.
        b1: The sine part of its seasonal change.

    Example:
        >>> import jaxest as jx
        >>> model = jx.models.SEIRS()
        >>> round(model.beta0 * model.D, 1)  # About the basic reproduction number.
        3.6
    """

    states = ("S", "E", "I", "R", "cases")  # pyright: ignore
    increments = ("incidence",)
    S0: float = 2.78e5
    E0: float = 0.108
    I0: float = 0.189
    N: float = 1e6
    L: float = 5.0
    D: float = 9.59e-3
    M: float = 5.48e-3
    P: float = 75.0
    beta0: float = 375.0
    a1: float = 0.02
    b1: float = -0.02

    def initial_state(self) -> tuple[float, ...]:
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
    """Flour-beetle larvae, pupae and adults, with cannibalism. One step is two weeks.

    Attributes:
        b: The larvae recruited for each adult, without cannibalism.
        c_el: The cannibalism of eggs by larvae.
        c_ea: The cannibalism of eggs by adults.
        c_pa: The cannibalism of pupae by adults.
        mu_l: The share of larvae that die in a step.
        mu_a: The share of adults that die in a step.
        y0: The initial numbers of larvae, pupae and adults.

    Example:
        >>> import jaxest as jx
        >>> run = jx.simulate(jx.models.LPA(), [0, 1])
        >>> round(float(run["P"][-1]))
        199
    """

    states = ("L", "P", "A")  # pyright: ignore
    b: float = 6.598
    c_el: float = 0.01209
    c_ea: float = 0.01155
    c_pa: float = 0.0047
    mu_l: float = 0.2055
    mu_a: float = 0.007629
    y0: Numbers = (250.0, 5.0, 100.0)

    def step(self, n: Array, y: Array) -> tuple[Array, Array, Array]:
        larvae, pupae, adults = y
        return (
            self.b * adults * jnp.exp(-self.c_el * larvae - self.c_ea * adults),
            larvae * (1 - self.mu_l),
            pupae * jnp.exp(-self.c_pa * adults) + adults * (1 - self.mu_a),
        )


def _species_names(species: Sequence[str] | None, count: int) -> tuple[str, ...]:
    return tuple(species or (f"x{index + 1}" for index in range(count)))


def _check_shapes(
    model: Competition | GeneralizedLotkaVolterra, *, vectors: Sequence[str], matrix: str
) -> None:
    count = as_floats(model.r).size
    expected = {name: (count,) for name in vectors} | {matrix: (count, count)}
    for name, shape in expected.items():
        if (actual := as_floats(getattr(model, name)).shape) != shape:
            raise InputError(f"For {count} species, {name} must have shape {shape}; got {actual}.")
    if model.species is not None and len(model.species) != count:
        raise InputError(f"There are {count} growth rates, but {len(model.species)} species names.")
