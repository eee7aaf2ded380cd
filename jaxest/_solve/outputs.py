"""From a model's numbers to its outputs at sorted times, with or without their tangents."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._model import calls
from .._model.base import Curve
from .._model.dependence import fields_used
from .._model.parameters import Layout
from .integrate import Outcome, Solution, integrate
from .lifted import Lifted
from .rest import FOREVER
from .settings import Settings
from .system import ModelSystem, System, differentiate_along


class Trajectory(NamedTuple):
    states: Float[Array, "times states"]
    outputs: Float[Array, "times outputs"]
    tangents: Float[Array, "times directions outputs"] | None
    outcome: Outcome


def trajectory(
    system: ModelSystem,
    ts: Float[Array, " times"],
    settings: Settings,
    directions: tuple[Array | None, ...] | None = None,
    integrated: int = 0,
) -> Trajectory:
    """Solve and observe. Increments are still cumulative here: see `as_increments`.

    `directions` holds, for each field, how it moves along each direction, or `None`. Only the first
    `integrated` directions reach the states; the rest act on `observe` alone.
    """
    layout = system.layout
    columns, outcome = solve_along(system, ts, settings, directions, integrated)

    def observed(t: Array, z: Array) -> Any:
        def observe(arrays: tuple[Array, ...], y: Array) -> Array:
            return calls.observe(layout.build(arrays), t, y)

        if directions is None:
            return observe(system.arrays, z[0]), None
        count = jax.tree.leaves(directions)[0].shape[0]
        tangents = jnp.pad(z[1:], ((0, count - integrated), (0, 0)))
        return differentiate_along(observe, system.arrays, directions, (z[0], tangents))

    outputs, tangents = jax.vmap(observed)(jnp.where(jnp.isposinf(ts), FOREVER, ts), columns)
    return Trajectory(columns[:, 0], outputs, tangents, outcome)


def solve_along(
    system: ModelSystem, ts: Array, settings: Settings, directions: Any, integrated: int
) -> Solution:
    """The states, and their tangents along the first `integrated` directions."""
    if issubclass(system.layout.kind, Curve):
        return Solution(jnp.zeros((ts.size, 1, 0)), Outcome(jnp.array(0), ts[-1], jnp.array(0)))
    solved: System = system
    if integrated:
        leading = jax.tree.map(lambda leaf: leaf[:integrated], directions)
        solved = Lifted(system, ModelSystem(system.layout, leading, None))  # pyright: ignore
    states, outcome = integrate(solved, ts, settings)
    return Solution(system.visible(states), outcome)


def slot_directions(layout: Layout, slots: Any, moves: Array) -> tuple[Array | None, ...]:
    """Directions by field, from a matrix that says how each of `slots` moves along each."""
    blank = tuple(jnp.zeros(field.shape) for field in layout.fields)
    dense = jax.vmap(lambda row: layout.replace(blank, slots, row))(moves)
    touched = [not set(slots).isdisjoint(field.slots) for field in layout.fields]
    return tuple(leaf if moving else None for leaf, moving in zip(dense, touched))


@functools.lru_cache(maxsize=256)
def dynamic_slots(layout: Layout) -> frozenset[int]:
    """The slots that the states may depend on. The others need no integration."""
    if issubclass(layout.kind, Curve):
        return frozenset()

    def dynamics(arrays: tuple[Array, ...]) -> Any:
        return ModelSystem(layout, arrays, jnp.zeros(())).probe()

    return _slots_used(layout, dynamics)


@functools.lru_cache(maxsize=256)
def observed_slots(layout: Layout) -> frozenset[int]:
    """The slots that `observe` may read."""

    def observe(arrays: tuple[Array, ...]) -> Array:
        model = layout.build(arrays)
        return calls.observe(model, jnp.zeros(()), jnp.zeros(len(calls.state_names(model))))

    return _slots_used(layout, observe)


def _slots_used(layout: Layout, function: Any) -> frozenset[int]:
    fields = zip(layout.fields, fields_used(layout, function))
    return frozenset(slot for field, used in fields if used for slot in field.slots)


def increment_mask(layout: Layout) -> np.ndarray:
    """Which outputs are increments."""
    model = layout.build([np.zeros(field.shape) for field in layout.fields])
    return np.isin(calls.output_names(layout), calls.increment_names(model))


def as_increments(layout: Layout, cumulative: Array, previous: Array) -> Array:
    """Subtract from each increment its value at the `previous` row. Outputs are the last axis."""
    mask = increment_mask(layout)
    if not mask.any():
        return cumulative
    mask = mask.reshape((1,) * (cumulative.ndim - 1) + mask.shape)
    return jnp.where(mask, cumulative - cumulative[previous], cumulative)
