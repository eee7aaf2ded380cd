"""What every noise model has: a `Distribution` with its formulas, and a `Noise` that users make.

Throughout, `y` is a measured value, `mean` is the model's prediction of it, and `scale` says how
noisy it is: a standard deviation, a Laplace scale or a dispersion. Formulas work entry by entry on
arrays of one shape. Those that take JAX arrays are compiled and differentiated; those that take
NumPy arrays run on the host, and may import SciPy.

A *level* is a number behind the scale that the user gives or leaves to be estimated. Most
distributions have one, which is the scale itself.
"""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from ..._arrays import Numbers, as_floats
from ..._errors import InputError

GivenLevel = Numbers | str | None
"""A level as the user states it. `None` is estimated. An array has one number for each row of the
data. A string names a column of the data or an output of the model."""

Factor = tuple[Array | float, Array | float]
"""One row of a square root of the curvature: its entries for the mean and for log(scale)."""

LOWER_AND_UPPER = np.array([[-1], [1]])


class LevelData(NamedTuple):
    """The measurements from which to guess a level."""

    y: Array
    mean: Array
    residual: Array
    average: Callable[[Array], Array]
    """The arrays are by experiment and row, and also hold other measurements. This averages the
    last two axes of an array over the measurements that share the level."""


class LevelGuess(NamedTuple):
    """Where the search for a level starts, and its bounds if it needs any."""

    value: Array | float
    lowest: Array | float | None = None
    highest: Array | float | None = None


class Stabilised(NamedTuple):
    """Measured values after a transform that makes their noise about even."""

    values: np.ndarray
    slopes: np.ndarray | float
    """The derivative of the transform at each value."""
    floors: np.ndarray | float
    """A prediction below this is too near to where the likelihood is not defined."""


