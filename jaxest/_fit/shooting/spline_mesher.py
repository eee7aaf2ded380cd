"""Lays splines over a problem: chooses their edges, and the points at which defects are taken."""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import Self

import jax
import numpy as np

from ..._dynamics.outputs import increment_mask
from ..._dynamics.structure import structure_of
from ..._errors import InputError
from ..._problem.packed import PackedProblem
from . import knots as placing
from .corners import Corners, corners_of
from .mesh import Leaf
from .splines import DoseCounts, Splines
from .timetable import Timing

_BRIEFEST = 1e-3
"""A drift weighs more in a shorter interval, but only down to this share of its gap between data."""
_BOLUS_SHARE = 1 / 3
"""The defect at a bolus weighs as one over this share of a mean gap, like a typical interval's."""


@dataclasses.dataclass(frozen=True)
class SplineMesher:
    """How to lay splines over a problem's experiments. See `ContinuousShooting` for the options."""

    knots: int | Sequence[float] | np.ndarray | None
    points: int | Sequence[float] | np.ndarray | None
    by_gaps: bool
    """Whether defects are weighted by the gaps between data, or all alike."""
    timing: Timing | None = None
    """`None` for a model with no doses or switches."""
    intervals: int | None = None
    """In each experiment. By default, as many as the one with the most corners needs."""

    @property
    def held(self) -> np.ndarray | None:
        moves = None if self.timing is None else self.timing.moves_jumps
        return moves if moves is not None and moves.any() else None

    def sized_for(self, cases: Iterable[tuple[PackedProblem, Leaf | None]]) -> Self:
        """With enough intervals for each of these calls, whose meshes then have one shape."""
        needs = [self._needed(packed, self._corners(packed, x)) for packed, x in cases]
        return dataclasses.replace(self, intervals=max(needs))

    def __call__(self, packed: PackedProblem, x: Leaf | None = None) -> Splines:
        t0, times = np.asarray(packed.experiments.t0), np.asarray(packed.experiments.times)
        corners, dosed = self._corners(packed, x), bool(structure_of(packed.layout).lasting)
        intervals = self.intervals or self._needed(packed, corners)
        each = [self._one(*own, intervals, dosed) for own in zip(t0, times - t0[:, None], corners)]
        mesh = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
        if not increment_mask(packed.layout).any():
            return mesh
        # For increments, each point's window must also hold the point before.
        previous = np.asarray(packed.experiments.previous)
        first = np.take_along_axis(mesh.point_nodes, previous, axis=1)
        earlier = np.take_along_axis(mesh.at_points, previous[..., None], axis=1)
        return mesh.widened(mesh.window + int(np.max(mesh.point_nodes - first)), first, earlier)

    def _corners(self, packed: PackedProblem, x: Leaf | None) -> list[Corners]:
        t0, times = np.asarray(packed.experiments.t0), np.asarray(packed.experiments.times)
        tables = [None] * len(t0) if self.timing is None else self.timing.timetables(packed, x)
        return list(map(corners_of, tables, t0, map(_distinct, times - t0[:, None])))

    def _needed(self, packed: PackedProblem, corners: list[Corners]) -> int:
        points = packed.experiments.times.shape[1]
        if self.knots is None:
            return max(own.intervals(points) for own in corners)
        return self._plain(points) + max(int(own.repeats.sum()) for own in corners)

    def _plain(self, points: int) -> int:
        """The intervals of a spline without corners."""
        if self.knots is None:
            return placing.default_intervals(points)
        return (self.knots if isinstance(self.knots, int) else len(self.knots)) - 3

    def _one(
        self, t0: float, times: np.ndarray, corners: Corners, intervals: int, dosed: bool
    ) -> Splines:
        distinct, added = _distinct(times), intervals - self._plain(times.size)
        edges = self._edges(t0, distinct, corners, intervals)
        # Between two corners, one interval has three coefficients of its own.
        order = 3 if added else 2
        points, durations = placing.gauss_points(edges, order)
        interval = np.arange(intervals).repeat(order)
        # The points of a bolus lie in the first of the empty intervals at its corner.
        boluses, bolus_intervals = placing.discontinuities(edges)
        is_bolus = np.isin(interval, bolus_intervals)
        points = np.where(is_bolus, edges[interval], points)
        if self.points is not None:
            near = _near_corners(edges, corners, added)
            given = self._given_points(t0, edges, near, intervals - added)
            chosen = np.stack([points, durations, is_bolus])[:, near[interval]]
            joined = np.hstack([given, chosen])
            points, durations, is_bolus = joined[:, np.argsort(joined[0], kind="stable")]
            is_bolus = is_bolus > 0
        first, values, slopes = placing.basis(edges, points)

        # A bolus's defect is the mismatch of its jump, spread over a typical length of time.
        gaps, length = np.diff(distinct), _BOLUS_SHARE * distinct[-1] / (distinct.size - 1)
        which = np.searchsorted(boluses, points[is_bolus])
        first[is_bolus], values[is_bolus], slopes[is_bolus] = placing.jumps(edges, which)
        slopes[is_bolus] /= length
        gap = gaps[np.clip(np.searchsorted(distinct, points) - 1, 0, gaps.size - 1)]
        if added:
            gap = np.minimum(gap, order * durations / _BRIEFEST)
        quadrature = np.where(is_bolus, length**2 / _BOLUS_SHARE / order, durations * gap)
        order = order if self.by_gaps and self.points is None else 1
        quadrature = quadrature if self.by_gaps else quadrature > 0
        quadrature = quadrature.reshape(-1, order).sum(axis=1).repeat(order)

        point_nodes, at_points, _ = placing.basis(edges, times)
        common = placing.greville(edges), quadrature * 1.0, first
        at_defects = points, durations, values, slopes
        doses = _dose_counts(corners.of_breaks, points, is_bolus / length) if dosed else None
        return Splines(*common, edges, *at_defects, point_nodes, at_points, None, order, doses)

    def _edges(
        self, t0: float, distinct: np.ndarray, corners: Corners, intervals: int
    ) -> np.ndarray:
        if self.knots is None:
            return placing.following_data(distinct, intervals, corners.times, corners.repeats)
        knots = _given("knots", self.knots, t0, distinct[-1], covering=True)
        edges = placing.not_a_knot(knots)
        if corners.times.size:  # Corners are known only as far as the data go.
            edges = np.concatenate([[0], edges[1:-1][edges[1:-1] < distinct[-1]], distinct[-1:]])
        return placing.with_corners(edges, intervals, corners.times, corners.repeats)

    def _given_points(
        self, t0: float, edges: np.ndarray, near: np.ndarray, plain: int
    ) -> np.ndarray:
        """Rows of times, durations and zeros. Those in the intervals `near` give way to Gauss points."""
        assert self.points is not None
        points = _given("points", self.points, t0, edges[-1], covering=False)
        _require_enough_points(points.size, plain + 3)
        durations = np.diff(np.concatenate([[0], (points[1:] + points[:-1]) / 2, edges[-1:]]))
        is_near = near[placing.basis(edges, points)[0]]
        return np.stack([points, np.where(is_near, 0, durations), np.zeros(points.size)])


