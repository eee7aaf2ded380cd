"""Derivatives along chosen directions in the space of a model's numbers."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._model.layout import Layout


def differentiate_along(
    function: Callable[..., Any],
    tree: Any,
    directions: Any,
    *pairs: tuple[Any, Any],
    axis: int = 0,
    axis_name: str | None = None,
) -> tuple[Any, Any]:
    """`function(tree, *values)` and its derivative in each direction.

    Each pair is a value and its tangents. Directions run along their leading axis, and the
    tangents that go in and come out along `axis`.
    """
    moves = jax.tree.map(lambda leaf: leaf is not None, directions, is_leaf=lambda x: x is None)
    moving, fixed = eqx.partition(tree, moves)

    def of_moving(moving: Any, *values: Any) -> Any:
        return function(eqx.combine(moving, fixed), *values)

    def along(*tangents: Any) -> Any:
        return jax.jvp(of_moving, (moving, *(value for value, _ in pairs)), tangents)

    mapped = jax.vmap(along, (0, *[axis] * len(pairs)), (None, axis), axis_name=axis_name)
    return mapped(directions, *(tangents for _, tangents in pairs))


def parameter_sizes(values: Array) -> Array:
    """How far to move each parameter in its direction: by its own size, or by 1 from zero."""
    size = jnp.abs(lax.stop_gradient(values))
    return jnp.where(size > 1e-100, size, 1.0)


def slot_directions(layout: Layout, slots: Any, moves: Array) -> tuple[Array | None, ...]:
    """Directions by field, from a matrix that says how each of `slots` moves along each."""
    blank = tuple(jnp.zeros(field.shape) for field in layout.fields)
    dense = jax.vmap(lambda row: layout.replace(blank, slots, row))(moves)
    touched = [not set(slots).isdisjoint(field.slots) for field in layout.fields]
    return tuple(leaf if moving else None for leaf, moving in zip(dense, touched))
