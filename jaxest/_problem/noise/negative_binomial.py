"""Negative binomial counts."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._arrays import Numbers
from ..._errors import InputError
from .base import LevelData, LevelGuess, Noise
from .counts import Counts


@dataclasses.dataclass(frozen=True)
class OverdispersedCounts(Counts):
    family = "negative binomial"
    level_names = ("dispersion",)
    special_cases = ("Poisson",)

    def nll(self, y: Array, mean: Array, scale: Array) -> Array:
        size = 1 / scale
        arrangements = (
            lax.lgamma(y + size) - lax.lgamma(size) - y * jnp.log(size) - lax.lgamma(y + 1)
        )
        return (y + size) * jnp.log1p(mean * scale) - self.y_log_mean(y, mean) - arrangements

    def variance(self, mean: Array, scale: Array) -> Array:
        return mean * (1 + scale * mean)

    def quantile(self, share: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        from scipy.stats import nbinom

        return nbinom.ppf(share, 1 / scale, 1 / (1 + scale * mean))

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        rates = rng.gamma(1 / scale, np.maximum(mean, 0) * scale)
        return np.asarray(rng.poisson(rates), dtype=float)

    def guess_levels(self, data: LevelData) -> tuple[LevelGuess, ...]:
        excess = data.average(data.residual**2 / (1 + data.mean**2))
        # Towards zero, which is Poisson noise, the two large lgamma terms cancel to rounding.
        return (LevelGuess(jnp.clip(excess, 1e-3, 1.0), lowest=1e-6, highest=1e6),)


class NegativeBinomial(Noise):
    """Counts that vary more than Poisson's: their variance is mean + dispersion × mean².

    Args:
        dispersion: One number, or one for each row of the data. It is 1 / size in the other
            common notation. By default it is estimated.

    Attributes:
        distribution: The formulas of the noise.
        level: The level as it was given, or `None` if it is estimated.

    Example:
        >>> import jaxest as jx
        >>> class Constant(jx.Curve):
        ...     c: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.c}
        >>> data = jx.Data([1, 2, 3, 4, 5], {"y": [2, 14, 3, 25, 6]})
        >>> fit = jx.fit(jx.Problem(Constant(), data, noise=jx.NegativeBinomial()))
        >>> round(fit.estimates["c"], 1), round(fit.noise_levels["dispersion"], 1)
        (10.0, 0.6)
    """

    def __init__(self, dispersion: Numbers | None = None):
        if isinstance(dispersion, str):
            raise InputError(f"dispersion must be a positive number; got {dispersion!r}.")
        super().__init__(OverdispersedCounts(), dispersion)
