"""The splines against SciPy's, and the banded curvature against dense linear algebra."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline, CubicSpline

from jaxest._fit.shooting import knots
from jaxest._fit.shooting.normal_equations import JacobianRows, normal_equations
from jaxest._fit.shooting.segments import _cut
from jaxest._linalg.banded import BandedMatrix
from jaxest._linalg.products import map_rows

seeds = st.integers(0, 10_000)


@given(seeds, st.integers(0, 3))
def test_basis_is_scipys_also_with_corners(seed, corners):
    rng = np.random.default_rng(seed)
    times = np.append(0, np.cumsum(rng.lognormal(0, 2, 7)))
    places, repeats = np.sort(rng.uniform(0, times[-1], corners)), rng.choice([1, 3, 4], corners)
    edges = knots.following_data(times, 20, places, repeats)
    assert edges.size == 21 and edges[0] == 0 and edges[-1] == times[-1]
    assert np.sum(np.diff(edges) == 0) == np.sum(repeats - 1) and np.all(np.diff(edges) >= 0)
    coefficients, at = rng.normal(size=(23, 1)), np.r_[rng.uniform(0, times[-1], 30), times, places]
    reference = BSpline(np.pad(edges, 3, mode="edge"), coefficients[:, 0], 3)
    first, _, slopes = knots.basis(edges, at)
    assert knots.spline_at(edges, coefficients, at)[:, 0] == pytest.approx(reference(at))
    slopes = np.sum(slopes * coefficients[first[:, None] + np.arange(4), 0], axis=1)
    assert slopes == pytest.approx(reference(at, 1))


def test_given_knots_span_the_not_a_knot_splines():
    sites, at = np.linspace(0, 3, 9), np.linspace(0, 3, 50)
    basis = knots.spline_at(knots.not_a_knot(sites), np.eye(9), np.append(sites, at))
    through = basis[9:] @ np.linalg.solve(basis[:9], np.sin(sites))
    assert through == pytest.approx(CubicSpline(sites, np.sin(sites))(at))


@pytest.mark.parametrize("order", [2, 3])
def test_mixing_keeps_the_integral_of_the_square_and_leads_with_the_mean(order):
    points, weights = knots.gauss_points(np.array([0.0, 1.0]), order)
    mixed = knots.legendre_mixing(order) @ np.exp(points)
    assert mixed[0] == pytest.approx(weights @ np.exp(points))
    assert mixed @ mixed == pytest.approx(weights @ np.exp(2 * points))


@given(st.lists(st.integers(0, 30), min_size=1, max_size=20), st.integers(1, 20))
def test_every_time_lies_in_one_segment_with_the_time_before_it(times, count):
    times = np.sort(times) * 1.0
    count = min(count, times.size)
    mesh = _cut(0.0, times, count, 1 + -(-times.size // count))
    assert np.array_equal(mesh.times[mesh.point_nodes, mesh.point_slots], times)
    assert np.array_equal(mesh.times[1:, 0], mesh.times[:-1, -1])
    assert np.all((mesh.point_slots > 0) | (times == 0))


NODES, STATES, UNKNOWNS = 7, 2, np.array([[0, 1, 2], [0, 3, -1]])


@jax.jit
def _banded(shares, slopes, shift, vector):
    normal = map_rows(lambda own, slope: normal_equations(own, NODES, slope), shares, slopes)
    place = np.eye(4)[UNKNOWNS] * (UNKNOWNS >= 0)[..., None]
    corner = jax.numpy.einsum("eij,eia,ejb->ab", normal.corner, place, place)
    matrix = BandedMatrix(normal.band, normal.border, corner, UNKNOWNS)
    head = jax.numpy.einsum("ei,eia->a", normal.by_locals, place)
    gradient = jax.numpy.concatenate([head, normal.by_nodes.ravel()])
    return matrix.diagonal(), matrix.times(vector), matrix.factor(shift)(vector), gradient


@given(seeds)
def test_banded_curvature_is_that_of_the_dense_jacobian(seed):
    rng, each = np.random.default_rng(seed), (NODES - 1) * STATES
    slopes = rng.normal(size=(2, STATES, 3)) * (UNKNOWNS >= 0)[:, None]
    shares, dense = [], []
    for width in (4, 2):
        reach, first = width * STATES, rng.integers(0, NODES - width + 1, (2, 9))
        rows = rng.normal(size=(2, 9, 2, reach + 4))
        rows[1, ..., -2] = 0
        if width == 2:  # These rows leave out their columns of zeros.
            rows[..., reach:-1] = 0
        jacobian = rows[..., : reach if width == 2 else -1]
        shares.append(JacobianRows(first, jacobian, np.ones((2, 9, 2)), rows[..., -1], reach))
        for e, group, row in np.ndindex(2, 9, 2):
            by_nodes, full = np.zeros(NODES * STATES), np.zeros(4 + 2 * each + 1)
            by_nodes[first[e, group] * STATES :][:reach] = rows[e, group, row, :reach]
            full[UNKNOWNS[e]] = rows[e, group, row, reach:-1] + by_nodes[:STATES] @ slopes[e]
            full[4 + e * each :][:each], full[-1] = by_nodes[STATES:], rows[e, group, row, -1]
            dense.append(full)
    jacobian, residuals = np.array(dense)[:, :-1], np.array(dense)[:, -1]
    matrix, (shift, vector) = jacobian.T @ jacobian, rng.uniform(0.1, 1, (2, 4 + 2 * each))
    solved = np.linalg.solve(matrix + np.diag(shift), vector)
    expected = np.diag(matrix), matrix @ vector, solved, residuals @ jacobian
    for found, wanted in zip(_banded(shares, slopes, shift, vector), expected):
        np.testing.assert_allclose(found, wanted, atol=1e-9)
