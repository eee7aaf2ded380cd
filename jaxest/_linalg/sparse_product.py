"""The product of a constant sparse matrix and an array, made of gathers alone.

JAX would transpose a gather into a scatter, which breaks up a compiled loop. As a primitive of its
own, the product is transposed into another product.
"""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, ArrayLike, Float

from .tables import TERMS, combine_rows


class ConstantMatrix:
    """A matrix given by its entries. Two are equal if their entries are."""

    def __init__(
        self, shape: tuple[int, int], rows: ArrayLike, columns: ArrayLike, values: ArrayLike = 1.0
    ):
        self.shape, self.rows, self.columns = shape, np.array(rows, int), np.array(columns, int)
        self.values = np.broadcast_to(np.array(values, float), self.rows.shape)
        self._key = (shape, *(x.tobytes() for x in (self.rows, self.columns, self.values)))

    @classmethod
    def picking(cls, indices: Sequence[int], size: int) -> "ConstantMatrix":
        """The matrix that takes these entries from a vector of this size."""
        return cls((len(indices), size), np.arange(len(indices)), np.array(indices))

    def __matmul__(self, x: Float[Array, "columns ..."]) -> Float[Array, "rows ..."]:
        return PRODUCT.bind(x, matrix=self)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ConstantMatrix) and self._key == other._key

    def __repr__(self) -> str:
        return f"ConstantMatrix({self.shape}, {self.rows.size} entries)"

    @functools.cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The table and the weights for `combine_rows`."""
        order = np.argsort(self.rows, kind="stable")
        ends = np.searchsorted(self.rows[order], self.rows[order], side="right")
        place = np.arange(order.size) - np.searchsorted(self.rows[order], self.rows[order])
        # Neighbours have different targets, so that the processor can overlap them.
        firsts = np.flatnonzero(place % TERMS == 0)
        firsts = firsts[np.argsort(place[firsts], kind="stable")]
        wanted, last = firsts[:, None] + np.arange(TERMS), ends[firsts, None] - 1
        # Padding repeats a row's own last entry, so that it cannot bring in another row's NaN.
        entries = order[np.minimum(wanted, last)]
        table = np.column_stack([self.rows[entries[:, 0]], self.columns[entries]])
        weights = np.where(wanted <= last, self.values[entries], 0)
        return table, np.column_stack([np.ones(len(table)), weights])

    @functools.cached_property
    def transposed(self) -> "ConstantMatrix":
        return ConstantMatrix((self.shape[1], self.shape[0]), self.columns, self.rows, self.values)


def take(array: Array, indices: np.ndarray | Array) -> Array:
    """Rows of an array, without the operations that JAX would add to check and wrap the indices."""
    return jnp.asarray(array).at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _multiply(x: Array, *, matrix: ConstantMatrix) -> Array:
    if np.array_equal(matrix.rows, np.arange(matrix.shape[0])) and np.all(matrix.values == 1):
        # Without the barrier, XLA would compute each entry of x afresh wherever it is taken.
        return take(lax.optimization_barrier(x), matrix.columns.astype(np.uint32))
    table, weights = matrix.table
    zeros = jnp.zeros((matrix.shape[0], *x.shape[1:]), x.dtype)
    return combine_rows(table, jnp.asarray(weights), zeros, x)


def _batched(arrays: Sequence[Array], axes: Sequence[int], *, matrix: ConstantMatrix) -> tuple:
    """The batch goes last, where it runs on whole SIMD vectors."""
    x = jnp.moveaxis(arrays[0], axes[0], -1)
    return matrix @ x, x.ndim - 1


PRODUCT = Primitive("sparse_product")
PRODUCT.def_impl(_multiply)
PRODUCT.def_abstract_eval(lambda x, *, matrix: x.update(shape=(matrix.shape[0], *x.shape[1:])))
mlir.register_lowering(PRODUCT, mlir.lower_fun(_multiply, multiple_results=False))
ad.deflinear2(PRODUCT, lambda cotangent, x, *, matrix: [matrix.transposed @ cotangent])
batching.primitive_batchers[PRODUCT] = _batched
