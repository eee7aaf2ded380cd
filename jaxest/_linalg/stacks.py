"""NumPy linear algebra for stacks of small matrices, some of which may be singular.

The first axis of every array runs over the stack.
"""

import numpy as np

_NEGLIGIBLE = 1e-14
"""A singular value below this share of the largest is taken for rounding error."""


def multiply_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The product of each matrix with its vector."""
    return np.einsum("rij,rj->ri", matrices, vectors)


def solve_each(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The solution of each system. No matrix may be singular."""
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


def solve_minimum_norm(
    matrices: np.ndarray, vectors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each least-squares solution, whether it is unique, and whether it solves its system.

    The entries must be of size 1 at most.
    """
    left, values, right = np.linalg.svd(matrices)
    nonzero = values > _NEGLIGIBLE * values[:, :1]
    parts = np.einsum("lji,lj->li", left, vectors)
    solutions = np.einsum("lji,lj->li", right, np.where(nonzero, parts / values, 0))
    return solutions, np.all(nonzero, axis=1), np.all(nonzero | (abs(parts) < 1e-12), axis=1)


def equilibrated_inverse(matrices: np.ndarray) -> np.ndarray:
    """A pseudo-inverse that ignores the units of rows and columns; zero if one is not finite."""
    matrices = np.where(np.isfinite(matrices).all(axis=(1, 2), keepdims=True), matrices, 0)
    rows = abs(matrices).max(axis=2, keepdims=True).clip(min=1e-150)
    columns = abs(matrices / rows).max(axis=1, keepdims=True).clip(min=1e-150)
    scaled = matrices / rows / columns
    regular = abs(np.linalg.det(scaled)) > 1e-12  # These are spared the far slower SVD.
    inverse = np.empty_like(scaled)
    inverse[regular] = np.linalg.inv(scaled[regular])
    if not regular.all():
        inverse[~regular] = np.linalg.pinv(scaled[~regular], rcond=_NEGLIGIBLE)
    return inverse / columns.swapaxes(1, 2) / rows.swapaxes(1, 2)


def right_singular_vectors(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values, largest first, and their vectors as rows: one for every column."""
    _, rows, columns = matrices.shape
    padded = np.pad(matrices, ((0, 0), (0, max(columns - rows, 0)), (0, 0)))
    return np.linalg.svd(padded, full_matrices=False)[1:]


def independent_rows(matrices: np.ndarray, threshold: float) -> np.ndarray:
    """The first rows of each matrix that give it full rank; the last is -1 if none do.

    A row counts if Gram-Schmidt orthogonalisation leaves it longer than `threshold`.
    """
    size, _, count = matrices.shape
    rows, basis = np.full((size, count), -1), np.zeros((size, count, count))
    rank = np.zeros(size, int)
    for index, rest in enumerate(matrices.swapaxes(0, 1)):
        for _ in range(2):  # One pass loses orthogonality when the rows are nearly dependent.
            rest = rest - np.einsum("mk,mki->mi", multiply_each(basis, rest), basis)
        length = np.linalg.norm(rest, axis=1)
        new = np.flatnonzero((length > threshold) & (rank < count))
        basis[new, rank[new]], rows[new, rank[new]] = rest[new] / length[new, None], index
        rank[new] += 1
        if rank.min() == count:
            break
    # Rows that each pass the threshold can still be singular together. Only an SVD tells.
    picked = np.take_along_axis(matrices, rows[:, :, None], axis=1)
    doubtful = np.flatnonzero(abs(np.linalg.det(picked)) < 1e-8)
    smallest = np.linalg.svd(picked[doubtful], compute_uv=False)[:, -1]
    rows[doubtful[smallest < 1e-13], -1] = -1
    return rows
