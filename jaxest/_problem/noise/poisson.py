"""Poisson counts."""

import dataclasses

import numpy as np
from jax import lax
from jaxtyping import Array

from .base import Noise
from .counts import Counts


@dataclasses.dataclass(frozen=True)
class PoissonCounts(Counts):
    family = "Poisson"

    def nll(self, y: Array, mean: Array, scale: Array) -> Array:
        return mean - self.y_log_mean(y, mean) + lax.lgamma(y + 1)

    def variance(self, mean: Array, scale: Array) -> Array:
        return mean

    def quantile(self, share: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        from scipy.stats import poisson

        return poisson.ppf(share, mean)

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        return np.asarray(rng.poisson(np.maximum(mean, 0)), dtype=float)


class Poisson(Noise):
    """Counts whose variance is their mean.

    Attributes:
        distribution: The formulas of the noise.

    Example:
        >>> import jaxest as jx
        >>> class Constant(jx.Curve):
        ...     c: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.c}
        >>> data = jx.Data([1, 2, 3, 4, 5], {"y": [2, 4, 3, 5, 11]})
        >>> fit = jx.fit(jx.Problem(Constant(), data, noise=jx.Poisson()))
        >>> round(fit.estimates["c"], 2), round(fit.standard_errors["c"], 2)
        (5.0, 1.0)
    """

    def __init__(self) -> None:
        super().__init__(PoissonCounts())
