"""Positive semi-definite matrices behind one interface, and the dense kind."""

import abc
from collections.abc import Callable
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .dense import LARGEST_INLINE, Matrix, inverse_root
from .products import Vector, diagonal_of, gram_times, matvec

_RIDGE = 1e-14
"""The share of the diagonal that covers the rounding of a sum of products."""


class SymmetricMatrix(eqx.Module):
    """A positive semi-definite matrix, in whatever storage suits its structure."""

    resolves_narrow_valleys: ClassVar[bool] = False
    """Whether it keeps eigenvalues that are below the rounding of the largest."""

    is_learnt: ClassVar[bool] = False
    """Whether it knows nothing but what `bfgs_update` has told it."""

    @abc.abstractmethod
    def diagonal(self) -> Vector: ...

    @abc.abstractmethod
    def times(self, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def factor(self, shift: Vector) -> Callable[[Vector], Vector]:
        """A function that solves with this matrix plus diag(shift). NaN says that it cannot."""

    def bfgs_update(self, step: Vector, change: Vector, wanted: Array) -> "SymmetricMatrix":
        """The matrix corrected to map `step` to `change`, unless that would spoil its structure."""
        return self

    def ridge(self) -> Vector:
        """The least shift with which `factor` succeeds although the matrix is singular."""
        return _RIDGE * self.diagonal()

    @staticmethod
    def is_modest_update(seen: Array, assumed: Array) -> Array:
        """A curvature within a factor of ten of the assumed one keeps a matrix well conditioned."""
        return (seen > 0.1 * assumed) & (seen < 10 * assumed)


class DenseMatrix(SymmetricMatrix):
    matrix: Matrix

    def diagonal(self) -> Vector:
        return diagonal_of(self.matrix)

    def times(self, vector: Vector) -> Vector:
        return matvec(self.matrix, vector)

    def factor(self, shift: Vector) -> Callable[[Vector], Vector]:
        shifted = self.matrix + jnp.where(jnp.eye(len(shift), dtype=bool), shift[None, :], 0)
        if len(shift) > LARGEST_INLINE:
            from jax.scipy.linalg import cho_factor, cho_solve

            factors = cho_factor(shifted, lower=True)
            return lambda vector: cho_solve(factors, vector)
        root = inverse_root(shifted)
        return lambda vector: gram_times(root, vector)

    def bfgs_update(self, step: Vector, change: Vector, wanted: Array) -> "DenseMatrix":
        expected = self.times(step)
        seen, assumed = jnp.sum(step * change), jnp.sum(step * expected)
        usable = wanted & self.is_modest_update(seen, assumed)
        return DenseMatrix(jnp.where(usable, self._updated(step, change, expected), self.matrix))

    def _updated(self, step: Vector, change: Vector, expected: Vector) -> Matrix:
        """The BFGS formula, for a matrix that maps `step` to `expected` so far."""
        added = jnp.outer(change, change) / jnp.sum(step * change)
        return self.matrix + added - jnp.outer(expected, expected) / jnp.sum(step * expected)


class LearntMatrix(DenseMatrix):
    is_learnt = True

    def bfgs_update(self, step: Vector, change: Vector, wanted: Array) -> "LearntMatrix":
        """With Powell's damping, which keeps it positive definite whatever the change is."""
        expected = self.times(step)
        seen, assumed = jnp.sum(step * change), jnp.sum(step * expected)
        share = jnp.where(seen < 0.2 * assumed, 0.8 * assumed / (assumed - seen), 1)
        updated = self._updated(step, share * change + (1 - share) * expected, expected)
        return LearntMatrix(jnp.where(wanted & (assumed > 0), updated, self.matrix))
