"""Where the knots of the splines go, and the cubic B-splines on them. All on the host.

SciPy's `BSpline` has the same basis, but no sparse form of its slopes.
"""

import numpy as np

# The solution may change faster than the data show, so splines have more intervals than those.
_LEAST_INTERVALS = 96
_INTERVALS_PER_GAP = 3
"""Several intervals between measurements let the splines follow the equations there."""
_DENSE_INTERVALS = 1200
"""Beyond this many, data are dense enough for one interval in each gap."""
_MOST_INTERVALS = 6000
"""This bounds the time and memory of an iteration."""
_SHARE_BY_LENGTH = 0.25
"""Of the knots, this share is spread evenly in time, so that a long gap is not starved."""
_SLIVER = 1e-9
"""As a share of the span."""


def default_intervals(gaps: int) -> int:
    plenty = min(_INTERVALS_PER_GAP * gaps, max(gaps, _DENSE_INTERVALS))
    return int(np.clip(plenty, _LEAST_INTERVALS, _MOST_INTERVALS))


def following_data(
    times: np.ndarray, intervals: int, corners: np.ndarray, repeats: np.ndarray
) -> np.ndarray:
    """The edges of this many intervals, as dense as the distinct `times`, which start at zero.

    Each corner adds `repeats` edges. Where those are several, it counts as one of the times.
    """
    times = np.union1d(times, corners[repeats > 1])
    measure = np.linspace(0, 1 - _SHARE_BY_LENGTH, times.size)
    measure += _SHARE_BY_LENGTH * times / times[-1]
    marks = np.interp(np.union1d(times[[0, -1]], corners), times, measure)
    spare = intervals - repeats.sum() - 1
    counts = np.diff(np.round(marks / marks[-1] * spare).astype(int))
    inner = [np.linspace(a, b, count + 2)[1:-1] for a, b, count in zip(marks, marks[1:], counts)]
    inner = np.interp(np.concatenate(inner), measure, times)
    return np.sort(np.concatenate([times[[0, -1]], inner, corners.repeat(repeats)]))


def with_corners(
    edges: np.ndarray, intervals: int, corners: np.ndarray, repeats: np.ndarray
) -> np.ndarray:
    """With `repeats` edges at each corner, and the longest intervals halved to make this many."""
    if corners.size:
        # An edge that is all but at a corner would leave a sliver beside it.
        nearest = corners[np.searchsorted((corners[1:] + corners[:-1]) / 2, edges[1:-1])]
        inner = edges[1:-1][np.abs(edges[1:-1] - nearest) > _SLIVER * edges[-1]]
        edges = np.sort(np.concatenate([edges[[0, -1]], inner, corners.repeat(repeats)]))
    while edges.size <= intervals:
        longest = np.argmax(np.diff(edges))
        edges = np.insert(edges, longest + 1, edges[longest : longest + 2].mean())
    return edges


def not_a_knot(edges: np.ndarray) -> np.ndarray:
    """Without the second knot from either end, which leaves one coefficient for each knot."""
    return np.delete(edges, [1, edges.size - 2])


def gauss_points(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of Gauss-Legendre quadrature on each interval."""
    places, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + half * (1 + places)
    # An empty interval has no weight, and borrows a point that is clear of the corner.
    return np.where(half > 0, points, points[np.argmax(half > 0), 0]).ravel(), (
        half * weights
    ).ravel()


def legendre_mixing(order: int) -> np.ndarray:
    """From values at one interval's Gauss points to their mean, tilt and so on, orthonormally."""
    places, weights = np.polynomial.legendre.leggauss(order)
    polynomials = np.polynomial.legendre.legvander(places, order - 1).T
    return polynomials * np.sqrt(2 * np.arange(order) + 1)[:, None] * weights / 2


def greville(edges: np.ndarray) -> np.ndarray:
    """The time at which each coefficient is nearest to the spline's value."""
    knots = np.pad(edges, 2, mode="edge")
    return (knots[:-2] + knots[1:-1] + knots[2:]) / 3


def basis(edges: np.ndarray, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """At each time: the first of the four B-splines that are not zero, their values and slopes.

    At a discontinuity they are those just after it.
    """
    first = np.clip(np.searchsorted(edges, times, side="right") - 1, 0, edges.size - 2)
    knots, values = np.pad(edges, 3, mode="edge"), np.ones((times.size, 1))
    slopes = values
    for degree in (1, 2, 3):  # The recursion of Cox and de Boor.
        index = first[:, None] + np.arange(4 - degree, 4)
        low, high = knots[index], knots[index + degree]
        share, none = values / np.where(high > low, high - low, np.inf), np.zeros((times.size, 1))
        falling, rising = share * (high - times[:, None]), share * (times[:, None] - low)
        values = np.hstack([falling, none]) + np.hstack([none, rising])
        slopes = degree * (np.hstack([none, share]) - np.hstack([share, none]))
    # After a discontinuity at the very end, the last coefficient is all that is left.
    values[edges[first] == edges[first + 1]] = 0, 0, 0, 1
    return first, values, slopes


def discontinuities(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times at which a spline may jump, and the first empty interval at each."""
    times, first, counts = np.unique(edges, return_index=True, return_counts=True)
    counts[[0, -1]] += 2
    return times[counts >= 4], first[counts >= 4]


def jumps(edges: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """As `basis`, at these of the `discontinuities`, but with the jump in place of the slope."""
    first = discontinuities(edges)[1][which]
    after = np.where(first == 0, 1, 3)
    return first, np.eye(4)[after], np.eye(4)[after] - np.eye(4)[after - 1]


def spline_at(edges: np.ndarray, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
    first, values, _ = basis(edges, times)
    return np.einsum("tw,twn->tn", values, coefficients[first[:, None] + np.arange(4)])
