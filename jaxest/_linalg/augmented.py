"""Sparse least squares in which some rows weigh far more than the rest. It runs on the host."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


def solve_augmented(
    light: "csr_matrix",
    light_rhs: np.ndarray,
    heavy: "csr_matrix",
    heavy_rhs: np.ndarray,
    weight: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The X that minimises ‖light X - light_rhs‖² + ‖heavy X - heavy_rhs‖², and the heavy residuals.

    The heavy rows are about √weight times the size of the others. The normal equations would lose
    the light rows to rounding, while the augmented system stays well conditioned at any weight.
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    root, identity = np.sqrt(weight), sparse.identity(len(heavy_rhs))
    system = sparse.bmat([[light.T @ light, heavy.T / root], [heavy / root, -identity / root**2]])
    solved = splu(sparse.csc_matrix(system)).solve(
        np.vstack([light.T @ light_rhs, heavy_rhs / root])
    )
    return solved[: -len(heavy_rhs)], solved[-len(heavy_rhs) :] / root
