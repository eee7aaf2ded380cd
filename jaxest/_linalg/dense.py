"""Small dense linear algebra, written as loops, since a library call would split a CPU kernel."""

import functools
import operator
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

Weights = Sequence[float] | Sequence[Array] | Array | np.ndarray

_LARGEST_INLINE_PRODUCT = 64
"""Beyond this size, a library's product is worth the break that it makes in the compiled loop."""
_LARGEST_PORTABLE_PRODUCT = 12
"""Beyond this size, a sum is for the CPU alone: a GPU would launch a kernel for each pass."""
_LARGEST_INLINE_REDUCTION = 4000
"""XLA hands a reduction of 4,096 entries to a library, which would break up the compiled loop."""


def invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse, by Gauss-Jordan elimination with partial pivoting.

    A step applies it to many columns many times, which a product does faster than substitution.
    """
    size = len(matrix)
    if size == 1:
        return 1 / matrix
    index = jnp.arange(size)

    def eliminate(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        # Rows stay where they are: `turn` records when each one served as the pivot.
        table, turn = carry
        column = lax.dynamic_index_in_dim(table, k, 1, keepdims=False)
        pivot = jnp.argmax(jnp.where(turn < 0, jnp.abs(column), -1))
        row = lax.dynamic_index_in_dim(table, pivot, 0, keepdims=False)
        row = jnp.where(index == k, 1, row) / row[k]
        rest = jnp.where((index == k)[None], 0, table) - column[:, None] * row[None]
        chosen = index == pivot
        return jnp.where(chosen[:, None], row[None], rest), jnp.where(chosen, k, turn)

    table, turn = lax.fori_loop(0, size, eliminate, (matrix, jnp.full(size, -1)))
    pivots = jnp.sum(jnp.where(turn[None] == index[:, None], index[None], 0), axis=1)
    return table.at[pivots].get(mode="clip").at[:, turn].get(mode="clip")


def apply(matrix: Float[Array, "n n"], columns: Float[Array, "n m"]) -> Float[Array, "n m"]:
    """The matrix product. XLA would hand even a tiny one to a library."""
    size = len(matrix)
    if columns.shape[1] == 1:
        return (matrix @ columns[:, 0])[:, None]
    if size > _LARGEST_INLINE_PRODUCT:
        return matrix @ columns

    def add(k: Array, product: Array) -> Array:
        left, right = (
            lax.dynamic_index_in_dim(x, k, axis) for x, axis in ((matrix, 1), (columns, 0))
        )
        return product + left * right

    def as_sum() -> Array:
        return lax.fori_loop(0, size, add, jnp.zeros_like(columns), unroll=4)

    if size <= _LARGEST_PORTABLE_PRODUCT:
        return as_sum()
    return lax.platform_dependent(cpu=as_sum, default=lambda: matrix @ columns)


def combine(weights: Weights, stack: Array | Sequence[Array]) -> Array:
    """The weighted sum of the first entries of `stack`."""
    terms = [weights[index] * stack[index] for index in range(len(weights))]
    return functools.reduce(operator.add, terms)


def put(stack: Array, index: Array, entry: Array) -> Array:
    """`stack.at[index].set(entry)`, without the scatter that would break up a loop kernel."""
    return lax.dynamic_update_index_in_dim(stack, entry, index, 0, allow_negative_indices=False)


def total(matrix: Array) -> Array:
    """The sum of all entries, by rows first so that it runs on whole vectors."""
    if matrix.size > _LARGEST_INLINE_REDUCTION:
        return jnp.sum(lax.map(jnp.sum, matrix))
    return jnp.sum(jnp.sum(matrix, axis=0))


def row_maxima(matrix: Array) -> Array:
    if matrix.size > _LARGEST_INLINE_REDUCTION:
        return lax.map(jnp.max, matrix)
    return jnp.max(matrix, axis=1)


def larger(first: ArrayLike, second: ArrayLike) -> Array:
    """`second` if either is NaN. That is one instruction, where `jnp.maximum` takes several."""
    return jnp.where(jnp.greater(first, second), first, second)


def smaller(first: ArrayLike, second: ArrayLike) -> Array:
    """Like `larger`."""
    return jnp.where(jnp.less(first, second), first, second)


def finite_part(values: Array) -> Array:
    """Zero in place of what is not finite, for terms whose absence error control makes up for."""
    return jnp.where(jnp.isfinite(values), values, 0)


Matrix = Float[Array, "size size"]


LARGEST_INLINE = 32
"""Up to this size, linear algebra is written as loops. A call to LAPACK or a matrix product would
keep the optimiser's loop from compiling into one kernel, which costs more than it saves."""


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
    if count * size * size > 50_000:  # From about here, the library's product repays its call.
        return jnp.einsum("...ri,...rj->...ij", rows, rows)

    # As one reduction, XLA would compute the rows afresh for each entry of the result.
    def add(index: Array, total: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, index, rows.ndim - 2, keepdims=False)
        return total + row[..., :, None] * row[..., None, :]

    return lax.fori_loop(0, count, add, jnp.zeros((*rows.shape[:-2], size, size)))
