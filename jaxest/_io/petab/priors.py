"""The priors of a parameter table in format 1."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import InputError
from ..._problem.priors import Prior
from .files import TsvRow, number_or_name

USES = ("objective", "initialization")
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


class UniformPrior(NamedTuple):
    """A uniform prior. Its ends are on the linear scale."""

    lower: float
    upper: float
    on_log: bool


@dataclasses.dataclass(frozen=True)
class StartQuantile:
    """The quantile function of an initialization prior, clipped to the bounds as PEtab says."""

    prior: Prior | UniformPrior
    lower: float
    upper: float

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        from scipy.special import ndtri

        prior = self.prior
        if isinstance(prior, UniformPrior):
            first, last = np.log(prior[:2]) if prior.on_log else prior[:2]
            draws = first + shares * (last - first)
        else:
            laplace = np.sign(0.5 - shares) * np.log(2 * np.minimum(shares, 1 - shares))
            draws = prior.centre + prior.width * (laplace if prior.heavy_tailed else ndtri(shares))
        return np.clip(np.exp(draws) if prior.on_log else draws, self.lower, self.upper)


def read_prior(
    row: TsvRow, use: str, scale: str, lower: float, upper: float
) -> Prior | UniformPrior | None:
    """The "objective" or "initialization" prior, if the row gives one."""
    if use == "objective" and "objectivePriorType" not in row.cells:
        return None
    kind = row.choice(f"{use}PriorType", list(_TYPES), "parameterScaleUniform")
    text = row.text(f"{use}PriorParameters")
    shape, described = _TYPES[kind]
    base = described or scale
    on_log = base != "lin"
    if shape == "uniform" and not text:
        return None if described is None else UniformPrior(lower, upper, on_log)
    numbers = [x for x in map(number_or_name, text.split(";")) if isinstance(x, float) and x == x]
    if len(numbers) != 2 or text.count(";") != 1:
        raise InputError(f"{use}PriorParameters must be two numbers, such as '0;1'; got {text!r}.")
    if shape != "uniform":
        centre, width = (x * (math.log(10) if base == "log10" else 1) for x in numbers)
        return Prior(centre, width, shape == "laplace", on_log, on_log and described is None)
    first, last = (_unscaled(x, base) for x in numbers)
    if not max(first, lower) < min(last, upper):
        raise InputError(f"The {use} prior, {kind} on {text!r}, lies outside the bounds.")
    return UniformPrior(first, last, on_log)


def unread_prior_columns(rows: Sequence[TsvRow]) -> list[str]:
    """Filled columns that look like priors, but are not named as the format names them."""
    filled = {column for row in rows for column in row.cells if row.text(column)}
    read = {f"{use}Prior{part}" for use in USES for part in ("Type", "Parameters")}
    unread = {column for column in filled - read if "prior" in column.casefold()}
    if not any("objectivePriorType" in row.cells for row in rows):
        unread |= filled & {"objectivePriorParameters"}
    return sorted(unread)


def _unscaled(value: float, scale: str) -> float:
    limited = min(max(value, -300), 300)  # Beyond that, a power of ten soon overflows.
    return {"lin": value, "log": math.exp(limited), "log10": 10**limited}[scale]
