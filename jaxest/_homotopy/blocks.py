"""All real roots within the bounds of one square block of equations, for each lane."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._errors import InputError, listing
from .boxes import UNSEARCHED, Boxes, cover, narrow
from .evaluation import Program
from .expansion import degrees, expand, states_to_lift
from .expressions import Node, Op
from .homotopy import Ending, Paths, TooManyPaths, find_roots
from .intervals import Interval
from .lanes import join, take
from .polish import Roots, distinct, off_poles, on_a_curve, polish, verify
from .polynomials import TooLarge
from .rewriting import straighten

_MOST_DEGREE = 8
_PATHS_PER_BOX = 64
"""The degree is kept so low that a box has this many paths at most; splitting does the rest."""
_PATHS_PER_BLOCK = 1000
_MOST_SAVING = 10_000
"""The most that elimination is hoped to divide the paths by. Larger systems are not written out."""
_MOST_LEFT_BOXES = 2000


@dataclasses.dataclass(frozen=True)
class Method:
    degree: int | None
    tolerance: float | None
    """`None` leaves the equations and the bounds as they are, as the paper does."""
    polish: bool
    max_paths: int
    executor: Any


class Tally(NamedTuple):
    """What was done in each lane."""

    endings: np.ndarray
    """The number of paths with each `Ending`."""
    boxes: np.ndarray
    degree: np.ndarray
    left_boxes: np.ndarray
    curves: np.ndarray


class Found(NamedTuple):
    roots: Roots
    verified: np.ndarray
    paths: Paths
    tally: Tally

    @staticmethod
    def nothing(count: int) -> "Found":
        """The outcome for no lanes, with `count` unknowns."""
        none, x = np.zeros(0, int), np.zeros((0, count))
        tally = Tally(np.zeros((0, len(Ending)), int), none, none, none, none)
        return Found(Roots(none, x, x), none > 0, Paths(none, x + 0j, none, x), tally)


class _Ends(NamedTuple):
    """The ends of paths, each with its box."""

    lane: np.ndarray
    x: np.ndarray
    ending: np.ndarray
    unit: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclasses.dataclass(frozen=True)
class BlockSolver:
    """`bounds` has a row for each lane, and so has `scales`, the size of each equation's data."""

    names: Sequence[str]
    exact: Program
    scales: np.ndarray
    bounds: Interval
    method: Method

    def solve(self) -> Found:
        self._require_bounds()
        program, boxes = self._boxes()
        ends = join([self._no_ends(), *self._track(program, boxes)])
        polished = self.method.polish or not self.exact.calls
        roots = self._polished(ends, boxes) if polished else self._real(ends)
        inside = abs(roots.x - self._clipped(roots.x, roots.lane)) <= roots.error
        roots = distinct(take(roots, inside.all(axis=1)))
        verified = verify(self.exact, roots) if polished else np.zeros(len(roots.x), bool)
        doubtful = take(roots, ~verified & polished)
        curves = doubtful.lane[on_a_curve(self.exact, self.scales, doubtful, self._floor)]
        roots = roots._replace(x=self._clipped(roots.x, roots.lane))
        return Found(roots, verified, Paths(*ends[:4]), self._tally(ends, boxes, curves))

    @property
    def _floor(self) -> np.ndarray:
        """A size for each unknown that is small beside any value that its bounds suggest."""
        least = self.bounds.absolute().lower
        return 1e-6 * np.where(least > 0, least, np.minimum(self.bounds.width, 1))

    def _require_bounds(self) -> None:
        unbounded = self.exact.inside_calls & ~np.isfinite(self.bounds.width).all(axis=0)
        if unbounded.any():
            names = [name for name, free in zip(self.names, unbounded) if free]
            raise InputError(
                f"solve_all needs finite bounds for {listing(names)}, to expand the functions "
                f"that hold them. Give them as `estimate={{{names[0]!r}: (lower, upper), ...}}`."
            )

    def _boxes(self) -> tuple[Program, Boxes]:
        """The equations to expand, and where."""
        lanes, degree = np.arange(len(self.scales)), self.method.degree
        whole = Boxes(lanes, self.bounds.lower, self.bounds.upper, np.full(len(lanes), degree or 1))
        tolerance, program = self.method.tolerance, self.exact
        if tolerance is not None:
            program = straighten(program, len(lanes))
        lifted = states_to_lift(program, degree or 2)

        def paths(degree: int) -> int:
            return math.prod(degrees(program, lifted, degree))

        if paths(degree or 1) > _MOST_SAVING * self.method.max_paths:
            raise self._too_large(paths(degree or 1))
        if tolerance is None or not program.calls:
            return program, whole
        affordable = (d for d in range(_MOST_DEGREE, 1, -1) if paths(d) <= _PATHS_PER_BOX)
        most = degree or next(affordable, 1)
        few = min(_PATHS_PER_BLOCK, self.method.max_paths) // max(paths(most), 1)
        boxes = cover(program, self.bounds, tolerance, most, few)
        if degree is not None:
            boxes.degree[boxes.degree > 0] = degree
        return program, boxes

    def _track(self, program: Program, boxes: Boxes) -> list[_Ends]:
        ends = []
        for degree in np.unique(boxes.degree[boxes.degree > 0]).tolist():
            group, ranges = self._ranges(program, take(boxes, boxes.degree == degree))
            if not len(group.lane):
                continue
            lifted, crowd = states_to_lift(program, degree), int(np.bincount(group.lane).max())
            centres = {call: ranges[call.args[0]].middle for call in program.calls}
            origin = _origin(program, group, [ranges[state] for state in lifted])
            try:
                system = expand(program, lifted, degree, centres, origin, group.lane)
                paths = find_roots(system, self.method.max_paths // crowd, self.method.executor)
            except TooLarge:
                raise self._too_large(math.prod(degrees(program, lifted, degree)) * crowd) from None
            except TooManyPaths as error:
                raise self._too_large(error.count * crowd) from None
            x, unit = (a[:, : program.count] for a in (paths.x + origin[paths.lane], paths.unit))
            home = take(group, paths.lane)
            ends.append(_Ends(home.lane, x, paths.ending, unit, home.lower, home.upper))
        return ends

    def _ranges(self, program: Program, boxes: Boxes) -> tuple[Boxes, dict[Node, Interval]]:
        """The range of each node over each box."""
        if self.method.tolerance is not None and program.calls:
            _, ranges, possible = narrow(program, boxes.interval, boxes.lane)
            rows = np.flatnonzero(possible)
            return take(boxes, rows), {n: r[rows] for n, r in ranges.items() if not n.is_constant}
        ranges = program.values(boxes.interval, boxes.lane)
        for call in program.calls:
            centre = ranges[call.args[0]].middle
            value = call.datum(centre)
            if not np.isfinite([value, *call.datum.series(centre, value, 1)]).all():
                names = [self.names[index] for index in sorted(call.unknowns)]
                raise InputError(
                    f"`{type(call.datum).__name__.lower()}` has no Taylor series about the middle "
                    f"of the range that the bounds of {listing(names)} give its argument. Narrow "
                    "them, or leave out `degree` so that they are split."
                )
        return boxes, ranges

    def _polished(self, ends: _Ends, boxes: Boxes) -> Roots:
        """Polish generously: a complex pair of the series can stand for two real roots."""
        slack = 1e-3 * (abs(ends.x) + ends.unit)
        if self.exact.calls:
            slack += np.nan_to_num(ends.upper - ends.lower, posinf=np.inf) / 2
        nearest = np.real(ends.x).clip(ends.lower, ends.upper)
        near = np.all(abs(ends.x - nearest) <= slack, axis=1) | (ends.ending == Ending.SINGULAR)
        near &= np.isfinite(ends.x).all(axis=1)
        # A double root can vanish from a series altogether, and some boxes have no series.
        spare = take(boxes, np.isfinite(boxes.interval.width).all(axis=1) & bool(self.exact.calls))
        spare = take(
            spare, slice(None, None, 1 + len(spare.lane) // (_MOST_LEFT_BOXES * len(self.scales)))
        )
        x = np.concatenate([nearest[near], spare.interval.middle])
        starts = Roots(np.concatenate([ends.lane[near], spare.lane]), x, np.zeros_like(x))
        return polish(self.exact, self.scales, starts, self._floor)

    def _real(self, ends: _Ends) -> Roots:
        """The real roots of the polynomials that lie in their own boxes."""
        ends = take(ends, ends.ending <= Ending.SINGULAR)
        accuracy = np.where(ends.ending == Ending.REGULAR, 1e-10, 1e-6)[:, None]
        error = accuracy * (abs(ends.x) + self._floor[ends.lane])
        if self.method.tolerance is not None:
            error += self.method.tolerance * np.nan_to_num(ends.upper - ends.lower, posinf=0)
        nearest = np.real(ends.x).clip(ends.lower, ends.upper)
        near = np.all(abs(ends.x - nearest) <= 100 * error, axis=1)
        roots = take(Roots(ends.lane, np.real(ends.x), error), near)
        return take(roots, off_poles(self.exact, roots, self._floor))

    def _clipped(self, x: np.ndarray, lanes: np.ndarray) -> np.ndarray:
        return x.clip(self.bounds.lower[lanes], self.bounds.upper[lanes])

    def _no_ends(self) -> _Ends:
        none, empty = np.zeros(0, int), np.zeros((0, self.exact.count))
        return _Ends(none, empty + 0j, none, empty, empty, empty)

    def _tally(self, ends: _Ends, boxes: Boxes, curves: np.ndarray) -> Tally:
        def count(lanes: np.ndarray) -> np.ndarray:
            return np.bincount(lanes, minlength=len(self.scales))

        degree = np.zeros(len(self.scales), int)
        np.maximum.at(degree, boxes.lane, boxes.degree * bool(self.exact.calls))
        endings = np.stack([count(ends.lane[ends.ending == kind]) for kind in Ending], axis=1)
        left = count(boxes.lane[boxes.degree == UNSEARCHED])
        return Tally(endings, count(boxes.lane), degree, left, count(curves))

    def _too_large(self, paths: int) -> InputError:
        hidden = any(node.op is Op.STATE for node in self.exact.nodes)
        advice = "Measure the unobserved states" if hidden else "Estimate fewer parameters together"
        advice += ", lower `degree`" if self.method.degree and self.exact.calls else ""
        count = f"{paths:,}" if paths < 10**12 else f"about 1e{len(str(paths)) - 1}"
        return InputError(
            f"The system for {listing(self.names)} is too large: it takes up to {count} paths, and "
            f"`max_paths` is {self.method.max_paths:,}. {advice}, raise `max_paths`, or use "
            "`jx.fit(problem, starts=...)`."
        )


def _origin(program: Program, boxes: Boxes, states: Sequence[Interval]) -> np.ndarray:
    """Series are written about the middle of their box, where they lose the fewest digits."""
    middles = [np.where(program.inside_calls[None], boxes.interval.middle, 0)]
    middles += [state.middle[:, None] * bool(program.calls) for state in states]
    return np.nan_to_num(np.hstack(middles), posinf=0, neginf=0)
