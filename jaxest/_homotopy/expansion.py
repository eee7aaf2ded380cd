"""From expressions to polynomials: Taylor series for functions, and no denominators.

This is Algorithm 2 of Berman et al.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Generic, TypeVar

import numpy as np

from .evaluation import ExpressionSystem
from .expressions import Expression, Op, evaluate
from .intervals import Interval
from .polynomials import Polynomial

_SAFE_DEGREE = 24
"""Past this degree, written-out polynomials lose many digits near their roots."""


@dataclasses.dataclass(frozen=True)
class _Degree:
    """Stands in for a polynomial when only its degree is wanted."""

    degree: int

    def __add__(self, other: "_Degree") -> "_Degree":
        return _Degree(max(self.degree, other.degree))

    def __mul__(self, other: "_Degree") -> "_Degree":
        return _Degree(self.degree + other.degree)

    def __pow__(self, power: int) -> "_Degree":
        return _Degree(self.degree * power)


_Part = TypeVar("_Part", Polynomial, _Degree)


@dataclasses.dataclass(eq=False)
class _Quotient(Generic[_Part]):
    """A rational function. Its denominator stays in factors, so that sums can share them."""

    numerator: _Part
    denominator: "Counter[_Quotient[_Part]]" = dataclasses.field(default_factory=Counter)
    """The power of each factor. A factor is the numerator of the quotient that is its key."""

    def __add__(self, other: "_Quotient[_Part]") -> "_Quotient[_Part]":
        common = self.denominator | other.denominator
        left = _times(self.numerator, common - self.denominator)
        right = _times(other.numerator, common - other.denominator)
        return _Quotient(left + right, common)

    def __mul__(self, other: "_Quotient[_Part]") -> "_Quotient[_Part]":
        return _Quotient(self.numerator * other.numerator, self.denominator + other.denominator)

    def __pow__(self, power: int) -> "_Quotient[_Part]":
        if power == -1:
            return _Quotient(_times(self.numerator**0, self.denominator), Counter([self]))
        powers = {factor: count * power for factor, count in self.denominator.items()}
        return _Quotient(self.numerator**power, Counter(powers))


def _times(product: _Part, factors: Counter[_Quotient[_Part]]) -> _Part:
    for factor, power in factors.items():
        product = product * factor.numerator**power
    return product


def _numerators(
    system: ExpressionSystem,
    auxiliary: Sequence[Expression],
    lanes: np.ndarray,
    constant: Callable[[np.ndarray], _Part],
    unknown: Callable[[int], _Part],
    series: Callable[[Expression], tuple[np.ndarray, Sequence[np.ndarray]]],
) -> list[_Part]:
    """The numerators of the equations that define the `auxiliary` states, then the system's own.

    `series` gives the centre of a call's expansion, and its coefficients from order 0.
    """
    definitions = []

    def number(values: np.ndarray) -> _Quotient[_Part]:
        return _Quotient(constant(values))

    def variable(index: int) -> _Quotient[_Part]:
        return _Quotient(unknown(index))

    def call(node: Expression, argument: _Quotient[_Part]) -> _Quotient[_Part]:
        centre, coefficients = series(node)
        offset, total = argument + number(-centre), number(coefficients[-1])
        for coefficient in coefficients[-2::-1]:  # Horner's rule.
            total = total * offset + number(coefficient)
        return total

    def state(node: Expression, value: _Quotient[_Part]) -> _Quotient[_Part]:
        if node not in auxiliary:
            return value
        own = variable(system.count + auxiliary.index(node))
        definitions.append(value + own * number(-np.ones(1)))
        return own

    values = evaluate(
        system.nodes, lanes, constant=number, unknown=variable, call=call, state=state
    )
    return [each.numerator for each in definitions + [values[node] for node in system.outputs]]


def degrees(system: ExpressionSystem, auxiliary: Sequence[Expression], degree: int) -> list[int]:
    """The degree of each polynomial at most, found without writing any of them out."""
    zero = np.zeros(1, int)
    numerators = _numerators(
        system,
        auxiliary,
        lanes=zero,
        constant=lambda values: _Degree(0),
        unknown=lambda index: _Degree(1),
        series=lambda call: (zero, [zero] * (degree + 1)),
    )
    return [numerator.degree for numerator in numerators]


def auxiliary_states(system: ExpressionSystem, degree: int) -> list[Expression]:
    """The unobserved states that are better made unknowns than written out in the others."""

    def cost(auxiliary: list[Expression]) -> int:
        """The number of paths, with a penalty for unsafe degrees."""
        return math.prod(d * max(1, d - _SAFE_DEGREE) for d in degrees(system, auxiliary, degree))

    states = [node for node in system.nodes if node.op is Op.STATE]
    auxiliary, least = states, cost(states) if states else 0
    for state in states[:100]:  # Each trial is a pass over the graph, so long chains are cut off.
        fewer = [other for other in auxiliary if other is not state]
        if (trial := cost(fewer)) <= least:
            auxiliary, least = fewer, trial
    return [] if not auxiliary or cost([]) <= least else auxiliary


def expand(
    system: ExpressionSystem,
    auxiliary: Sequence[Expression],
    degree: int,
    centres: Mapping[Expression, np.ndarray],
    origin: np.ndarray,
    lanes: np.ndarray,
) -> list[Polynomial]:
    """The polynomials in `x - origin`, with each call's series taken about its centre.

    `origin` has a row for each of `lanes`, and a column for each unknown and auxiliary state.
    """
    count = origin.shape[1]

    def number(values: np.ndarray) -> Polynomial:
        return Polynomial.constant(np.broadcast_to(values, len(lanes)), count)

    def unknown(index: int) -> Polynomial:
        return Polynomial.linear(index, origin[:, index], count)

    def series(call: Expression) -> tuple[np.ndarray, list[np.ndarray]]:
        centre = centres[call]
        value = call.datum(centre)
        return centre, [value, *call.datum.series(centre, value, degree)]

    numerators = _numerators(system, auxiliary, lanes, number, unknown, series)
    # An unknown that is divided by cannot be zero, so it is no use as a common factor.
    divisors = [node.args[0] for node in system.nodes if node.op is Op.RECIPROCAL]
    never_zero = [d.datum for d in divisors if d.op is Op.UNKNOWN and not origin[:, d.datum].any()]
    return [numerator.without_factors(never_zero) for numerator in numerators]


def least_degree(
    ranges: Mapping[Expression, Interval], rows: int, tolerance: float, most: int
) -> np.ndarray:
    """For each row, the least degree at which every series is within `tolerance`; else `most + 1`.

    `ranges` holds the range of each call's argument. Lagrange's remainder is compared with the
    change of the function over that range, and with its smallest size if it has one sign.
    """
    enough = np.ones((most, rows), bool)
    for call, argument in ranges.items():
        value = call.datum(argument)
        least = value.absolute().lower
        size = np.where(least > 0, np.minimum(least, value.width), value.width)
        allowed = tolerance * size + 1e-15 * least  # No series need beat rounding.
        following = call.datum.series(argument, value, most + 1)[1:]
        for index, coefficient in enumerate(following):
            remainder = coefficient.magnitude * argument.radius ** (index + 2)
            enough[index] &= (remainder <= allowed) & np.isfinite(remainder)
    return np.where(enough.any(axis=0), enough.argmax(axis=0) + 1, most + 1)
