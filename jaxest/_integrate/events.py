"""Finds where a step triggers an event, and which events fire together. Times count from t0."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._dynamics.system import ModelSystem
from .._dynamics.times import nudge

_SAMPLES = 8
"""Conditions are read at this many points of each step, so that brief excursions are seen too."""
_CHATTER = 1e-10
"""An event chatters if it fires again within this share of the elapsed time."""


class Triggers(NamedTuple):
    armed: Bool[Array, " events"]
    """The condition is not above zero."""
    pending: Bool[Array, " events"]
    """The condition has crossed zero at the current time, and the action is still to come."""
    last_fired: Float[Array, " events"]


def first_triggers(system: ModelSystem, y: Array) -> Triggers:
    armed = system.conditions(system.t0, y) <= 0
    pending = armed & (system.conditions(system.t0 + nudge(system.t0), y) > 0)
    return Triggers(armed, pending, jnp.full(armed.size, -jnp.inf))


def search(
    system: ModelSystem, triggers: Triggers, path: Callable[[Array], Array], t0: Array, t1: Array
) -> tuple[Array, Triggers, Array]:
    """Follow a step's `path` to its first event, or else to its end.

    Returns that time, the triggers there, and whether the samples resolved the conditions.
    """

    def conditions(t: Array) -> Array:
        return system.conditions(system.t0 + t, path(t))

    grid = t1 - (t1 - t0) * np.linspace(1, 0, _SAMPLES + 1)
    values = jax.vmap(conditions)(grid[1:])
    armed = jnp.concatenate([triggers.armed[None], values <= 0])
    crosses = jnp.any(armed[:-1] & (values > 0), axis=1)
    found, first = jnp.any(crosses), jnp.argmax(crosses)

    def is_wide(bracket: tuple[Array, Array]) -> Array:
        low, high = bracket
        return found & (high - low > nudge(jnp.abs(system.t0) + high) + 1e-18 * (t1 - t0))

    def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        past = jnp.any(armed[first] & (conditions(middle) > 0))
        return jnp.where(past, bracket[0], middle), jnp.where(past, middle, bracket[1])

    _, root = lax.while_loop(is_wide, halve, (grid[first], grid[first + 1]))
    # The margin gathers events that differ by rounding alone.
    t = jnp.where(found, jnp.minimum(root + 2 * nudge(jnp.abs(system.t0) + root), t1), t1)
    above = (conditions(t) > 0) | (found & (conditions(root) > 0))
    triggers = triggers._replace(armed=~above, pending=found & armed[first] & above)
    roughness = jnp.max(jnp.abs(jnp.diff(values, 3, axis=0)), axis=0)
    return t, triggers, ~jnp.any(roughness > 0.5 * jnp.max(jnp.abs(values), axis=0))


def cascade(
    system: ModelSystem, triggers: Triggers, cause: Array, t: Array, before: Array, y: Array
) -> Bool[Array, "rounds events"]:
    """Which events fire, round by round, once a crossing has taken the state `before` to `y`.

    They are the `cause` itself, those whose conditions it lifts above zero, and pending ones whose
    conditions it disturbs. Other pending events wait for their own crossing and derivative.
    """
    start = system.conditions(t, before)
    count = start.size

    def one_round(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        (y, fired), firing = carry, []
        for event in range(count):
            value = system.conditions(t, y)[event]
            lifted = (start[event] <= 0) & (value > 0)
            follows = jnp.where(triggers.pending[event], value != start[event], lifted)
            firing.append(~fired[event] & ((cause == event) | (follows & jnp.any(y != before))))
            y = jnp.where(firing[-1], system.acted(event, t, y), y)
        return (y, fired | jnp.stack(firing)), jnp.stack(firing)

    return lax.scan(one_round, (y, jnp.zeros(count, bool)), length=count)[1]


def rearm(
    system: ModelSystem, triggers: Triggers, fired: Array, t: Array, y: Array, slope: Array
) -> tuple[Triggers, Array]:
    """The triggers after a crossing, and whether an event chatters."""
    # A ball that has just bounced lies a rounding error below the floor, but is on its way out.
    moment = 1e-12 * t + 100 * nudge(system.t0)
    now = system.t0 + t
    soon = system.conditions(now + moment, y + moment * slope)
    armed = (system.conditions(now, y) <= 0) | (soon <= 0)
    chatters = jnp.any(fired & (t - triggers.last_fired <= _CHATTER * t + moment))
    last_fired = jnp.where(fired, t, triggers.last_fired)
    return Triggers(armed, triggers.pending & ~fired, last_fired), chatters
