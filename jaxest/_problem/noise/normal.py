"""Normal noise: additive, on the log scale, or in proportion to the prediction."""

import dataclasses
import math

import numpy as np
from jaxtyping import Array

from .base import GivenLevel, Noise
from .location_scale import LocationScale


@dataclasses.dataclass(frozen=True)
class Gaussian(LocationScale):
    family = "normal"
    level_names = ("sigma",)
    uses_student_t = True
    guess_is_exact = True

    def unit_nll(self, z: Array) -> Array:
        return 0.5 * z**2 + 0.5 * math.log(2 * math.pi)

    def unit_log_cdf(self, z: Array) -> Array:
        from jax.scipy.special import log_ndtr

        return log_ndtr(z, series_order=8)  # The default order is too coarse in the far tail.

    def unit_quantile(self, share: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        return ndtri(share)

    def unit_deviation(self) -> float:
        return 1.0

    def unit_information(self) -> tuple[float, float]:
        return 1.0, 2.0

    def unit_weight(self, z: Array, smoothing: Array | float) -> float:
        return 1.0

    def unit_sample(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return rng.standard_normal(shape)

    def unit_half_width(self, level: float, freedom: float) -> float:
        from scipy.special import stdtrit

        return stdtrit(freedom, 0.5 + level / 2)


class Normal(Noise):
    """Additive normal noise, which makes a fit one of least squares.

    Args:
        sigma: The standard deviation: a number, one number for each row of the data, or the name
            of a data column or of a model output that holds it. By default it is estimated.
        weights: Relative weights: one for each row of the data, or the name of a data column. The
            variance of a value is then sigma² / weight. A weight of 0 leaves its value out.
        transform: "log", "log10" or "sqrt" is applied to the data and the predictions first.

    Attributes:
        distribution: The formulas of the noise.
        level: The level as it was given, or `None` if it is estimated.
        weights: The weights as they were given, or `None`.

    Example:
        >>> import jaxest as jx
        >>> class Constant(jx.Curve):
        ...     c: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.c}
        >>> data = jx.Data([1, 2, 3, 4, 5], {"y": [2, 4, 3, 5, 6]})
        >>> fit = jx.fit(jx.Problem(Constant(), data, noise=jx.Normal()))
        >>> round(fit.estimates["c"], 2), round(fit.noise_levels["sigma"], 2)
        (4.0, 1.41)
    """

    def __init__(
        self, sigma: GivenLevel = None, *, weights: GivenLevel = None, transform: str = "identity"
    ):
        super().__init__(Gaussian(transform), sigma, weights=weights)


class LogNormal(Noise):
    """Normal noise on the natural logarithm of the values. The model predicts their median.

    Args:
        sigma: The standard deviation of the logarithm, given as for `Normal` or else estimated.

    Attributes:
        distribution: The formulas of the noise.
        level: The level as it was given, or `None` if it is estimated.

    Example:
        >>> import jaxest as jx
        >>> class Constant(jx.Curve):
        ...     c: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.c}
        >>> data = jx.Data([1, 2, 3, 4, 5], {"y": [1, 2, 4, 8, 16]})
        >>> fit = jx.fit(jx.Problem(Constant(), data, noise=jx.LogNormal()))
        >>> round(fit.estimates["c"], 2)
        4.0
    """

    def __init__(self, sigma: GivenLevel = None):
        super().__init__(Gaussian("log"), sigma)


class Proportional(Noise):
    """Normal noise whose standard deviation is in proportion to the size of the prediction.

    Args:
        sigma: The coefficient of variation, given as for `Normal` or else estimated.

    Attributes:
        distribution: The formulas of the noise.
        level: The level as it was given, or `None` if it is estimated.

    Example:
        >>> import jaxest as jx
        >>> class Constant(jx.Curve):
        ...     c: float = 1.0
        ...     def observe(self, t):
        ...         return {"y": self.c}
        >>> data = jx.Data([1, 2, 3, 4, 5], {"y": [2, 4, 3, 5, 6]})
        >>> fit = jx.fit(jx.Problem(Constant(), data, noise=jx.Proportional()))
        >>> round(fit.noise_levels["sigma"], 2)
        0.35
    """

    def __init__(self, sigma: GivenLevel = None):
        super().__init__(Gaussian(proportional=True), sigma)
