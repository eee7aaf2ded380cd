"""Curvature as a full matrix."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from .._linalg.dense import LARGEST_INLINE, Matrix, inverse_root
from .cost import Curvature, Vector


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