def _distinct(times: np.ndarray) -> np.ndarray:
    return np.union1d([0.0], times if times[-1] > 0 else [1.0])


def _near_corners(edges: np.ndarray, corners: Corners, added: int) -> np.ndarray:
    """The intervals at corners, and then the shortest, up to two for each added edge."""
    touches = np.isin(edges[:-1], corners.times) | np.isin(edges[1:], corners.times)
    return np.argsort(np.lexsort((np.diff(edges), ~touches))) < 2 * added


def _dose_counts(breaks: np.ndarray, points: np.ndarray, per_time: np.ndarray) -> DoseCounts:
    order = np.argsort(breaks)
    before, through = (np.searchsorted(breaks[order], points, side) for side in ("left", "right"))
    return DoseCounts(order, before, through, per_time)


def _given(
    name: str, given: int | Sequence[float] | np.ndarray, t0: float, span: float, *, covering: bool
) -> np.ndarray:
    """Times since t0, from a count or from the user's own times."""
    if isinstance(given, int):
        return np.linspace(0, span, given)
    times, slack = np.array(given) - t0, 1e-9 * span
    reaches = abs(times[0]) <= slack and times[-1] >= span - slack
    if not (reaches if covering else times[0] >= -slack and times[-1] <= span + slack):
        raise InputError(
            f"The {name} run from {given[0]:g} to {given[-1]:g}, but must "
            f"{'run from' if covering else 'lie between'} t0 = {t0:g} "
            f"{'to' if covering else 'and'} the last time of the data, {t0 + span:g}. For "
            "experiments with different spans, give a count."
        )
    return times


def _require_enough_points(points: int, coefficients: int) -> None:
    if points < coefficients:
        raise InputError(
            f"With {points} points for {coefficients} coefficients, a spline can meet the equation "
            "at every point whatever the parameters are. Use about twice as many points as knots."
        )
