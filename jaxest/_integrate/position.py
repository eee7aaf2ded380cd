"""How far a solve has come, and how it passes a break or an event."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from .._dynamics.system import Crossing, ModelSystem, State, System
from .._dynamics.times import time_tolerance
from . import breaks, control, events
from .settings import Settings
from .status import Status


class Position(NamedTuple):
    """Any solver can go on from it. Time counts from t0, so that a large t0 costs no precision."""

    t: Array
    z: State
    h: Array
    scales: control.Scales
    steps: Array
    status: Array
    break_queue: breaks.BreakQueue | None
    triggers: events.Triggers | None

    @property
    def window(self) -> tuple[Array, Array] | None:
        return None if self.break_queue is None else self.break_queue.window

    @property
    def next_break(self) -> Array | float:
        return jnp.inf if self.break_queue is None else self.break_queue.time

    @property
    def at_event(self) -> Array:
        return jnp.array(False) if self.triggers is None else jnp.any(self.triggers.pending)

    def must_cross(self, t0: Array) -> Array:
        return self.at_event | (self.next_break <= self.t + time_tolerance(jnp.abs(t0) + self.t))


def start(system: System, span: Array, settings: Settings) -> Position:
    z = system.initial()
    base, values = lax.stop_gradient((system.base, z))
    structure = base.structure
    status = finiteness(z, of_state=Status.INITIAL_NOT_FINITE)
    if structure.breaks:
        status = jnp.where(base.has_valid_breaks(), status, Status.INVALID_DOSES).astype(int)
    return Position(
        t=jnp.zeros(()),
        z=z,
        h=jnp.where(span > 0, 1e-3 * span, 1e-6),
        scales=control.initial_scales(values, len(structure.infused), settings),
        steps=jnp.array(0),
        status=status,
        break_queue=breaks.first_break_queue(base) if structure.breaks else None,
        triggers=events.first_triggers(base, values[:, 0]) if structure.events else None,
    )


def finiteness(
    z: State, otherwise: Status = Status.SUCCESS, of_state: Status = Status.NOT_FINITE
) -> Array:
    """The status that says which part of `z`, if any, is not finite."""
    tangents = jnp.where(jnp.all(jnp.isfinite(z)), otherwise, Status.DERIVATIVE_NOT_FINITE)
    return jnp.where(jnp.all(jnp.isfinite(z[:, 0])), tangents, of_state).astype(int)


def cross(
    system: System, at: Position, settings: Settings, recent: Callable[[Array], Array]
) -> Position:
    """Pass the first pending event, or else the next break.

    `recent(age)` is how the state differed a short time ago.
    """
    base, y = lax.stop_gradient((system.base, at.z[:, 0]))
    t, crossing = _decide(base, at, y, recent)
    z = settings.derivatives.jump(system, crossing, t, at.z)
    at = at._replace(z=z, status=finiteness(z))
    if at.break_queue is not None:
        at = at._replace(break_queue=breaks.break_queue(base, crossing.crossed))
    if at.triggers is not None:
        after = lax.stop_gradient(z[:, :1])
        fired, slope = jnp.any(crossing.firings, axis=0), base.rule(crossing.after, after)
        triggers, chatters = events.rearm(base, at.triggers, fired, at.t, after[:, 0], slope[:, 0])
        at = at._replace(triggers=triggers, status=jnp.where(chatters, Status.CHATTER, at.status))
    return at


def _decide(
    system: ModelSystem, at: Position, y: Array, recent: Callable[[Array], Array]
) -> tuple[Array, Crossing]:
    """The model's time of the crossing at hand, and what happens there."""
    t, count = system.t0 + at.t, system.structure.breaks
    index, crossed, firings = jnp.array(0), jnp.zeros(0, bool), jnp.zeros((0, 0), bool)
    before, after, approach, shake = t, t, jnp.zeros_like(y), ()
    if at.break_queue is not None:
        index = at.break_queue.index
        crossed = at.break_queue.crossed | ((jnp.arange(count) == index) & ~at.at_event)
        before, after, shake = breaks.sides(system, at.break_queue)
        shake = tuple(None if s is None else jnp.where(at.at_event, 0, s) for s in shake)
        t = jnp.where(at.at_event, t, system.break_times()[index])
    if at.triggers is not None:
        age = 1e-13 * at.t + 2 * time_tolerance(t)
        earliest, latest = at.window or (-jnp.inf, jnp.inf)
        index = jnp.where(at.at_event, count + jnp.argmax(at.triggers.pending), index)
        before = jnp.where(at.at_event, jnp.clip(t - age, earliest, latest), before)
        after = jnp.where(at.at_event, jnp.clip(t, earliest, latest), after)
        approach = jnp.where(at.at_event, recent(age), 0)
        dosed = system.dosed(index, crossed, y)
        firings = events.cascade(system, at.triggers, index - count, t, y, dosed)
    return t, Crossing(index, crossed, firings, before, after, approach, shake)
