"""Block-banded matrices with a dense border, and their Cholesky factorisation.

The matrix is [[corner, borderᵀ], [border, band]]. The band falls into independent chains of nodes,
such as the trajectories of several experiments. A vector has a head, which meets the corner, and a
tail with each chain's nodes in order. Everything is a loop over nodes with small blocks, which XLA
compiles sooner and runs faster than wide arrays.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .dense import LARGEST_INLINE, inverse_root
from .products import Vector, crossprod, map_rows, matvec
from .symmetric import DenseMatrix, SymmetricMatrix

_Arrays: TypeAlias = tuple[Array, ...]
_LEAST_HALF = 96
"""Products of fewer rows run too slowly to repay the work that halving saves."""


class BandedMatrix(SymmetricMatrix):
    band: Float[Array, "chains nodes block width*block"]
    """Each node's block on the diagonal, and those to its right."""
    border: Float[Array, "chains nodes block columns"]
    corner: Float[Array, "head head"]
    columns: Int[Array, "chains columns"]
    """The entry of the head that each column of the border meets. Padding, -1, has only zeros."""

    def diagonal(self) -> Vector:
        own = [self.band[:, :, index, index] for index in range(self.band.shape[2])]
        head = DenseMatrix(self.corner).diagonal()
        return jnp.concatenate([head, jnp.stack(own, axis=-1).ravel()])

    def times(self, vector: Vector) -> Vector:
        head, tail = self._split(vector)
        to_head, tail = map_rows(_times, self.band, self.border, head[self.columns], tail)
        head = DenseMatrix(self.corner).times(head) + self._summed(to_head)
        return jnp.concatenate([head, tail.ravel()])

    def factor(self, shift: Vector) -> Callable[[Vector], Vector]:
        """Block Cholesky along each chain, which leaves a small dense Schur complement."""
        head_shift, tail_shift = self._split(shift)
        corner_updates, factor = map_rows(_cholesky, self.band, self.border, tail_shift)
        solve_corner = DenseMatrix(self.corner - self._summed(corner_updates)).factor(head_shift)

        def solve(vector: Vector) -> Vector:
            head, tail = self._split(vector)
            to_head, tail = map_rows(_forward_substitution, factor, tail)
            head = solve_corner(head - self._summed(to_head))
            tail = map_rows(_back_substitution, factor, tail, head[self.columns])
            return jnp.concatenate([head, tail.ravel()])

        return solve

    def _split(self, vector: Vector) -> tuple[Array, Array]:
        count = len(self.corner)
        return vector[:count], vector[count:].reshape(self.band.shape[:3])

    def _summed(self, each: Array) -> Array:
        """The chains' vectors or matrices, by column of the border, as one over the whole head."""
        # Even where a sum would do, the scatter keeps XLA from making the optimiser's whole loop
        # one kernel, which at this size takes three times as long to compile and runs no faster.
        if each.ndim == 2:
            return jnp.zeros(len(self.corner)).at[self.columns].add(each)
        zeros = jnp.zeros_like(self.corner)
        return zeros.at[self.columns[:, :, None], self.columns[:, None, :]].add(each)


class _CholeskyRows(NamedTuple):
    """The upper Cholesky factor of one chain, with a block row for each node."""

    inverse_diagonal: Array
    band: Array
    border: Array


# In the loops below, `pending` holds what the nodes so far add to the few nodes ahead of them.


def _times(band: Array, border: Array, head: Array, tail: Array) -> tuple[Array, Array]:
    size, width = band.shape[1:]
    padded = jnp.pad(tail.ravel(), (0, width))

    def step(carry: _Arrays, row: _Arrays) -> tuple[_Arrays, Array]:
        (pending, to_head), (band, border, start) = carry, row
        window = lax.dynamic_slice_in_dim(padded, start, width)
        result = pending[:size] + matvec(band, window) + matvec(border, head)
        pending = _advanced(pending, size) + matvec(band[:, size:].T, window[:size])
        return (pending, to_head + matvec(border.T, window[:size])), result

    zeros = jnp.zeros(width - size), jnp.zeros_like(head)
    (_, to_head), tail = lax.scan(step, zeros, (band, border, size * jnp.arange(len(band))))
    return to_head, tail


def _cholesky(band: Array, border: Array, shift: Array) -> tuple[Array, _CholeskyRows]:
    """What to subtract from the corner, and the factor."""
    size, count = border.shape[1:]
    ahead, inline = band.shape[2] - size, count <= LARGEST_INLINE

    def step(carry: _Arrays, row: _Arrays) -> tuple[_Arrays, _CholeskyRows]:
        (pending, pending_border, corner), (band, border, shift) = carry, row
        band -= jnp.pad(pending[:size], ((0, 0), (0, size)))
        root = inverse_root(band[:, :size] + jnp.eye(size) * shift[None, :])
        band = crossprod(root.T, band[:, size:])
        border = crossprod(root.T, border - pending_border[:size])
        pending = jnp.pad(pending[size:, size:], (0, size)) + crossprod(band, band)
        pending_border = _advanced(pending_border, size) + crossprod(band, border)
        corner = corner + crossprod(border, border) if inline else corner
        return (pending, pending_border, corner), _CholeskyRows(root, band, border)

    zeros = jnp.zeros((ahead, ahead)), jnp.zeros((ahead, count)), jnp.zeros((count, count))
    (_, _, corner), factor = lax.scan(step, zeros, (band, border, shift))
    return corner if inline else _row_products(factor.border.reshape(-1, count).T), factor


def _row_products(rows: Array) -> Array:
    """rows rowsᵀ. XLA has no symmetric product, so a large one is halved and a quarter mirrored."""
    half = len(rows) // 2
    if half < _LEAST_HALF:
        return rows @ rows.T
    upper, lower = rows[:half], rows[half:]
    mixed = upper @ lower.T
    return jnp.block([[_row_products(upper), mixed], [mixed.T, _row_products(lower)]])


def _forward_substitution(factor: _CholeskyRows, tail: Array) -> tuple[Array, Array]:
    def step(carry: _Arrays, row: _Arrays) -> tuple[_Arrays, Array]:
        (pending, to_head), (root, band, border, entry) = carry, row
        solved = matvec(root, entry - pending[: entry.size])
        pending = _advanced(pending, entry.size) + matvec(band.T, solved)
        return (pending, to_head + matvec(border.T, solved)), solved

    zeros = jnp.zeros(factor.band.shape[2]), jnp.zeros(factor.border.shape[2])
    (_, to_head), tail = lax.scan(step, zeros, (*factor, tail))
    return to_head, tail


def _back_substitution(factor: _CholeskyRows, tail: Array, head: Array) -> Array:
    def step(later: Array, row: _Arrays) -> tuple[Array, Array]:
        root, band, border, entry = row
        solved = matvec(root.T, entry - matvec(band, later) - matvec(border, head))
        return jnp.concatenate([solved, later[: -entry.size]]), solved

    return lax.scan(step, jnp.zeros(factor.band.shape[2]), (*factor, tail), reverse=True)[1]


def _advanced(pending: Array, size: int) -> Array:
    return jnp.concatenate([pending[size:], jnp.zeros_like(pending[:size])])
