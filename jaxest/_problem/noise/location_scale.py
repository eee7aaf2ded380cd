"""The base of symmetric noise around the prediction: y = mean + scale × z."""

import abc
import dataclasses
import functools
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._arrays import array_module
from ..._errors import unknown_name
from .base import (
    LOWER_AND_UPPER,
    Distribution,
    Factor,
    LevelData,
    LevelGuess,
    Stabilised,
    log_stabilised,
    positive_floors,
)

TRANSFORMS = ("identity", "log", "log10", "sqrt")


@dataclasses.dataclass(frozen=True)
class LocationScale(Distribution):
    """transform(y) = transform(mean) + scale × z, where the *unit noise* z is symmetric about 0.

    A subclass describes z by three functions. Censoring, transforms, the Fisher information,
    simulation and bands all follow from those.
    """

    is_location_scale: ClassVar[bool] = True

    transform: str = "identity"
    proportional: bool = False
    """Whether the scale is multiplied by |mean|."""

    def __post_init__(self) -> None:
        if self.transform not in TRANSFORMS:
            raise unknown_name("transform", self.transform, TRANSFORMS)

    # What a subclass must define.

    @abc.abstractmethod
    def unit_nll(self, z: Array) -> Array:
        """The negative log density of the unit noise, with its constant."""

    @abc.abstractmethod
    def unit_log_cdf(self, z: Array) -> Array:
        """The log probability that the unit noise is below z. JAX differentiates it twice."""

    @abc.abstractmethod
    def unit_quantile(self, share: np.ndarray) -> np.ndarray:
        """The value below which this share of the unit noise lies."""

    # What a subclass may replace by a closed form.

    def unit_deviation(self) -> float:
        """The standard deviation of the unit noise."""
        return math.sqrt(_unit_moments(self)[0])

    def unit_information(self) -> tuple[float, float]:
        """The Fisher information about the location and about log(scale), at scale 1."""
        _, of_location, of_log_scale = _unit_moments(self)
        return of_location, of_log_scale

    def unit_smoothed_nll(self, z: Array, smoothing: Array | float) -> Array:
        """`unit_nll`, with any kink rounded off within `smoothing` of it."""
        return self.unit_nll(z)

    def unit_weight(self, z: Array, smoothing: Array | float) -> Array | float:
        """The weight of iteratively reweighted least squares: the slope of `unit_nll` over z."""
        away_from_zero = jnp.maximum(jnp.abs(z), 1e-6)
        return jnp.vectorize(jax.grad(self.unit_nll))(away_from_zero) / away_from_zero

    def unit_sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return self.unit_quantile(rng.uniform(size=shape))

    def unit_half_width(self, level: float, freedom: float) -> float:
        """How many scales hold `level` of the noise, if the scale's estimate has this freedom."""
        return float(self.unit_quantile(np.asarray(0.5 + level / 2)))

    # The rest follows.

    @property
    def name(self) -> str:
        prefix = "proportional " if self.proportional else ""
        suffix = "" if self.transform == "identity" else f" on the {self.transform} scale"
        return prefix + self.family + suffix

    @property
    def needs_positive_mean(self) -> bool:
        return self.transform != "identity"

    @property
    def scale_moves(self) -> bool:
        return self.proportional or super().scale_moves

    def allows_mean(self, mean: Array) -> Array:
        return jnp.isfinite(self.residual(mean, mean))

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        if self.transform == "identity":
            return super().impossible(y)
        if self.transform == "sqrt":
            return y < 0, "A square root needs values of at least zero."
        return y <= 0, (
            "Noise on the log scale needs positive values. For counts use jx.Poisson() or "
            "jx.NegativeBinomial(); for a value under a detection limit, enter the limit as "
            "censored, such as '<0.5'."
        )

    def with_transform(self, transform: str) -> Distribution:
        if self.scale_moves:
            return super().with_transform(transform)
        return dataclasses.replace(self, transform=transform)

    def nll(self, y: Array, mean: Array, scale: Array) -> Array:
        return self.smoothed_nll(y, mean, scale, 0.0)

    def smoothed_nll(self, y: Array, mean: Array, scale: Array, smoothing: Array | float) -> Array:
        z = self.residual(y, mean) / scale
        width = scale * jnp.abs(mean) if self.proportional else scale
        # Counts of zero have no density after a square root, so that likelihood is of the roots.
        width = width / self._slope(y) if self.transform in ("log", "log10") else width
        return self.unit_smoothed_nll(z, smoothing) + jnp.log(width)

    def censored_nll(self, y: Array, mean: Array, scale: Array, side: Array) -> Array:
        return -self.unit_log_cdf(-side * (self.residual(y, mean) / scale))

    def variance(self, mean: Array, scale: Array) -> Array:
        return (scale * self.unit_deviation()) ** 2

    def quantile(self, share: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self.perturbed(mean, scale * self.unit_quantile(share))

    def guess_levels(self, data: LevelData) -> tuple[LevelGuess, ...]:
        xp = array_module(data.residual)
        absolute = self.transform == "identity" and not self.proportional
        # An exact fit has no noise at all; rounding stands in, to keep the likelihood finite.
        rounding = 1e-16 * (data.average(xp.abs(data.y)) if absolute else 1) + 1e-100
        if self.power == 1:
            return (LevelGuess(data.average(xp.abs(data.residual)) + rounding),)
        return (LevelGuess(xp.sqrt(data.average(data.residual**2) + rounding**2)),)

    def residual(self, y: Array, mean: Array) -> Array:
        difference = self._forward(y) - self._forward(mean)
        return difference / jnp.abs(mean) if self.proportional else difference

    def perturbed(self, mean: np.ndarray, residual: np.ndarray) -> np.ndarray:
        residual = residual * np.abs(mean) if self.proportional else residual
        if self.transform == "sqrt":
            return np.maximum(np.sqrt(mean) + residual, 0) ** 2
        if self.transform == "identity":
            return mean + residual
        return mean * np.exp(residual * self._log_base)

    def standardised(self, y: Array, mean: Array, scale: Array) -> Array:
        return self.residual(y, mean) / (scale * self.unit_deviation())

    def step_factors(
        self, y: Array, mean: Array, scale: Array, censored: Array | None, smoothing: Array | float
    ) -> list[Factor]:
        z = self.residual(y, mean) / scale
        return self._factors(mean, scale, z, (self.unit_weight(z, smoothing), 1.0), z, censored)

    def fisher_factors(
        self, y: Array, mean: Array, scale: Array, censored: Array | None
    ) -> list[Factor]:
        z = self.residual(y, mean) / scale
        # By symmetry, location and scale are orthogonal, except in a censored value.
        coupling = 0.0 if censored is None else jnp.where(censored, z, 0)
        return self._factors(mean, scale, z, self.unit_information(), coupling, censored)

    def stabilised(self, y: np.ndarray) -> Stabilised:
        if self.transform == "sqrt":
            least = 1e-3 * np.max(y) or 1.0  # The slope at zero is infinite.
            return Stabilised(np.sqrt(y), 0.5 / np.sqrt(np.maximum(y, least)), positive_floors(y))
        if self.transform == "identity" and not self.proportional:
            return super().stabilised(y)
        return log_stabilised(y, self._log_base)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return self.perturbed(mean, scale * self.unit_sample(rng, np.shape(mean)))

    def prediction_band(
        self, mean: np.ndarray, band: np.ndarray, scale: np.ndarray, level: float, freedom: float
    ) -> np.ndarray:
        """For normal noise and the delta method, this is the usual interval of linear regression."""
        forward = {"identity": np.asarray, "log": np.log, "log10": np.log10, "sqrt": np.sqrt}
        with np.errstate(all="ignore"):
            gap = forward[self.transform](band) - forward[self.transform](mean)
            gap = gap / np.abs(mean) if self.proportional else gap
            noise = scale * self.unit_half_width(level, freedom)
            half_width = np.hypot(noise, np.where(band == mean, 0, gap))
            return self.perturbed(mean, LOWER_AND_UPPER * half_width)

    def _factors(
        self,
        mean: Array,
        scale: Array,
        z: Array,
        weights: tuple[Array | float, Array | float],
        coupling: Array | float,
        censored: Array | None,
    ) -> list[Factor]:
        """A weighted row for z, which log(scale) moves by `coupling`, and one for log(scale)."""
        of_z, of_scale = weights
        if censored is not None:
            curvature = -jnp.vectorize(jax.grad(jax.grad(self.unit_log_cdf)))(-censored * z)
            of_z = jnp.where(censored, jnp.maximum(curvature, 0), of_z)
            of_scale = jnp.where(censored, 0, of_scale)
        root, scale_root = jnp.sqrt(of_z), jnp.sqrt(of_scale * 1.0)
        if self.proportional:
            by_mean = 1 / (scale * jnp.abs(mean)) + coupling / mean
            return [(root * by_mean, root * coupling), (scale_root / mean, scale_root)]
        return [(root * self._slope(mean) / scale, root * coupling), (0.0, scale_root)]

    @property
    def _log_base(self) -> float:
        return math.log(10) if self.transform == "log10" else 1.0

    def _forward(self, value: Array) -> Array:
        if self.transform == "sqrt":  # With a zero derivative at zero, where a count has died out.
            return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))
        return value if self.transform == "identity" else jnp.log(value) / self._log_base

    def _slope(self, value: Array) -> Array:
        return jax.jvp(self._forward, (value,), (jnp.ones_like(value),))[1]


@functools.cache
def _unit_moments(noise: LocationScale) -> list[float]:
    """The variance of the unit noise, and its information about location and about log(scale).

    Each is an integral over the lower half of the quantiles. The tanh-sinh rule crowds its nodes
    towards the ends, where the quantiles are singular.
    """
    t = np.linspace(-3, 3, 97)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(t)))
    weights = np.cosh(t) * nodes * (1 - nodes)
    z = noise.unit_quantile(nodes / 2)
    with jax.ensure_compile_time_eval():  # This may be called while a fit is traced.
        score = np.asarray(jax.vmap(jax.grad(noise.unit_nll))(z))
    return np.average([z**2, score**2, (z * score - 1) ** 2], axis=1, weights=weights).tolist()
