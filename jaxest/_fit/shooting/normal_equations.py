"""One experiment's normal equations, from rows that each touch a few neighbouring nodes."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._linalg.dense import LARGEST_INLINE
from ..._linalg.products import crossprod
from .mesh import Leaf


class JacobianRows(eqx.Module):
    """A share Jᵀ curvature J of the matrix, and Jᵀ gradient of the gradient, in groups of rows.

    The columns of J are the states of the nodes from `first` on, and then the local unknowns,
    which may be left out if they are zero.
    """

    first: Int[Leaf, " groups"]
    jacobian: Float[Array, "groups rows columns"]
    curvature: Float[Array, "groups rows *rows"]
    """A matrix for each group, or its diagonal."""
    gradient: Float[Array, "groups rows"]
    window: int = eqx.field(static=True)
    """How many of the columns are states."""
    columns: Int[Array, "rows colours"] | None = None
    """As in `Windowed`. The curvature must then be diagonal."""

    @property
    def is_compressed(self) -> bool:
        return self.columns is not None and self.columns.size > 0

    @property
    def by_nodes(self) -> Array:
        return self.jacobian[..., : self.window]

    @property
    def by_locals(self) -> Array | None:
        return self.jacobian[..., self.window :] if self.jacobian.shape[-1] > self.window else None


class NormalEquations(NamedTuple):
    band: Float[Array, "nodes states width*states"]
    border: Float[Array, "nodes states locals"]
    corner: Float[Array, "locals locals"]
    by_nodes: Float[Array, "nodes states"]
    by_locals: Float[Array, " locals"]
    """With `by_nodes`, the gradient."""


def normal_equations(
    parts: list[JacobianRows], nodes: int, initial: Float[Array, "states locals"]
) -> NormalEquations:
    """The first node is left out: it is the initial state, which depends on the unknowns."""
    states, count = initial.shape
    width = max(rows.window // states for rows in parts)
    # Each node's row is stored from the first column of the earliest window that holds the node.
    wide = jnp.zeros((nodes * states, (2 * width - 1) * states))
    shapes = (len(wide), count), (count, count), len(wide), count
    sums = NormalEquations(wide, *map(jnp.zeros, shapes))
    for rows in parts:
        sums = (_added_compact if rows.is_compressed else _added)(sums, rows, states)
    band = sums.band[:, (width - 1) * states :].reshape(nodes, states, -1)
    border = sums.border.reshape(nodes, states, count)
    by_nodes = sums.by_nodes.reshape(nodes, states)
    # The chain rule moves the first node's rows and columns to the border and the corner.
    carried = crossprod(band[0], initial).reshape(width, states, count)
    corner = sums.corner + crossprod(initial, border[0] + carried[0])
    corner += crossprod(border[0], initial)
    border = lax.dynamic_update_slice(border, border[:width] + carried, (0, 0, 0))
    by_locals = sums.by_locals + jnp.sum(initial * by_nodes[0][:, None], axis=0)
    return NormalEquations(band[1:], border[1:], corner, by_nodes[1:], by_locals)


def _added(sums: NormalEquations, rows: JacobianRows, states: int) -> NormalEquations:
    inline = len(sums.corner) <= LARGEST_INLINE
    centre = (sums.band.shape[1] - states) // 2

    def weighted(curvature: Array, jacobian: Array) -> Array:
        if curvature.ndim == 1:
            return curvature[:, None] * jacobian
        return crossprod(curvature, jacobian)

    def add(sums: NormalEquations, group: JacobianRows) -> tuple[NormalEquations, None]:
        top, right = group.first * states, weighted(group.curvature, group.by_nodes)

        def add_node(node: Array, band: Array) -> Array:
            own = lax.dynamic_slice_in_dim(group.jacobian, node * states, states, axis=1)
            return _add_at(band, crossprod(own, right), top + node * states, centre - node * states)

        def gradient_by(jacobian: Array) -> Array:
            return crossprod(group.gradient[:, None], jacobian)[0]

        sums = sums._replace(
            band=lax.fori_loop(0, right.shape[1] // states, add_node, sums.band),
            by_nodes=_add_at(sums.by_nodes, gradient_by(group.by_nodes), top),
        )
        if group.by_locals is None:
            return sums, None
        right = weighted(group.curvature, group.by_locals)
        return sums._replace(
            border=_add_at(sums.border, crossprod(group.by_nodes, right), top, 0),
            corner=sums.corner + crossprod(group.by_locals, right) if inline else sums.corner,
            by_locals=sums.by_locals + gradient_by(group.by_locals),
        ), None

    sums = lax.scan(add, sums, dataclasses.replace(rows, columns=None))[0]
    if inline or rows.by_locals is None:
        return sums
    # With many unknowns, one large product beats a small one for each group.
    right = jax.vmap(weighted)(rows.curvature, rows.by_locals)
    return sums._replace(corner=sums.corner + jnp.einsum("gri,grj->ij", rows.by_locals, right))


def _added_compact(sums: NormalEquations, rows: JacobianRows, states: int) -> NormalEquations:
    """Each row's colours are summed over the groups, and only then spread over the unknowns."""
    by_nodes, by_colours, count = rows.by_nodes, rows.by_locals, len(sums.corner)
    assert rows.columns is not None and by_colours is not None
    of_nodes = JacobianRows(rows.first, by_nodes, rows.curvature, rows.gradient, rows.window)
    sums, right = _added(sums, of_nodes, states), rows.curvature[..., None] * by_colours

    def add(border: Array, group: tuple[Leaf, Array, Array]) -> tuple[Array, None]:
        first, by_nodes, right = group
        return _add_at(border, by_nodes.T[:, :, None] * right[None], first * states, 0, 0), None

    zeros = jnp.zeros((len(sums.border), *rows.columns.shape))
    border = lax.scan(add, zeros, (rows.first, by_nodes, right))[0]
    corner = jnp.einsum("gri,grj->rij", by_colours, right)
    gradient = jnp.sum(rows.gradient[..., None] * by_colours, axis=0)
    columns = jnp.where(rows.columns >= 0, rows.columns, count)  # What lies outside is dropped.
    return sums._replace(
        border=sums.border.at[:, columns].add(border, mode="drop"),
        corner=sums.corner.at[columns[:, :, None], columns[:, None, :]].add(corner, mode="drop"),
        by_locals=sums.by_locals.at[columns].add(gradient, mode="drop"),
    )


def _add_at(array: Array, block: Array, *start: Leaf | int) -> Array:
    """`array.at[...].add(block)`, without the scatter that would break up a loop kernel."""
    unsigned = {"allow_negative_indices": False}
    before = lax.dynamic_slice(array, start, block.shape, **unsigned)
    return lax.dynamic_update_slice(array, before + block, start, **unsigned)
