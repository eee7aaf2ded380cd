"""From a model's numbers to its states and outputs at sorted times, with or without derivatives."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._derivatives.directions import differentiate_along
from .._dynamics import calls
from .._dynamics.system import Directions, ModelSystem
from .._integrate.settings import Settings
from .._integrate.status import Outcome, Solution


class Trajectory(NamedTuple):
    states: Float[Array, "times states"]
    outputs: Float[Array, "times outputs"]
    tangents: Float[Array, "times directions outputs"] | None
    outcome: Outcome


def solve_along(
    system: ModelSystem,
    times: Float[Array, " times"],
    settings: Settings,
    directions: Directions | None = None,
    integrated: int = 0,
) -> Solution:
    """The model's states, and their derivatives along the first `integrated` directions.

    The axes are times, then the value and each derivative, then states. A failure is a status, with
    NaN at the times that were not reached.
    """
    if not system.dynamics.has_states:
        nothing = jnp.zeros((times.size, 1, 0))
        return Solution(nothing, Outcome(jnp.array(0), times[-1], jnp.array(0)))
    if integrated:
        leading = system.moving(jax.tree.map(lambda leaf: leaf[:integrated], directions))
        states, outcome = settings.derivatives.linearise(system, leading, times, settings)
    else:
        states, outcome = settings.derivatives.solve(system, times, settings)
    return Solution(system.visible(states.swapaxes(1, 2)), outcome)


def trajectory(
    system: ModelSystem,
    times: Float[Array, " times"],
    settings: Settings,
    directions: Directions | None = None,
    integrated: int = 0,
) -> Trajectory:
    """Solve and observe. Increments are still cumulative here: see `as_increments`.

    Only the first `integrated` directions reach the states; the rest act on `observe` alone.
    """
    columns, outcome = solve_along(system, times, settings, directions, integrated)

    def observed(t: Array, z: Array) -> tuple[Array, Array | None]:
        def observe(arrays: tuple[Array, ...], y: Array) -> Array:
            return calls.observe(system.layout.build(arrays), t, y)

        if directions is None:
            return observe(system.arrays, z[0]), None
        count = jax.tree.leaves(directions)[0].shape[0]
        tangents = jnp.pad(z[1:], ((0, count - integrated), (0, 0)))
        return differentiate_along(observe, system.arrays, directions, (z[0], tangents))

    outputs, tangents = jax.vmap(observed)(times, columns)
    return Trajectory(columns[:, 0], outputs, tangents, outcome)
