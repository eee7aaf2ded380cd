"""Finds one end of one profile, by continuation from the optimum and then by root-finding.

A search is a generator that yields the fit it needs next, so that all searches share each batch. It
works with the likelihood root, sqrt(2 rise), which for a linear model is a straight line.
"""

import enum
import math
from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from ...._inference.covariance import Covariance
from ...._problem.unknowns import Box

NEGLIGIBLE_RISE = 1e-3
"""A change in the objective that counts as none."""
_STEPS_TO_THRESHOLD = 3.6
"""Enough to draw the curve. It is no whole number, so the last step brackets the end."""
_FIRST_STEP = 0.55
"""In standard errors: that share of the 1.96 of a 95% interval."""
_BLIND_STEP = 0.13
"""The first step of a quantity that has no standard error, as a share of its size."""
_MOST_FITS = 120
"""The search for one end of a profile gives up after this many fits."""
_TOLERANCE = 1e-4
"""Of an end, as a share of its distance from the optimum."""
_NEAR, _FAR = 1e4, 1e12
"""Without a bound, a side is open if it is level at the first, or still low at the second, of
these multiples of the quantity's size."""


class ProfilePoint(NamedTuple):
    """The best fit with one quantity fixed.

    Attributes:
        position: The quantity's value, on the scale of its axis.
        rise: How far the objective lies above the optimum. It is infinite if the fit failed.
        x: All the unknowns, on the search scale.
        converged: Whether the fit did.
        slope: The derivative of the rise by the position, known for derived quantities only.
    """

    position: float
    rise: float
    x: np.ndarray
    converged: bool = True
    slope: float = 0.0

    @property
    def root(self) -> float:
        return math.sqrt(2 * max(self.rise, 0))


class PointRequest(NamedTuple):
    """Asks for the best fit at a position, from some starts."""

    position: float
    starts: Sequence[np.ndarray]
    step: float = 1.0
    """A derived quantity is fixed to within a small share of this."""
    slope: float = 0.0
    """A guess at the point's slope."""


class Ending(enum.Enum):
    CROSSED = enum.auto()
    """The profile crosses the threshold."""
    OPEN = enum.auto()
    """It stays below the threshold as far as the quantity can go."""
    FAILED = enum.auto()
    """The fits failed while it was still below."""
    FIXED = enum.auto()
    """Exact constraints allow the quantity no other value."""
    OUT_OF_TIME = enum.auto()


class ProfileSide(NamedTuple):
    ending: Ending
    end: float
    last: ProfilePoint
    """The fit nearest to the end."""
    points: list[ProfilePoint]
    """Those to keep for the curve."""


class ProfileAxis(NamedTuple):
    """The scale of a profile: an unknown's search scale, or a derived quantity's natural one."""

    lower: float
    upper: float
    is_log: bool
    is_derived: bool
    step: float
    """The first step."""
    direction: np.ndarray
    """How the unknowns are expected to move with the position at first."""


def profile_axes(
    box: Box, x: np.ndarray, covariance: Covariance, derived: np.ndarray, gradients: np.ndarray
) -> list[ProfileAxis]:
    """One for each unknown, and then for each derived quantity, given its value and gradient."""
    slopes = np.where(box.is_log, box.to_natural(x), 1)
    rows = np.vstack([np.diag(1 / slopes), np.nan_to_num(gradients, posinf=0, neginf=0)])
    axes = []
    for index, (row, value) in enumerate(zip(rows, np.append(x, derived))):
        is_derived = index >= x.size
        lower, upper = (-np.inf, np.inf) if is_derived else (box.lower[index], box.upper[index])
        is_log = not is_derived and bool(box.is_log[index])
        size = 1.0 if is_log else abs(value)
        step, move = _first_step(covariance, row, size)
        step = min(step, 0.5 if is_log else np.inf, (upper - lower) / 8)
        step = float(max(step, 1e-13 * size))  # A shorter one would be lost in rounding.
        direction = move / (move @ row) / slopes if move @ row else np.zeros(x.size)
        axes.append(ProfileAxis(float(lower), float(upper), is_log, is_derived, step, direction))
    return axes


def _first_step(
    covariance: Covariance, gradient: np.ndarray, size: float
) -> tuple[float, np.ndarray]:
    """Its length, and the cheapest move of the natural values that changes the quantity."""
    svd = covariance.svd
    error = float(svd.standard_errors(gradient))
    if 0 < error < np.inf:
        return _FIRST_STEP * error, svd.covariance_times(gradient)
    # The error that each unknown would have if the others were known; zero if it has no effect.
    conditional = 1 / svd.scales
    conditional[[group[0] for group in covariance.confounded if len(group) == 1]] = 0
    scaled = gradient * conditional
    alone = float(np.linalg.norm(scaled))
    if error == 0 and alone > 0:  # The quantity is at a bound.
        return _FIRST_STEP * alone, np.zeros(gradient.size)
    along_null_space = conditional * svd.along_null_space(scaled)
    return max(alone, _BLIND_STEP * size) or _BLIND_STEP, along_null_space


