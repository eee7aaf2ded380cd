"""The analytic functions that have a Taylor series here. The rest are written in terms of these.

Each method takes either numbers or intervals.
"""

import abc
import dataclasses
import math

import numpy as np

from .intervals import EVERYTHING, POSITIVE, Elementwise, Interval, Real


@dataclasses.dataclass(frozen=True)
class AnalyticFunction(abc.ABC):
    domain = EVERYTHING

    @abc.abstractmethod
    def __call__(self, x: Real) -> Real: ...

    @abc.abstractmethod
    def series(self, x: Real, value: Real, degree: int) -> list[Real]:
        """The Taylor coefficients about `x` of orders 1 to `degree`, given the value there."""

    def inverse(self, y: Real) -> Real | None:
        """The one argument that gives `y`, or `None` if there are several."""
        return None


class Exp(AnalyticFunction):
    def __call__(self, x: Real) -> Real:
        return _monotone(np.exp, x)

    def series(self, x: Real, value: Real, degree: int) -> list[Real]:
        return [value, *(value * (1 / math.factorial(k)) for k in range(2, degree + 1))]

    def inverse(self, y: Real) -> Real:
        return Log()(y)


class Log(AnalyticFunction):
    domain = POSITIVE

    def __call__(self, x: Real) -> Real:
        return _monotone(np.log, _clipped(x, 0, np.inf))

    def series(self, x: Real, value: Real, degree: int) -> list[Real]:
        return [x**-k * ((-1) ** (k + 1) / k) for k in range(1, degree + 1)]

    def inverse(self, y: Real) -> Real:
        return Exp()(y)


@dataclasses.dataclass(frozen=True)
class Power(AnalyticFunction):
    """A known power that is not a whole number."""

    exponent: float
    domain = POSITIVE

    def __call__(self, x: Real) -> Real:
        return _monotone(lambda base: base**self.exponent, _clipped(x, 0, np.inf))

    def series(self, x: Real, value: Real, degree: int) -> list[Real]:
        return _binomial_series(self.exponent, x, value, degree)

    def inverse(self, y: Real) -> Real:
        if isinstance(y, Interval):  # 1 / exponent is rounded, and the power magnifies that.
            return Exp()(Log()(y) * Interval.of(self.exponent).reciprocal())
        return np.where(y >= 0, y, np.nan) ** (1 / self.exponent)


class CubeRoot(AnalyticFunction):
    def __call__(self, x: Real) -> Real:
        return _monotone(np.cbrt, x)

    def series(self, x: Real, value: Real, degree: int) -> list[Real]:
        return _binomial_series(1 / 3, x, value, degree)

    def inverse(self, y: Real) -> Real:
        return y**3


class Sin(AnalyticFunction):
    def __call__(self, x: Real) -> Real:
        return x.sinusoid(np.sin, np.pi / 2) if isinstance(x, Interval) else np.sin(x)

    def series(self, x: Real, value: Real, degree: int) -> list[Real]:
        return _sinusoid_series(value, Cos()(x), degree)


class Cos(AnalyticFunction):
    def __call__(self, x: Real) -> Real:
        return x.sinusoid(np.cos, 0) if isinstance(x, Interval) else np.cos(x)

    def series(self, x: Real, value: Real, degree: int) -> list[Real]:
        return _sinusoid_series(value, -Sin()(x), degree)


class Tanh(AnalyticFunction):
    def __call__(self, x: Real) -> Real:
        return _monotone(np.tanh, x)

    def series(self, x: Real, value: Real, degree: int) -> list[Real]:
        # The slope is taken from cosh, since 1 - y^2 cancels where tanh is near 1.
        size = x.absolute() if isinstance(x, Interval) else x
        terms = [value, _monotone(np.cosh, size) ** -2]
        for k in range(1, degree):  # From y' = 1 - y^2.
            products = [terms[i] * terms[k - i] for i in range(k + 1)]
            terms.append(sum(products[1:], products[0]) * (-1 / (k + 1)))
        return terms[1:]

    def inverse(self, y: Real) -> Real:
        return _monotone(np.arctanh, _clipped(y, -1, 1))


class Arctan(AnalyticFunction):
    def __call__(self, x: Real) -> Real:
        return _monotone(np.arctan, x)

    def series(self, x: Real, value: Real, degree: int) -> list[Real]:
        slope = (1 + x**2) ** -1
        rates = [slope * 0, slope]  # The series of y', from (1 + x^2) y' = 1.
        for _ in range(1, degree):
            rates.append(-slope * (2 * x * rates[-1] + rates[-2]))
        return [rates[k] * (1 / k) for k in range(1, degree + 1)]

    def inverse(self, y: Real) -> Real:
        if not isinstance(y, Interval):
            return np.tan(np.where(abs(y) < np.pi / 2, y, np.nan))
        return y.monotone(np.tan).where(y.magnitude < np.pi / 2, EVERYTHING)


def _monotone(function: Elementwise, x: Real) -> Real:
    return x.monotone(function) if isinstance(x, Interval) else function(x)


def _clipped(x: Real, lower: float, upper: float) -> Real:
    """The part of an interval that is in a function's domain. A number outside it gives NaN."""
    if isinstance(x, Interval):
        return Interval(np.clip(x.lower, lower, upper), np.clip(x.upper, lower, upper))
    return x


def _binomial_series(exponent: float, x: Real, value: Real, degree: int) -> list[Real]:
    factors = np.cumprod([(exponent - k) / (k + 1) for k in range(degree)])
    return [value * x ** -(k + 1) * factor for k, factor in enumerate(factors)]


def _sinusoid_series(value: Real, slope: Real, degree: int) -> list[Real]:
    return [
        (slope if k % 2 else value) * ((-1) ** (k // 2) / math.factorial(k))
        for k in range(1, degree + 1)
    ]
