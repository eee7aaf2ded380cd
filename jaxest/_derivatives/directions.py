"""Derivatives along chosen directions in the space of a model's numbers."""

from collections.abc import Callable, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._dynamics.system import Directions
from .._model.layout import Layout


def differentiate_along(
    function: Callable[..., PyTree],
    tree: PyTree,
    directions: PyTree,
    *pairs: tuple[PyTree, PyTree],
    axis: int = 0,
    axis_name: str | None = None,
    has_aux: bool = False,
) -> tuple[PyTree, ...]:
    """`function(tree, *values)` and its derivative in each direction.

    Each pair is a value and its tangents. Directions run along their leading axis, and the
    tangents that go in and come out along `axis`. `has_aux` is as for `jax.jvp`.
    """
    moves = jax.tree.map(lambda leaf: leaf is not None, directions, is_leaf=lambda x: x is None)
    moving, fixed = eqx.partition(tree, moves)

    def of_moving(moving: PyTree, *values: PyTree) -> PyTree:
        return function(eqx.combine(moving, fixed), *values)

    def along(*tangents: PyTree) -> PyTree:
        return jax.jvp(of_moving, (moving, *(value for value, _ in pairs)), tangents, has_aux)

    mapped = jax.vmap(
        along, (0, *[axis] * len(pairs)), (None, axis, *[None] * has_aux), axis_name=axis_name
    )
    return mapped(directions, *(tangents for _, tangents in pairs))


def parameter_sizes(values: Array) -> Array:
    """How far to move each parameter in its direction: by its own size, or by 1 from zero."""
    size = jnp.abs(lax.stop_gradient(values))
    return jnp.where(size > 1e-100, size, 1.0)


def slot_directions(layout: Layout, slots: Sequence[int], moves: Array) -> Directions:
    """Directions by field, from a matrix that says how each of `slots` moves along each."""
    dense = jax.vmap(lambda row: layout.replace(layout.zeros(), slots, row))(moves)
    touched = [not set(slots).isdisjoint(field.slots) for field in layout.fields]
    return tuple(leaf if moving else None for leaf, moving in zip(dense, touched))
