"""Linear algebra for the stiff solver. Small sizes avoid library calls, which split a kernel."""

import functools
import operator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

_LARGEST_INLINE = 64


def invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse, by Gauss-Jordan elimination with partial pivoting.

    A step applies it to many columns many times, which a product does faster than substitution.
    """
    size = len(matrix)
    if size == 1:
        return 1 / matrix
    if size > _LARGEST_INLINE:
        return jnp.linalg.inv(matrix)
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
    if size > _LARGEST_INLINE or columns.shape[1] == 1 or jax.default_backend() != "cpu":
        return matrix @ columns

    def add(k: Array, product: Array) -> Array:
        left, right = (
            lax.dynamic_index_in_dim(x, k, axis) for x, axis in ((matrix, 1), (columns, 0))
        )
        return product + left * right

    return lax.fori_loop(0, size, add, jnp.zeros_like(columns), unroll=4)


def combine(weights: Any, stack: Any) -> Array:
    """The weighted sum of the first entries of `stack`."""
    terms = [weights[index] * stack[index] for index in range(len(weights))]
    return functools.reduce(operator.add, terms)


def put(stack: Array, index: Array, entry: Array) -> Array:
    """`stack.at[index].set(entry)`, without the scatter that would break up a loop kernel."""
    return lax.dynamic_update_index_in_dim(stack, entry, index, 0, allow_negative_indices=False)


def total(matrix: Array) -> Array:
    """The sum of all entries, by rows first so that it runs on whole vectors."""
    return jnp.sum(jnp.sum(matrix, axis=0))


def larger(first: Any, second: Any) -> Array:
    """`second` if either is NaN. That is one instruction, where `jnp.maximum` takes several."""
    return jnp.where(first > second, first, second)


def smaller(first: Any, second: Any) -> Array:
    """Like `larger`."""
    return jnp.where(first < second, first, second)


def finite_part(values: Array) -> Array:
    """Zero in place of what is not finite, for terms whose absence error control makes up for."""
    return jnp.where(jnp.isfinite(values), values, 0)
