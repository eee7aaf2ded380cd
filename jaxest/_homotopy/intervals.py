"""Interval arithmetic on NumPy arrays, rounded outwards."""

import functools
from collections.abc import Callable
from typing import TypeAlias, TypeVar

import numpy as np

EPS = float(np.finfo(float).eps)
_TINY = 1e-300
"""Added to every rounding error, to cover underflow."""
_HUGE = float(np.finfo(float).max)
_LIBRARY_ULPS = 4
"""The error allowed to NumPy's `exp`, `log`, `sin` and the like."""

Index: TypeAlias = np.ndarray | tuple[np.ndarray | slice | int | None, ...]
Elementwise: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Interval:
    """Encloses the exact result of each operation. An entry with `lower > upper` is empty."""

    __slots__ = ("lower", "upper")
    __array_ufunc__ = None  # Makes `array * interval` come here.

    def __init__(self, lower: np.ndarray | float, upper: np.ndarray | float):
        self.lower, self.upper = np.asarray(lower), np.asarray(upper)

    @staticmethod
    def outward(lower: np.ndarray | float, upper: np.ndarray | float, ulps: int = 1) -> "Interval":
        """Widen by the rounding error. An undefined end becomes infinite."""
        lower, upper = np.minimum(lower, _HUGE), np.maximum(upper, -_HUGE)
        return Interval(
            np.fmax(lower - (abs(lower) * (ulps * EPS) + _TINY), -np.inf),
            np.fmin(upper + (abs(upper) * (ulps * EPS) + _TINY), np.inf),
        )

    @staticmethod
    def of(value: "Operand") -> "Interval":
        return value if isinstance(value, Interval) else Interval(value, value)

    @property
    def middle(self) -> np.ndarray:
        return 0.5 * self.lower + 0.5 * self.upper

    @property
    def width(self) -> np.ndarray:
        return self.upper - self.lower

    @property
    def radius(self) -> np.ndarray:
        """Reaches both ends from `middle`, in spite of rounding."""
        return 0.5 * self.width + 2 * EPS * self.magnitude

    @property
    def magnitude(self) -> np.ndarray:
        return np.maximum(abs(self.lower), abs(self.upper))

    @property
    def holds_zero(self) -> np.ndarray:
        return (self.lower <= 0) & (self.upper >= 0)

    def __getitem__(self, index: Index) -> "Interval":
        return Interval(self.lower[index], self.upper[index])

    def __and__(self, other: "Interval") -> "Interval":
        return Interval(np.fmax(self.lower, other.lower), np.fmin(self.upper, other.upper))

    def __neg__(self) -> "Interval":
        return Interval(-self.upper, -self.lower)

    def __add__(self, other: "Operand") -> "Interval":
        other = Interval.of(other)
        return Interval.outward(self.lower + other.lower, self.upper + other.upper)

    def __sub__(self, other: "Operand") -> "Interval":
        return self + -other

    def __rsub__(self, other: "Operand") -> "Interval":
        return -self + other

    def __mul__(self, other: "Operand") -> "Interval":
        ends = (other.lower, other.upper) if isinstance(other, Interval) else (other,)
        products = [mine * end for mine in (self.lower, self.upper) for end in ends]
        # Zero times infinity is NaN here; the other products bound the result.
        lower, upper = functools.reduce(np.fmin, products), functools.reduce(np.fmax, products)
        return Interval.outward(lower, upper)

    __radd__ = __add__
    __rmul__ = __mul__

    def __pow__(self, power: int) -> "Interval":
        if power < 0:
            return self.reciprocal() if power == -1 else self.reciprocal() ** -power
        if power == 1:
            return self
        base = self if power % 2 else self.absolute()
        return Interval.outward(base.lower**power, base.upper**power, _LIBRARY_ULPS)

    def absolute(self) -> "Interval":
        return Interval(np.maximum(np.maximum(self.lower, -self.upper), 0), self.magnitude)

    def reciprocal(self) -> "Interval":
        pole = self.holds_zero
        lower = np.where(pole, -np.inf, 1 / self.upper)
        return Interval.outward(lower, np.where(pole, np.inf, 1 / self.lower))

    def monotone(self, function: Elementwise) -> "Interval":
        """The image under a function that only rises or only falls."""
        a, b = function(self.lower), function(self.upper)
        return Interval.outward(np.minimum(a, b), np.maximum(a, b), _LIBRARY_ULPS)

    def sinusoid(self, function: Elementwise, peak: float) -> "Interval":
        """The image under `sin` or `cos`, which is 1 at `peak`."""
        ends = self.monotone(function)
        turns = Interval.outward(
            (self.lower - peak) / (2 * np.pi), (self.upper - peak) / (2 * np.pi)
        )
        slack = 8 * EPS * (1 + turns.magnitude)  # For the rounding of pi and of the subtraction.
        first, last = turns.lower - slack, turns.upper + slack
        has_peak, has_trough = (np.ceil(first - at) <= last - at for at in (0, 0.5))
        return Interval(np.where(has_trough, -1, ends.lower), np.where(has_peak, 1, ends.upper))

    def where(self, condition: np.ndarray, other: "Interval") -> "Interval":
        """This interval where `condition` holds, and `other` elsewhere."""
        return Interval(
            np.where(condition, self.lower, other.lower),
            np.where(condition, self.upper, other.upper),
        )

    def hull_within(self, other: "Interval", limits: "Interval") -> "Interval":
        """The smallest interval that holds all of this and `other` that lies within `limits`."""
        a, b = self & limits, other & limits
        both = Interval(np.minimum(a.lower, b.lower), np.maximum(a.upper, b.upper))
        return b.where(a.lower > a.upper, a.where(b.lower > b.upper, both))

    def divided_within(self, divisor: "Interval", limits: "Interval") -> "Interval":
        """Encloses every `x` within `limits` for which `x * divisor` can lie in this interval."""
        pole = divisor.holds_zero
        if not np.any(pole):
            return (self * divisor.reciprocal()) & limits
        positive = self * Interval.outward(1 / np.maximum(divisor.upper, _TINY), np.inf)
        negative = self * Interval.outward(-np.inf, 1 / np.minimum(divisor.lower, -_TINY))
        across = limits.where(self.holds_zero, positive.hull_within(negative, limits))
        return across.where(pole, (self * divisor.reciprocal()) & limits)


Operand: TypeAlias = Interval | np.ndarray | float
Real = TypeVar("Real", np.ndarray, Interval)
"""Numbers at points, or their ranges over boxes."""

EVERYTHING = Interval(-np.inf, np.inf)
POSITIVE = Interval(0.0, np.inf)
