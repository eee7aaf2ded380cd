"""Least squares in which most unknowns belong to one block of rows each, and a few are shared.

The normal matrix is then an arrow: small blocks down the diagonal, with a border and a corner.
Eliminating each block's own unknowns leaves a small problem in the shared ones, so that time and
memory are linear in the blocks.
"""

from collections.abc import Callable
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._arrays import array_module
from .products import Vector, gram_times
from .qr import FactoredMatrix, eliminate_columns, shifted_inverse_root, triangular_root
from .symmetric import SymmetricMatrix

_Array = TypeVar("_Array", np.ndarray, Array)

_LEAST_OWN = 100
"""With fewer unknowns in the blocks, a dense matrix costs little and takes a BFGS update too."""
_LEAST_BLOCKS = 4


class Arrow(eqx.Module):
    """Which unknowns are shared, and which are each block's own. An index of -1 is padding."""

    own: Int[np.ndarray, "blocks own"]
    shared: Int[np.ndarray, " shared"]
    columns: Int[np.ndarray, "blocks own+shared"]
    """Where those stand among each block's local unknowns."""
    places: Int[np.ndarray, " unknowns"]
    """Where each unknown stands if all the own ones are followed by the shared ones."""

    @classmethod
    def of(cls, local: Int[np.ndarray, "blocks locals"], count: int) -> Self | None:
        """From each block's local unknowns; or `None`, if a dense matrix serves as well."""
        uses = np.bincount(local[local >= 0], minlength=count)
        is_own = np.append(uses == 1, False)[local]
        width, shared = int(is_own.sum(axis=1).max()), np.flatnonzero(uses != 1)
        if is_own.sum() < max(_LEAST_OWN, _LEAST_BLOCKS * width, shared.size):
            return None
        shared = shared if shared.size else np.array([-1])  # So that no array is empty.
        columns = np.full((len(local), width + shared.size), -1)
        ranks = np.where(is_own, is_own.cumsum(axis=1) - 1, width + np.searchsorted(shared, local))
        blocks, positions = np.nonzero(local >= 0)
        columns[blocks, ranks[blocks, positions]] = positions
        own = np.take_along_axis(np.pad(local, ((0, 0), (0, 1)), constant_values=-1), columns, 1)
        order = np.append(own[:, :width], shared)
        return cls(own[:, :width], shared, columns, np.argsort(order)[-count:])

    @property
    def width(self) -> int:
        """The most unknowns that a block has of its own."""
        return self.own.shape[1]

    def arranged(self, rows: _Array) -> _Array:
        """From columns by local unknown to a block's own unknowns, followed by all shared ones."""
        xp = array_module(rows, self.columns)
        padded = xp.pad(rows, ((0, 0), (0, 0), (0, 1)))
        return xp.take_along_axis(padded, self.columns[:, None, :], axis=2)

    def split(self, vector: _Array, padding: float = 0) -> tuple[_Array, _Array]:
        xp = array_module(vector, self.own)
        padded = xp.pad(vector, (0, 1), constant_values=padding)
        return padded[self.own], padded[self.shared]

    def joined(self, own: _Array, shared: _Array) -> _Array:
        """The inverse of `split`. Any further axes come last."""
        xp = array_module(own, shared, self.places)
        return xp.concatenate([own.reshape(self.own.size, *shared.shape[1:]), shared])[self.places]


class ArrowMatrix(SymmetricMatrix):
    """JᵀJ, held as the triangle R of J = QR like a `FactoredMatrix`. R has the arrow's blocks."""

    resolves_narrow_valleys = True

    arrow: Arrow
    blocks: Float[Array, "blocks own own+shared"]
    corner: Float[Array, "shared shared"]
    is_exact: bool = eqx.field(static=True)
    """Whether J has no error beyond rounding. If it has, what lies below that gets a ridge."""

    @classmethod
    def of_rows(
        cls, arrow: Arrow, rows: Float[Array, "blocks rows own+shared"], is_exact: bool
    ) -> Self:
        blocks, rest = jax.vmap(lambda own: eliminate_columns(own, arrow.width))(rows)
        return cls(arrow, blocks, triangular_root(rest.reshape(-1, rest.shape[-1])), is_exact)

    def scaled(self, factors: Vector) -> Self:
        """With each column of J times its factor."""
        own, shared = self.arrow.split(factors)
        blocks = self.blocks * _side_by_side(own, shared)[:, None, :]
        return type(self)(self.arrow, blocks, self.corner * shared[None, :], self.is_exact)

    def shifted(self, shift: Vector) -> Self:
        """Plus diag(shift)."""
        own, shared = self.arrow.split(jnp.sqrt(shift), padding=1)
        added = own[:, :, None] * jnp.eye(self.arrow.width, self.blocks.shape[2])[None]
        found = self.of_rows(self.arrow, jnp.hstack([self.blocks, added]), self.is_exact)
        corner = triangular_root(jnp.vstack([jnp.diag(shared), self.corner, found.corner]))
        return type(self)(self.arrow, found.blocks, corner, self.is_exact)

    def diagonal(self) -> Vector:
        return self._summed(jnp.sum(self.blocks**2, axis=1), jnp.sum(self.corner**2, axis=0))

    def ridge(self) -> Vector:
        pivots = self.arrow.joined(jnp.diagonal(self.blocks, 0, 1, 2), jnp.diagonal(self.corner))
        ridge = FactoredMatrix.ridge_for(pivots, self.diagonal())
        return ridge if self.is_exact else jnp.maximum(ridge, super().ridge())

    def times(self, vector: Vector) -> Vector:
        own, shared = self.arrow.split(vector)
        products = jax.vmap(gram_times)(self.blocks, _side_by_side(own, shared))
        return self._summed(products, gram_times(self.corner, shared))

    def factor(self, shift: Vector) -> Callable[[Vector], Vector]:
        root, width = self.shifted(shift), self.arrow.width
        # These are the inverses of the blocks' triangles, transposed.
        inverses = jax.vmap(shifted_inverse_root, (0, None))(
            root.blocks[..., :width], jnp.zeros(width)
        )
        border = root.blocks[..., width:]
        solve_corner = FactoredMatrix.of_triangle(root.corner).factor(jnp.zeros(len(root.corner)))

        def solve(vector: Vector) -> Vector:
            own, shared = self.arrow.split(vector)
            own = jnp.sum(inverses * own[:, None, :], axis=2)
            shared = solve_corner(shared - jnp.sum(border * own[:, :, None], axis=(0, 1)))
            own -= jnp.sum(border * shared[None, None, :], axis=2)
            return self.arrow.joined(jnp.sum(inverses * own[:, :, None], axis=1), shared)

        return solve

    def _summed(self, by_block: Float[Array, "blocks own+shared"], shared: Vector) -> Vector:
        width = self.arrow.width
        return self.arrow.joined(by_block[:, :width], shared + by_block[:, width:].sum(axis=0))


def _side_by_side(own: Array, shared: Vector) -> Float[Array, "blocks own+shared"]:
    return jnp.hstack([own, jnp.broadcast_to(shared, (len(own), shared.size))])
