"""Error control for a state and its tangents together, each entry on its own scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._dynamics.system import State
from .._errors import InputError
from .._linalg.dense import larger, row_maxima, smaller
from .settings import Settings

_DYNAMIC_RANGE = 1e-6
"""A state keeps its relative accuracy down to this share of its largest value so far."""
_UNKNOWN_SIZE = 1e-10
"""A state that starts at zero is taken to be at least this share of the largest state."""
_WEAKEST_TANGENT = 1e-4
"""A tangent keeps its relative accuracy down to this share of its state."""
_ROUNDING = 1e-17
"""No tolerance is a smaller share of a state's peak, since rounding alone would exceed it."""
_TINY = 1e-140
"""Keeps a tolerance above zero, and its square within the range of floats."""
_BITS_OF_ONE = float(1023 << 52)
_SAFETY, _LEAST_FACTOR, _MOST_FACTOR = 0.87, 0.2, 10.0
"""The usual 0.9, 0.2 and 10 of Dormand-Prince codes, less a margin for the approximate root."""


class Scales(NamedTuple):
    """What the solve has learnt about the size of each entry."""

    peak: State
    from_zero: Float[Array, " states"]
    floor: Float[Array, " states"]
    """The least absolute tolerance."""
    slack: Float[Array, " states"]
    """Added to it for a while, where a jump in the vector field cannot be resolved."""


def initial_scales(z: State, hidden: int, settings: Settings) -> Scales:
    atol, states = settings.atol, len(z) - hidden
    if atol is not None and atol.shape not in ((), (states,)):
        raise InputError(f"atol must be one number, or one for each of the {states} states.")
    floor = _TINY + jnp.pad(jnp.zeros(states) + (0 if atol is None else atol), (0, hidden))
    return Scales(jnp.abs(z), (z[:, 0] == 0).astype(float), floor, jnp.zeros_like(floor))


def allowed_error(scales: Scales, z0: State, z1: State, settings: Settings) -> tuple[State, State]:
    """The tolerance of each entry over a step, and the peaks if that step is kept."""
    rtol = settings.rtol
    size = larger(jnp.abs(z0), jnp.abs(z1))
    peak = larger(scales.peak, size)
    state = (rtol * size[:, 0] + _absolute(scales, peak[:, 0], settings) + scales.slack)[:, None]
    tangents = rtol * size + smaller(larger(rtol * peak, _WEAKEST_TANGENT * state), state)
    return jnp.where(_is_value(size), state, tangents), peak


def negligible_change(scales: Scales, z: State, settings: Settings) -> State:
    """A change in each entry that is well within its tolerance, yet above its rounding error."""
    share = jnp.maximum(1e-3 * settings.rtol, 1e-14)
    state = (share * jnp.abs(z[:, 0]) + _absolute(scales, scales.peak[:, 0], settings))[:, None]
    return state + jnp.where(_is_value(z), 0, share * scales.peak)


def step_factor(square_error: Array, order: Array | float) -> Array:
    """How much to grow the step, given the mean square of error over tolerance."""
    # A float's bits are nearly its logarithm. That gives the root to 4%, far sooner than a power.
    bits = lax.bitcast_convert_type(jnp.abs(square_error), jnp.int64).astype(float)
    root = (_BITS_OF_ONE + (_BITS_OF_ONE - bits) * (0.5 / order)).astype(jnp.int64)
    factor = _SAFETY * lax.bitcast_convert_type(root, float)
    return smaller(larger(factor, _LEAST_FACTOR), _MOST_FACTOR)  # NaN shrinks it too.


def slack_for(scales: Scales, error: State) -> tuple[Array, Array]:
    """The slack that admits the error of the shortest possible step, and whether it is harmless.

    That error is tiny where the vector field has a bounded jump, but not at a singularity. A state
    that has yet to move is not nearing one, so it is allowed more.
    """
    worst, peak = row_maxima(jnp.abs(error)), scales.peak[:, 0]
    harmless = jnp.all(worst <= jnp.where(peak == 0, 1e-5, 1e-10) * jnp.maximum(jnp.max(peak), 1))
    # The slack halves with each step that is kept, so this factor lasts for about a dozen.
    return jnp.maximum(scales.slack, 1e4 * worst), harmless


def _is_value(z: State) -> Array:
    """True in the first column. An iota, unlike a slice, lets a row compile without branches."""
    return lax.broadcasted_iota(int, z.shape, 1) == 0


def _absolute(scales: Scales, peak: Array, settings: Settings) -> Array:
    if settings.atol is not None:
        return scales.floor
    own = jnp.maximum(_DYNAMIC_RANGE * settings.rtol, _ROUNDING) * peak
    return scales.floor + own + _UNKNOWN_SIZE * settings.rtol * jnp.max(peak) * scales.from_zero
