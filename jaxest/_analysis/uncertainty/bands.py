"""From the uncertainty of a predicted value to that of a new measurement of it."""

import math

import numpy as np

from ..._inference.wald import quantile
from ..._problem.distributions import (
    Distribution,
    Gaussian,
    LocationScale,
    OverdispersedCounts,
)


def delta_band(
    distribution: Distribution | None, mean: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """mean ± reach, taken on the log scale where the noise model needs a positive mean."""
    both = np.stack([-reach, reach])
    if distribution is None or not distribution.needs_positive_mean:
        return mean + both
    with np.errstate(all="ignore"):
        return np.where(mean > 0, mean * np.exp(both / mean), np.maximum(mean + both, 0))


def prediction_band(
    distribution: Distribution,
    mean: np.ndarray,
    band: np.ndarray,
    scale: np.ndarray,
    level: float,
    freedom: float,
) -> np.ndarray:
    """On each side, the reach of the noise and that of the confidence band, added as squares.

    For normal noise and the delta method, this is the usual interval of linear regression.
    """
    sides = np.array([[-1], [1]])
    with np.errstate(all="ignore"):
        if not isinstance(distribution, LocationScale):
            noise = _count_quantiles(distribution, np.maximum(mean, 1e-300), scale, level) - mean
            return np.maximum(np.round(mean + sides * np.hypot(noise, band - mean)), 0)
        noise = scale * _unit_reach(distribution, level, freedom)
        return distribution.perturbed(mean, sides * np.hypot(noise, _gap(distribution, band, mean)))


def _unit_reach(distribution: LocationScale, level: float, freedom: float) -> float:
    if isinstance(distribution, Gaussian):
        return quantile(level, freedom)
    # The ratio of a Laplace size to the mean of `freedom` others has a Lomax distribution.
    plain = -math.log1p(-level)
    return plain if math.isinf(freedom) else freedom * math.expm1(plain / freedom)


def _gap(distribution: LocationScale, band: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The residual that the ends of the band would have."""
    forward = {"identity": np.asarray, "log": np.log, "log10": np.log10, "sqrt": np.sqrt}
    gap = forward[distribution.transform](band) - forward[distribution.transform](mean)
    gap = gap / np.abs(mean) if distribution.proportional else gap
    return np.where(band == mean, 0, gap)


def _count_quantiles(
    distribution: Distribution, mean: np.ndarray, scale: np.ndarray, level: float
) -> np.ndarray:
    from scipy.stats import nbinom, poisson

    shares = np.array([[0.5 - level / 2], [0.5 + level / 2]])
    if isinstance(distribution, OverdispersedCounts):
        return nbinom.ppf(shares, 1 / scale, 1 / (1 + scale * mean))
    return poisson.ppf(shares, mean)
