import numpy as np
import pytest
from scipy.linalg import null_space
from scipy.sparse import csr_matrix

from jaxest._linalg.augmented import solve_augmented

RNG = np.random.default_rng(0)
LIGHT, LIGHT_RHS = RNG.normal(size=(8, 5)), RNG.normal(size=(8, 2))
HEAVY, HEAVY_RHS = RNG.normal(size=(3, 5)), RNG.normal(size=(3, 2))


def solved(weight):
    heavy, heavy_rhs = csr_matrix(HEAVY * weight**0.5), HEAVY_RHS * weight**0.5
    return solve_augmented(csr_matrix(LIGHT), LIGHT_RHS, heavy, heavy_rhs, weight)


def test_a_moderate_weight_gives_ordinary_least_squares():
    matrix, rhs = np.vstack([LIGHT, 10 * HEAVY]), np.vstack([LIGHT_RHS, 10 * HEAVY_RHS])
    expected = np.linalg.lstsq(matrix, rhs)[0]
    solution, residuals = solved(100)
    assert solution == pytest.approx(expected)
    assert residuals == pytest.approx((matrix @ expected - rhs)[8:])


def test_a_weight_beyond_the_normal_equations_gives_the_constrained_solution():
    particular, free = np.linalg.pinv(HEAVY) @ HEAVY_RHS, null_space(HEAVY)
    expected = particular + free @ np.linalg.lstsq(LIGHT @ free, LIGHT_RHS - LIGHT @ particular)[0]
    assert solved(1e20)[0] == pytest.approx(expected)
