"""The analytic functions that have a Taylor series here. The rest are written in terms of these.

Each method takes either numbers or intervals.
"""

import abc
import dataclasses
import math
from typing import Any

import numpy as np

from .intervals import EVERYTHING, POSITIVE, Interval


@dataclasses.dataclass(frozen=True)
class Function(abc.ABC):
    domain = EVERYTHING

    @abc.abstractmethod
    def __call__(self, x: Any) -> Any: ...

    @abc.abstractmethod
    def series(self, x: Any, value: Any, degree: int) -> list[Any]:
        """The Taylor coefficients about `x` of orders 1 to `degree`, given the value there."""

    def inverse(self, y: Any) -> Any:
        """The one argument that gives `y`, or `None` if there are several."""
        return None


class Exp(Function):
    def __call__(self, x: Any) -> Any:
        return _monotone(np.exp, x)

    def series(self, x: Any, value: Any, degree: int) -> list[Any]:
        return [value, *(value * (1 / math.factorial(k)) for k in range(2, degree + 1))]

    def inverse(self, y: Any) -> Any:
        return Log()(y)


class Log(Function):
    domain = POSITIVE

    def __call__(self, x: Any) -> Any:
        return _monotone(np.log, _not_negative(x))

    def series(self, x: Any, value: Any, degree: int) -> list[Any]:
        return [x**-k * ((-1) ** (k + 1) / k) for k in range(1, degree + 1)]

    def inverse(self, y: Any) -> Any:
        return Exp()(y)


@dataclasses.dataclass(frozen=True)
class Power(Function):
    """A known power that is not a whole number."""

    exponent: float
    domain = POSITIVE

    def __call__(self, x: Any) -> Any:
        return _monotone(lambda base: base**self.exponent, _not_negative(x))

    def series(self, x: Any, value: Any, degree: int) -> list[Any]:
        return _binomial_series(self.exponent, x, value, degree)

    def inverse(self, y: Any) -> Any:
        if isinstance(y, Interval):  # 1 / exponent is rounded, and the power magnifies that.
            return Exp()(Log()(y) * Interval.of(np.float64(self.exponent)).reciprocal())
        return np.where(y >= 0, y, np.nan) ** (1 / self.exponent)


class CubeRoot(Function):
    def __call__(self, x: Any) -> Any:
        return _monotone(np.cbrt, x)

    def series(self, x: Any, value: Any, degree: int) -> list[Any]:
        return _binomial_series(1 / 3, x, value, degree)

    def inverse(self, y: Any) -> Any:
        return y**3


class Sin(Function):
    def __call__(self, x: Any) -> Any:
        return x.wave(np.sin, np.pi / 2) if isinstance(x, Interval) else np.sin(x)

    def series(self, x: Any, value: Any, degree: int) -> list[Any]:
        return _wave_series(value, Cos()(x), degree)


class Cos(Function):
    def __call__(self, x: Any) -> Any:
        return x.wave(np.cos, 0) if isinstance(x, Interval) else np.cos(x)

    def series(self, x: Any, value: Any, degree: int) -> list[Any]:
        return _wave_series(value, -Sin()(x), degree)


class Tanh(Function):
    def __call__(self, x: Any) -> Any:
        return _monotone(np.tanh, x)

    def series(self, x: Any, value: Any, degree: int) -> list[Any]:
        size = x.absolute() if isinstance(x, Interval) else x
        terms = [value, _monotone(np.cosh, size) ** -2]
        for k in range(1, degree):  # From y' = 1 - y^2.
            terms.append(sum(terms[i] * terms[k - i] for i in range(k + 1)) * (-1 / (k + 1)))
        return terms[1:]

    def inverse(self, y: Any) -> Any:
        return _monotone(np.arctanh, _clipped(y, -1, 1))


class Arctan(Function):
    def __call__(self, x: Any) -> Any:
        return _monotone(np.arctan, x)

    def series(self, x: Any, value: Any, degree: int) -> list[Any]:
        slope = (1 + x**2) ** -1
        rates = [0, slope]  # The series of y', from (1 + x^2) y' = 1.
        for _ in range(1, degree):
            rates.append(-slope * (2 * x * rates[-1] + rates[-2]))
        return [rates[k] * (1 / k) for k in range(1, degree + 1)]

    def inverse(self, y: Any) -> Any:
        if not isinstance(y, Interval):
            return np.tan(np.where(abs(y) < np.pi / 2, y, np.nan))
        return y.monotone(np.tan).where(y.magnitude < np.pi / 2, EVERYTHING)


def _monotone(function: Any, x: Any) -> Any:
    return x.monotone(function) if isinstance(x, Interval) else function(x)


def _clipped(x: Any, lower: float, upper: float) -> Any:
    """The part of an interval that is in a function's domain. A number outside it gives NaN."""
    if isinstance(x, Interval):
        return Interval(np.clip(x.lower, lower, upper), np.clip(x.upper, lower, upper))
    return x


def _not_negative(x: Any) -> Any:
    return _clipped(x, 0, np.inf)


def _binomial_series(exponent: float, x: Any, value: Any, degree: int) -> list[Any]:
    factors = np.cumprod([(exponent - k) / (k + 1) for k in range(degree)])
    return [value * x ** -(k + 1) * factor for k, factor in enumerate(factors)]


def _wave_series(value: Any, slope: Any, degree: int) -> list[Any]:
    return [
        (slope if k % 2 else value) * ((-1) ** (k // 2) / math.factorial(k))
        for k in range(1, degree + 1)
    ]
