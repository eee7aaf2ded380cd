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
MOST_CORNERS = 200
"""Each jump time costs four intervals. With more than these, the splines are smooth throughout."""


def default_intervals(gaps: int) -> int:
    plenty = min(_INTERVALS_PER_GAP * gaps, max(gaps, _DENSE_INTERVALS))
    return int(np.clip(plenty, _LEAST_INTERVALS, _MOST_INTERVALS))


def following_data(times: np.ndarray, intervals: int, corners: np.ndarray) -> np.ndarray:
    """The edges of this many intervals, as dense as the distinct `times`, which start at zero.

    At each corner an edge is tripled, which lets the slope jump there.
    """
    measure = np.linspace(0, 1 - _SHARE_BY_LENGTH, times.size)
    measure += _SHARE_BY_LENGTH * times / times[-1]
    bounds = np.concatenate([[0], corners, times[-1:]])
    marks = np.interp(bounds, times, measure)
    spare = intervals - 3 * corners.size - 1
    counts = 1 + np.diff(np.round(marks / marks[-1] * spare).astype(int))
    edges = [np.zeros(1)]
    for index, count in enumerate(counts):
        inner = np.linspace(marks[index], marks[index + 1], count + 1)[1:-1]
        repeats = 3 if index < corners.size else 1
        edges += [np.interp(inner, measure, times), np.full(repeats, bounds[index + 1])]
    return np.concatenate(edges)


def not_a_knot(edges: np.ndarray) -> np.ndarray:
    """Without the second knot from either end, which leaves one coefficient for each knot."""
    return np.delete(edges, [1, edges.size - 2])


def gauss_points(edges: np.ndarray, order: int) -> tuple[np.ndarray, np.ndarray]:
    """The points and weights of Gauss-Legendre quadrature on each interval."""
    places, weights = np.polynomial.legendre.leggauss(order)
    half = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + half * (1 + places)
    # An empty interval has no weight, and borrows a point that is clear of the corner.
    return np.where(half > 0, points, points[0, 0]).ravel(), (half * weights).ravel()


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
    """At each time: the first of the four B-splines that are not zero, their values and slopes."""
    first = np.clip(np.searchsorted(edges, times, side="right") - 1, 0, edges.size - 2)
    knots, values = np.pad(edges, 3, mode="edge"), np.ones((times.size, 1))
    slopes = values
    for degree in (1, 2, 3):  # The recursion of Cox and de Boor.
        index = first[:, None] + np.arange(4 - degree, 4)
        low, high = knots[index], knots[index + degree]
        share, none = values / (high - low), np.zeros((times.size, 1))
        falling, rising = share * (high - times[:, None]), share * (times[:, None] - low)
        values = np.hstack([falling, none]) + np.hstack([none, rising])
        slopes = degree * (np.hstack([none, share]) - np.hstack([share, none]))
    return first, values, slopes


def spline_at(edges: np.ndarray, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
    first, values, _ = basis(edges, times)
    return np.einsum("tw,twn->tn", values, coefficients[first[:, None] + np.arange(4)])
