"""Student's t noise."""

import dataclasses
import math
import numbers

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._errors import InputError
from .base import GivenLevel, Noise
from .location_scale import LocationScale


@dataclasses.dataclass(frozen=True)
class TDistribution(LocationScale):
    family = "Student's t"
    level_names = ("scale",)

    df: float = 4.0

    @property
    def name(self) -> str:
        return f"{super().name} (df = {self.df:g})"

    def unit_nll(self, z: Array) -> Array:
        return 0.5 * (self.df + 1) * jnp.log1p(z**2 / self.df) + self._nll_at_zero

    def unit_log_cdf(self, z: Array) -> Array:
        # The formula for the tail has an infinite slope at zero, where its series takes over.
        near_zero = jnp.abs(z) < 1e-3
        far = jnp.where(near_zero, 1, z)
        tail = 0.5 * lax.betainc(0.5 * self.df, 0.5, self.df / (self.df + far**2))
        series = 0.5 + math.exp(-self._nll_at_zero) * (z - z**3 * (self.df + 1) / (6 * self.df))
        return jnp.log(jnp.where(near_zero, series, jnp.where(z < 0, tail, 1 - tail)))

    def unit_quantile(self, share: np.ndarray) -> np.ndarray:
        from scipy.special import stdtrit

        return stdtrit(self.df, share)

    def unit_deviation(self) -> float:
        """With `df` up to 2 there is no variance, and residuals are measured in scales."""
        return math.sqrt(self.df / (self.df - 2)) if self.df > 2 else 1.0

    def unit_information(self) -> tuple[float, float]:
        return (self.df + 1) / (self.df + 3), 2 * self.df / (self.df + 3)

    def unit_sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_t(self.df, shape)

    def centre(self, residuals: np.ndarray) -> float:
        return float(np.median(residuals))

    @property
    def _nll_at_zero(self) -> float:
        gammas = math.lgamma(0.5 * self.df) - math.lgamma(0.5 * (self.df + 1))
        return gammas + 0.5 * math.log(self.df * math.pi)


class StudentT(Noise):
    """Noise with outliers: close to normal near the prediction, but with heavy tails.

    The further a value lies from the others, the less it counts. The likelihood can then have
    several optima, so use several starts. Standard errors come from the expected Fisher
    information, and intervals use normal quantiles.

    Args:
        df: The degrees of freedom, which are not estimated. Fewer give heavier tails: 1 is Cauchy
            noise, and 30 is nearly normal.
        scale: The width of the noise, given as for `Normal` or else estimated. For `df` above 2,
            the standard deviation is scale × √(df / (df - 2)).

    Attributes:
        distribution: The formulas of the noise.
        level: The scale as it was given, or `None` if it is estimated.

    Example:
        >>> import jaxest as jx
        >>> class Constant(jx.Curve):
        ...     c: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.c}
        >>> data = jx.Data([1, 2, 3, 4, 5, 6], {"y": [2, 4, 3, 5, 6, 60]})
        >>> fit = jx.fit(jx.Problem(Constant(), data, noise=jx.StudentT(df=2)))
        >>> round(fit.estimates["c"])
        4
    """

    def __init__(self, df: float = 4, scale: GivenLevel = None):
        if isinstance(df, bool) or not isinstance(df, numbers.Real) or not 0 < df < math.inf:
            raise InputError(
                f"df must be a positive, finite number; got {df!r}. With infinitely many degrees "
                "of freedom, the noise is `jx.Normal()`."
            )
        super().__init__(TDistribution(df=float(df)), scale)
        self._df = df

    def __repr__(self) -> str:
        scale = "" if self.level is None else f", scale={self.level}"
        return f"StudentT(df={self._df}{scale})"
