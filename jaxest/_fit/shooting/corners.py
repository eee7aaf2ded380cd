"""The corners of a spline: times at which the solution is not smooth, so that edges repeat there."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .knots import default_intervals
from .timetable import Timetable, resolution, tolerance

# Each repeat of an edge takes one order of smoothness from a cubic spline.
_AT_BOLUS, _AT_JUMP, _AT_BEND = 4, 3, 1
_FEW_SWITCHES = 200
"""Beyond this many, as in a long table, a switch at which the field only bends gets a plain edge."""


class Corners(NamedTuple):
    times: Float[np.ndarray, " corners"]
    """Since t0, in order. Only a bolus makes a corner at either end."""
    repeats: Int[np.ndarray, " corners"]
    """The edges that each adds."""
    of_breaks: Float[np.ndarray, " breaks"]
    """The time of each break, moved onto its corner."""

    def intervals(self, points: int) -> int:
        """How many a spline needs by default, for this many times of observation."""
        # The solution is as eventful between two sharp corners as between two measurements.
        sharp = default_intervals(points + int(np.sum(self.repeats > _AT_BEND)))
        plain = int(np.sum(self.repeats == _AT_BEND))
        return max(sharp, sharp // 2 + plain) + int(self.repeats.sum()) - plain


def corners_of(table: Timetable | None, t0: float, observed: np.ndarray) -> Corners:
    """`observed` are the distinct times of the data since t0, from zero."""
    if table is None:
        return Corners(np.zeros(0), np.zeros(0, int), np.zeros(0))
    span, count = observed[-1], table.breaks.size
    is_sharp = table.is_jump | (table.switches.size <= _FEW_SWITCHES)
    of_breaks = np.where(table.is_bolus, _AT_BOLUS, _AT_JUMP) * table.has_effect
    repeats = np.concatenate([of_breaks, np.where(is_sharp, _AT_JUMP, _AT_BEND)])
    repeats[count:] *= table.is_complete
    times = _snapped(np.concatenate([table.breaks, table.switches]), observed, t0)
    inside = (times >= 0) & (times <= span) & (repeats > 0)

    # Times that are too close to tell apart share the first, or else the end of the data.
    distinct = np.union1d([0, span], times[inside])
    kept = distinct[np.diff(distinct, prepend=-np.inf) > resolution(t0, span)]
    index = np.searchsorted(kept, times[inside], side="right") - 1
    kept[-1], most = span, np.zeros(kept.size, int)
    np.maximum.at(most, index, repeats[inside])
    times[inside] = kept[index]
    most[[0, -1]] = most[[0, -1]] == _AT_BOLUS  # The ends already count as three edges.
    return Corners(kept[most > 0], most[most > 0], times[:count])


def _snapped(times: np.ndarray, observed: np.ndarray, t0: float) -> np.ndarray:
    """An observation within rounding of a dose is at that dose, as it is for the solver."""
    nearest = observed[np.searchsorted((observed[1:] + observed[:-1]) / 2, times)]
    return np.where(np.abs(times - nearest) <= tolerance(t0, nearest), nearest, times)
