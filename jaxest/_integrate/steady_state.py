"""Decides when a solve has reached its steady state, judging each entry on its own scale."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from .._dynamics.system import ModelSystem, State, System
from .._dynamics.times import INFINITE_TIME
from .._linalg import dense as linalg
from . import control
from .position import Position
from .settings import Settings
from .status import Status

_TRIALS = 256
"""Random combinations of the sides of periodic switches that are tried for any effect."""
_DRIFT = 1e-6
"""The most that an entry may move, as a share of its peak, while the elapsed time doubles."""


class RestCheck(NamedTuple):
    goal: Array
    """When to look next. Once at rest, the current time."""
    z: State
    """The state at the last look."""
    last_step: Array
    """When to give up, or -1 before the first look."""


def first_check(at: Position, span: Array) -> RestCheck:
    goal = jnp.maximum(at.t, span) + at.h
    return RestCheck(goal, jnp.full_like(at.z, jnp.nan), jnp.array(-1))


def check_rest(
    system: System, at: Position, rest_check: RestCheck, settings: Settings
) -> tuple[Position, RestCheck]:
    """Stop if the solve is at rest, give up if it never will be, or else set the next goal."""
    system, z = lax.stop_gradient((system, at.z))
    last_step = jnp.where(
        rest_check.last_step < 0, at.steps + settings.max_steps // 10, rest_check.last_step
    )
    resting = _is_still(system, at, z, rest_check.z, settings)
    hopeless = ~resting & ((at.t >= INFINITE_TIME) | (at.steps >= last_step))
    status = jnp.where(hopeless, Status.NO_STEADY_STATE, at.status)
    return at._replace(status=status), RestCheck(jnp.where(resting, at.t, 2 * at.t), z, last_step)


def _is_still(system: System, at: Position, z: State, earlier: State, settings: Settings) -> Array:
    """Whether each slope is no more than a negligible change in the states would cancel.

    This needs no time scale, and no inverse of the Jacobian, which conserved totals make singular.
    """
    t, peak = system.base.t0 + at.t, at.scales.peak
    negligible = control.negligible_change(at.scales, z, settings)
    limit = system.base.jacobian(t, z, at.mode).magnitudes_times(negligible)
    eventual = linalg.finite_part(system.base.rule(jnp.array(INFINITE_TIME), z[:, :1], at.mode))
    balanced = jnp.all(jnp.abs(system.rule(t, z, at.mode)) <= limit)
    balanced &= jnp.all(jnp.abs(eventual) <= limit[:, :1])
    if at.mode is not None:
        # A sliding state has a slope of rounding error, and a Jacobian of zero.
        balanced |= jnp.any(at.mode.leader >= 0) & (at.t > 0)
        balanced &= _expects_nothing(system.base, at, z[:, 0], limit[:, 0])
    has_stayed = jnp.abs(z - earlier) <= _DRIFT * (peak + peak[:, :1]) + negligible
    return balanced & jnp.all(has_stayed | jnp.isinf(limit))  # A mere integral has no limit.


def _expects_nothing(system: ModelSystem, at: Position, y: Array, limit: Array) -> Array:
    """Whether no break lies ahead, and no switch that time alone would pass to any effect."""
    assert at.stops is not None and at.discrete is not None
    switches, mode, t = system.switches, at.discrete.mode, system.t0 + at.t
    done = jnp.isinf(at.stops.break_time)
    if switches is None:
        return done
    is_ahead = system.gaps(jnp.array(INFINITE_TIME), y, mode) > at.discrete.margins
    done &= ~jnp.any(is_ahead & ~(switches.is_periodic | mode.slides)[None])
    if not switches.is_periodic.any():
        return done & jnp.isinf(at.stops.switch_time)

    # Periodic switches go on for ever, as in (t % 24 < 1) & (t < 100), but may no longer matter.
    def is_idle(steps: Array) -> Array:
        other = mode._replace(sides=mode.sides + steps)
        change = system.held_slope(t, y, other) - system.held_slope(t, y, mode)
        triggers = switches.triggers(system.point(t, y), other.sides)
        return jnp.all(jnp.abs(change) <= limit) & jnp.all(triggers == at.discrete.triggers)  # pyright: ignore[reportOptionalMemberAccess]

    trials = np.random.default_rng(0).integers(-1, 2, (_TRIALS, switches.count))
    are_idle = jnp.all(jax.vmap(is_idle)(jnp.asarray(trials * switches.is_periodic)))
    return done & (are_idle | jnp.isinf(at.stops.switch_time))
