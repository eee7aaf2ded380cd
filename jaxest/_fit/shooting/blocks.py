"""One experiment's normal equations, from rows that each touch a few neighbouring nodes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._linalg.dense import LARGEST_INLINE

_LARGEST_UNROLLED = 8
"""Up to this inner size a product is a sum of outer products, which XLA keeps inside its loops."""


class Rows(eqx.Module):
    """A share Jᵀ bend J of the curvature, and Jᵀ pull of the gradient, in groups of rows.

    The columns of J are the states of the nodes from `first` on, and then the local unknowns,
    which may be left out if they are zero.
    """

    first: Int[Array, " groups"]
    jacobian: Float[Array, "groups rows columns"]
    bend: Float[Array, "groups rows *rows"]
    """A matrix for each group, or its diagonal."""
    pull: Float[Array, "groups rows"]
    window: int = eqx.field(static=True)
    """How many of the columns are states."""

    @property
    def by_nodes(self) -> Array:
        return self.jacobian[..., : self.window]

    @property
    def by_locals(self) -> Array | None:
        return self.jacobian[..., self.window :] if self.jacobian.shape[-1] > self.window else None


class Normal(NamedTuple):
    band: Float[Array, "nodes states width*states"]
    border: Float[Array, "nodes states locals"]
    corner: Float[Array, "locals locals"]
    by_nodes: Float[Array, "nodes states"]
    by_locals: Float[Array, " locals"]
    """With `by_nodes`, the gradient."""


def normal_equations(
    shares: list[Rows], nodes: int, slope: Float[Array, "states locals"]
) -> Normal:
    """The first node is left out: it is the initial state, which has this slope by the unknowns."""
    states, count = slope.shape
    width = max(rows.window // states for rows in shares)
    # Each node's row is stored from the first column of the earliest window that holds the node.
    wide = jnp.zeros((nodes * states, (2 * width - 1) * states))
    sums = Normal(wide, *map(jnp.zeros, [(len(wide), count), (count, count), len(wide), count]))
    for rows in shares:
        sums = _added(sums, rows, states)
    band = sums.band[:, (width - 1) * states :].reshape(nodes, states, -1)
    border, by_nodes = (
        sums.border.reshape(nodes, states, count),
        sums.by_nodes.reshape(nodes, states),
    )
    carried = product(band[0], slope).reshape(width, states, count)
    corner = sums.corner + product(slope, border[0] + carried[0]) + product(border[0], slope)
    border = lax.dynamic_update_slice(border, border[:width] + carried, (0, 0, 0))
    by_locals = sums.by_locals + jnp.sum(slope * by_nodes[0][:, None], axis=0)
    return Normal(band[1:], border[1:], corner, by_nodes[1:], by_locals)


def product(left: Array, right: Array) -> Array:
    """leftᵀ right."""
    if len(left) > _LARGEST_UNROLLED:
        return left.T @ right
    outers = [left[r][:, None] * right[r][None, :] for r in range(len(left))]
    return sum(outers[1:], outers[0])


def each_experiment(function: Any, *trees: Any) -> Any:
    if len(jax.tree.leaves(trees)[0]) > 1:
        return lax.map(lambda own: function(*own), trees)
    result = function(*jax.tree.map(lambda leaf: leaf[0], trees))
    return jax.tree.map(lambda leaf: leaf[None], result)


def _added(sums: Normal, rows: Rows, states: int) -> Normal:
    inline = len(sums.corner) <= LARGEST_INLINE
    centre = (sums.band.shape[1] - states) // 2

    def bent(bend: Array, jacobian: Array) -> Array:
        return bend[:, None] * jacobian if bend.ndim == 1 else product(bend, jacobian)

    def add(sums: Normal, group: Rows) -> tuple[Normal, None]:
        top, right = group.first * states, bent(group.bend, group.by_nodes)

        def add_node(node: Array, band: Array) -> Array:
            own = lax.dynamic_slice_in_dim(group.jacobian, node * states, states, axis=1)
            return _add_at(band, product(own, right), top + node * states, centre - node * states)

        def pull(jacobian: Array) -> Array:
            return product(group.pull[:, None], jacobian)[0]

        sums = sums._replace(
            band=lax.fori_loop(0, right.shape[1] // states, add_node, sums.band),
            by_nodes=_add_at(sums.by_nodes, pull(group.by_nodes), top),
        )
        if group.by_locals is None:
            return sums, None
        right = bent(group.bend, group.by_locals)
        return sums._replace(
            border=_add_at(sums.border, product(group.by_nodes, right), top, 0),
            corner=sums.corner + product(group.by_locals, right) if inline else sums.corner,
            by_locals=sums.by_locals + pull(group.by_locals),
        ), None

    sums = lax.scan(add, sums, rows)[0]
    if inline or rows.by_locals is None:
        return sums
    corner = jnp.einsum("gri,grj->ij", rows.by_locals, jax.vmap(bent)(rows.bend, rows.by_locals))
    return sums._replace(corner=sums.corner + corner)


def _add_at(array: Array, block: Array, *start: Any) -> Array:
    unsigned = {"allow_negative_indices": False}
    before = lax.dynamic_slice(array, start, block.shape, **unsigned)
    return lax.dynamic_update_slice(array, before + block, start, **unsigned)
