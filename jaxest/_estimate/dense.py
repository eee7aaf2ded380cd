"""Curvature as a full matrix."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .objective import Curvature, Vector

Matrix = Float[Array, "size size"]
LARGEST_INLINE = 32
"""Up to this size, linear algebra is written as loops. A call to LAPACK or a matrix product would
keep the optimiser's loop from compiling into one kernel, which costs more than it saves."""


class Dense(Curvature):
    matrix: Matrix

    def diagonal(self) -> Vector:
        return jnp.sum(jnp.where(jnp.eye(len(self.matrix), dtype=bool), self.matrix, 0), axis=1)

    def times(self, vector: Vector) -> Vector:
        return jnp.sum(self.matrix * vector[None, :], axis=1)

    def taught(self, step: Vector, gradient_change: Vector, trusted: Array) -> "Dense":
        """One BFGS update. With large residuals, Gauss-Newton converges only linearly, and its
        steps line up with the direction in which its curvature is most wrong."""
        expected = self.times(step)
        seen, assumed = jnp.sum(step * gradient_change), jnp.sum(step * expected)
        usable = trusted & (seen > 0.1 * assumed) & (seen < 10 * assumed)
        added, removed = jnp.outer(gradient_change, gradient_change), jnp.outer(expected, expected)
        return Dense(jnp.where(usable, self.matrix + added / seen - removed / assumed, self.matrix))

    def factor(self, shift: Vector) -> Callable[[Vector], Vector]:
        shifted = self.matrix + jnp.where(jnp.eye(len(shift), dtype=bool), shift[None, :], 0)
        if len(shift) > LARGEST_INLINE:
            from jax.scipy.linalg import cho_factor, cho_solve

            factors = cho_factor(shifted, lower=True)
            return lambda vector: cho_solve(factors, vector)
        root = inverse_root(shifted)
        return lambda v: jnp.sum(root * jnp.sum(root * v[None, :], axis=1)[:, None], axis=0)


def inverse_root(matrix: Matrix) -> Matrix:
    """The inverse of the Cholesky factor, R with RᵀR = matrix⁻¹; NaN unless positive definite."""
    size = len(matrix)
    rows = jnp.arange(size)

    def eliminate(pivot: Array, both: Array) -> Array:
        row = lax.dynamic_index_in_dim(both, pivot, keepdims=False)
        row = row * lax.rsqrt(lax.dynamic_index_in_dim(row, pivot, keepdims=False))
        below = jnp.where(rows > pivot, row[:size], 0)
        return jnp.where(
            (rows == pivot)[:, None], row[None, :], both - below[:, None] * row[None, :]
        )

    return lax.fori_loop(0, size, eliminate, jnp.concatenate([matrix, jnp.eye(size)], axis=1))[
        :, size:
    ]


def gram(rows: Float[Array, "... rows size"]) -> Float[Array, "... size size"]:
    """rowsᵀ rows."""
    count, size = rows.shape[-2:]
    if count * size * size > 50_000:
        return jnp.einsum("...ri,...rj->...ij", rows, rows)

    # As one reduction, XLA would compute the rows afresh for each entry of the result.
    def add(index: Array, total: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, index, rows.ndim - 2, keepdims=False)
        return total + row[..., :, None] * row[..., None, :]

    return lax.fori_loop(0, count, add, jnp.zeros((*rows.shape[:-2], size, size)))
