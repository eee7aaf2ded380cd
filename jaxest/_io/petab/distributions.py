"""The priors of format 2: densities of the parameter itself, truncated to its bounds."""

import dataclasses
import math
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._errors import InputError
from ..._problem.priors import Density, Kernel, Prior
from .files import TsvRow, number_or_name
from .tables import PetabParameter

if TYPE_CHECKING:
    from scipy.stats._distn_infrastructure import rv_frozen

Numbers: TypeAlias = tuple[float, ...]

_ARGUMENTS = {
    "cauchy": ("location", "scale"),
    "chisquare": ("degrees of freedom",),
    "exponential": ("scale",),
    "gamma": ("shape", "scale"),
    "laplace": ("location", "scale"),
    "log-laplace": ("location", "scale"),
    "log-normal": ("mean", "standard deviation"),
    "log-uniform": ("lower bound", "upper bound"),
    "normal": ("mean", "standard deviation"),
    "rayleigh": ("scale",),
    "uniform": ("lower bound", "upper bound"),
}
_ON_THE_WHOLE_LINE = ("cauchy", "laplace", "normal", "uniform")
_ANY_SIGN = ("location", "mean", "lower bound", "upper bound")


def with_prior(parameter: PetabParameter, row: TsvRow, has_priors: bool) -> PetabParameter:
    """An estimated parameter with its prior, and with its bounds narrowed to where that is positive."""
    lower, upper = parameter.lower, parameter.upper
    if not row.text("priorDistribution"):
        if row.text("priorParameters"):
            raise InputError("priorParameters are given, but priorDistribution is missing.")
        is_uniform = has_priors and math.isfinite(upper - lower)
        prior = Density(None, Kernel(math.log(upper - lower))) if is_uniform else None
        return parameter._replace(prior=prior)
    name = row.choice("priorDistribution", list(_ARGUMENTS))
    numbers = _numbers(row, name)
    if name.endswith("uniform"):
        lower, upper = max(lower, numbers[0]), min(upper, numbers[1])
    lower = lower if name in _ON_THE_WHOLE_LINE else max(lower, 0.0)
    truncated = TruncatedQuantile(name, numbers, lower, upper)
    if not lower < upper or not math.isfinite(log_mass := truncated.log_mass()):
        raise InputError(f"The prior, {name} with {numbers}, lies outside the bounds.")
    prior, kernel = _density(name, numbers)
    return parameter._replace(
        lower=lower,
        upper=upper,
        prior=Density(prior, kernel._replace(constant=kernel.constant + log_mass)),
        start_quantile=None if name == "uniform" else truncated,
    )


@dataclasses.dataclass(frozen=True)
class TruncatedQuantile:
    """The quantile function of a prior between two bounds, from which random starts are drawn."""

    name: str
    numbers: Numbers
    lower: float
    upper: float

    def __call__(self, shares: np.ndarray) -> np.ndarray:
        whole, is_upper, (far, near) = self._tail()
        shares = 1 - shares if is_upper else shares
        tails = np.exp(far) + shares * (np.exp(near) - np.exp(far))
        draws = whole.isf(tails) if is_upper else whole.ppf(tails)
        # So far out that the tail underflows, all its mass is at the nearer bound.
        draws = np.where(tails > 0, draws, self.lower if is_upper else self.upper)
        return np.clip(draws, self.lower, self.upper)

    def log_mass(self) -> float:
        """The log of the probability between the bounds."""
        far, near = self._tail()[2]
        with np.errstate(all="ignore"):
            return float(near + np.log(-np.expm1(far - near)))

    def _tail(self) -> tuple["rv_frozen", bool, np.ndarray]:
        """The distribution; whether to count from above; and the log of the tail beyond each bound.

        Counting from the nearer end avoids a difference of two probabilities that are close to 1.
        """
        whole = _distribution(self.name, self.numbers)
        with np.errstate(divide="ignore"):
            if self.lower > whole.median():
                return whole, True, np.asarray(whole.logsf([self.upper, self.lower]))
            return whole, False, np.asarray(whole.logcdf([self.lower, self.upper]))


def _numbers(row: TsvRow, name: str) -> Numbers:
    text, meanings = row.text("priorParameters"), _ARGUMENTS[name]
    cells = [number_or_name(cell) for cell in text.split(";")]
    numbers = tuple(x for x in cells if isinstance(x, float) and math.isfinite(x))
    if not len(numbers) == len(cells) == len(meanings):
        raise InputError(
            f"The priorParameters of a {name} prior are finite numbers, as in "
            f"{';'.join(meanings)!r}; got {text!r}."
        )
    for meaning, value in zip(meanings, numbers):
        if value <= 0 and (meaning not in _ANY_SIGN or name == "log-uniform"):
            raise InputError(f"The {meaning} of a {name} prior must be positive; got {value:g}.")
    return numbers


def _density(name: str, numbers: Numbers) -> tuple[Prior | None, Kernel]:
    first, last = numbers[0], numbers[-1]
    if name.endswith(("normal", "laplace")):
        return Prior(first, last, name.endswith("laplace"), name.startswith("log")), Kernel()
    if name == "uniform":
        return None, Kernel(math.log(last - first))
    if name == "log-uniform":
        return None, Kernel(math.log(math.log(last / first)), power=-1.0)
    if name == "cauchy":
        return None, Kernel(math.log(math.pi * last), centre=first, sharpness=1 / last)
    if name == "rayleigh":
        return None, Kernel(2 * math.log(last), quadratic=0.5 / last**2, power=1.0)
    shape, scale = _as_gamma(name, numbers)
    constant = math.lgamma(shape) + shape * math.log(scale)
    return None, Kernel(constant, linear=1 / scale, power=shape - 1)


def _distribution(name: str, numbers: Numbers) -> "rv_frozen":
    from scipy import stats

    first, last = numbers[0], numbers[-1]
    makers = {
        "cauchy": lambda: stats.cauchy(first, last),
        "laplace": lambda: stats.laplace(first, last),
        "log-laplace": lambda: stats.loglaplace(1 / last, scale=math.exp(first)),
        "log-normal": lambda: stats.lognorm(last, scale=math.exp(first)),
        "log-uniform": lambda: stats.loguniform(first, last),
        "normal": lambda: stats.norm(first, last),
        "rayleigh": lambda: stats.rayleigh(scale=last),
        "uniform": lambda: stats.uniform(first, last - first),
    }
    if name in makers:
        return makers[name]()
    shape, scale = _as_gamma(name, numbers)
    return stats.gamma(shape, scale=scale)


def _as_gamma(name: str, numbers: Numbers) -> Numbers:
    """The shape and scale of a member of the gamma family."""
    return {"chisquare": (numbers[0] / 2, 2.0), "exponential": (1.0, numbers[0])}.get(name, numbers)
