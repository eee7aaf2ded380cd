"""Small products, written as sums. XLA would hand a real product to a library, outside its loops."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree

from .._arrays import Tree, rows_of

Vector: TypeAlias = Float[Array, " size"]

_LARGEST_UNROLLED = 8
"""Up to this inner size, a product is a sum of outer products."""


def matvec(matrix: Float[Array, "rows size"], vector: Vector) -> Float[Array, " rows"]:
    return jnp.sum(matrix * vector[None, :], axis=1)


def crossprod(left: Float[Array, "k m"], right: Float[Array, "k n"]) -> Float[Array, "m n"]:
    """leftᵀ right."""
    if len(left) > _LARGEST_UNROLLED:
        return left.T @ right
    outers = [left[r][:, None] * right[r][None, :] for r in range(len(left))]
    return sum(outers[1:], outers[0])


def norm(vector: Vector) -> Array:
    return jnp.sqrt(jnp.sum(vector**2))


def map_rows(function: Callable[..., Tree], *trees: PyTree) -> Tree:
    """`lax.map` over the leading axis of several arguments, with no loop if there is one row."""
    if len(jax.tree.leaves(trees)[0]) > 1:
        return lax.map(lambda row: function(*row), trees)
    return jax.tree.map(lambda leaf: leaf[None], function(*rows_of(trees, 0)))


def gram_times(root: Array, vector: Vector) -> Vector:
    """rootᵀ root vector."""
    return jnp.sum(root * matvec(root, vector)[:, None], axis=0)


def diagonal_of(matrix: Array) -> Vector:
    return jnp.sum(jnp.where(jnp.eye(len(matrix), dtype=bool), matrix, 0), axis=1)
