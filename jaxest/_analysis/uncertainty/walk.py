"""Follows one side of one profile, from the optimum to where it crosses the threshold.

A walk is a generator that yields the fit it needs next, so that all walks share each batch. It
works with the root of twice the rise in the objective, which for a linear model is a straight line.
"""

import dataclasses
import enum
import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple

import numpy as np

_STEPS_TO_THRESHOLD = 3.6
_MOST_FITS = 120
_TOLERANCE = 1e-4
_NEAR, _FAR = 1e4, 1e12
"""Without a bound, a side is open if it is level at the first, or still low at the second, of
these multiples of the quantity's size."""
LEVEL = 1e-3
"""A change in the objective that counts as none."""


class Point(NamedTuple):
    """The best fit with one quantity held."""

    position: float
    """Of the quantity, on the scale of its walk."""
    rise: float
    """Of the objective above the optimum. Infinite if the fit failed."""
    x: np.ndarray
    converged: bool = True
    slope: float = 0.0
    """Of the rise by the position. It is known for derived quantities only."""

    @property
    def root(self) -> float:
        return math.sqrt(2 * max(self.rise, 0))


class Request(NamedTuple):
    position: float
    starts: Sequence[np.ndarray]
    stride: float = 1.0
    """A derived quantity is held to within a small share of this."""
    slope: float = 0.0
    """A guess at the point's slope."""


class Ending(enum.Enum):
    CROSSED = enum.auto()
    OPEN = enum.auto()
    """The profile stays below the threshold as far as the quantity can go."""
    LOST = enum.auto()
    """The fits failed while it was still below."""


class Side(NamedTuple):
    ending: Ending
    end: float
    last: Point
    """The fit nearest to the end."""
    points: list[Point]
    """Those to keep for the curve."""


@dataclasses.dataclass(frozen=True)
class Axis:
    """The scale on which a quantity is walked: its search scale, or a derived one's natural."""

    lower: float
    upper: float
    is_log: bool
    is_derived: bool
    stride: float
    """The first step."""
    direction: np.ndarray
    """How the unknowns are expected to move with the position at first."""


Walking = Generator[Request, Point, Side]


