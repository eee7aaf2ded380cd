"""Sparse polynomials in several unknowns, with a set of real coefficients for each lane."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from .._linalg.stacks import solve_each
from .intervals import EPS

_MOST_PRODUCTS = 2_000_000
"""The most terms that a product may have before like terms are collected."""
_ROWS_AT_ONCE = 512
"""Points are evaluated in chunks, whose terms fit in the processor's cache."""


class TooManyTerms(Exception):
    """A polynomial has too many terms to write out."""


@dataclasses.dataclass(frozen=True)
class Polynomial:
    exponents: np.ndarray
    """Terms by unknowns."""
    coefficients: np.ndarray
    """Terms by lanes."""

    @staticmethod
    def constant(values: np.ndarray, count: int) -> "Polynomial":
        return _collected(np.zeros((1, count), int), values[None])

    @staticmethod
    def linear(index: int, offsets: np.ndarray, count: int) -> "Polynomial":
        """The unknown `index`, plus `offsets`."""
        exponents = np.outer([0, 1], np.arange(count) == index)
        return _collected(exponents, np.stack([offsets, np.ones_like(offsets)]))

    @property
    def degree(self) -> int:
        return int(self.exponents.sum(axis=1).max(initial=0))

    @property
    def size(self) -> np.ndarray:
        """The largest coefficient of each lane."""
        return abs(self.coefficients).max(axis=0, initial=0)

    def __add__(self, other: "Polynomial") -> "Polynomial":
        return _collected(
            np.concatenate([self.exponents, other.exponents]),
            np.concatenate([self.coefficients, other.coefficients]),
        )

    def __neg__(self) -> "Polynomial":
        return Polynomial(self.exponents, -self.coefficients)

    def __mul__(self, other: "Polynomial") -> "Polynomial":
        terms = len(self.exponents) * len(other.exponents)
        if terms > _MOST_PRODUCTS:
            raise TooManyTerms
        count, lanes = self.exponents.shape[1], self.coefficients.shape[1]
        return _collected(
            (self.exponents[:, None] + other.exponents[None]).reshape(terms, count),
            (self.coefficients[:, None] * other.coefficients[None]).reshape(terms, lanes),
        )

    def __pow__(self, power: int) -> "Polynomial":
        if power == 0:
            return Polynomial.constant(np.ones(self.coefficients.shape[1]), self.exponents.shape[1])
        if power == 1:
            return self
        even = (self * self) ** (power // 2)
        return even * self if power % 2 else even

    def coefficient_of(self, index: int, power: int) -> "Polynomial":
        """The polynomial in the other unknowns that multiplies a power of one."""
        terms = self.exponents[:, index] == power
        exponents = self.exponents[terms]
        exponents[:, index] = 0
        return Polynomial(exponents, self.coefficients[terms])

    def without_factors(self, indices: Sequence[int]) -> "Polynomial":
        """Divided by every power of the unknowns `indices` that all terms share."""
        exponents = self.exponents.copy()
        if len(exponents):
            exponents[:, indices] -= exponents[:, indices].min(axis=0)
        return Polynomial(exponents, self.coefficients)

    def at(self, x: np.ndarray, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The value at each row of `x`, and the sum of the sizes of its terms."""
        values, sizes = np.zeros(len(x), x.dtype), np.zeros(len(x))
        present = np.flatnonzero(self.exponents.any(axis=0))
        for first in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            terms = self.coefficients[:, lanes[rows]].astype(x.dtype)
            for index in present:
                powers = self.exponents[:, index]
                terms *= np.vander(x[rows, index], powers.max() + 1, increasing=True).T[powers]
            values[rows], sizes[rows] = terms.sum(axis=0), abs(terms).sum(axis=0)
        return values, sizes


def balance(system: Sequence[Polynomial]) -> tuple[list[Polynomial], np.ndarray]:
    """Rescale unknowns and equations so that the coefficients are near 1.

    Returns the system in the new unknowns, and their units (lanes by unknowns). The units fit the
    logarithms of the coefficients by least squares. Terms that stay far smaller than the rest of
    their equation, such as the constant when a root is near 0, are then given little weight.
    """
    count = system[0].exponents.shape[1]
    logs = [np.log2(np.maximum(abs(p.coefficients), 1e-300)) for p in system]
    weights = [np.where(p.coefficients == 0, 1e-12, 1.0) for p in system]
    units = np.zeros((count, logs[0].shape[1]))
    for _ in range(3):
        units = _fit_units([p.exponents for p in system], logs, weights)
        scaled = [log + p.exponents @ units for p, log in zip(system, logs)]
        gaps = [log.max(axis=0, initial=-np.inf) - log for log in scaled]
        # A term that is 8 bits below the largest of its equation has half the weight.
        weights = [
            w.clip(max=1e-12) + (w > 1e-12) / (1 + (g / 8) ** 4) for w, g in zip(weights, gaps)
        ]
    balanced = []  # The limits on the exponents below keep every factor finite.
    for polynomial, log in zip(system, logs):
        shifts = polynomial.exponents @ units
        shifts -= (log + shifts).max(axis=0, initial=-2000)
        factors = np.exp2(shifts.clip(max=1000))
        balanced.append(Polynomial(polynomial.exponents, polynomial.coefficients * factors))
    return balanced, np.exp2(units.T)


def _fit_units(
    exponents: list[np.ndarray], logs: list[np.ndarray], weights: list[np.ndarray]
) -> np.ndarray:
    count, lanes = exponents[0].shape[1], logs[0].shape[1]
    # Normal equations. The small ridge gives a unit of 1 to what the terms leave undetermined.
    normal, right = np.tile(1e-9 * np.eye(count), (lanes, 1, 1)), np.zeros((lanes, count))
    for powers, log, weight in zip(exponents, logs, weights):
        if len(powers):  # Each equation has a free factor too, which centring removes.
            total = weight.sum(axis=0)
            mean = weight.T @ powers / total[:, None]
            squares = (powers[:, :, None] * powers[:, None, :]).reshape(len(powers), -1)
            normal += (weight.T @ squares).reshape(normal.shape)
            normal -= total[:, None, None] * mean[:, :, None] * mean[:, None, :]
            right -= (weight * log).T @ powers - mean * (weight * log).sum(axis=0)[:, None]
    return solve_each(normal, right).T.clip(-300, 300)


def _collected(exponents: np.ndarray, coefficients: np.ndarray) -> Polynomial:
    """Add up like terms. What cancels to within rounding is zero."""
    if len(exponents) > 1:
        order = np.lexsort(exponents.T)
        exponents, coefficients = exponents[order], coefficients[order]
        starts = np.flatnonzero(np.r_[True, (exponents[1:] != exponents[:-1]).any(axis=1)])
        if len(starts) < len(exponents):
            sizes = np.add.reduceat(abs(coefficients), starts)
            exponents, coefficients = exponents[starts], np.add.reduceat(coefficients, starts)
            coefficients[abs(coefficients) < 4 * EPS * sizes] = 0
    present = coefficients.any(axis=1)
    return Polynomial(exponents[present], coefficients[present])
