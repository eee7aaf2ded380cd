"""Sparse factors and products, against NumPy's dense ones."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxest._linalg.sparse import Pattern
from jaxest._linalg.sparse_product import ConstantMatrix
from jaxest._linalg.square import SparseSquare

pytestmark = pytest.mark.usefixtures("quick_compilation")


def as_sparse(matrix):
    pattern = Pattern(len(matrix), *np.nonzero(matrix))
    return SparseSquare(pattern, jnp.asarray(matrix[pattern.rows, pattern.columns]))


@pytest.mark.parametrize("seed", range(4))
def test_random_systems_and_their_transposes_are_solved(seed):
    rng, size = np.random.default_rng(seed), 40
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.06)
    matrix[seed] = rng.normal(size=size)  # A hub, which must be eliminated last.
    sparse, rhs = as_sparse(matrix), rng.normal(size=(size, 1 + 2 * (seed % 2)))
    for found, dense in ((sparse, matrix), (sparse.transposed(), matrix.T)):
        solved = jax.jit(lambda found: found.factorise(3.0, 0.5).solve(rhs))(found)
        assert_allclose((3 * np.eye(size) - 0.5 * dense) @ solved, rhs, atol=1e-11)
    assert_allclose(sparse.magnitudes_times(rhs), np.abs(matrix) @ rhs, atol=1e-12)
    pattern = sparse.pattern
    assert len({*zip(pattern.rows, pattern.colours[pattern.columns])}) == pattern.rows.size


@pytest.mark.parametrize("columns", [1, 3])
def test_the_part_that_fills_in_is_solved_as_a_dense_block(columns):
    rng, size = np.random.default_rng(columns), 90
    matrix = rng.normal(size=(size, size)) * (rng.random((size, size)) < 0.02)
    matrix[::3, ::3] = rng.normal(size=(30, 30))
    sparse, rhs = as_sparse(matrix), rng.normal(size=(size, columns))
    assert 25 < sparse.pattern.tables.tail.size < 45
    solved = jax.jit(lambda sparse: sparse.factorise(3.0, 0.5).solve(rhs))(sparse)
    assert_allclose((3 * np.eye(size) - 0.5 * matrix) @ solved, rhs, atol=1e-11)


def test_an_arrow_does_not_fill_in():
    arrow = np.eye(200)
    arrow[0] = arrow[:, 0] = 1
    assert as_sparse(arrow).pattern.tables.entries == np.count_nonzero(arrow)


def test_a_full_matrix_is_left_to_dense_algebra():
    assert not as_sparse(np.ones((30, 30))).pattern.elimination


@pytest.mark.parametrize("pivot", [0.0, 1e-12])
def test_a_bad_pivot_gives_nan_and_a_shorter_step_does_not(pivot):
    matrix = np.zeros((20, 20))
    matrix[:2, :2] = [[1 - pivot, 1], [1, 1 - pivot]]
    solve = jax.jit(lambda h: as_sparse(matrix).factorise(1.0, h).solve(jnp.ones((20, 1))))
    assert np.isnan(solve(1.0)).all()
    assert_allclose(solve(0.25)[:2], 2)


def test_a_product_is_differentiated_and_batched_without_a_scatter():
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(7, 30)) * (rng.random((7, 30)) < 0.3)
    dense[3] = 0
    matrix, x = ConstantMatrix(dense.shape, *np.nonzero(dense), dense[dense != 0]), rng.random(30)
    for jacobian in (jax.jacfwd, jax.jacrev):
        program = jax.jit(jacobian(lambda x: matrix @ x**2))
        assert_allclose(program(x), 2 * dense * x[None], atol=1e-14)
        assert "stablehlo.scatter" not in program.lower(x).as_text()
