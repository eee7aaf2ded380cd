"""Laplace noise."""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .base import GivenLevel, Noise
from .location_scale import LocationScale


@dataclasses.dataclass(frozen=True)
class DoubleExponential(LocationScale):
    family = "Laplace"
    level_names = ("scale",)
    guess_is_exact = True
    power = 1

    def unit_nll(self, z: Array) -> Array:
        return self.unit_smoothed_nll(z, 0.0)

    def unit_log_cdf(self, z: Array) -> Array:
        above = jnp.log1p(-0.5 * jnp.exp(-jnp.where(z > 0, z, 0)))
        return jnp.where(z > 0, above, z - math.log(2))

    def unit_quantile(self, share: np.ndarray) -> np.ndarray:
        return np.where(share < 0.5, np.log(2 * share), -np.log(2 - 2 * share))

    def unit_deviation(self) -> float:
        return math.sqrt(2)

    def unit_information(self) -> tuple[float, float]:
        return 1.0, 1.0

    def unit_smoothed_nll(self, z: Array, smoothing: Array | float) -> Array:
        return huber(z, smoothing) + math.log(2)

    def unit_weight(self, z: Array, smoothing: Array | float) -> Array:
        return 1 / jnp.maximum(jnp.abs(z), smoothing)

    def unit_sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.laplace(size=shape)

    def unit_half_width(self, level: float, freedom: float) -> float:
        # The ratio of a Laplace size to the mean of `freedom` others has a Lomax distribution.
        known = -math.log1p(-level)
        return known if math.isinf(freedom) else freedom * math.expm1(known / freedom)

    def centre(self, residuals: np.ndarray) -> float:
        return float(np.median(residuals))


class Laplace(Noise):
    """Heavy-tailed noise, which makes a fit one of least absolute deviations. It resists outliers.

    Args:
        scale: The mean absolute size of the noise, given as for `Normal` or else estimated.
        transform: "log", "log10" or "sqrt" is applied to the data and the predictions first.

    Attributes:
        distribution: The formulas of the noise.
        level: The level as it was given, or `None` if it is estimated.

    Example:
        >>> import jaxest as jx
        >>> class Constant(jx.Curve):
        ...     c: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.c}
        >>> data = jx.Data([1, 2, 3, 4, 5], {"y": [2, 4, 3, 5, 60]})
        >>> fit = jx.fit(jx.Problem(Constant(), data, noise=jx.Laplace()))
        >>> round(fit.estimates["c"], 2)
        4.0
    """

    def __init__(self, scale: GivenLevel = None, *, transform: str = "identity"):
        super().__init__(DoubleExponential(transform), scale)


def huber(z: Array, smoothing: Array | float) -> Array:
    """|z|, with its corner replaced by a parabola within `smoothing` of zero."""
    inside = jnp.abs(z) < smoothing
    parabola = 0.5 * z**2 / jnp.where(inside, smoothing, 1)
    return jnp.where(inside, parabola, jnp.abs(z) - 0.5 * smoothing)
