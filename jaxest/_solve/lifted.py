"""A system carrying its own sensitivities.

Lifting adds tangents by JAX's linearisation of each of a system's functions, which yields the
sensitivity equations. A lifted system is a system again, so lifting twice gives second derivatives.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .linear import finite_part
from .system import Crossing, ModelSystem, State, System, differentiate_along, timing_fields

DIRECTIONS = "jaxest_directions"
"""Names the axis of directions while an initial state is lifted, for solves nested inside it."""


class Lifted(System):
    """`inner`, with one more set of columns for each direction in which its leaves may move.

    Directions should be as large as the parameters that they move, so that the tangents have the
    units of the states and can share their tolerances.
    """

    inner: System
    directions: Any
    """Like `inner`, with a leading axis on each leaf; `None` for a leaf that does not move."""

    @property
    def base(self) -> ModelSystem:
        return self.inner.base

    @property
    def count(self) -> int:
        return jax.tree.leaves(self.directions)[0].shape[0]

    def initial(self) -> State:
        def initial(system: System) -> State:
            z, t0 = system.initial(), system.base.t0
            if not self.base.is_continuous or self.directions.base.t0 is None:
                return z
            start = self.base.t0
            return z - (t0 - start) * system.rule(start, z)

        axis = DIRECTIONS if self.inner is self.base else None
        return _join(*differentiate_along(initial, self.inner, self.directions, axis_name=axis))

    def rule(self, t: Array, z: State) -> State:
        return _join(*self._along(lambda system, z: system.rule(t, z), self._split(z)))

    def resolve(self, t: Array, z: State, h: Array, inverse: Array, rhs: State) -> State:
        """The Jacobian is block triangular, with that of `inner` in every diagonal block."""
        blocks, (first, rest) = self._split(z), self._split(rhs)

        def solve(rhs: State) -> State:
            return self.inner.resolve(t, blocks[0], h, inverse, rhs)

        def response(system: System, z: State) -> State:
            return jax.jvp(lambda z: system.rule(t, z), (z,), (leading,))[1]

        leading = solve(first)
        coupling = finite_part(self._along(response, blocks)[1])
        return _join(leading, jax.vmap(solve)(rest + h * coupling))

    def jump(self, crossing: Crossing, t: Array, z: State) -> State:
        def residual(system: System, z: State) -> Array:
            return system.base.residual(crossing.index, t, z[0])

        def delayed(system: System, z: State, delay: Array) -> State:
            return system.delayed_jump(crossing, t, z, delay)

        blocks = self._split(z)
        if not self._moves_crossings():
            return _join(*self._along(lambda system, z: system.jump(crossing, t, z), blocks))
        delays = -self._along(residual, blocks)[1] / self.base.residual_rate(crossing, t, z)
        return _join(*self._along(delayed, blocks, (jnp.zeros(()), delays)))

    def _moves_crossings(self) -> bool:
        moves = zip(timing_fields(self.base.layout), self.directions.base.arrays)
        return self.base.structure.events > 0 or any(a and b is not None for a, b in moves)

    def _split(self, z: State) -> tuple[Array, Array]:
        blocks = z.reshape(1 + self.count, -1, z.shape[-1])
        return blocks[0], blocks[1:]

    def _along(self, function: Callable[..., Array], *pairs: tuple[Array, Array]) -> Any:
        return differentiate_along(function, self.inner, self.directions, *pairs)


def _join(value: State, tangents: Array) -> State:
    return jnp.concatenate([value, tangents.reshape(-1, value.shape[-1])])
