"""From a model's numbers to its states and outputs at sorted times, with or without derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._derivatives.directions import differentiate_along
from .._dynamics.equations import outputs_of
from .._dynamics.system import Directions, ModelSystem
from .._integrate.settings import Settings
from .._integrate.status import Outcome, Solution
from .._model.layout import Arrays


class Trajectory(NamedTuple):
    states: Float[Array, "times states"]
    outputs: Float[Array, "times outputs"]
    tangents: Float[Array, "times directions outputs"] | None
    outcome: Outcome


class Overrides(NamedTuple):
    """Changes to the model's numbers that differ from time to time, and that only `observe` sees."""

    apply: Callable[[PyTree, Arrays, PyTree], Arrays]
    """From one time's share of `by_time`, the model's numbers and `values`, the changed numbers."""
    by_time: PyTree = None
    values: Array | None = None
    tangents: Array | None = None
    """How `values` move along each direction."""


_NO_OVERRIDES = Overrides(lambda own, arrays, values: arrays)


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
    solution = solve_along(system, times, settings, directions, integrated)
    return observe_along(system, times, solution, directions, _NO_OVERRIDES)


def observe_along(
    system: ModelSystem,
    times: Float[Array, " times"],
    solution: Solution,
    directions: Directions | None,
    overrides: Overrides,
) -> Trajectory:
    """The second half of `trajectory`, given what `solve_along` found."""
    columns, outcome = solution

    def observed(own: PyTree, t: Array, z: Array) -> tuple[Array, Array | None]:
        def observe(arrays: Arrays, values: Array | None, y: Array) -> Array:
            return outputs_of(system.layout)(overrides.apply(own, arrays, values), t, y)

        if directions is None:
            return observe(system.arrays, overrides.values, z[0]), None
        count = len(jax.tree.leaves((directions, overrides.tangents))[0])
        tangents = jnp.pad(z[1:], ((0, count + 1 - len(z)), (0, 0)))
        pairs = (overrides.values, overrides.tangents), (z[0], tangents)
        return differentiate_along(observe, system.arrays, directions, *pairs)

    outputs, tangents = jax.vmap(observed)(overrides.by_time, times, columns)
    return Trajectory(columns[:, 0], outputs, tangents, outcome)
