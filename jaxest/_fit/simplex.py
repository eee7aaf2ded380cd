"""Nelder and Mead's simplex search in a box, with the coefficients of Gao and Han (2012)."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._optimise.cost import Stop, Vector
from .._problem.packed import PackedProblem
from .search import End, Optimiser
from .single_shooting import posterior_value, typical_sizes

_FILL, _REFLECT, _EXPAND, _CONTRACT = range(4)
_VALUE_TOLERANCE = 1e-9
_SIZE_TOLERANCE = 1e-10


@dataclasses.dataclass(frozen=True)
class NelderMead:
    """The simplex method, for `optimizer=`. It needs no derivatives, and many more solves."""


class _State(NamedTuple):
    vertices: Float[Array, "size+1 size"]
    values: Array
    """NaN for a vertex that awaits its value."""
    move: Array
    trial: Vector
    reflection: Vector
    reflection_value: Array
    restart_value: Array
    obstacle: Array
    iterations: Array
    stop: Array


class SimplexSearch(Optimiser):
    """Each step evaluates one point, so that the program holds one copy of the solve.

    A simplex can collapse short of an optimum, so it restarts until that brings no gain.
    """

    name = "Nelder-Mead"
    max_iterations: Any

    def init(self, packed: PackedProblem, x: Vector) -> _State:
        unknown, far, zero = jnp.full(x.size + 1, jnp.nan), jnp.array(jnp.inf), jnp.zeros((), int)
        running = jnp.array(int(Stop.RUNNING))
        return _State(
            _around(packed, x), unknown, zero + _FILL, x, x, far, far, zero, zero, running
        )

    def step(self, packed: PackedProblem, state: _State) -> _State:
        value, status = posterior_value(packed, state.trial)
        vertices, values, move = _absorb(state, value)
        reflected = state.move == _REFLECT
        reflection = jnp.where(reflected, state.trial, state.reflection)
        reflection_value = jnp.where(reflected, value, state.reflection_value)

        best, least = vertices[jnp.argmin(values)], jnp.min(values)
        small = jnp.all(
            jnp.abs(vertices - best[None]) <= _SIZE_TOLERANCE * _scales(packed, best)[None]
        )
        collapsed = (move == _REFLECT) & ((jnp.max(values) - least < _VALUE_TOLERANCE) | small)
        converged = collapsed & (state.restart_value - least < 1e3 * _VALUE_TOLERANCE)
        restart = collapsed & ~converged
        vertices = jnp.where(restart, _around(packed, best), vertices)
        values = jnp.where(restart, jnp.where(jnp.arange(values.size) == 0, least, jnp.nan), values)
        move = jnp.where(restart, _FILL, move)

        trial = _next_trial(vertices, values, move, reflection_value)
        obstacle = jnp.where(status != 0, status, state.obstacle)
        stop = jnp.where(
            state.iterations + 1 >= self.max_iterations, Stop.ITERATION_LIMIT, Stop.RUNNING
        )
        stop = jnp.where(least == jnp.inf, obstacle, jnp.where(converged, Stop.CONVERGED, stop))
        stop = jnp.where(packed.settings.will_be_retried(status), status, stop)
        return _State(
            vertices,
            values,
            move,
            jnp.clip(trial, packed.box.lower, packed.box.upper),
            reflection,
            reflection_value,
            jnp.where(restart, least, state.restart_value),
            obstacle,
            state.iterations + 1,
            stop.astype(int),
        )

    def end(self, packed: PackedProblem, state: _State) -> End:
        values = jnp.where(jnp.isnan(state.values), jnp.inf, state.values)
        least = jnp.where(jnp.isfinite(values.min()), values.min(), jnp.nan)
        return End(state.vertices[jnp.argmin(values)], least, state.stop, state.iterations)


def _absorb(state: _State, value: Array) -> tuple[Array, Array, Array]:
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
    size, worst = max(values.size - 1, 2), vertices[jnp.argmax(values)]
    centre = (jnp.sum(vertices, axis=0) - worst) / (values.size - 1)
    inward = (0.75 - 0.5 / size) * jnp.where(reflection_value < jnp.max(values), 1, -1)
    reach = jnp.select([move == _EXPAND, move == _CONTRACT], [1 + 2 / size, inward], 1.0)
    waiting = vertices[jnp.argmax(jnp.isnan(values))]
    return jnp.where(move == _FILL, waiting, centre + reach * (centre - worst))


def _scales(packed: PackedProblem, x: Vector) -> Vector:
    return jnp.where(packed.box.is_log, 1.0, typical_sizes(packed, x))


def _around(packed: PackedProblem, x: Vector) -> Array:
    """A simplex with `x` as its first vertex, reaching toward the farther bound on each axis."""
    above, below = packed.box.upper - x, x - packed.box.lower
    length = jnp.minimum(0.2 * _scales(packed, x), jnp.maximum(above, below))
    return (
        x[None] + jnp.eye(x.size + 1, x.size, -1) * jnp.where(above >= below, length, -length)[None]
    )
