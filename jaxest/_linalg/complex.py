"""Small complex systems, in operations that XLA keeps within one native loop."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import NDArray


def solve_augmented(rows: Array) -> Array:
    """The rows of `(A⁻¹ B)ᵀ`, given `[A B]`, by Gauss-Jordan elimination with partial pivoting.

    A call to LAPACK would break up the native loop.
    """
    count = len(rows)
    index = np.arange(count, dtype=np.int32)

    def clear_column(column: Array, rows: Array) -> Array:
        sizes = jnp.where(index >= column, one_norm(entry(rows.T, column)), -1)
        best = largest(jnp.where(sizes == largest(sizes), index, 0))
        head = entry(rows, best, column)
        pivot = entry(rows, best) * scaled(head.conj(), 1 / (head.real**2 + head.imag**2))
        rows = jnp.where((index == best)[:, None], entry(rows, column)[None], rows)
        cleared = rows - entry(rows.T, column)[:, None] * pivot[None]
        return jnp.where((index == column)[:, None], pivot[None], cleared)

    return lax.fori_loop(np.int32(0), np.int32(count), clear_column, rows)[:, count:].T


def entry(array: Array | np.ndarray, *indices: Array | int) -> Array:
    """`array[indices]`, without the handling of negative indices."""
    rest = array.shape[len(indices) :]
    starts = [jnp.asarray(index, jnp.int32) for index in (*indices, *(0 for _ in rest))]
    sizes = (1,) * len(indices) + rest
    return lax.dynamic_slice(array, starts, sizes, allow_negative_indices=False).reshape(rest)


def scaled(z: Array | NDArray[np.complex128], factor: Array) -> Array:
    """A complex number times a real one, in two products where promotion would take four."""
    return lax.complex(z.real * factor, z.imag * factor)


def one_norm(z: Array) -> Array:
    """Within a factor √2 of the modulus, and without its square root."""
    return abs(z.real) + abs(z.imag)


def largest(entries: Array) -> Array:
    """The maximum of a short vector, written out entry by entry."""
    return functools.reduce(lax.max, list(entries))
