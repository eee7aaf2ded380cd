"""The noise models that users choose from."""

import dataclasses
from typing import Any

import numpy as np

from .._errors import InputError, unknown_name
from .distributions import (
    Distribution,
    DoubleExponential,
    Gaussian,
    LocationScale,
    OverdispersedCounts,
    PoissonCounts,
)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Noise:
    """A distribution and its level. Outputs that are given the same object share one level."""

    distribution: Distribution
    level: np.ndarray | str | None
    """`None` is estimated. An array is one number, or one for each row of the data. A string names
    a column of the data or an output of the model."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.level is None else self.level})"


class Normal(Noise):
    """Additive normal noise with standard deviation `sigma`, which is estimated if not given.

    `sigma` is a number, one number for each row of the data, or the name of a data column or of a
    model output that holds it. `transform` applies "log", "log10" or "sqrt" to data and model first.
    """

    def __init__(self, sigma: Any = None, *, transform: str = "identity"):
        super().__init__(Gaussian(_transform(transform)), _level("sigma", sigma))


class LogNormal(Noise):
    """Normal noise on the natural log, with standard deviation `sigma`. The model is the median."""

    def __init__(self, sigma: Any = None):
        super().__init__(Gaussian("log"), _level("sigma", sigma))


class Proportional(Noise):
    """Normal noise whose standard deviation is `sigma` times the size of the prediction."""

    def __init__(self, sigma: Any = None):
        super().__init__(Gaussian(proportional=True), _level("sigma", sigma))


class Laplace(Noise):
    """Heavy-tailed noise with mean absolute size `scale`. It resists outliers."""

    def __init__(self, scale: Any = None, *, transform: str = "identity"):
        super().__init__(DoubleExponential(_transform(transform)), _level("scale", scale))


class Poisson(Noise):
    """Counts whose variance is their mean."""

    def __init__(self) -> None:
        super().__init__(PoissonCounts(), None)


class NegativeBinomial(Noise):
    """Counts whose variance is mean + `dispersion` × mean². The dispersion is 1 / size."""

    def __init__(self, dispersion: Any = None):
        if isinstance(dispersion, str):
            raise InputError(f"dispersion must be a positive number; got {dispersion!r}.")
        super().__init__(OverdispersedCounts(), _level("dispersion", dispersion))


def _transform(name: str) -> str:
    if name not in LocationScale.TRANSFORMS:
        raise unknown_name("transform", name, LocationScale.TRANSFORMS)
    return name


def _level(name: str, value: Any) -> np.ndarray | str | None:
    if value is None or isinstance(value, str):
        return value
    try:
        level = np.array(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a number or an array; got {value!r}. To give each output its own, "
            'pass a dict of noise models: noise={"x": jx.Normal(0.1), "y": jx.Normal(2.0)}.'
        ) from None
    # NaN may stand beside a missing value; that is checked against the data.
    if np.any(level <= 0) or np.any(np.isinf(level)) or np.all(np.isnan(level)):
        raise InputError(f"{name} must be positive and finite; got {value!r}.")
    return level
