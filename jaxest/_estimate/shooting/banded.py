"""Curvature that is banded along each trajectory, with a dense border for the parameters.

A vector holds the unknowns first, and then each experiment's nodes in order of time.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..dense import Dense, inverse_root
from ..objective import Curvature, Vector

_LARGEST_UNROLLED = 8
"""Up to this inner size a product is a sum of outer products, which XLA keeps inside its loops."""


class Rows(NamedTuple):
    """A share leftᵀ right of the normal equations, in groups that each touch neighbouring nodes.

    The columns are those nodes' states, then the local unknowns; in `right`, the residual follows.
    """

    first: Int[Array, " groups"]
    left: Float[Array, "groups rows columns"]
    right: Float[Array, "groups rows columns+1"]


class Normal(NamedTuple):
    """One experiment's normal equations. The last column of `border` and `corner` is the gradient."""

    band: Float[Array, "nodes states width*states"]
    """Each node's block on the diagonal, and those to its right."""
    border: Float[Array, "nodes states locals+1"]
    corner: Float[Array, "locals locals+1"]


def normal_equations(shares: list[Rows], nodes: int, states: int, locals_: int) -> Normal:
    width = max((rows.left.shape[2] - locals_) // states for rows in shares)
    band, border = jnp.zeros((nodes, states, width * states)), jnp.zeros((nodes, states, 1))
    corner = jnp.zeros((locals_, locals_ + 1))
    for rows in shares:
        reach = rows.left.shape[2] - locals_
        windows = _by_window(rows, nodes - reach // states + 1, reach)
        for node in range(reach // states):
            own = windows[:, node * states : (node + 1) * states]
            along = (node, nodes - len(windows) - node)
            spare = (0, (width + node) * states - reach)
            band += jnp.pad(own[..., node * states : reach], (along, (0, 0), spare))
            border += jnp.pad(own[..., reach:], (along, (0, 0), (0, 0)))
        corner += jnp.einsum("gri,grj->ij", rows.left[..., reach:], rows.right[..., reach:])
    return Normal(band, border, corner)


def without_first_node(normal: Normal, slope: Float[Array, "states locals"]) -> Normal:
    """Put the initial state, a function of the unknowns with this slope, in the first node's place."""
    (band, border, corner), states = normal, len(slope)
    carried = product(band[0], jnp.pad(slope, ((0, 0), (0, 1)))).reshape(-1, *border.shape[1:])
    corner += product(slope, border[0] + carried[0])
    corner += jnp.pad(product(border[0, :, :-1], slope), ((0, 0), (0, 1)))
    later = len(border) - band.shape[2] // states
    return Normal(band[1:], border[1:] + jnp.pad(carried[1:], ((0, later), (0, 0), (0, 0))), corner)


class Banded(Curvature):
    band: Float[Array, "experiments nodes states width*states"]
    border: Float[Array, "experiments nodes states locals"]
    corner: Float[Array, "unknowns unknowns"]
    unknowns: Int[Array, "experiments locals"]
    """Which unknown each column of the border is. Padding, -1, has a column of zeros."""
    all_shared: bool = eqx.field(static=True)

    def diagonal(self) -> Vector:
        states = self.band.shape[2]
        own = jnp.sum(self.band[..., :states] * jnp.eye(states)[None, None], axis=-1)
        return jnp.concatenate([Dense(self.corner).diagonal(), own.ravel()])

    def times(self, vector: Vector) -> Vector:
        head, tail = self._split(vector)
        count, states = tail.shape[1:]
        result = jnp.sum(self.border * self._local(head)[:, None, None, :], axis=-1)
        for offset in range(min(self.band.shape[3] // states, count)):
            blocks = self.band[:, : count - offset, :, offset * states : (offset + 1) * states]
            above = jnp.sum(blocks * tail[:, offset:, None, :], axis=3)
            result += jnp.pad(above, ((0, 0), (0, offset), (0, 0)))
            if offset:
                below = jnp.sum(blocks * tail[:, : count - offset, :, None], axis=2)
                result += jnp.pad(below, ((0, 0), (offset, 0), (0, 0)))
        head = Dense(self.corner).times(head) + self._gathered(self.border, tail)
        return jnp.concatenate([head, result.ravel()])

    def factor(self, shift: Vector) -> Callable[[Vector], Vector]:
        """Block Cholesky along the nodes, which leaves a small dense system for the unknowns."""
        head_shift, tail_shift = self._split(shift)
        chain = jax.tree.map(_chained, (self.band, self.border, tail_shift))
        roots, couplings, border = _eliminate(*chain)
        border = border.reshape(self.border.shape)
        solve_corner = Dense(self.corner - self._reduction(border)).factor(head_shift)

        def solve(vector: Vector) -> Vector:
            head, tail = self._split(vector)
            half = _forward(roots, couplings, _chained(tail)).reshape(tail.shape)
            head = solve_corner(head - self._gathered(border, half))
            half -= jnp.sum(border * self._local(head)[:, None, None, :], axis=-1)
            return jnp.concatenate([head, _backward(roots, couplings, _chained(half)).ravel()])

        return solve

    def _split(self, vector: Vector) -> tuple[Array, Array]:
        count = len(self.corner)
        return vector[:count], vector[count:].reshape(self.band.shape[:3])

    def _local(self, head: Vector) -> Array:
        return head[None] if self.all_shared else head[self.unknowns]

    def _gathered(self, border: Array, tail: Array) -> Vector:
        """borderᵀ tail, over all unknowns."""
        each = jnp.einsum("eksl,eks->el", border, tail)
        if self.all_shared:
            return each.sum(axis=0)
        return jnp.zeros(len(self.corner)).at[self.unknowns].add(each)

    def _reduction(self, border: Array) -> Array:
        """borderᵀ border, over all unknowns."""
        if self.all_shared:
            return jnp.einsum("eksi,eksj->ij", border, border)
        place = jnp.zeros_like(self.corner).at[self.unknowns[:, :, None], self.unknowns[:, None, :]]
        return place.add(jnp.einsum("eksi,eksj->eij", border, border))


def product(left: Array, right: Array) -> Array:
    """leftᵀ right."""
    if len(left) > _LARGEST_UNROLLED:
        return jnp.einsum("r...,rj->...j", left, right)
    if left.ndim == 1:
        return sum((left[r] * right[r] for r in range(1, len(left))), left[0] * right[0])
    outers = [left[r][:, None] * right[r][None, :] for r in range(len(left))]
    return sum(outers[1:], outers[0])


def _by_window(rows: Rows, count: int, reach: int) -> Array:
    """The nodes' rows of the products, summed over the groups that begin at the same node."""

    def add(total: Array, group: Rows) -> tuple[Array, None]:
        before = lax.dynamic_index_in_dim(total, group.first, keepdims=False)
        after = before + product(group.left[:, :reach], group.right)
        return lax.dynamic_update_index_in_dim(total, after, group.first, 0), None

    return lax.scan(add, jnp.zeros((count, reach, rows.right.shape[2])), rows)[0]


def _chained(array: Array) -> Array:
    """All experiments as one chain. No block couples the end of one to the start of the next."""
    return array.reshape(-1, *array.shape[2:])


def _eliminate(band: Array, border: Array, shift: Array) -> tuple[Array, Array, Array]:
    """The rows of the Cholesky factor: inverse diagonal blocks, band and border."""
    states = band.shape[1]
    ahead = band.shape[2] - states

    def step(carry: Any, row: Any) -> Any:
        (owed, owed_border), (band, border, shift) = carry, row
        band -= jnp.pad(owed[:states], ((0, 0), (0, states)))
        root = inverse_root(band[:, :states] + jnp.eye(states) * shift[None, :])
        coupling = product(root.T, band[:, states:])
        border = product(root.T, border - owed_border[:states])
        owed = jnp.pad(owed[states:, states:], (0, states)) + product(coupling, coupling)
        owed_border = _advanced(owed_border, states) + product(coupling, border)
        return (owed, owed_border), (root, coupling, border)

    nothing = jnp.zeros((ahead, ahead)), jnp.zeros((ahead, border.shape[2]))
    return lax.scan(step, nothing, (band, border, shift))[1]


def _forward(roots: Array, couplings: Array, vector: Array) -> Array:
    def step(owed: Array, row: Any) -> Any:
        root, coupling, entry = row
        half = jnp.sum(root * (entry - owed[: entry.size])[None, :], axis=1)
        return _advanced(owed, entry.size) + jnp.sum(coupling * half[:, None], axis=0), half

    return lax.scan(step, jnp.zeros(couplings.shape[2]), (roots, couplings, vector))[1]


def _backward(roots: Array, couplings: Array, half: Array) -> Array:
    def step(later: Array, row: Any) -> Any:
        root, coupling, entry = row
        rest = entry - jnp.sum(coupling * later[None, :], axis=1)
        solved = jnp.sum(root * rest[:, None], axis=0)
        return jnp.concatenate([solved, later[: -entry.size]]), solved

    rows = roots, couplings, half
    return lax.scan(step, jnp.zeros(couplings.shape[2]), rows, reverse=True)[1]


def _advanced(array: Array, states: int) -> Array:
    return jnp.concatenate([array[states:], jnp.zeros_like(array[:states])])
