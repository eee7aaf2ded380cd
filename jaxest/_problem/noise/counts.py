"""The base of noise on whole numbers from zero up."""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .base import Distribution, Factor, Stabilised, positive_floors

_ZERO = 1e-9
"""A mean this close to zero may be the solver's error."""


@dataclasses.dataclass(frozen=True)
class Counts(Distribution):
    """Adds to `Distribution` the care that a mean of zero needs."""

    is_discrete: ClassVar[bool] = True

    def y_log_mean(self, y: Array, mean: Array) -> Array:
        """y log(mean), which is zero for a count of zero even if the mean is slightly negative."""
        possible_zero = (y == 0) & self.allows_mean(mean)
        return y * jnp.log(jnp.where(possible_zero, 1, mean))

    def allows_mean(self, mean: Array) -> Array:
        return mean > -1e3 * _ZERO

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        advice = (
            "Counts are whole numbers from zero up. For rates, use jx.Normal() or jx.LogNormal()."
        )
        return (y < 0) | (np.abs(y - np.round(y)) > 1e-9), advice

    def standardised(self, y: Array, mean: Array, scale: Array) -> Array:
        return (y - mean) * self.fisher_factors(y, mean, scale, None)[0][0]

    def fisher_factors(
        self, y: Array, mean: Array, scale: Array, censored: Array | None
    ) -> list[Factor]:
        return super().fisher_factors(y, jnp.maximum(mean, _ZERO), scale, censored)

    def step_factors(
        self, y: Array, mean: Array, scale: Array, censored: Array | None, smoothing: Array | float
    ) -> list[Factor]:
        mean = jnp.where(y == 0, jnp.maximum(mean, _ZERO), mean)
        # More than three standard deviations below the data, the Fisher information would call for
        # steps that are much too long.
        shortfall = jnp.maximum(y / (mean + jnp.sqrt(self.variance(mean, scale)) * 3), 1)
        return [(jnp.sqrt(shortfall / self.variance(mean, scale)), 0.0)]

    def stabilised(self, y: np.ndarray) -> Stabilised:
        """The square root gives Poisson counts a variance of about 1."""
        return Stabilised(2 * np.sqrt(y + 1), 1 / np.sqrt(y + 1), positive_floors(y))

    def prediction_band(
        self, mean: np.ndarray, band: np.ndarray, scale: np.ndarray, level: float, freedom: float
    ) -> np.ndarray:
        positive = np.maximum(mean, 1e-300)  # SciPy has no quantiles for a mean of zero.
        with np.errstate(all="ignore"):
            return np.round(super().prediction_band(positive, band, scale, level, freedom))
