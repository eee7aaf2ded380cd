"""Newton's method on the exact equations, and the interval test that proves a root."""

from typing import NamedTuple

import numpy as np

from .boxes import newton_image, pseudo_inverse
from .evaluation import Program
from .intervals import EPS, Interval
from .lanes import take

_MOST_STEPS = 80


class Roots(NamedTuple):
    lane: np.ndarray
    x: np.ndarray
    error: np.ndarray
    """How far each unknown may be from the root, to first order."""


def polish(program: Program, scales: np.ndarray, starts: Roots, floor: np.ndarray) -> Roots:
    """The starts that lead to a root, moved there.

    `scales` holds the size of each equation's data, and `floor` a size for each unknown that
    stands in for its own near zero. Both have a row for each lane.
    """
    x, best, error = starts.x.copy(), starts.x.copy(), np.zeros_like(starts.x)
    least, active = np.full(len(x), np.inf), np.arange(len(x))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        lanes, point = starts.lane[active], x[active]
        residuals, jacobian = program.linearise(point, lanes)
        inverse = pseudo_inverse(jacobian)
        rounding = EPS * (
            scales[lanes] + np.nan_to_num(_times(abs(jacobian), abs(point)), posinf=0)
        )
        cancellation = program.rounding(point, lanes)  # A sure bound, so it needs less margin.
        excess = np.max(abs(residuals) / (rounding + cancellation / 250), axis=1)
        better = excess < least[active]
        improved = active[better]
        best[improved], least[improved] = point[better], excess[better]
        error[improved] = (
            16 * _times(abs(inverse), rounding + cancellation / 16 + abs(residuals))[better]
        )
        x[active] -= _times(inverse, residuals)
        stuck = ~better & (least[active] < 1000)
        active = active[(excess > 1) & np.isfinite(excess) & ~stuck]
    error = np.minimum(error, 1e-3 * (abs(best) + 1e3 * floor[starts.lane]))
    roots = take(Roots(starts.lane, best, error), least < 1000)
    return take(roots, off_poles(program, roots, floor))


def off_poles(program: Program, roots: Roots, floor: np.ndarray) -> np.ndarray:
    """Clearing denominators adds roots at which the equations themselves divide by zero."""
    reach = 1e-9 * abs(roots.x) + 1e-6 * floor[roots.lane]
    nearby = program.residuals(Interval(roots.x - reach, roots.x + reach), roots.lane)
    return np.isfinite(nearby.width).all(axis=1)


def distinct(roots: Roots) -> Roots:
    """One of each group of roots that agree to within their errors: the most exact."""
    order = np.lexsort([(roots.error / (abs(roots.x) + 1e-300)).sum(axis=1), roots.lane])
    kept, left = [np.zeros(0, int)], order
    while len(left):
        first = np.r_[True, np.diff(roots.lane[left]) != 0]
        leader = left[first][np.cumsum(first) - 1]
        reach = roots.error[left] + roots.error[leader] + 1e-12 * abs(roots.x[leader])
        kept.append(left[first])
        left = left[np.any(abs(roots.x[left] - roots.x[leader]) > reach, axis=1)]
    return take(roots, np.sort(np.concatenate(kept)))


def verify(program: Program, roots: Roots) -> np.ndarray:
    """Krawczyk's test: whether a tiny box around each point provably holds exactly one root."""
    proved, reach = np.zeros(len(roots.x), bool), 4 * roots.error + 16 * EPS * abs(roots.x) + 1e-200
    for widening in (1, 30, 1000):
        rows = np.flatnonzero(~proved)
        if not len(rows):
            break
        x, lanes = roots.x[rows], roots.lane[rows]
        box = Interval(x - widening * reach[rows], x + widening * reach[rows])
        jacobian = program.jacobian(program.values(box, lanes), box, len(rows))
        residuals, matrix = newton_image(program, box, lanes, jacobian)
        spread = _times((matrix - np.eye(program.count)[None]).magnitude, box.radius)
        spread *= 1 + 2 * program.count * EPS
        image = -residuals + box.middle + Interval(-spread, spread)
        proved[rows] = np.all((image.lower > box.lower) & (image.upper < box.upper), axis=1)
    return proved


def on_a_curve(program: Program, scales: np.ndarray, roots: Roots, floor: np.ndarray) -> np.ndarray:
    """Whether a short move along the flattest direction of each root leads to another."""
    units = abs(roots.x) + 1e5 * floor[roots.lane]
    jacobian = (
        program.linearise(roots.x, roots.lane)[1] * units[:, None] / scales[roots.lane, :, None]
    )
    flattest = np.linalg.svd(np.nan_to_num(jacobian, posinf=0, neginf=0))[2][:, -1]
    found = np.ones(len(roots.x), bool)
    for distance in (0.01, 0.03):  # Twice, so that a close neighbour is not taken for a curve.
        for row, start in enumerate(roots.x + distance * flattest * units):
            end = polish(program, scales, take(roots, [row])._replace(x=start[None]), floor).x
            moved = np.linalg.norm((end - roots.x[row]) / units[row])
            found[row] &= len(end) == 1 and 0.7 * distance < moved < 1.5 * distance
    return found


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("rij,rj->ri", matrices, vectors)
