"""The triangular root against NumPy, in its inline form and in that for large matrices."""

import jax
import numpy as np
import pytest

from jaxest._linalg.qr import FactoredMatrix, semidefinite_root, triangular_root
from jaxest._linalg.symmetric import DenseMatrix


def factored(rows):
    return FactoredMatrix.of_triangle(triangular_root(rows))


@jax.jit
def least_squares(rows, values, shift):
    solve, x = factored(rows).factor(shift), np.zeros(rows.shape[1])
    for _ in range(4):
        x = x + solve(rows.T @ (values - rows @ x) - shift * x)
    return x


@pytest.mark.parametrize("size", [4, 20, 40])
@pytest.mark.parametrize(("condition", "damping"), [(10, 0), (10, 1), (1e10, 0), (1e10, 1e-18)])
def test_repeated_steps_reach_the_accuracy_of_qr(size, condition, damping):
    rng = np.random.default_rng(size)
    left, right = (np.linalg.qr(rng.normal(size=(count, size)))[0] for count in (60, size))
    rows = left * np.geomspace(1, 1 / condition, size) @ right
    values, shift = rows @ rng.normal(size=size), damping * rng.uniform(size=size)
    stacked = np.vstack([rows, np.diag(np.sqrt(shift))])
    best = np.linalg.lstsq(stacked, np.pad(values, (0, size)))[0]
    np.testing.assert_allclose(least_squares(rows, values, shift), best, atol=1e-14 * condition)


def test_a_singular_matrix_has_a_root_and_knows_its_dependent_column():
    rows = np.random.default_rng(0).normal(size=(2, 3)) * np.array([[1e-8, 1, 1e8]])
    root = np.asarray(semidefinite_root(rows.T @ rows))
    np.testing.assert_allclose(root.T @ root, rows.T @ rows, rtol=1e-12)
    assert factored(rows).dependent.tolist() == [False, False, True]


def test_the_secant_update_equals_the_dense_one():
    rng = np.random.default_rng(0)
    rows, step = rng.normal(size=(6, 3)), rng.normal(size=3)
    change = rows.T @ rows @ step + 0.1 * rng.normal(size=3)
    root = factored(rows).bfgs_update(step, change, np.True_).root
    dense = DenseMatrix(rows.T @ rows).bfgs_update(step, change, np.True_).matrix
    np.testing.assert_allclose(root.T @ root, dense, rtol=1e-12)
    np.testing.assert_allclose(dense @ step, change, rtol=1e-12)
