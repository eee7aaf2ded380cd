"""The formulas of each noise distribution, entry by entry.

`y` is the measured value, `mean` the model's prediction, and `scale` the noise level: a standard
deviation, a Laplace scale or a dispersion.
"""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

Factor = tuple[Any, Any]
"""One row of a square root of the curvature: its entries for the mean and for log(scale)."""


@dataclasses.dataclass(frozen=True)
class Distribution(abc.ABC):
    level_name: ClassVar[str | None]
    """What its noise level is called, if it has one."""

    @property
    @abc.abstractmethod
    def name(self) -> str: ...

    @abc.abstractmethod
    def nll(self, y: Array, mean: Array, scale: Array, censored: Any, smoothing: Any) -> Array:
        """`censored` is `None` if no value is. `smoothing` rounds off a kink, for the optimiser."""

    @abc.abstractmethod
    def step_factors(
        self, y: Array, mean: Array, scale: Array, censored: Any, smoothing: Any
    ) -> list[Factor]:
        """The curvature that steers the optimiser, also far from the optimum."""

    @abc.abstractmethod
    def fisher_factors(self, y: Array, mean: Array, scale: Array, censored: Any) -> list[Factor]:
        """The Fisher information."""

    @abc.abstractmethod
    def standardised(self, y: Array, mean: Array, scale: Array) -> Array:
        """The residual over its standard deviation."""

    @abc.abstractmethod
    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Simulated measurements."""

    @abc.abstractmethod
    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """Which values cannot occur, and what to do about them."""

    @property
    def needs_positive_mean(self) -> bool:
        return True

    def residual(self, y: Array, mean: Array) -> Array:
        """The residual on this distribution's own scale, before division by the noise level."""
        return y - mean