_Found = TypeVar("_Found")
Fitting: TypeAlias = Generator[PointRequest, ProfilePoint, _Found]
"""Yields requests, is sent the point for each, and in the end returns what it found."""


class EndpointSearch:
    """Steps out from `origin` in the direction `sign` until it has a bracket, and narrows that."""

    def __init__(self, axis: ProfileAxis, origin: ProfilePoint, sign: int, threshold: float):
        self.axis, self.origin, self.sign = axis, origin, sign
        self.critical = math.sqrt(2 * threshold)
        """The likelihood root at the end."""
        self.bound = axis.upper if sign > 0 else axis.lower
        self.step = axis.step
        self.inside: list[ProfilePoint] = [origin]
        """The points below the threshold. The last is the inner end of the bracket."""
        self.outside: list[ProfilePoint] = []
        """Those above it. The last is the outer end."""
        self.fits = 0

    def run(self) -> Fitting[ProfileSide]:
        while self.fits < _MOST_FITS:
            side = yield from (self._narrow() if self.outside else self._step_out())
            if side is not None:
                return side
        return self._side(Ending.FAILED, self.bound)

    def unfinished(self) -> ProfileSide:
        """What is known if the search must stop here."""
        return self._side(Ending.OUT_OF_TIME, math.nan)

    def _step_out(self) -> Fitting[ProfileSide | None]:
        here = self.inside[-1]
        if self._ahead(self.bound, here.position) <= 0 or self._is_unbounded():
            return self._side(Ending.OPEN, self.bound)
        wanted = float(np.clip(self._beyond(here, self.step), self.axis.lower, self.axis.upper))
        if not (self.axis.is_log or self.axis.is_derived) and wanted * here.position < 0:
            # A long step could skip a pole at zero, and land on a plateau of the other sign.
            near_zero = 1e-12 * here.position / max(abs(here.position), 1)
            probe = yield from self._fit(near_zero, math.inf, self._power_law_start)
            if probe.root >= self.critical:
                self.outside.append(probe)
                self.step = 0.5 * abs(here.position)
                return None
        point = yield from self._fit(wanted, self.critical + 1, self._linear_start)
        self._record(point, wanted)
        return self._end_of_range() if self.axis.is_derived and not self.outside else None

    def _narrow(self) -> Fitting[ProfileSide | None]:
        """Narrow the bracket a few times. If its outer end has not moved, fit that again."""
        doubted = self.outside[-1]
        for attempt in range(4):
            inner, outer = self.inside[-1], self.outside[-1]
            wanted = self._interpolated_end()
            if (side := self._converged_end(wanted)) is not None:
                return side
            gap = self._ahead(outer.position, inner.position)
            if outer.root > 2 * self.critical + 1:  # Too high to interpolate from.
                wanted = self._beyond(inner, min(self.step, gap / 2))
            elif wanted is None or attempt == 3:  # Bisection, as the safeguard.
                wanted = self._beyond(inner, gap / 2)
            point = yield from self._fit(wanted, self.critical + 1, self._linear_start)
            self._record(point, wanted)
        if self.outside[-1] is doubted:
            again = yield from self._fit(doubted.position, math.inf, self._linear_start)
            if again.root < self.critical:
                self.outside.pop()
                self._record(again, doubted.position)
        return None

    def _fit(
        self, wanted: float, highest_root: float, start: Callable[[float], np.ndarray]
    ) -> Fitting[ProfilePoint]:
        """A fit that ends too high may be at another local optimum, so it gets other starts."""
        nearest = min(self._usable(), key=lambda point: abs(point.position - wanted))
        step = max(min(abs(wanted - nearest.position), self.step), 0.1 * self.step)
        self.fits += 1
        point = yield PointRequest(wanted, [start(wanted)], step, nearest.slope)
        if point.root > highest_root or not point.converged:
            starts = [self.inside[-1].x, self._power_law_start(wanted)]
            other = yield PointRequest(wanted, starts, step, self.inside[-1].slope)
            return other if other.rise < point.rise else point
        return point

    def _record(self, point: ProfilePoint, wanted: float) -> None:
        """Keep a point that narrows the bracket, and adapt the step to it."""
        here = self.inside[-1]
        advance = self._ahead(point.position, here.position)
        within = not self.outside or self._ahead(self.outside[-1].position, point.position) > 0
        fell_short = advance < 0.1 * self._ahead(wanted, here.position)
        if self.axis.is_derived and (fell_short or not within):
            self.step *= 0.1  # This also stiffens the penalty that fixes the quantity.
        elif point.root >= self.critical:
            self.step = min(self.step, advance * max(0.1, 0.5 * self.critical / point.root))
        elif not self.outside or advance >= 0.99 * self.step:
            # Aim at an even climb of the root, but change the step by a limited factor.
            climb = abs(point.root - here.root) + 1e-12
            self.step = advance * min(max(self.critical / _STEPS_TO_THRESHOLD / climb, 0.5), 3.1)
            if self.axis.is_log:
                self.step = min(self.step, max(1.5, 0.4 * self._distance(point)))
        if advance > 0 and within:
            (self.inside if point.root < self.critical else self.outside).append(point)

    def _usable(self) -> list[ProfilePoint]:
        return self.inside + [point for point in self.outside if math.isfinite(point.rise)]

    def _interpolated_end(self) -> float | None:
        """By inverse quadratic interpolation, or else the secant, if that lies in the bracket."""
        nearest = sorted(self._usable(), key=lambda point: abs(point.root - self.critical))
        low, high = sorted([self.inside[-1].position, self.outside[-1].position])
        for points in (nearest[:3], nearest[:2]):
            if len({point.root for point in points}) == len(points) > 1:
                guess = _position_at(self.critical, points)
                if low <= guess <= high:
                    return guess
        return None

    def _converged_end(self, guess: float | None) -> ProfileSide | None:
        """The end, if a fit confirms the guess or the bracket has closed, as it does at a jump."""
        inner, outer = self.inside[-1], self.outside[-1]
        best = min(inner, outer, key=lambda point: abs(point.root - self.critical))
        size = min(self._distance(outer), 1.0 if self.axis.is_log else math.inf)
        close = abs(best.root - self.critical) < 10 * _TOLERANCE
        if guess is not None and close and abs(guess - best.position) <= _TOLERANCE * size:
            return self._side(Ending.CROSSED, guess, best)
        if not self.axis.is_log:  # The optimum may lie far out on a plateau, and the end near zero.
            size = min(size, abs(outer.position) + size * (1e-12 if outer.converged else 1e-3))
        gap = abs(outer.position - inner.position)
        if gap > 0.1 * _TOLERANCE * size + 1e-15 * abs(outer.position):
            return None
        if math.isinf(outer.rise):
            return self._side(Ending.FAILED, self.bound)
        return self._side(Ending.CROSSED, (inner.position + outer.position) / 2, outer)

    def _is_unbounded(self) -> bool:
        if math.isfinite(self.bound) or len(self.inside) < 3:
            return False
        here = self.inside[-1]
        size = max(abs(self.origin.position), 4 * self.axis.step)
        distance = self._distance(here)
        multiple = math.exp(min(distance, 100)) if self.axis.is_log else distance / size
        is_level = abs(here.rise - self.inside[-3].rise) < NEGLIGIBLE_RISE
        return multiple > (_NEAR if is_level else _FAR)

    def _end_of_range(self) -> ProfileSide | None:
        """A derived quantity whose steps have shrunk to nothing is as far out as it can go."""
        here = self.inside[-1]
        distance = self._distance(here) + 1e-3 * self.axis.step
        if self.step > 1e-7 * min(distance, abs(here.position) + 1e-11 * distance):
            return None
        vanished = abs(here.position) < 1e-12 * distance
        return self._side(Ending.OPEN, 0.0 if vanished else here.position)

    def _linear_start(self, wanted: float) -> np.ndarray:
        """A start on the secant through the two nearest points that are trusted."""
        trusted = self.inside[-2:] + [p for p in self.outside[-1:] if p.root < self.critical + 1]
        if len(trusted) == 1:
            return self.origin.x + self.axis.direction * (wanted - self.origin.position)
        a, b = trusted[-2:]
        return b.x + (b.x - a.x) * (wanted - b.position) / (b.position - a.position)

    def _power_law_start(self, wanted: float) -> np.ndarray:
        """A start on a curve along which products or ratios of the unknowns are constant."""
        a, b = self.inside[-2:] if len(self.inside) > 1 else (self.origin, self.origin)
        with np.errstate(all="ignore"):
            ratio = np.float64(wanted) / b.position
            powers = np.log(b.x / a.x) / np.log(np.float64(b.position) / a.position)
            if a is b:
                powers = self.axis.direction * b.position / b.x
            # A whole power is taken for the model's structure, and so holds at any distance.
            whole = np.round(powers)
            exact = np.abs(powers - whole) < 1e-3
            guess = b.x * ratio ** np.where(exact, whole, powers)
        usable = np.isfinite(guess) & (exact | (1e-2 < abs(ratio) < 1e2)) & (not self.axis.is_log)
        return np.where(usable, guess, self._linear_start(wanted))

    def _side(self, ending: Ending, end: float, last: ProfilePoint | None = None) -> ProfileSide:
        shown = [point for point in self.outside if point.root < 2 * self.critical]
        return ProfileSide(ending, end, last or self.inside[-1], self.inside + shown)

    def _beyond(self, point: ProfilePoint, distance: float) -> float:
        return point.position + self.sign * distance

    def _ahead(self, position: float, of: float) -> float:
        return self.sign * (position - of)

    def _distance(self, point: ProfilePoint) -> float:
        return abs(point.position - self.origin.position)


def _position_at(root: float, points: Sequence[ProfilePoint]) -> float:
    """Lagrange's polynomial for the position by the root, about the first point for accuracy."""
    shift = 0.0
    for point in points:
        others = [other.root for other in points if other is not point]
        weight = math.prod((root - other) / (point.root - other) for other in others)
        shift += weight * (point.position - points[0].position)
    return points[0].position + shift
