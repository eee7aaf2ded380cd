"""Sliding: motion along a threshold that the vector field points towards from both sides.

The state then follows the one mixture of the fields on either side that keeps it on the threshold
(Filippov, Differential Equations with Discontinuous Righthand Sides, 1988). The *weight* is the share
of the far side in that mixture. When it leaves [0, 1], so does the state leave the threshold.
"""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._linalg import dense
from .mode import Mode
from .switches.held import Gaps

if TYPE_CHECKING:
    from .system import ModelSystem

_ROUNDING = 1e-12
"""A weight may pass its limits by this much, so that a state at rest is not taken to leave."""
_WEAKEST = 1e-150
"""Stands for a far side that does not push back at all, and so sends the weight to a limit."""
_PARALLEL = 1e-8


def slope(system: "ModelSystem", t: Array, y: Array, mode: Mode) -> Array:
    def mixed() -> Array:
        weights, near, changes = _mixture(system, t, y, mode)
        return near + jnp.sum(_limited(weights)[:, None] * changes, axis=0)

    if not mode.leader.size:
        return system.held_slope(t, y, mode)
    return lax.cond(jnp.any(mode.leader >= 0), mixed, lambda: system.held_slope(t, y, mode))


def excess(system: "ModelSystem", t: Array, y: Array, mode: Mode) -> Gaps:
    """The gaps of the switches. For a sliding one, how far its weight is beyond a limit."""
    gaps = system.gaps(t, y, mode)

    def with_weights() -> Gaps:
        weights = _mixture(system, t, y, mode)[0]
        back, onward = -weights - _ROUNDING, weights - 1 - _ROUNDING
        beyond = jnp.where(
            (mode.arrival > 0)[None], jnp.stack([back, onward]), jnp.stack([onward, back])
        )
        beyond = jax.vmap(mode.padded)(jnp.where(_leads(mode)[None], beyond, -1))
        return jnp.where(mode.slides[None], beyond, gaps)

    if not mode.leader.size:
        return gaps
    return lax.cond(jnp.any(mode.leader >= 0), with_weights, lambda: gaps)


def entered(
    system: "ModelSystem", t: Array, y: Array, mode: Mode, first: Array, group: Array, ways: Array
) -> Mode:
    """The mode in which the state slides along `group`, which it has just passed in these `ways`."""
    mode = mode._replace(
        sides=mode.sides - mode.padded(jnp.where(group, ways / 2, 0)),
        leader=jnp.where(group, first, mode.leader),
        arrival=jnp.where(group, ways, mode.arrival),
    )
    if mode.leader.size == 1:
        return mode
    # Where two switches act as a product, as in (a > 0) & (b > 0), no mixture is the right one. The
    # older then lets go, to the side on which the newer has its effect.
    rows = np.arange(mode.leader.size)

    def effect(older: Array) -> Array:
        with_newer = _on_sides(system, t, y, mode, older | (rows == first))
        return jnp.sum(jnp.abs(with_newer - _on_sides(system, t, y, mode, older)))

    effects = jax.vmap(effect)(jnp.eye(rows.size + 1, rows.size, dtype=bool))
    far, near = effects[:-1][mode.leader], effects[-1]
    lets_go = (mode.leader >= 0) & ~group & (jnp.abs(far - near) > _PARALLEL * (far + near))
    return mode._replace(
        sides=mode.sides + mode.padded(lets_go * mode.arrival * jnp.sign(far - near) / 2),
        leader=jnp.where(lets_go, -1, mode.leader),
    )


def same_surface(
    system: "ModelSystem", t: Array, y: Array, mode: Mode, first: Array, rates: Array
) -> Bool[Array, " slidable"]:
    """Which switches have a gradient parallel to that of the `first`, as x > 1 and 2 x > 2 do.

    `rates` say how fast each rises along the motion. One more direction, unlike any that a model
    would single out, then tells them apart.
    """
    if mode.leader.size == 1:
        return jnp.ones(1, bool)
    direction = np.cos(1 + np.arange(y.size))
    other = rise(jax.jvp(lambda y: system.gaps(t, y, mode), (y,), (direction,))[1], mode)
    left, right = rates * other[first], other * rates[first]
    return jnp.abs(left - right) <= _PARALLEL * (jnp.abs(left) + jnp.abs(right))


def rise(changes: Gaps, mode: Mode) -> Float[Array, " slidable"]:
    """How much each number rises against its threshold, from the changes of its gaps."""
    return jnp.where(mode.sides > 0, -changes[0], changes[1])[: mode.leader.size]


def _mixture(system: "ModelSystem", t: Array, y: Array, mode: Mode) -> tuple[Array, Array, Array]:
    """The weights; the field on the near sides; and how each leader's far side changes it."""
    count, leads = mode.leader.size, _leads(mode)
    corners = np.eye(count + 1, count, dtype=bool)
    slopes = jax.vmap(lambda far: _on_sides(system, t, y, mode, far))(corners)
    near, changes = slopes[-1], jnp.where(leads[:, None], slopes[:-1] - slopes[-1:], 0)

    def advance(dt: Array, dy: Array) -> Array:
        rates = jax.jvp(lambda t, y: system.gaps(t, y, mode), (t, y), (dt, dy))[1]
        return jnp.where(leads, mode.arrival * rates[1, :count], 0)

    drift = advance(jnp.ones_like(t), near)
    pushback = -jax.vmap(advance, (None, 0), 1)(jnp.zeros_like(t), changes)
    diagonal = np.eye(count, dtype=bool)
    pushback = jnp.where(diagonal & ~(pushback > _WEAKEST), _WEAKEST, pushback)
    weights = _solved(jnp.where(leads[:, None], pushback, diagonal), drift)
    if count == 1:
        return weights, near, changes
    # With one weight stopped at its limit, the others must still hold their thresholds.
    free = leads & (weights >= 0) & (weights <= 1)
    others = _solved(
        jnp.where(free[:, None], pushback, diagonal), jnp.where(free, drift, _limited(weights))
    )
    return jnp.where(free, others, weights), near, changes


def _on_sides(system: "ModelSystem", t: Array, y: Array, mode: Mode, far: Array) -> Array:
    """The field with the leaders that `far` marks on their far sides, and the rest on their near."""
    steps = jnp.where(mode.leader >= 0, mode.arrival * (jnp.asarray(far)[mode.leader] - 0.5), 0)
    return system.held_slope(t, y, mode._replace(sides=mode.sides + mode.padded(steps)))


def _solved(matrix: Array, vector: Array) -> Array:
    if vector.size == 1:
        return vector / matrix[0]
    return jnp.sum(dense.invert(matrix) * vector[None], axis=1)


def _limited(weights: Array) -> Array:
    # Not `clip`, whose derivative would multiply an infinite tangent by zero.
    return jnp.where(weights > 1, 1, jnp.where(weights >= 0, weights, 0))


def _leads(mode: Mode) -> Array:
    return mode.leader == np.arange(mode.leader.size)