@dataclasses.dataclass(frozen=True)
class LocationScale(Distribution):
    """transform(y) = transform(mean) + scale × noise; `proportional` multiplies scale by |mean|."""

    TRANSFORMS: ClassVar = ("identity", "log", "log10", "sqrt")
    power: ClassVar[int]
    """The noise level's maximum-likelihood value is this power mean of the residuals."""
    deviation: ClassVar[float]
    """The standard deviation of the noise at scale 1."""

    transform: str = "identity"
    proportional: bool = False

    @abc.abstractmethod
    def _kernel(self, z: Array, smoothing: Any) -> Array:
        """The negative log density of the unit noise."""

    @abc.abstractmethod
    def _tail(self, z: Array) -> Array:
        """The negative log probability that the unit noise is below z."""

    @abc.abstractmethod
    def _weight(self, z: Array, smoothing: Any) -> Any:
        """The curvature of a parabola that touches the kernel at z and lies above it."""

    @abc.abstractmethod
    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray: ...

    @property
    def needs_positive_mean(self) -> bool:
        return self.transform != "identity"

    def residual(self, y: Array, mean: Array) -> Array:
        difference = self._forward(y) - self._forward(mean)
        return difference / jnp.abs(mean) if self.proportional else difference

    def standardised(self, y: Array, mean: Array, scale: Array) -> Array:
        return self.residual(y, mean) / (scale * self.deviation)

    def nll(self, y: Array, mean: Array, scale: Array, censored: Any, smoothing: Any) -> Array:
        z = self.residual(y, mean) / scale
        width = scale * jnp.abs(mean) if self.proportional else scale
        # Counts of zero have no density after a square root, so that likelihood is of the roots.
        width = width / self._slope(y) if self.transform in ("log", "log10") else width
        exact = self._kernel(z, smoothing) + jnp.log(width)
        return exact if censored is None else jnp.where(censored, self._tail(-censored * z), exact)

    def step_factors(
        self, y: Array, mean: Array, scale: Array, censored: Any, smoothing: Any
    ) -> list[Factor]:
        z = self.residual(y, mean) / scale
        return self._factors(mean, scale, z, self._weight(z, smoothing), 1.0, z, censored)

    def fisher_factors(self, y: Array, mean: Array, scale: Array, censored: Any) -> list[Factor]:
        z = self.residual(y, mean) / scale
        lever = 0.0 if censored is None else jnp.where(censored, z, 0)
        return self._factors(mean, scale, z, 1.0, self.power, lever, censored)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self.perturbed(mean, scale * self._draw(rng, np.shape(mean)))

    def perturbed(self, mean: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The value that has this residual."""
        residual = residual * np.abs(mean) if self.proportional else residual
        if self.transform == "sqrt":
            return np.maximum(np.sqrt(mean) + residual, 0) ** 2
        if self.transform == "identity":
            return mean + residual
        return mean * np.exp(residual * self._log_base)

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        if self.transform == "identity":
            return np.zeros(y.shape, dtype=bool), ""
        if self.transform == "sqrt":
            return y < 0, "A square root needs values of at least zero."
        return y <= 0, (
            "Noise on the log scale needs positive values. For counts use jx.Poisson() or "
            "jx.NegativeBinomial(); for a value under a detection limit, enter the limit as "
            "censored, such as '<0.5'."
        )

    def _factors(
        self,
        mean: Array,
        scale: Array,
        z: Array,
        weight: Any,
        of_scale: Any,
        lever: Any,
        censored: Any,
    ) -> list[Factor]:
        """Rows for z, which log(scale) moves by `lever`, and for log(scale) alone."""
        if censored is not None:
            bend = jnp.vectorize(jax.grad(jax.grad(self._tail)))(-censored * z)
            weight = jnp.where(censored, jnp.maximum(bend, 0), weight)
            of_scale = jnp.where(censored, 0, of_scale)
        root, scale_root = jnp.sqrt(weight), jnp.sqrt(of_scale * 1.0)
        if self.proportional:
            by_mean = 1 / (scale * jnp.abs(mean)) + lever / mean
            return [(root * by_mean, root * lever), (scale_root / mean, scale_root)]
        return [(root * self._slope(mean) / scale, root * lever), (0.0, scale_root)]

    @property
    def _log_base(self) -> float:
        return math.log(10) if self.transform == "log10" else 1.0

    def _forward(self, value: Array) -> Array:
        if self.transform == "sqrt":  # With a zero derivative at zero, where a count has died out.
            return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))
        return value if self.transform == "identity" else jnp.log(value) / self._log_base

    def _slope(self, value: Array) -> Array:
        return jax.jvp(self._forward, (value,), (jnp.ones_like(value),))[1]

    def _named(self, noise: str) -> str:
        prefix = "proportional " if self.proportional else ""
        suffix = "" if self.transform == "identity" else f" on the {self.transform} scale"
        return prefix + noise + suffix


class Gaussian(LocationScale):
    level_name, power, deviation = "sigma", 2, 1.0

    @property
    def name(self) -> str:
        return self._named("normal")

    def _kernel(self, z: Array, smoothing: Any) -> Array:
        return 0.5 * z**2 + 0.5 * math.log(2 * math.pi)

    def _tail(self, z: Array) -> Array:
        from jax.scipy.special import log_ndtr

        return -log_ndtr(z, series_order=8)

    def _weight(self, z: Array, smoothing: Any) -> float:
        return 1.0

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_normal(shape)


class DoubleExponential(LocationScale):
    level_name, power, deviation = "scale", 1, math.sqrt(2)

    @property
    def name(self) -> str:
        return self._named("Laplace")

    def _kernel(self, z: Array, smoothing: Any) -> Array:
        return huber(z, smoothing) + math.log(2)

    def _tail(self, z: Array) -> Array:
        above = -jnp.log1p(-0.5 * jnp.exp(-jnp.where(z > 0, z, 0)))
        return jnp.where(z > 0, above, math.log(2) - z)

    def _weight(self, z: Array, smoothing: Any) -> Array:
        return 1 / jnp.maximum(jnp.abs(z), smoothing)

    def _draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.laplace(size=shape)


class Counts(Distribution):
    _ROUNDING: ClassVar = 1e-9
    """A mean this close to zero may be the solver's error."""

    @abc.abstractmethod
    def _variance(self, mean: Array, scale: Array) -> Array: ...

    def step_factors(
        self, y: Array, mean: Array, scale: Array, censored: Any, smoothing: Any
    ) -> list[Factor]:
        mean = jnp.where(y == 0, jnp.maximum(mean, self._ROUNDING), mean)
        # Far below the data, the Fisher information would call for steps that are much too long.
        shortfall = jnp.maximum(y / (mean + jnp.sqrt(self._variance(mean, scale)) * 3), 1)
        return [(jnp.sqrt(shortfall / self._variance(mean, scale)), 0.0)]

    def fisher_factors(self, y: Array, mean: Array, scale: Array, censored: Any) -> list[Factor]:
        return [(lax.rsqrt(self._variance(jnp.maximum(mean, self._ROUNDING), scale)), 0.0)]

    def standardised(self, y: Array, mean: Array, scale: Array) -> Array:
        return (y - mean) * lax.rsqrt(self._variance(jnp.maximum(mean, self._ROUNDING), scale))

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        advice = (
            "Counts are whole numbers from zero up. For rates, use jx.Normal() or jx.LogNormal()."
        )
        return (y < 0) | (np.abs(y - np.round(y)) > 1e-9), advice

    def _y_log_mean(self, y: Array, mean: Array) -> Array:
        possible_zero = (y == 0) & (mean > -1e3 * self._ROUNDING)
        return y * jnp.log(jnp.where(possible_zero, 1, mean))


class PoissonCounts(Counts):
    level_name = None

    @property
    def name(self) -> str:
        return "Poisson"

    def nll(self, y: Array, mean: Array, scale: Array, censored: Any, smoothing: Any) -> Array:
        return mean - self._y_log_mean(y, mean) + lax.lgamma(y + 1)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.asarray(rng.poisson(np.maximum(mean, 0)), dtype=float)

    def _variance(self, mean: Array, scale: Array) -> Array:
        return mean


class OverdispersedCounts(Counts):
    level_name = "dispersion"

    @property
    def name(self) -> str:
        return "negative binomial"

    def nll(self, y: Array, mean: Array, scale: Array, censored: Any, smoothing: Any) -> Array:
        size = 1 / scale
        arrangements = (
            lax.lgamma(y + size) - lax.lgamma(size) - y * jnp.log(size) - lax.lgamma(y + 1)
        )
        return (y + size) * jnp.log1p(mean * scale) - self._y_log_mean(y, mean) - arrangements

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        rates = rng.gamma(1 / scale, np.maximum(mean, 0) * scale)
        return np.asarray(rng.poisson(rates), dtype=float)

    def _variance(self, mean: Array, scale: Array) -> Array:
        return mean * (1 + scale * mean)


def huber(z: Array, smoothing: Any) -> Array:
    """|z|, with its corner replaced by a parabola within `smoothing` of zero."""
    inside = jnp.abs(z) < smoothing
    parabola = 0.5 * z**2 / jnp.where(inside, smoothing, 1)
    return jnp.where(inside, parabola, jnp.abs(z) - 0.5 * smoothing)
