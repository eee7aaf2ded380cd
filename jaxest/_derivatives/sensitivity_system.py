"""A system carrying its own sensitivities.

JAX's linearisation of each of a system's functions yields the sensitivity equations. The result is a
system again, so doing it twice gives second derivatives.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PyTree

from .._dynamics.mode import Crossing, Discrete, Mode
from .._dynamics.system import ModelSystem, RowGroups, State, System, timing_fields
from .._linalg.dense import finite_part
from .._linalg.square import Factors
from .directions import differentiate_along

DIRECTIONS = "jaxest_directions"
"""Names the axis of directions while an initial state is differentiated, for solves nested inside it."""
_VECTOR = 4
"""The floats in a 256-bit SIMD register."""
_FEW = 8
"""Up to this many tangents, padding a row costs more than whole vectors gain."""


class SensitivitySystem(System):
    """`inner`, with one more block of columns for each direction in which its leaves may move.

    Directions should be as large as the parameters that they move, so that the tangents have the
    units of the states and can share their tolerances.

    Block 0 holds the values, and blocks of zeros pad a long row to whole SIMD vectors. Every block
    goes through the same arithmetic, so that a row compiles to a loop without branches.
    """

    inner: System
    directions: System
    """Like `inner`, with a leading axis of blocks on each leaf; `None` where a leaf is fixed."""
    count: int = eqx.field(static=True)

    def __init__(self, inner: System, directions: System):
        self.inner, self.count = inner, len(jax.tree.leaves(directions)[0])
        padding = -(1 + self.count) % _VECTOR if self.count > _FEW and inner is inner.base else 0
        self.directions = jax.tree.map(lambda leaf: _padded(leaf, 0, 1, padding), directions)

    @property
    def base(self) -> ModelSystem:
        return self.inner.base

    @property
    def columns(self) -> int:
        return (1 + self.count) * self.inner.columns

    @property
    def is_tiny(self) -> bool:
        """Whether this is a plain model with a few tangents, so that `unsplit_rule` applies."""
        return self.inner is self.base and self.count <= _FEW and not self.base.structure.infused

    def blocks(self, z: Array) -> Array:
        """Split the last axis into blocks, each with the columns of `inner`."""
        return z.reshape(*z.shape[:-1], len(jax.tree.leaves(self.directions)[0]), -1)

    def unpadded(self, z: Array) -> Array:
        return self.inner.unpadded(self.blocks(z)[..., : 1 + self.count, :]).reshape(
            *z.shape[:-1], self.columns
        )

    def initial(self) -> State:
        def initial(system: System) -> State:
            if not self.base.dynamics.is_integrated or self.directions.base.t0 is None:
                return system.initial()
            return system.initial_seen_from(self.base.t0)

        name = DIRECTIONS if self.inner is self.base else None
        real = jax.tree.map(lambda leaf: leaf[1 : 1 + self.count], self.directions)
        value, tangents = differentiate_along(initial, self.inner, real, axis=1, axis_name=name)
        padding = len(jax.tree.leaves(self.directions)[0]) - 1 - self.count
        return _join(value, _padded(tangents, 1, 1, padding))

    def unsplit_rule(self, t: Array, z: State, mode: Mode | None) -> State:
        """`rule` for an unpadded state, with no arithmetic on block 0."""
        real = jax.tree.map(lambda leaf: leaf[1:], self.directions)
        value, tangents = differentiate_along(
            lambda system, y: system.slope(t, y, mode),
            self.inner,
            real,
            (z[:, 0], z[:, 1:]),
            axis=1,
        )
        return jnp.concatenate([value[:, None], tangents], axis=1)

    def rule_by_parts(self, t: Array, parts: RowGroups, mode: Mode | None) -> RowGroups:
        pair = self._along(
            lambda system, parts: system.rule_by_parts(t, parts, mode), self._split(parts)
        )
        return jax.tree.map(_join, *pair)

    def resolve(
        self, t: Array, z: State, mode: Mode | None, h: Array, factors: Factors, rhs: State
    ) -> State:
        """The Jacobian is block triangular, with that of `inner` in every diagonal block."""

        def solve(rhs: State) -> State:
            return self.inner.resolve(t, self.blocks(z)[:, 0], mode, h, factors, rhs)

        def response(system: System, parts: RowGroups) -> RowGroups:
            return jax.jvp(
                lambda parts: system.rule_by_parts(t, parts, mode), (parts,), (leading,)
            )[1]

        leading = self.base.cut(solve(self.blocks(rhs)[:, 0]))
        pair = self._along(response, self._split(self.base.cut(z)))
        coupling = [_join(jnp.zeros_like(value), tangents) for value, tangents in zip(*pair)]
        rhs += h * finite_part(jnp.concatenate(coupling))
        if self.inner is self.base:
            return solve(rhs)
        return jax.vmap(solve, 1, 1)(self.blocks(rhs)).reshape(rhs.shape)

    def jump(self, at: Crossing, t: Array, z: State, order: int = 0) -> tuple[State, Discrete]:
        order += self._moves_crossings()
        value, tangents, discrete = differentiate_along(
            lambda system, z: system.jump(at, t, z, order),
            self.inner,
            self.directions,
            self._split(z),
            axis=1,
            has_aux=True,
        )
        return _join(value, tangents), discrete

    def _moves_crossings(self) -> bool:
        switches = self.base.switches
        moves = zip(timing_fields(self.base.layout), self.directions.base.arrays)
        return bool(switches and switches.watched) or any(a and b is not None for a, b in moves)

    def _split(self, tree: PyTree) -> tuple[PyTree, PyTree]:
        tangents = jax.tree.map(self.blocks, tree)
        return jax.tree.map(lambda blocks: blocks[:, 0], tangents), tangents

    def _along(self, function: Callable[..., PyTree], *pairs: tuple[PyTree, PyTree]) -> PyTree:
        return differentiate_along(function, self.inner, self.directions, *pairs, axis=1)


def _join(value: State, tangents: Array) -> State:
    first = lax.broadcasted_iota(int, tangents.shape, 1) == 0
    return jnp.where(first, value[:, None], tangents).reshape(len(value), -1)


def _padded(array: Array, axis: int, before: int, after: int) -> Array:
    return jnp.pad(array, [(before, after) if i == axis else (0, 0) for i in range(array.ndim)])
