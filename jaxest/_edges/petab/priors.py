"""The priors of a parameter table."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._problem.priors import Prior
from .files import Row, number_or_name

# The shape of each type, and the scale that it describes: None for the parameter's own.
_TYPES = {
    "uniform": ("uniform", "lin"),
    "normal": ("normal", "lin"),
    "laplace": ("laplace", "lin"),
    "logNormal": ("normal", "log"),
    "logLaplace": ("laplace", "log"),
    "parameterScaleUniform": ("uniform", None),
    "parameterScaleNormal": ("normal", None),
    "parameterScaleLaplace": ("laplace", None),
}


class Flat(NamedTuple):
    """A uniform prior. Its ends are on the linear scale."""

    lower: float
    upper: float
    on_log: bool


@dataclasses.dataclass(frozen=True)
class StartQuantile:
    """The quantile function of an initialization prior, clipped to the bounds as PEtab says."""

    prior: Prior | Flat
    lower: float
    upper: float

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        prior = self.prior
        if isinstance(prior, Flat):
            first, last = np.log(prior[:2]) if prior.on_log else prior[:2]
            draws = first + shares * (last - first)
        else:
            laplace = np.sign(0.5 - shares) * np.log(2 * np.minimum(shares, 1 - shares))
            draws = prior.centre + prior.width * (laplace if prior.heavy_tailed else ndtri(shares))
        return np.clip(np.exp(draws) if prior.on_log else draws, self.lower, self.upper)


def read_prior(row: Row, use: str, scale: str, lower: float, upper: float) -> Prior | Flat | None:
    """The "objective" or "initialization" prior, if the row gives one."""
    kind = row.choice(f"{use}PriorType", list(_TYPES), "parameterScaleUniform")
    text = row.text(f"{use}PriorParameters")
    shape, described = _TYPES[kind]
    on_log = (described or scale) != "lin"
    if shape == "uniform" and not text:
        return None if described is None else Flat(lower, upper, on_log)
    numbers = [x for x in map(number_or_name, text.split(";")) if isinstance(x, float) and x == x]
    if len(numbers) != 2 or text.count(";") != 1:
        raise InputError(f"{use}PriorParameters must be two numbers, such as '0;1'; got {text!r}.")
    first, second = (x * (math.log(10) if (described or scale) == "log10" else 1) for x in numbers)
    if shape != "uniform":
        return Prior(first, second, shape == "laplace", on_log, on_log and described is None)
    ends = [math.exp(min(max(x, -700), 700)) if on_log else x for x in (first, second)]
    if not max(ends[0], lower) < min(ends[1], upper):
        raise InputError(f"The {use} prior, {kind} on {text!r}, lies outside the bounds.")
    return Flat(ends[0], ends[1], on_log)
