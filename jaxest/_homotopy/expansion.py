"""From expressions to polynomials: Taylor series for functions, and no denominators.

This is Algorithm 2 of Berman et al.
"""

import collections
import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .evaluation import Program
from .expressions import Node, Op, in_lanes
from .intervals import Interval
from .polynomials import Polynomial

_SAFE_DEGREE = 24
"""Past this degree, written-out polynomials lose many digits near their roots."""


class _Fraction(NamedTuple):
    numerator: Any
    denominator: collections.Counter[Node]
    """The power of each factor. A factor is the numerator of the node that names it."""


@dataclasses.dataclass(frozen=True)
class _Degree:
    """Stands in for a polynomial when only its degree is wanted."""

    degree: int

    def __add__(self, other: "_Degree") -> "_Degree":
        return _Degree(max(self.degree, other.degree))

    def __mul__(self, other: "_Degree") -> "_Degree":
        return _Degree(self.degree + other.degree)


@dataclasses.dataclass
class _Expander:
    constant: Callable[[np.ndarray], Any]
    unknown: Callable[[int], Any]
    series: Callable[[Node], tuple[Any, Sequence[Any]]]
    """The centre of a call's expansion, and its coefficients."""
    fractions: dict[Node, _Fraction] = dataclasses.field(default_factory=dict)

    def equations(self, program: Program, lifted: Sequence[Node]) -> list[Any]:
        """The program's numerators, after those that define each state in `lifted`."""
        definitions = []
        for node in program.nodes:
            self.fractions[node] = self._expand(node)
            if node in lifted:
                own = _whole(self.unknown(program.count + lifted.index(node)))
                negative = self._multiply(own, self._number(-1))
                definitions.append(self._add(self.fractions[node], negative).numerator)
                self.fractions[node] = own
        return definitions + [self.fractions[node].numerator for node in program.outputs]

    def _expand(self, node: Node) -> _Fraction:
        args = [self.fractions[arg] for arg in node.args]
        match node.op:
            case Op.CONSTANT:
                return _whole(self.constant(node.datum))
            case Op.UNKNOWN:
                return _whole(self.unknown(node.datum))
            case Op.STATE:
                return args[0]
            case Op.ADD:
                return self._add(*args)
            case Op.MULTIPLY:
                return self._multiply(*args)
            case Op.POWER:
                return self._power(args[0], node.datum)
            case Op.RECIPROCAL:
                numerator = self._times(self._number(1).numerator, args[0].denominator)
                return _Fraction(numerator, collections.Counter(node.args))
            case Op.CALL:
                minus_centre, coefficients = self.series(node)
                offset = self._add(args[0], _whole(minus_centre))
                total = _whole(coefficients[-1])
                for coefficient in coefficients[-2::-1]:
                    total = self._add(self._multiply(total, offset), _whole(coefficient))
                return total

    def _number(self, value: float) -> _Fraction:
        return _whole(self.constant(np.array([float(value)])))

    def _add(self, a: _Fraction, b: _Fraction) -> _Fraction:
        common = a.denominator | b.denominator
        left, right = (self._times(f.numerator, common - f.denominator) for f in (a, b))
        return _Fraction(left + right, common)

    def _multiply(self, a: _Fraction, b: _Fraction) -> _Fraction:
        return _Fraction(a.numerator * b.numerator, a.denominator + b.denominator)

    def _power(self, base: _Fraction, power: int) -> _Fraction:
        if power == 1:
            return base
        square = self._power(self._multiply(base, base), power // 2)
        return self._multiply(square, base) if power % 2 else square

    def _times(self, polynomial: Any, factors: collections.Counter[Node]) -> Any:
        for node, power in factors.items():
            polynomial *= self._power(_whole(self.fractions[node].numerator), power).numerator
        return polynomial


def degrees(program: Program, lifted: Sequence[Node], degree: int) -> list[int]:
    """The degree of each polynomial at most, found without writing any of them out."""
    zero = _Degree(0)
    expander = _Expander(
        lambda _: zero, lambda _: _Degree(1), lambda _: (zero, [zero] * (degree + 1))
    )
    return [equation.degree for equation in expander.equations(program, lifted)]


def states_to_lift(program: Program, degree: int) -> list[Node]:
    """The unobserved states that are better made unknowns than written out in the others."""

    def cost(lifted: list[Node]) -> int:
        return math.prod(d * max(1, d - _SAFE_DEGREE) for d in degrees(program, lifted, degree))

    states = [node for node in program.nodes if node.op is Op.STATE]
    lifted, least = states, cost(states) if states else 0
    for state in states[:100]:
        fewer = [other for other in lifted if other is not state]
        if (trial := cost(fewer)) <= least:
            lifted, least = fewer, trial
    return [] if not lifted or cost([]) <= least else lifted


def expand(
    program: Program,
    lifted: Sequence[Node],
    degree: int,
    centres: Mapping[Node, np.ndarray],
    origin: np.ndarray,
    lanes: np.ndarray,
) -> list[Polynomial]:
    """The polynomials in `x - origin`, with each call's series taken about its centre.

    `origin` has a row for each of `lanes`, and a column for each unknown and lifted state.
    """
    count = origin.shape[1]

    def number(values: np.ndarray) -> Polynomial:
        return Polynomial.constant(np.broadcast_to(values, len(lanes)), count)

    def series(call: Node) -> tuple[Polynomial, list[Polynomial]]:
        centre = centres[call]
        value = call.datum(centre)
        return number(-centre), [
            number(c) for c in (value, *call.datum.series(centre, value, degree))
        ]

    expander = _Expander(
        lambda values: number(in_lanes(values, lanes)),
        lambda index: Polynomial.linear(index, origin[:, index], count),
        series,
    )
    divisors = [node.args[0] for node in program.nodes if node.op is Op.RECIPROCAL]
    never_zero = [d.datum for d in divisors if d.op is Op.UNKNOWN and not origin[:, d.datum].any()]
    return [p.without_factors(never_zero) for p in expander.equations(program, lifted)]


def least_degree(
    ranges: Mapping[Node, Interval], rows: int, tolerance: float, most: int
) -> np.ndarray:
    """For each row, the least degree at which every series is within `tolerance`; else `most + 1`.

    `ranges` holds the range of each call's argument. Lagrange's remainder is compared with the
    change of the function over that range, and with its smallest size if it has one sign.
    """
    enough = np.ones((most, rows), bool)
    for call, argument in ranges.items():
        value = call.datum(argument)
        least = value.absolute().lower
        reach = np.where(least > 0, np.minimum(least, value.width), value.width)
        allowed = tolerance * reach + 1e-15 * least
        following = call.datum.series(argument, value, most + 1)[1:]
        for index, coefficient in enumerate(following):
            remainder = coefficient.magnitude * argument.radius ** (index + 2)
            enough[index] &= (remainder <= allowed) & np.isfinite(remainder)
    return np.where(enough.any(axis=0), enough.argmax(axis=0) + 1, most + 1)


def _whole(polynomial: Any) -> _Fraction:
    return _Fraction(polynomial, collections.Counter())
