"""Newton's method on the exact equations, and the interval test that proves a root."""

from typing import NamedTuple

import numpy as np

from .._arrays import rows_of
from .._linalg.stacks import equilibrated_inverse, multiply_each, right_singular_vectors
from .boxes import newton_image
from .evaluation import ExpressionSystem
from .intervals import EPS, Interval

_MOST_STEPS = 80
"""Enough for a multiple root, where a step gains at most one bit."""
_MOST_EXCESS = 1000
"""A point is a root if its residuals are within this many times their likely rounding error."""


class Roots(NamedTuple):
    lane: np.ndarray
    x: np.ndarray
    error: np.ndarray
    """How far each unknown may be from the root, to first order."""


def polish(
    system: ExpressionSystem, scales: np.ndarray, starts: Roots, least_size: np.ndarray
) -> Roots:
    """The starts that lead to a root, moved there.

    `scales` holds the size of each equation's data, and `least_size` a size for each unknown that
    stands in for its own near zero. Both have a row for each lane.
    """
    x, best, error = starts.x.copy(), starts.x.copy(), np.zeros_like(starts.x)
    least, active = np.full(len(x), np.inf), np.arange(len(x))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        lanes, point = starts.lane[active], x[active]
        residuals, jacobian = system.linearise(point, lanes)
        inverse = equilibrated_inverse(jacobian)
        term_sizes = np.nan_to_num(multiply_each(abs(jacobian), abs(point)), posinf=0)
        rounding = EPS * (scales[lanes] + term_sizes)
        cancellation = system.rounding(point, lanes)  # A sure bound, so it needs less margin.
        excess = np.max(abs(residuals) / (rounding + cancellation / 250), axis=1)
        better = excess < least[active]
        improved = active[better]
        best[improved], least[improved] = point[better], excess[better]
        uncertainty = rounding + cancellation / 16 + abs(residuals)
        error[improved] = 16 * multiply_each(abs(inverse), uncertainty)[better]
        x[active] -= multiply_each(inverse, residuals)
        stuck = ~better & (least[active] < _MOST_EXCESS)
        active = active[(excess > 1) & np.isfinite(excess) & ~stuck]
    # At a multiple root the first-order error is huge, and would merge distinct roots.
    error = np.minimum(error, 1e-3 * (abs(best) + 1e3 * least_size[starts.lane]))
    roots = rows_of(Roots(starts.lane, best, error), least < _MOST_EXCESS)
    return rows_of(roots, off_poles(system, roots, least_size))


def off_poles(system: ExpressionSystem, roots: Roots, least_size: np.ndarray) -> np.ndarray:
    """Clearing denominators adds roots at which the equations themselves divide by zero."""
    radius = 1e-9 * abs(roots.x) + 1e-6 * least_size[roots.lane]
    nearby = system.residuals(Interval(roots.x - radius, roots.x + radius), roots.lane)
    return np.all(np.isfinite(nearby.width), axis=1)


def distinct(roots: Roots) -> Roots:
    """One of each group of roots that agree to within their errors: the most exact."""
    order = np.lexsort([(roots.error / (abs(roots.x) + 1e-300)).sum(axis=1), roots.lane])
    kept, left = [np.zeros(0, int)], order
    while len(left):
        first = np.r_[True, np.diff(roots.lane[left]) != 0]
        leader = left[first][np.cumsum(first) - 1]
        radius = roots.error[left] + roots.error[leader] + 1e-12 * abs(roots.x[leader])
        kept.append(left[first])
        left = left[np.any(abs(roots.x[left] - roots.x[leader]) > radius, axis=1)]
    return rows_of(roots, np.sort(np.concatenate(kept)))


def verify(system: ExpressionSystem, roots: Roots) -> np.ndarray:
    """Krawczyk's test: whether a tiny box around each point provably holds exactly one root."""
    proved = np.zeros(len(roots.x), bool)
    radius = 4 * roots.error + 16 * EPS * abs(roots.x) + 1e-200
    for widening in (1, 30, 1000):  # The box must be wider than the true error, which is unknown.
        rows = np.flatnonzero(~proved)
        if not len(rows):
            break
        x, lanes = roots.x[rows], roots.lane[rows]
        box = Interval(x - widening * radius[rows], x + widening * radius[rows])
        jacobian = system.jacobian(system.values(box, lanes), box, len(rows))
        residuals, matrix = newton_image(system, box, lanes, jacobian)
        spread = multiply_each((matrix - np.eye(system.count)[None]).magnitude, box.radius)
        spread *= 1 + 2 * system.count * EPS
        image = -residuals + box.middle + Interval(-spread, spread)
        proved[rows] = np.all((image.lower > box.lower) & (image.upper < box.upper), axis=1)
    return proved


def on_a_curve(
    system: ExpressionSystem, scales: np.ndarray, roots: Roots, least_size: np.ndarray
) -> np.ndarray:
    """Whether a short move along the flattest direction of each root leads to another."""
    units = abs(roots.x) + 1e5 * least_size[roots.lane]
    _, jacobian = system.linearise(roots.x, roots.lane)
    jacobian = jacobian * units[:, None] / scales[roots.lane, :, None]
    flattest = right_singular_vectors(np.nan_to_num(jacobian, posinf=0, neginf=0))[1][:, -1]
    found = np.ones(len(roots.x), bool)
    for distance in (0.01, 0.03):  # Twice, so that a close neighbour is not taken for a curve.
        for row, start in enumerate(roots.x + distance * flattest * units):
            nearby = Roots(roots.lane[[row]], start[None], roots.error[[row]])
            end = polish(system, scales, nearby, least_size).x
            moved = np.linalg.norm((end - roots.x[row]) / units[row])
            found[row] &= len(end) == 1 and 0.7 * distance < moved < 1.5 * distance
    return found
