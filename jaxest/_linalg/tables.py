"""Sparse arithmetic as the rows of a table, which one small loop works through.

That loop stays inside a compiled kernel, and compiles in the same time whatever the table's length.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

TERMS = 4
"""Each row of a table sums this many products. Longer sums take several rows."""


def entry(array: Array, index: Array) -> Array:
    """`array[index]`, without the operations that JAX would add to wrap a negative index."""
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def run_table(
    table: np.ndarray,
    x: Array,
    new_value: Callable[[Array, Array, Sequence[Array]], Array],
    first: int = 0,
) -> Array:
    """For each row from `first`, set `x[row[0]]` to `new_value(x, the row's number, its entries)`."""
    rows = jnp.asarray(table.astype(np.uint32))  # Unsigned indices need one bounds check, not two.

    def update(number: Array, x: Array) -> Array:
        row = [_cell(rows, number, k) for k in range(table.shape[1])]
        value = new_value(x, number, row)
        return lax.dynamic_update_index_in_dim(x, value, row[0], 0, allow_negative_indices=False)

    return lax.fori_loop(first, len(table), update, x) if len(table) > first else x


def combine_rows(
    table: np.ndarray, weights: Array, x: Array, source: Array | None = None, first: int = 0
) -> Array:
    """For each row, set `x[row[0]]` to a weighted sum of itself and of `source[row[1:]]`.

    Without a `source`, those are entries of `x` too, as the rows before have left them.
    """

    def combined(x: Array, number: Array, row: Sequence[Array]) -> Array:
        terms = [entry(x, row[0]), *(entry(x if source is None else source, i) for i in row[1:])]
        own, *others = (_cell(weights, number, k) * term for k, term in enumerate(terms))
        return own + sum(others)

    return run_table(table, x, combined, first)


def _cell(table: Array, row: Array, column: int) -> Array:
    return lax.dynamic_slice(table, (row, column), (1, 1), allow_negative_indices=False)[0, 0]
