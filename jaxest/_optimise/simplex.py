"""Nelder and Mead's simplex search in a box, with the coefficients of Gao and Han (2012)."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._linalg.products import Vector
from .cost import CostFunction, Stop
from .optimiser import Minimum, Optimiser, finite_or_nan

# What the trial point is for. To fill is to evaluate the vertices of a new or shrunken simplex.
_FILL, _REFLECT, _EXPAND, _CONTRACT = range(4)
# The simplex has collapsed when its values, or its vertices in units of the scale, are this close.
# The second is near rounding, since the scale of a parameter with a large offset is that offset.
_VALUE_TOLERANCE = 1e-9
_SIZE_TOLERANCE = 1e-14
"""A simplex has collapsed when it is smaller than this share of each coordinate's scale."""


class _SimplexState(NamedTuple):
    vertices: Float[Array, "size+1 size"]
    values: Array
    """NaN for a vertex that awaits its value."""
    move: Array
    trial: Vector
    reflection: Vector
    reflection_value: Array
    restart_value: Array
    """The least value at the last restart."""
    last_failure: Array
    iterations: Array
    stop: Array


class SimplexSearch(Optimiser[CostFunction, _SimplexState, Minimum]):
    """A simplex can collapse short of an optimum, so it restarts until that brings no gain."""

    name = "Nelder-Mead"

    def init(self, cost: CostFunction, x: Vector) -> _SimplexState:
        unknown, far, zero = jnp.full(x.size + 1, jnp.nan), jnp.array(jnp.inf), jnp.zeros((), int)
        running = jnp.array(int(Stop.RUNNING))
        vertices = _simplex_around(cost, x)
        return _SimplexState(vertices, unknown, zero + _FILL, x, x, far, far, zero, zero, running)

    def step(self, cost: CostFunction, state: _SimplexState) -> _SimplexState:
        value, status = cost.value(state.trial)
        vertices, values, move = _updated_simplex(state, value)
        reflected = state.move == _REFLECT
        reflection = jnp.where(reflected, state.trial, state.reflection)
        reflection_value = jnp.where(reflected, value, state.reflection_value)

        best, least = vertices[jnp.argmin(values)], jnp.min(values)
        small = jnp.all(jnp.abs(vertices - best[None]) <= _SIZE_TOLERANCE * cost.scale(best)[None])
        collapsed = (move == _REFLECT) & ((jnp.max(values) - least < _VALUE_TOLERANCE) | small)
        converged = collapsed & (state.restart_value - least < 1e3 * _VALUE_TOLERANCE)
        restart = collapsed & ~converged
        vertices = jnp.where(restart, _simplex_around(cost, best), vertices)
        values = jnp.where(restart, jnp.where(jnp.arange(values.size) == 0, least, jnp.nan), values)
        move = jnp.where(restart, _FILL, move)

        trial = _next_trial(vertices, values, move, reflection_value)
        last_failure = jnp.where(status != 0, status, state.last_failure)
        stop = self.stop_at_limit(state.iterations)
        stop = jnp.where(least == jnp.inf, last_failure, jnp.where(converged, Stop.CONVERGED, stop))
        stop = jnp.where(cost.is_fatal(status), status, stop)
        return _SimplexState(
            vertices,
            values,
            move,
            jnp.clip(trial, *cost.bounds()),
            reflection,
            reflection_value,
            jnp.where(restart, least, state.restart_value),
            last_failure,
            state.iterations + 1,
            stop.astype(int),
        )

    def result(self, cost: CostFunction, state: _SimplexState) -> Minimum:
        values = jnp.where(jnp.isnan(state.values), jnp.inf, state.values)
        best = state.vertices[jnp.argmin(values)]
        return Minimum(best, finite_or_nan(values.min()), state.stop, state.iterations)


def _updated_simplex(state: _SimplexState, value: Array) -> tuple[Array, Array, Array]:
    """The simplex after learning the trial's value, and the next move."""
    vertices, values, move = state.vertices, state.values, state.move
    rows, worst, best = jnp.arange(values.size), jnp.argmax(values), jnp.argmin(values)
    second_worst = jnp.max(jnp.where(rows == worst, -jnp.inf, values))
    expand = (move == _REFLECT) & (value < values[best])
    contract = (move == _REFLECT) & (value >= second_worst) & ~expand
    shrink = (move == _CONTRACT) & (value >= jnp.minimum(state.reflection_value, values[worst]))
    overshot = (move == _EXPAND) & (value > state.reflection_value)

    target = jnp.where(move == _FILL, jnp.argmax(jnp.isnan(values)), worst)
    replaced = (rows == target) & ~(expand | contract | shrink)
    point = jnp.where(overshot, state.reflection, state.trial)
    vertices = jnp.where(replaced[:, None], point[None], vertices)
    values = jnp.where(replaced, jnp.where(overshot, state.reflection_value, value), values)
    shrunk = vertices + (vertices[best][None] - vertices) / max(values.size - 1, 2)
    vertices = jnp.where(shrink, shrunk, vertices)
    values = jnp.where(shrink & (rows != best), jnp.nan, values)
    move = jnp.select(
        [jnp.isnan(values).any(), expand, contract], [_FILL, _EXPAND, _CONTRACT], _REFLECT
    )
    return vertices, values, move


def _next_trial(vertices: Array, values: Array, move: Array, reflection_value: Array) -> Vector:
    # Gao and Han's coefficients depend on the dimension, and are the classical ones for two.
    size, worst = max(values.size - 1, 2), vertices[jnp.argmax(values)]
    centre = (jnp.sum(vertices, axis=0) - worst) / (values.size - 1)
    inward = (0.75 - 0.5 / size) * jnp.where(reflection_value < jnp.max(values), 1, -1)
    coefficient = jnp.select([move == _EXPAND, move == _CONTRACT], [1 + 2 / size, inward], 1.0)
    waiting = vertices[jnp.argmax(jnp.isnan(values))]
    return jnp.where(move == _FILL, waiting, centre + coefficient * (centre - worst))


def _simplex_around(cost: CostFunction, x: Vector) -> Array:
    """A simplex with `x` as its first vertex, reaching toward the farther bound on each axis."""
    lower, upper = cost.bounds()
    above, below = upper - x, x - lower
    length = jnp.minimum(0.2 * cost.scale(x), jnp.maximum(above, below))
    offsets = jnp.where(above >= below, length, -length)
    return x[None] + jnp.eye(x.size + 1, x.size, -1) * offsets[None]
