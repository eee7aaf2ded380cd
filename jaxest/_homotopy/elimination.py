"""Removes the unknowns that one equation gives in terms of the rest, which saves paths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .polynomials import Polynomial

_SMALLEST_PIVOT = 1e-6
"""The least size of the constant that is divided by, relative to its equation's largest term."""
_SAFE_DEGREE = 12
"""No substitution raises a degree past this, since high powers lose digits when written out."""


class Substitution(NamedTuple):
    """`x[index] = numerator / denominator`. One of the two is a constant, so no root is lost."""

    index: int
    numerator: Polynomial
    denominator: Polynomial

    def degree_of(self, equation: Polynomial) -> int:
        """The degree of `apply(equation)`, at most."""
        powers = equation.exponents[:, self.index]
        others = equation.exponents.sum(axis=1) - powers
        cleared = (powers.max(initial=0) - powers) * self.denominator.degree
        return int((others + powers * self.numerator.degree + cleared).max(initial=0))

    def apply(self, equation: Polynomial) -> Polynomial:
        highest = int(equation.exponents[:, self.index].max(initial=0))
        total, factor = equation.coefficient_of(self.index, highest), None
        for power in reversed(range(highest)):
            factor = self.denominator if factor is None else factor * self.denominator
            total = total * self.numerator + equation.coefficient_of(self.index, power) * factor
        return total

    def value(self, x: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        """The unknown at roots of the other equations: infinite where the denominator vanishes."""
        denominator, size = self.denominator.at(x, lanes)
        quotient = self.numerator.at(x, lanes)[0] / denominator
        return np.where(abs(denominator) > 1e-14 * size, quotient, np.inf)


def eliminate(system: Sequence[Polynomial]) -> tuple[list[Polynomial], list[Substitution]]:
    """The equations that remain, and the substitutions made, first to last."""
    system, made = list(system), []
    while any(p.degree > 1 for p in system) and (found := _next_substitution(system)):
        row, substitution = found
        system = [substitution.apply(p) for index, p in enumerate(system) if index != row]
        made.append(substitution)
    return system, made


def _next_substitution(system: list[Polynomial]) -> tuple[int, Substitution] | None:
    """For the first unknown that has one, the equation to solve that leaves the fewest paths."""
    before = [max(p.degree, 1) for p in system]
    for index in range(system[0].exponents.shape[1]):
        choices = []
        for row, equation in enumerate(system):
            if equation.exponents[:, index].max(initial=0) != 1:
                continue
            parts = -equation.coefficient_of(index, 0), equation.coefficient_of(index, 1)
            constants = [part.size for part in parts if part.degree == 0]
            pivot = max((np.min(size / equation.size) for size in constants), default=0)
            if not pivot > _SMALLEST_PIVOT:
                continue
            substitution = Substitution(index, *parts)
            after = [max(substitution.degree_of(p), 1) for p in system if p is not equation]
            safe = max(after, default=0) <= max(*before, _SAFE_DEGREE)
            if safe and math.prod(after) <= math.prod(before):
                choices.append(((math.prod(after), -pivot), row, substitution))
        if choices:
            return min(choices, key=lambda option: option[0])[1:]
    return None
