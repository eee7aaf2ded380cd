"""Curvature that is banded along each trajectory, with a dense border for the parameters.

A vector holds the unknowns first, and then each experiment's nodes in order of time. Everything is
a loop over nodes with small blocks, which XLA compiles sooner and runs faster than wide arrays.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from ..._linalg.dense import LARGEST_INLINE, inverse_root
from ..._optimise.cost import Curvature, Vector
from ..._optimise.curvature import Dense
from .blocks import each_experiment, product


class Banded(Curvature):
    band: Float[Array, "experiments nodes states width*states"]
    """Each node's block on the diagonal, and those to its right."""
    border: Float[Array, "experiments nodes states locals"]
    corner: Float[Array, "unknowns unknowns"]
    unknowns: Int[Array, "experiments locals"]
    """Which unknown each column of the border is. Padding, -1, has a column of zeros."""

    def diagonal(self) -> Vector:
        own = [self.band[:, :, state, state] for state in range(self.band.shape[2])]
        return jnp.concatenate([Dense(self.corner).diagonal(), jnp.stack(own, axis=-1).ravel()])

    def times(self, vector: Vector) -> Vector:
        head, tail = self._split(vector)
        pulls, tail = each_experiment(_times, self.band, self.border, self._local(head), tail)
        return jnp.concatenate([Dense(self.corner).times(head) + self._summed(pulls), tail.ravel()])

    def factor(self, shift: Vector) -> Callable[[Vector], Vector]:
        """Block Cholesky along the nodes, which leaves a small dense system for the unknowns."""
        head_shift, tail_shift = self._split(shift)
        taken, rows = each_experiment(_eliminate, self.band, self.border, tail_shift)
        solve_corner = Dense(self.corner - self._summed(taken)).factor(head_shift)

        def solve(vector: Vector) -> Vector:
            head, tail = self._split(vector)
            pulls, half = each_experiment(_forward, rows, tail)
            head = solve_corner(head - self._summed(pulls))
            tail = each_experiment(_backward, rows, half, self._local(head))
            return jnp.concatenate([head, tail.ravel()])

        return solve

    def _split(self, vector: Vector) -> tuple[Array, Array]:
        count = len(self.corner)
        return vector[:count], vector[count:].reshape(self.band.shape[:3])

    def _local(self, head: Vector) -> Array:
        return head[self.unknowns]

    def _summed(self, each: Array) -> Array:
        """The experiments' vectors or matrices, by local unknown, as one over all unknowns."""
        # Even where a sum would do, the scatter keeps XLA from making the optimiser's whole loop
        # one kernel, which at this size takes three times as long to compile and runs no faster.
        if each.ndim == 2:
            return jnp.zeros(len(self.corner)).at[self.unknowns].add(each)
        return (
            jnp.zeros_like(self.corner)
            .at[self.unknowns[:, :, None], self.unknowns[:, None, :]]
            .add(each)
        )


def _times(band: Array, border: Array, head: Array, tail: Array) -> tuple[Array, Array]:
    states, reach = band.shape[1:]
    padded = jnp.pad(tail.ravel(), (0, reach))

    def step(carry: Any, row: Any) -> Any:
        (owed, pull), (band, border, start) = carry, row
        window = lax.dynamic_slice_in_dim(padded, start, reach)
        result = owed[:states] + _apply(band, window) + _apply(border, head)
        owed = _advanced(owed, states) + _apply(band[:, states:].T, window[:states])
        return (owed, pull + _apply(border.T, window[:states])), result

    nothing = jnp.zeros(reach - states), jnp.zeros_like(head)
    (_, pull), tail = lax.scan(step, nothing, (band, border, states * jnp.arange(len(band))))
    return pull, tail


def _eliminate(band: Array, border: Array, shift: Array) -> tuple[Array, Any]:
    """What the corner loses; and the factor's rows: inverse diagonal blocks, band and border."""
    states, count = border.shape[1:]
    ahead, inline = band.shape[2] - states, count <= LARGEST_INLINE

    def step(carry: Any, row: Any) -> Any:
        (owed, owed_border, taken), (band, border, shift) = carry, row
        band -= jnp.pad(owed[:states], ((0, 0), (0, states)))
        root = inverse_root(band[:, :states] + jnp.eye(states) * shift[None, :])
        coupling = product(root.T, band[:, states:])
        border = product(root.T, border - owed_border[:states])
        owed = jnp.pad(owed[states:, states:], (0, states)) + product(coupling, coupling)
        owed_border = _advanced(owed_border, states) + product(coupling, border)
        taken = taken + product(border, border) if inline else taken
        return (owed, owed_border, taken), (root, coupling, border)

    nothing = jnp.zeros((ahead, ahead)), jnp.zeros((ahead, count)), jnp.zeros((count, count))
    (_, _, taken), rows = lax.scan(step, nothing, (band, border, shift))
    return taken if inline else jnp.einsum("ksi,ksj->ij", rows[2], rows[2]), rows


def _forward(rows: Any, vector: Array) -> tuple[Array, Array]:
    def step(carry: Any, row: Any) -> Any:
        (owed, pull), (root, coupling, border, entry) = carry, row
        half = _apply(root, entry - owed[: entry.size])
        owed = _advanced(owed, entry.size) + _apply(coupling.T, half)
        return (owed, pull + _apply(border.T, half)), half

    nothing = jnp.zeros(rows[1].shape[2]), jnp.zeros(rows[2].shape[2])
    (_, pull), half = lax.scan(step, nothing, (*rows, vector))
    return pull, half


def _backward(rows: Any, half: Array, head: Array) -> Array:
    def step(later: Array, row: Any) -> Any:
        root, coupling, border, entry = row
        solved = _apply(root.T, entry - _apply(coupling, later) - _apply(border, head))
        return jnp.concatenate([solved, later[: -entry.size]]), solved

    return lax.scan(step, jnp.zeros(rows[1].shape[2]), (*rows, half), reverse=True)[1]


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None, :], axis=1)


def _advanced(array: Array, states: int) -> Array:
    return jnp.concatenate([array[states:], jnp.zeros_like(array[:states])])
