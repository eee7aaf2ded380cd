"""All real roots within the bounds of one square block of equations, for each lane."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._arrays import rows_of
from .._batch import Batch
from .._errors import InputError, listing
from .boxes import Boxes, branch_and_prune, propagate
from .continuation import PathEnds, PathStatus, TooManyPaths, find_roots
from .evaluation import ExpressionSystem
from .expansion import auxiliary_states, degrees, expand
from .expressions import Expression, Op
from .intervals import Interval
from .lanes import join
from .polish import Roots, distinct, off_poles, on_a_curve, polish, verify
from .polynomials import TooManyTerms
from .rewriting import invert_outer_functions

_MOST_DEGREE = 8
"""The highest degree that is chosen when the user gives none."""
_PATHS_PER_BOX = 64
"""The degree is kept so low that a box has this many paths at most; splitting does the rest."""
_PATHS_PER_BLOCK = 1000
"""While a block has more paths than this, its boxes are split further to rule some out."""
_MOST_SAVING = 10_000
"""The most that elimination is hoped to divide the paths by. Larger systems are not written out."""
_MOST_MIDDLES = 2000
"""About how many middles of boxes are polished for each lane, at most."""


@dataclasses.dataclass(frozen=True)
class HomotopyOptions:
    """The checked options of `solve_all`."""

    degree: int | None
    tolerance: float | None
    """`None` leaves the equations and the bounds as they are, as the paper does."""
    polish: bool
    max_misfit: float
    max_paths: int
    batch: Batch


class BlockRoots(NamedTuple):
    """The real roots of a block, and the paths and boxes that were searched for them."""

    roots: Roots
    verified: np.ndarray
    on_curve: np.ndarray
    paths: PathEnds
    boxes: Boxes

    @staticmethod
    def empty(count: int) -> "BlockRoots":
        """The outcome for no lanes, with `count` unknowns."""
        none, x = np.zeros(0, int), np.zeros((0, count))
        paths, boxes = PathEnds(none, x + 0j, none, x), Boxes(none, x, x, none)
        return BlockRoots(Roots(none, x, x), none > 0, none > 0, paths, boxes)

    def renumbered(self, lanes: np.ndarray) -> "BlockRoots":
        """With lane `i` called `lanes[i]`."""
        return self._replace(
            roots=self.roots._replace(lane=lanes[self.roots.lane]),
            paths=self.paths._replace(lane=lanes[self.paths.lane]),
            boxes=self.boxes._replace(lane=lanes[self.boxes.lane]),
        )


@dataclasses.dataclass(frozen=True)
class BlockSolver:
    """`bounds` has a row for each lane, and so has `scales`, the size of each equation's data."""

    names: Sequence[str]
    exact: ExpressionSystem
    scales: np.ndarray
    bounds: Interval
    options: HomotopyOptions

    def solve(self) -> BlockRoots:
        self._require_bounds()
        system, boxes = self._boxes()
        ends = self._track(system, boxes)
        homes = boxes.interval[ends.lane]
        ends = ends._replace(lane=boxes.lane[ends.lane])
        polished = self.options.polish or not self.exact.calls
        roots = self._polished(ends, homes, boxes) if polished else self._real(ends, homes)
        inside = abs(roots.x - self._clipped(roots)) <= roots.error
        roots = distinct(rows_of(roots, np.all(inside, axis=1)))
        verified, on_curve = np.zeros((2, len(roots.x)), bool)
        if polished:
            verified = verify(self.exact, roots)
            doubtful = rows_of(roots, ~verified)
            on_curve[~verified] = on_a_curve(self.exact, self.scales, doubtful, self._least_size)
        if not self.exact.calls:
            boxes.degree[:] = 0  # There was no series.
        return BlockRoots(roots._replace(x=self._clipped(roots)), verified, on_curve, ends, boxes)

    @property
    def _least_size(self) -> np.ndarray:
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

    def _boxes(self) -> tuple[ExpressionSystem, Boxes]:
        """The equations to expand, and where."""
        lanes, degree = np.arange(len(self.scales)), self.options.degree
        whole = Boxes(lanes, self.bounds.lower, self.bounds.upper, np.full(len(lanes), degree or 1))
        tolerance, system = self.options.tolerance, self.exact
        if tolerance is not None:
            system = invert_outer_functions(system, len(lanes))
        auxiliary = auxiliary_states(system, degree or 2)

        def paths(degree: int) -> int:
            return math.prod(degrees(system, auxiliary, degree))

        if paths(degree or 1) > _MOST_SAVING * self.options.max_paths:
            raise self._too_large(paths(degree or 1))
        if tolerance is None or not system.calls:
            return system, whole
        affordable = (d for d in range(_MOST_DEGREE, 1, -1) if paths(d) <= _PATHS_PER_BOX)
        most = degree or next(affordable, 1)
        few = min(_PATHS_PER_BLOCK, self.options.max_paths) // max(paths(most), 1)
        boxes = branch_and_prune(system, self.bounds, tolerance, most, few)
        if degree is not None:
            boxes.degree[boxes.degree > 0] = degree
        return system, boxes

    def _track(self, system: ExpressionSystem, boxes: Boxes) -> PathEnds:
        """The roots of the polynomials of each box. Their `lane` is the position of that box."""
        parts = [BlockRoots.empty(system.count).paths]
        for degree in np.unique(boxes.degree[boxes.degree > 0]).tolist():
            rows, ranges = self._ranges(system, boxes, np.flatnonzero(boxes.degree == degree))
            if not len(rows):
                continue
            chosen, auxiliary = rows_of(boxes, rows), auxiliary_states(system, degree)
            most_boxes = int(np.bincount(chosen.lane).max())
            centres = {call: ranges[call.args[0]].middle for call in system.calls}
            origin = _origin(system, chosen, [ranges[state] for state in auxiliary])
            try:
                polynomials = expand(system, auxiliary, degree, centres, origin, chosen.lane)
                most_paths = self.options.max_paths // most_boxes
                ends = find_roots(polynomials, most_paths, self.options.batch)
            except TooManyTerms:
                paths = math.prod(degrees(system, auxiliary, degree))
                raise self._too_large(paths * most_boxes) from None
            except TooManyPaths as error:
                raise self._too_large(error.count * most_boxes) from None
            x, own = ends.x + origin[ends.lane], slice(system.count)
            parts.append(PathEnds(rows[ends.lane], x[:, own], ends.status, ends.unit[:, own]))
        return join(parts)

    def _ranges(
        self, system: ExpressionSystem, boxes: Boxes, rows: np.ndarray
    ) -> tuple[np.ndarray, dict[Expression, Interval]]:
        """Those `rows` of the boxes that may hold a root, and the range of each node over them."""
        boxes = rows_of(boxes, rows)
        if self.options.tolerance is not None and system.calls:
            _, ranges, possible = propagate(system, boxes.interval, boxes.lane)
            return rows[possible], {n: r[possible] for n, r in ranges.items() if not n.is_constant}
        ranges = system.values(boxes.interval, boxes.lane)
        for call in system.calls:
            centre = ranges[call.args[0]].middle
            value = call.datum(centre)
            if not np.isfinite([value, *call.datum.series(centre, value, 1)]).all():
                names = [self.names[index] for index in sorted(call.unknowns)]
                raise InputError(
                    f"`{type(call.datum).__name__.lower()}` has no Taylor series about the middle "
                    f"of the range that the bounds of {listing(names)} give its argument. Narrow "
                    "them, or leave out `degree` so that they are split."
                )
        return rows, ranges

    def _polished(self, ends: PathEnds, homes: Interval, boxes: Boxes) -> Roots:
        """The roots that Newton's method finds from the ends that are near their boxes, `homes`."""
        slack = 1e-3 * (abs(ends.x) + ends.unit)
        if self.exact.calls:  # A complex pair of the series can stand for two real roots.
            slack += np.nan_to_num(homes.width, posinf=np.inf) / 2
        nearest = np.real(ends.x).clip(homes.lower, homes.upper)
        near = np.all(abs(ends.x - nearest) <= slack, axis=1) | (ends.status == PathStatus.SINGULAR)
        near &= np.isfinite(ends.x).all(axis=1)
        # A double root can vanish from a series altogether, and some boxes have no series. So
        # the middles of the boxes are starts too.
        bounded = np.isfinite(boxes.interval.width).all(axis=1)
        rows = np.flatnonzero(bounded & bool(self.exact.calls))
        stride = 1 + len(rows) // (_MOST_MIDDLES * len(self.scales))
        extra = rows_of(boxes, rows[::stride])
        x = np.concatenate([nearest[near], extra.interval.middle])
        starts = Roots(np.concatenate([ends.lane[near], extra.lane]), x, np.zeros_like(x))
        return polish(self.exact, self.scales, starts, self._least_size)

    def _real(self, ends: PathEnds, homes: Interval) -> Roots:
        """The real roots of the polynomials that lie in their own boxes, `homes`."""
        accuracy = np.where(ends.status == PathStatus.REGULAR, 1e-10, 1e-6)[:, None]
        error = accuracy * (abs(ends.x) + self._least_size[ends.lane])
        if self.options.tolerance is not None:
            error += self.options.tolerance * np.nan_to_num(homes.width, posinf=0)
        nearest = np.real(ends.x).clip(homes.lower, homes.upper)
        near = np.all(abs(ends.x - nearest) <= 100 * error, axis=1)
        roots = rows_of(Roots(ends.lane, np.real(ends.x), error), near & ends.at_root)
        return rows_of(roots, off_poles(self.exact, roots, self._least_size))

    def _clipped(self, roots: Roots) -> np.ndarray:
        return roots.x.clip(self.bounds.lower[roots.lane], self.bounds.upper[roots.lane])

    def _too_large(self, paths: int) -> InputError:
        hidden = any(node.op is Op.STATE for node in self.exact.nodes)
        advice = "Measure the unobserved states" if hidden else "Estimate fewer parameters together"
        advice += ", lower `degree`" if self.options.degree and self.exact.calls else ""
        count = f"{paths:,}" if paths < 10**12 else f"about 1e{len(str(paths)) - 1}"
        return InputError(
            f"The system for {listing(self.names)} is too large: it takes up to {count} paths, and "
            f"`max_paths` is {self.options.max_paths:,}. {advice}, raise `max_paths`, or use "
            "`jx.fit(problem, starts=...)`."
        )


def _origin(system: ExpressionSystem, boxes: Boxes, states: Sequence[Interval]) -> np.ndarray:
    """Series are written about the middle of their box, where they lose the fewest digits."""
    middles = [np.where(system.inside_calls[None], boxes.interval.middle, 0)]
    middles += [state.middle[:, None] * bool(system.calls) for state in states]
    return np.nan_to_num(np.hstack(middles), posinf=0, neginf=0)
