"""How far a solve has come, and how it passes a break or a switch."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from .._dynamics import doses
from .._dynamics.crossing import first_discrete
from .._dynamics.mode import Crossing, Discrete, Mode
from .._dynamics.system import ModelSystem, State, System
from .._dynamics.times import INFINITE_TIME, nudge, time_tolerance
from . import control, locate
from .settings import Settings
from .status import Status

_FIRST_STEP = 1e-3
"""As a share of the span. The controller corrects it by up to tenfold in each step."""


class Stops(NamedTuple):
    """Where the solver must next stop and restart. Times count from t0, and may be infinite."""

    crossed: Bool[Array, " breaks"]
    break_index: Array
    break_time: Array
    switch_time: Array
    is_located: Array
    """Whether the last step was cut short where the state passed a threshold."""
    steps: Array
    """How many steps had been taken at the last crossing."""
    repeats: Array
    """The crossings since the last step. Counting them ends a solve in which time cannot advance."""


class Position(NamedTuple):
    """Any solver can go on from it. Time counts from t0, so that a large t0 costs no precision."""

    t: Array
    z: State
    h: Array
    scales: control.Scales
    steps: Array
    status: Array
    discrete: Discrete | None
    stops: Stops | None
    """Both are `None` for a smooth model, whose loop then carries nothing of them."""

    @property
    def mode(self) -> Mode | None:
        return None if self.discrete is None else self.discrete.mode

    @property
    def next_stop(self) -> Array | float:
        if self.stops is None:
            return jnp.inf
        return jnp.minimum(self.stops.break_time, self.stops.switch_time)

    def has_reached(self, time: Array | float, t0: Array) -> Array:
        return time <= self.t + time_tolerance(jnp.abs(t0) + self.t)

    def must_cross(self, t0: Array) -> Array:
        assert self.stops is not None
        return self.stops.is_located | self.has_reached(self.next_stop, t0)


def start(system: System, z: State, span: Array, settings: Settings) -> Position:
    base, values = lax.stop_gradient((system.base, z))
    status = finiteness(z, of_state=Status.INITIAL_NOT_FINITE)
    if base.structure.breaks:
        status = jnp.where(doses.are_valid(base), status, Status.INVALID_DOSES).astype(int)
    discrete = stops = None
    if base.has_crossings:
        crossed = doses.crossed_at_start(base)
        discrete = first_discrete(base, values[:, 0], _window(base, crossed))
        # A model with switches begins with a crossing, which finds out what falls at t0.
        stops = _stops(base, crossed, jnp.array(jnp.inf if base.switches is None else 0.0))
    return Position(
        t=jnp.zeros(()),
        z=z,
        h=jnp.where(span > 0, _FIRST_STEP * span, 1e-6),
        scales=control.initial_scales(values, len(base.structure.infused), settings),
        steps=jnp.array(0),
        status=status,
        discrete=discrete,
        stops=stops,
    )


def finiteness(
    z: State, otherwise: Status = Status.SUCCESS, of_state: Status = Status.NOT_FINITE
) -> Array:
    """The status that says which part of `z`, if any, is not finite."""
    tangents = jnp.where(jnp.all(jnp.isfinite(z)), otherwise, Status.DERIVATIVE_NOT_FINITE)
    return jnp.where(jnp.all(jnp.isfinite(z[:, 0])), tangents, of_state).astype(int)


def crossing_at(
    base: ModelSystem, at: Position, settings: Settings, recent: Callable[[Array], Array]
) -> Crossing:
    """A threshold that the state has reached; or else a break; or else the switches in time.

    `recent(age)` is how the state differed a short time ago.
    """
    stops = at.stops
    assert stops is not None and at.discrete is not None
    is_break = ~stops.is_located & at.has_reached(stops.break_time, base.t0)
    index = jnp.where(is_break, stops.break_index, -1)
    crossed = stops.crossed | (jnp.arange(stops.crossed.size) == index)
    # Just longer than the time is uncertain by.
    age = 1e-13 * at.t + 2 * time_tolerance(base.t0 + at.t)
    approach = jnp.where(stops.is_located, recent(age), 0)
    window, while_loop = _window(base, crossed), settings.derivatives.while_loop
    return Crossing(at.discrete, stops.is_located, approach, index, crossed, window, while_loop)


def cross(
    system: System, at: Position, crossing: Crossing, span: Array, settings: Settings
) -> Position:
    base, stops, crossed = lax.stop_gradient(system.base), at.stops, crossing.crossed
    assert stops is not None
    t = base.t0 + at.t
    z, discrete = settings.derivatives.jump(system, crossing, t, at.z)
    discrete = lax.stop_gradient(discrete)
    horizon = jnp.asarray(INFINITE_TIME if settings.steady else span + time_tolerance(t + span))
    y = lax.stop_gradient(z[:, 0])
    switch_time = locate.next_in_time(base, discrete, at.t, y, span, horizon)
    if base.switches is not None:  # Those that fall with a break have their turn after it.
        switch_time = jnp.where(crossing.break_index >= 0, at.t, switch_time)
    repeats = jnp.where(at.steps == stops.steps, stops.repeats + 1, 0)
    is_endless = repeats > settings.max_steps + 2 * crossed.size
    status = jnp.where(is_endless, Status.TOO_MANY_STEPS, finiteness(z))
    return at._replace(
        z=z,
        status=jnp.where(discrete.chatters, Status.CHATTER, status).astype(int),
        discrete=discrete,
        stops=_stops(base, crossed, switch_time)._replace(steps=at.steps, repeats=repeats),
    )


def _stops(system: ModelSystem, crossed: Array, switch_time: Array) -> Stops:
    """Breaks that coincide go by their index."""
    ahead = jnp.append(jnp.where(crossed, jnp.inf, doses.break_times(system)), jnp.inf)
    index, time, none = jnp.argmin(ahead), jnp.min(ahead) - system.t0, jnp.array(0)
    return Stops(crossed, index, time, switch_time, jnp.array(False), none, none)


def _window(system: ModelSystem, crossed: Array) -> tuple[Array, Array] | None:
    if not system.structure.jump_times:
        return None
    times, far = doses.break_times(system), 1e300
    last = jnp.max(jnp.where(crossed, jnp.maximum(times, -far), -far))
    following = jnp.min(jnp.where(crossed, far, jnp.minimum(times, far)))
    return last + nudge(last), following - nudge(following)