class Walk:
    def __init__(self, axis: Axis, origin: Point, sign: int, threshold: float):
        self.axis, self.origin, self.sign = axis, origin, sign
        self.goal = math.sqrt(2 * threshold)
        self.bound = axis.upper if sign > 0 else axis.lower
        self.stride = axis.stride
        self.inside: list[Point] = [origin]
        self.outside: list[Point] = []
        self.fits = 0

    def run(self) -> Walking:
        while self.fits < _MOST_FITS:
            side = yield from (self._close_in() if self.outside else self._step_out())
            if side is not None:
                return side
        return self._side(Ending.LOST, self.bound)

    def _step_out(self) -> Generator[Request, Point, Side | None]:
        here = self.inside[-1]
        if self._ahead(self.bound, here.position) <= 0 or self._is_endless():
            return self._side(Ending.OPEN, self.bound)
        wanted = float(np.clip(self._from(here, self.stride), self.axis.lower, self.axis.upper))
        if not (self.axis.is_log or self.axis.is_derived) and wanted * here.position < 0:
            # A long step could leap a wall at zero, and land on a plateau of the other sign.
            near_zero = 1e-12 * here.position / max(abs(here.position), 1)
            probe = yield from self._fit(near_zero, math.inf, self._power_law)
            if probe.root >= self.goal:
                self.outside.append(probe)
                self.stride = 0.5 * abs(here.position)
                return None
        point = yield from self._fit(wanted, self.goal + 1, self._line)
        self._absorb(point, wanted)
        return self._exhausted() if self.axis.is_derived and not self.outside else None

    def _close_in(self) -> Generator[Request, Point, Side | None]:
        """Narrow the bracket a few times. If its outer end has not moved, fit that again."""
        doubted = self.outside[-1]
        for attempt in range(4):
            inner, outer = self.inside[-1], self.outside[-1]
            wanted = self._crossing()
            if (side := self._settled(wanted)) is not None:
                return side
            gap = self._ahead(outer.position, inner.position)
            if outer.root > 2 * self.goal + 1:
                wanted = self._from(inner, min(self.stride, gap / 2))
            elif wanted is None or attempt == 3:
                wanted = self._from(inner, gap / 2)
            self._absorb((yield from self._fit(wanted, self.goal + 1, self._line)), wanted)
        if self.outside[-1] is doubted:
            again = yield from self._fit(doubted.position, math.inf, self._line)
            if again.root < self.goal:
                self.outside.pop()
                self._absorb(again, doubted.position)
        return None

    def _fit(
        self, wanted: float, surprise: float, guess: Callable[[float], np.ndarray]
    ) -> Generator[Request, Point, Point]:
        """A fit that ends high may be in another valley, so it is tried from other starts."""
        nearest = min(self._known(), key=lambda point: abs(point.position - wanted))
        stride = max(min(abs(wanted - nearest.position), self.stride), 0.1 * self.stride)
        self.fits += 1
        point = yield Request(wanted, [guess(wanted)], stride, nearest.slope)
        if point.root > surprise or not point.converged:
            starts = [self.inside[-1].x, self._power_law(wanted)]
            other = yield Request(wanted, starts, stride, self.inside[-1].slope)
            return other if other.rise < point.rise else point
        return point

    def _absorb(self, point: Point, wanted: float) -> None:
        here = self.inside[-1]
        advance = self._ahead(point.position, here.position)
        within = not self.outside or self._ahead(self.outside[-1].position, point.position) > 0
        if self.axis.is_derived and (
            advance < 0.1 * self._ahead(wanted, here.position) or not within
        ):
            self.stride *= 0.1  # It fell short or went astray, so hold it more firmly.
        elif point.root >= self.goal:
            self.stride = min(self.stride, advance * max(0.1, 0.5 * self.goal / point.root))
        elif not self.outside or advance >= 0.99 * self.stride:
            climb = abs(point.root - here.root) + 1e-12
            self.stride = advance * min(max(self.goal / _STEPS_TO_THRESHOLD / climb, 0.5), 3.1)
            if self.axis.is_log:
                self.stride = min(self.stride, max(1.5, 0.4 * self._travelled(point)))
        if advance > 0 and within:
            (self.inside if point.root < self.goal else self.outside).append(point)

    def _known(self) -> list[Point]:
        return self.inside + [point for point in self.outside if math.isfinite(point.rise)]

    def _crossing(self) -> float | None:
        """By inverse interpolation through the points nearest the threshold, if in the bracket."""
        nearest = sorted(self._known(), key=lambda point: abs(point.root - self.goal))
        for points in (nearest[:3], nearest[:2]):
            if len({point.root for point in points}) == len(points) > 1:
                guess = points[0].position + sum(
                    (p.position - points[0].position)
                    * math.prod(
                        (self.goal - q.root) / (p.root - q.root) for q in points if q is not p
                    )
                    for p in points
                )
                ends = self.inside[-1].position, self.outside[-1].position
                if min(ends) <= guess <= max(ends):
                    return guess
        return None

    def _settled(self, guess: float | None) -> Side | None:
        inner, outer = self.inside[-1], self.outside[-1]
        best = min(inner, outer, key=lambda point: abs(point.root - self.goal))
        size = min(self._travelled(outer), 1.0 if self.axis.is_log else math.inf)
        close = abs(best.root - self.goal) < 10 * _TOLERANCE
        if guess is not None and close and abs(guess - best.position) <= _TOLERANCE * size:
            return self._side(Ending.CROSSED, guess, best)
        if not self.axis.is_log:  # The optimum may lie far out on a plateau, and the end near zero.
            size = min(size, abs(outer.position) + size * (1e-12 if outer.converged else 1e-3))
        gap = abs(outer.position - inner.position)
        if gap > 0.1 * _TOLERANCE * size + 1e-15 * abs(outer.position):
            return None
        if math.isinf(outer.rise):
            return self._side(Ending.LOST, self.bound)
        return self._side(Ending.CROSSED, (inner.position + outer.position) / 2, outer)

    def _is_endless(self) -> bool:
        if math.isfinite(self.bound) or len(self.inside) < 3:
            return False
        here = self.inside[-1]
        size = max(abs(self.origin.position), 4 * self.axis.stride)
        travelled = self._travelled(here)
        reach = math.exp(min(travelled, 100)) if self.axis.is_log else travelled / size
        return reach > (_NEAR if abs(here.rise - self.inside[-3].rise) < LEVEL else _FAR)

    def _exhausted(self) -> Side | None:
        """The end of a derived quantity that has gone as far as the unknowns can take it."""
        here = self.inside[-1]
        travelled = self._travelled(here) + 1e-3 * self.axis.stride
        if self.stride > 1e-7 * min(travelled, abs(here.position) + 1e-11 * travelled):
            return None
        vanished = abs(here.position) < 1e-12 * travelled
        return self._side(Ending.OPEN, 0.0 if vanished else here.position)

    def _line(self, wanted: float) -> np.ndarray:
        """A start, from the two known points that are nearest and trusted."""
        trusted = self.inside[-2:] + [p for p in self.outside[-1:] if p.root < self.goal + 1]
        if len(trusted) == 1:
            return self.origin.x + self.axis.direction * (wanted - self.origin.position)
        a, b = trusted[-2:]
        return b.x + (b.x - a.x) * (wanted - b.position) / (b.position - a.position)

    def _power_law(self, wanted: float) -> np.ndarray:
        """A start in a valley along which products or ratios of the unknowns are constant."""
        a, b = self.inside[-2:] if len(self.inside) > 1 else (self.origin, self.origin)
        with np.errstate(all="ignore"):
            ratio = np.float64(wanted) / b.position
            powers = np.log(b.x / a.x) / np.log(np.float64(b.position) / a.position)
            if a is b:
                powers = self.axis.direction * b.position / b.x
            whole = np.round(powers)
            exact = np.abs(powers - whole) < 1e-3
            guess = b.x * ratio ** np.where(exact, whole, powers)
        usable = np.isfinite(guess) & (exact | (1e-2 < abs(ratio) < 1e2)) & (not self.axis.is_log)
        return np.where(usable, guess, self._line(wanted))

    def _side(self, ending: Ending, end: float, last: Point | None = None) -> Side:
        beyond = [point for point in self.outside if point.root < 2 * self.goal]
        return Side(ending, end, last or self.inside[-1], self.inside + beyond)

    def _from(self, point: Point, distance: float) -> float:
        return point.position + self.sign * distance

    def _ahead(self, position: float, of: float) -> float:
        return self.sign * (position - of)

    def _travelled(self, point: Point) -> float:
        return abs(point.position - self.origin.position)
