"""Decides when a solve has reached its steady state, judging each entry on its own scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._dynamics.system import State, System
from .._dynamics.times import INFINITE_TIME
from .._linalg import dense as linear
from . import control
from .position import Position
from .settings import Settings
from .status import Status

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
    resting = _is_still(system, at, z, rest_check.z, settings) & _expects_nothing(system, at, z)
    hopeless = ~resting & ((at.t >= INFINITE_TIME) | (at.steps >= last_step))
    status = jnp.where(hopeless, Status.NO_STEADY_STATE, at.status)
    return at._replace(status=status), RestCheck(jnp.where(resting, at.t, 2 * at.t), z, last_step)


def _is_still(system: System, at: Position, z: State, earlier: State, settings: Settings) -> Array:
    """Whether each slope is no more than a negligible change in the states would cancel.

    This needs no time scale, and no inverse of the Jacobian, which conserved totals make singular.
    """
    t, peak = system.base.t0 + at.t, at.scales.peak
    negligible = control.negligible_change(at.scales, z, settings)
    limit = linear.apply(jnp.abs(system.base.jacobian(t, z)), negligible)
    eventual = linear.finite_part(system.base.rule(jnp.array(INFINITE_TIME), z[:, :1]))
    balanced = jnp.all(jnp.abs(system.rule(t, z)) <= limit) & jnp.all(
        jnp.abs(eventual) <= limit[:, :1]
    )
    return balanced & jnp.all(jnp.abs(z - earlier) <= _DRIFT * (peak + peak[:, :1]) + negligible)


def _expects_nothing(system: System, at: Position, z: State) -> Array:
    """Whether no break lies ahead, and no event that time alone would trigger."""
    done = jnp.isinf(at.next_break)
    if at.triggers is not None:
        done &= ~jnp.any(
            at.triggers.armed & (system.base.conditions(jnp.array(INFINITE_TIME), z[:, 0]) > 0)
        )
    return done