@dataclasses.dataclass(frozen=True)
class Distribution(abc.ABC):
    """The distribution of a measurement, given its prediction and its scale.

    A subclass is a frozen dataclass. Its fields are fixed settings, such as degrees of freedom,
    and must be hashable. Checkpoints record the names of the class and of its fields.
    """

    family: ClassVar[str]
    """What reports call it, as in "Laplace noise"."""
    level_names: ClassVar[tuple[str, ...]] = ()
    """What results call its levels. With more than one, override `scale`."""
    special_cases: ClassVar[tuple[str, ...]] = ()
    """The names of other distributions that it contains, for likelihood-ratio tests."""
    is_discrete: ClassVar[bool] = False
    """Whether its likelihood is a probability and not a density."""
    is_location_scale: ClassVar[bool] = False
    """Whether residual / scale has one distribution, whatever the prediction is."""
    uses_student_t: ClassVar[bool] = False
    """Whether an estimated level makes variances grow by n / (n - p) and intervals use Student's
    t, as in least squares. Otherwise, errors are the asymptotic ones of maximum likelihood."""
    guess_is_exact: ClassVar[bool] = False
    """Whether `guess_levels` gives the maximum-likelihood values when nothing is censored."""
    power: ClassVar[int] = 2
    """An estimated scale behaves like this power mean of the residuals."""

    # What a subclass must define.

    @abc.abstractmethod
    def nll(self, y: Array, mean: Array, scale: Array) -> Array:
        """The negative log density or probability of `y`, with its constants."""

    @abc.abstractmethod
    def variance(self, mean: Array, scale: Array) -> Array:
        """The variance of `residual`."""

    @abc.abstractmethod
    def quantile(self, share: np.ndarray, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """The value below which this share of the measurements lies. The arguments broadcast."""

    # What it can be used on.

    @property
    def name(self) -> str:
        """The family, with any settings."""
        return self.family

    @property
    def needs_positive_mean(self) -> bool:
        return True

    def allows_mean(self, mean: Array) -> Array:
        return mean > 0 if self.needs_positive_mean else jnp.isfinite(mean)

    def impossible(self, y: np.ndarray) -> tuple[np.ndarray, str]:
        """Which values cannot occur, and what to do about them. NaN is missing, and possible."""
        return np.zeros(y.shape, dtype=bool), ""

    def censored_nll(self, y: Array, mean: Array, scale: Array, side: Array) -> Array:
        """The negative log probability of a value below `y` (side -1) or above it (side 1).

        Censored data are refused unless a subclass defines this.
        """
        raise NotImplementedError

    @property
    def allows_censoring(self) -> bool:
        return type(self).censored_nll is not Distribution.censored_nll

    def with_transform(self, transform: str) -> "Distribution":
        """The same noise, on the transformed values and predictions."""
        raise InputError(f"A transform needs normal or Laplace noise, not {self.name}.")

    # Levels.

    def scale(self, mean: Array, levels: tuple[Array, ...]) -> Array:
        """How several levels, in the order of `level_names`, make one measurement's scale.

        Any one of them may be zero. Multiplying them all by a factor must multiply the scale by it.
        """
        return levels[0]

    @property
    def scale_moves(self) -> bool:
        """Whether the prediction changes the width of the noise, by way of the scale."""
        return len(self.level_names) > 1

    def guess_levels(self, data: LevelData) -> tuple[LevelGuess, ...]:
        """A start for each level, from which Newton's method finds the best value."""
        return tuple(LevelGuess(1.0) for _ in self.level_names)

    def scale_correction(self, share: float) -> float:
        """Undoes the bias of a scale from residuals that keep this share, (n - p) / n, of freedom."""
        return share ** (-1 / self.power)

    def sample_scale_ratios(
        self, rng: np.random.Generator, size: int, freedom: float, count: int
    ) -> np.ndarray:
        """A column of `count` draws of the true scale over its estimate from `size` residuals.

        For normal noise, `sums` is chi-squared with `freedom` degrees of freedom.
        """
        sums = self.power * rng.gamma(freedom / self.power, size=(count, 1))
        return (size / sums) ** (1 / self.power)

    # Residuals.

    def residual(self, y: Array, mean: Array) -> Array:
        """The residual on this distribution's own scale, before division by the noise level."""
        return y - mean

    def perturbed(self, mean: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """The value that has this residual."""
        return mean + residual

    def centre(self, residuals: np.ndarray) -> float:
        """The estimate of location that suits this noise."""
        return float(np.mean(residuals))

    def standardised(self, y: Array, mean: Array, scale: Array) -> Array:
        """The residual over its standard deviation."""
        return self.residual(y, mean) * lax.rsqrt(self.variance(mean, scale))

    # Optimisation and information.

    def smoothed_nll(self, y: Array, mean: Array, scale: Array, smoothing: Array | float) -> Array:
        """`nll` for the optimiser, with any kink rounded off over this many scales."""
        return self.nll(y, mean, scale)

    def fisher_factors(
        self, y: Array, mean: Array, scale: Array, censored: Array | None
    ) -> list[Factor]:
        """One or two rows whose outer products sum to the Fisher information.

        The default, 1 / variance, is exact for an exponential family such as the gamma, where
        estimating the scale costs the mean nothing. `censored` is `None` if no value is.
        """
        weight = lax.rsqrt(self.variance(mean, scale))
        if censored is not None and self.allows_censoring:
            curvature = jnp.vectorize(jax.hessian(self.censored_nll, 1))(y, mean, scale, censored)
            weight = jnp.where(censored, jnp.sqrt(jnp.maximum(curvature, 0)), weight)
        return [(weight, 0.0)]

    def step_factors(
        self, y: Array, mean: Array, scale: Array, censored: Array | None, smoothing: Array | float
    ) -> list[Factor]:
        """As `fisher_factors`, for the curvature that the optimiser uses far from the optimum."""
        return self.fisher_factors(y, mean, scale, censored)

    def stabilised(self, y: np.ndarray) -> Stabilised:
        """How the shooting methods weight the data before there is any prediction."""
        return log_stabilised(y) if self.needs_positive_mean else Stabilised(y, 1.0, -np.inf)

    # Simulation and prediction.

    def sample(self, rng: np.random.Generator, mean: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """Simulated measurements, by default from the quantiles of uniform draws."""
        return self.quantile(rng.uniform(size=np.shape(mean)), mean, scale)

    def prediction_band(
        self, mean: np.ndarray, band: np.ndarray, scale: np.ndarray, level: float, freedom: float
    ) -> np.ndarray:
        """Widens the confidence `band` of the mean, a lower and an upper row, to hold new values.

        On each side, the half-widths of the band and of the noise add in quadrature, as standard
        deviations do. `freedom` is that of the estimated scale, or infinite for a given one.
        """
        noise = self.quantile(0.5 + LOWER_AND_UPPER * level / 2, mean, scale) - mean
        ends = mean + LOWER_AND_UPPER * np.hypot(noise, band - mean)
        return np.maximum(ends, 0) if self.needs_positive_mean else ends


class Noise:
    """A distribution and its levels. Outputs that are given the same object share the levels."""

    def __init__(self, distribution: Distribution, *levels: GivenLevel, weights: GivenLevel = None):
        names = distribution.level_names
        self.distribution = distribution
        self.levels = tuple(
            _checked_level(name, level, may_be_zero=len(names) > 1)
            for name, level in zip(names, levels)
        )
        self.weights = _checked_weights(weights)

    @property
    def level(self) -> np.ndarray | str | None:
        """The first level, which is the only one of most noise models."""
        return self.levels[0] if self.levels else None

    def __repr__(self) -> str:
        levels = zip(self.distribution.level_names, self.levels)
        given = [
            f"{name}={level}" if len(self.levels) > 1 else str(level)
            for name, level in levels
            if level is not None
        ]
        if self.weights is not None:
            given.append(
                f"weights={repr(self.weights) if isinstance(self.weights, str) else '...'}"
            )
        return f"{type(self).__name__}({', '.join(given)})"


def distribution_class(name: str) -> type[Distribution]:
    """The class behind a distribution's `name`, which is all that a saved result keeps of it."""

    def descendants(cls: type[Distribution]) -> Iterator[type[Distribution]]:
        for child in cls.__subclasses__():
            yield child
            yield from descendants(child)

    named = [cls for cls in descendants(Distribution) if "family" in vars(cls)]
    matching = [cls for cls in named if cls.family in name]
    return max(matching, key=lambda cls: len(cls.family), default=Distribution)


def positive_floors(y: np.ndarray) -> np.ndarray:
    """`Stabilised.floors` where predictions must be positive: far below each value."""
    return np.where(y > 0, 1e-3 * y, 1e-4)


def log_stabilised(y: np.ndarray, log_base: float = 1.0) -> Stabilised:
    """For noise that grows in proportion to the values. Zero counts as a small value."""
    size = np.where(y != 0, np.abs(y), np.min(np.abs(y[y != 0]), initial=1))
    floors = positive_floors(y) if np.all(y > 0) else -np.inf
    return Stabilised(np.log(size) / log_base, 1 / (log_base * size), floors)


def _checked_level(name: str, value: GivenLevel, may_be_zero: bool) -> np.ndarray | str | None:
    if value is None or isinstance(value, str):
        return value
    try:
        level = np.array(as_floats(value))
    except InputError as error:
        raise InputError(f"{name} must hold real numbers. {error}") from None
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number or an array; got {value!r}. To give each output its own, "
            'pass a dict of noise models: noise={"x": jx.Normal(0.1), "y": jx.Normal(2.0)}.'
        ) from None
    too_small = level < 0 if may_be_zero else level <= 0
    # NaN may stand beside a missing value; that is checked against the data.
    if np.any(too_small) or np.any(np.isinf(level)) or np.all(np.isnan(level)):
        raise InputError(f"{name} must be positive and finite; got {value!r}.")
    return level


def _checked_weights(given: GivenLevel) -> np.ndarray | str | None:
    if given is None or isinstance(given, str):
        return given
    try:
        weights = np.array(as_floats(given))
    except (TypeError, ValueError):
        raise InputError(
            f"weights must be real numbers, one for each row, or the name of a data column; got "
            f"{given!r}. To give each output its own, pass a dict of noise models."
        ) from None
    # As with a level, NaN is checked against the data.
    if (bad := np.argwhere(np.atleast_1d((weights < 0) | np.isinf(weights)))).size:
        raise InputError(
            f"The weight in row {bad[0, 0]} is {np.atleast_1d(weights)[tuple(bad[0])]:g}. Weights "
            "must be positive and finite, or 0 to leave a value out."
        )
    return weights
