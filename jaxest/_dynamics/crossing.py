"""What happens at one instant: a break or some switches are passed, and then events fire.

Each of these is a *transition*, and each happens at a time that depends on the parameters. The solver
found that time with no derivative, so here it gets one: a *delay*, which is zero, but has the
derivatives of that time. A transition runs the old equations forward by its delay, changes the state
or the mode, and runs the new equations back again. To first order that is the usual jump of the
sensitivities, (f⁻ - f⁺) dτ/dp. Transitions that coincide by chance each keep their own delay.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from .._arrays import select
from .._linalg.dense import finite_part
from . import doses, jumps, sliding
from .mode import Crossing, Discrete, Mode
from .queue import EventQueue
from .switches.held import Gaps
from .times import nudge, time_tolerance

if TYPE_CHECKING:
    from .system import ModelSystem

_SIMULTANEOUS = 1e-12
"""Thresholds of the state that would be reached within this share of the elapsed time pass together."""
_CHATTER = 1e-10
"""An event chatters if it fires again within this share of the elapsed time."""
_AFTER_POLE = 1e-10
"""This share of the elapsed time is far longer than a pole's time is uncertain by."""
_MOST_FIRINGS = 1000
"""Events that set each other off more often than this, beyond once each, are taken never to stop."""
_MARGIN = 4
"""A gap that rounding leaves positive must grow by this factor to count, so that the solve goes on."""


class _Instant(NamedTuple):
    y: Array
    mode: Mode
    pending: Float[Array, " switches"]
    """1 for a switch that is yet to be passed upwards, -1 downwards, and else 0."""
    passed: Float[Array, " watched"]
    """Likewise for those that have been passed, and that the state is still at."""
    returning: Bool[Array, " watched"]
    """Which of those the state is about to come back through."""
    queue: EventQueue | None
    event_delays: Float[Array, " events"]
    triggers: Bool[Array, " events"]
    """After the last transition. The queue's own wait until no switch is pending."""
    count: Array
    """How many transitions there have been."""


def first_discrete(system: "ModelSystem", y: Array, window: tuple[Array, Array] | None) -> Discrete:
    """The discrete state at t0, before whatever falls there."""
    switches, t = system.switches, system.t0
    mode = Mode.undecided(switches)._replace(window=window)
    gaps, triggers = jnp.full((2, mode.sides.size), jnp.nan), jnp.zeros(0, bool)
    if switches is not None:
        # A resumed solve looks from just after t0, since the last one has passed what falls there.
        passed = system.resumes_after
        resumes = False if passed is None else passed >= t
        t = t if passed is None else jnp.maximum(t, passed)
        mode = mode._replace(sides=switches.updated(system.point(t, y), mode.sides, gaps)[0])
        given = [event.may_fire_at_start for event in jumps.events(system.model)]
        fires = jnp.array([own() if callable(own) else own for own in given], bool)
        triggers = switches.triggers(system.point(t, y), mode.sides) & (resumes | ~fires)
        at_start = _before_switches_at_start(system, y, mode)
        mode = at_start if passed is None else select(jnp.asarray(resumes), mode, at_start)
    never = jnp.full(triggers.size, -jnp.inf)
    return Discrete(mode, jnp.zeros_like(gaps), triggers, never, jnp.array(False))


def cross(
    system: "ModelSystem", at: Crossing, t: Array, y: Array, order: int
) -> tuple[Array, Discrete]:
    """The state after this instant, and the discrete state."""
    mode = at.before.mode
    delay = jnp.zeros(())
    if system.structure.breaks:
        y, mode, delay = _pass_break(system, at, t, y, order)
    if system.switches is None:
        return y, at.before._replace(mode=mode)
    return _Transitions(system, at, t, order).run(y, mode, delay)


def waiting_times(system: "ModelSystem", t: Array, y: Array, slope: Array, mode: Mode) -> Gaps:
    """How soon each gap would close at its present rate: never, if it is opening."""
    return _waits(*jax.jvp(lambda t, y: system.gaps(t, y, mode), (t, y), (jnp.ones_like(t), slope)))


def probe(system: "ModelSystem", y: Array) -> list[object]:
    """Call every function of the model that a crossing may."""
    breaks, model, (t, own, *_) = (
        doses.break_times(system),
        system.model,
        system.point(system.t0, y),
    )
    return [
        (breaks, doses.dosed(system, jnp.array(0), breaks > 0, y)),
        [jumps.condition(model, event, t, own) for event in jumps.events(model)],
        [event.priority(t, own) for event in jumps.events(model) if event.priority],
        [jumps.action(model, event, t, own, own) for event in jumps.events(model)],
    ]


def _before_switches_at_start(system: "ModelSystem", y: Array, mode: Mode) -> Mode:
    """A switch in time that falls at t0 is yet to be passed, so that its time has a derivative.

    A lag that starts from 0 could not be fitted otherwise. Triggers must see t0 as it is.
    """
    switches, t = system.switches, system.t0
    assert switches is not None
    movable = switches.is_affine & ~switches.in_triggers
    if not movable.any():
        return mode
    rates = jax.jvp(lambda t: system.gaps(t, y, mode), (t,), (jnp.ones_like(t),))[1][1]
    steps = jnp.where(movable & (mode.sides % 1 == 0), jnp.sign(finite_part(rates)) / 2, 0)
    return _updated(system, t, y, mode._replace(sides=mode.sides - steps), y, mode)[0]


def _pass_break(
    system: "ModelSystem", at: Crossing, t: Array, y: Array, order: int
) -> tuple[Array, Mode, Array]:
    """The state and mode after the break, if one is due; and its delay."""
    old, is_due = at.before.mode, at.break_index >= 0
    delay = jnp.where(is_due, _zeroed(doses.break_times(system)[at.break_index] - t), 0)
    y = _flowed(system, t, y, old, delay, order)
    dosed = jnp.where(is_due, doses.dosed(system, at.break_index, at.crossed, y), y)
    mode = _updated(system, t, dosed, old._replace(window=at.window), y, old)[0]
    return _flowed(system, t + delay, dosed, mode, -delay, order), mode, delay


class _Transitions:
    """The switches and events of one instant. It lives only while a program is traced."""

    def __init__(self, system: "ModelSystem", at: Crossing, t: Array, order: int):
        assert system.switches is not None
        self.system, self.at, self.t, self.order = system, at, t, order
        self.switches, self.watched = system.switches, system.switches.watched
        self.fixed, self.now = lax.stop_gradient((system, t))
        self.elapsed = self.now - self.fixed.t0

    def run(self, y: Array, mode: Mode, break_delay: Array) -> tuple[Array, Discrete]:
        before, events = self.at.before, self.system.structure.events
        pending, delays, rates, poles = self._due(y, mode)
        queue = EventQueue.empty(self.system, before.triggers) if events else None
        none = jnp.zeros(self.watched)
        instant = _Instant(
            y,
            mode,
            pending,
            none,
            none > 0,
            queue,
            jnp.zeros(events),
            before.triggers,
            jnp.array(0),
        )
        most = 3 * self.switches.count + events + _MOST_FIRINGS
        instant = self.at.while_loop(
            lambda instant: self._is_unfinished(instant) & (instant.count < most),
            lambda instant: self._transition(instant, delays, rates, poles),
            self._with_triggers(instant, break_delay),
        )
        discrete = self._discrete(lax.stop_gradient(instant))
        return instant.y, discrete._replace(chatters=discrete.chatters | (instant.count >= most))

    def _due(self, y: Array, mode: Mode) -> tuple[Array, Array, Array, Array]:
        """For each switch: which way it is passed now, its delay, its rise, and if it is at a pole."""
        at, switches = self.at, self.switches
        near, still = y + at.approach, lax.stop_gradient(y)
        excess, slides, t = sliding.excess(self.fixed, self.now, still, mode), mode.slides, self.t
        if switches.may_have_poles:  # Exactly on one, the gap has no derivative.
            t += jnp.where(jnp.any(excess == jnp.inf), nudge(self.now), 0)
        gaps, rates, *higher = _taylor(
            self.system,
            lambda t, y: self.system.gaps(t, y, mode),
            t,
            near,
            mode,
            max(self.order, 1),
        )
        gap, rate = lax.stop_gradient((gaps, rates))
        # A gap that is positive but falling comes from the solver's error, not from the equations.
        poles = self._poles(still, mode, excess)
        is_passed = (excess > at.before.margins) & (slides[None] | ~(rate < 0) | poles)
        tolerance = time_tolerance(jnp.abs(self.fixed.t0) + self.elapsed)
        tolerance += 2 * switches.is_watched * (_SIMULTANEOUS * self.elapsed)
        # A state that starts on a threshold passes it only after t0.
        may_be_near = ~slides & (~switches.is_watched | at.is_located | (mode.sides % 1 != 0))
        is_near = may_be_near[None] & (_waits(gap, rate) <= tolerance[None])
        down, up = (is_passed | is_near) & (at.break_index < 0)
        pending = jnp.where(up, 1.0, jnp.where(down, -1.0, 0.0))
        terms = [jnp.where(up, term[1], term[0]) for term in (gaps, rates, *higher)]
        # The field is continuous where a slide ends, so the time of that does not matter.
        delays = _root(terms, (pending != 0) & ~slides, self.order)
        return pending, delays, sliding.rise(rate, mode), poles.any(axis=0)

    def _poles(self, y: Array, mode: Mode, gaps: Gaps) -> Array:
        """Gaps that have come through infinity, as that of 1 / x does. They fall, but stay positive."""
        if not self.switches.may_have_poles:
            return jnp.zeros(gaps.shape, bool)
        moment = _AFTER_POLE * self.elapsed + 1e3 * time_tolerance(self.now)
        slope = finite_part(self.fixed.slope(self.now, y, mode))
        later = self.fixed.gaps(self.now + moment, y + moment * slope, mode)
        return (later > 0) & (gaps > 100 * later) & ~mode.slides[None]

    def _is_unfinished(self, instant: _Instant) -> Array:
        unfinished = jnp.any(instant.pending != 0) | jnp.any(instant.returning)
        if instant.queue is None:
            return unfinished
        return (unfinished | jnp.any(instant.queue.counts > 0)) & ~instant.queue.overflows

    def _transition(self, instant: _Instant, delays: Array, rates: Array, poles: Array) -> _Instant:
        """Pass a pending switch; or else turn at one just passed; or else fire an event."""
        system, old, queue, t = self.system, instant.mode, instant.queue, self.t
        passes = jnp.any(instant.pending != 0)
        turns = ~passes & jnp.any(instant.returning)
        delay, mode, changed = jnp.zeros(()), old, instant
        if self.switches.count:
            first = jnp.argmax(
                jnp.where(passes, instant.pending != 0, old.padded(instant.returning))
            )
            changed = select(passes, self._passed(instant, first), instant)
            if self.watched:
                changed = select(turns, self._turned(instant, first, rates), changed)
            delay, mode = delays[first], changed.mode
        event = jnp.array(-1)
        if queue is not None:
            event = queue.next_event(self.fixed, self.now, lax.stop_gradient(instant.y))
            event = jnp.where(passes | turns, -1, event)
            delay = jnp.where(event < 0, delay, instant.event_delays[event])

        # The first transition leaves from the near side, in case the field hides a jump there.
        approach = jnp.where(instant.count == 0, self.at.approach, 0)
        y = _flowed(system, t, instant.y, old, delay, self.order, approach)
        acted = y if queue is None else queue.acted(system, event, t + delay, y)
        mode, moved = _updated(system, t, acted, mode, y, old)
        y = _flowed(system, t + delay, acted, mode, -delay, self.order)

        passed = jnp.where((moved | poles)[: self.watched], 0, changed.passed)
        instant = changed._replace(
            y=y,
            mode=mode,
            pending=jnp.where(moved, 0, changed.pending),
            passed=passed,
            returning=self._returning(y, mode, passed),
            queue=None if queue is None else queue.popped(system, event),
            count=instant.count + 1,
        )
        return self._with_triggers(instant, delay)

    def _passed(self, instant: _Instant, first: Array) -> _Instant:
        """With the switch `first` on its next side. A slide ends for all switches on its surface."""
        mode, way = instant.mode, instant.pending[first]
        chosen = np.arange(self.switches.count) == first
        ways, slides = chosen * way, jnp.array(False)
        if self.switches.slidable:
            group = mode.leader == first
            slides = jnp.any(group)
            ways = jnp.where(
                slides, mode.padded(group * mode.arrival * mode.arrival[first]) * way, ways
            )
            mode = mode._replace(leader=jnp.where(group, -1, mode.leader))
        threshold = jnp.where(ways > 0, jnp.ceil(mode.sides), jnp.floor(mode.sides))
        return instant._replace(
            mode=mode._replace(sides=jnp.where(ways != 0, threshold + ways / 2, mode.sides)),
            pending=jnp.where(chosen, 0, instant.pending),
            passed=jnp.where(chosen[: self.watched] & ~slides, way, instant.passed),
        )

    def _turned(self, instant: _Instant, first: Array, rates: Array) -> _Instant:
        """The field beyond a threshold points back: slide. If an event turned the state, go back."""
        system, t, y, mode = self.fixed, self.now, lax.stop_gradient(instant.y), instant.mode
        slidable, group = self.switches.slidable, np.arange(self.watched) == first
        if slidable:
            along = mode.padded(sliding.same_surface(system, t, y, mode, first, rates))
            group |= instant.returning & along[: self.watched] & (first < slidable)
        turned = mode._replace(sides=mode.sides - mode.padded(group * instant.passed))
        if slidable:
            ways = instant.passed[:slidable]
            slid = sliding.entered(system, t, y, mode, first, group[:slidable], ways)
            has_fired = False if instant.queue is None else jnp.any(instant.queue.fired)
            turned = select(has_fired | (first >= slidable), turned, slid)
        return instant._replace(mode=turned, passed=jnp.where(group, 0, instant.passed))

    def _returning(self, y: Array, mode: Mode, passed: Array) -> Array:
        if not self.watched:
            return passed > 0
        y = lax.stop_gradient(y)
        slope = finite_part(self.fixed.slope(self.now, y, mode))
        waits = waiting_times(self.fixed, self.now, y, slope, mode)
        below, above = jnp.isfinite(waits[:, : self.watched])
        return ((passed > 0) & below) | ((passed < 0) & above)

    def _with_triggers(self, instant: _Instant, delay: Array) -> _Instant:
        """An event takes the delay of what triggers it. It is queued once no switch is pending."""
        queue, y, mode = instant.queue, instant.y, instant.mode
        if queue is None:
            return instant
        triggers = self.switches.triggers(
            self.fixed.point(self.now, lax.stop_gradient(y)), mode.sides
        )
        is_new = triggers & ~instant.triggers & (queue.counts == 0)
        delays = jnp.where(is_new, delay, instant.event_delays)
        states = y[None] + jnp.zeros((triggers.size, 1))
        if queue.memory is not None:
            states = jax.vmap(lambda d: _flowed(self.system, self.t, y, mode, d, self.order))(
                delays
            )
        queue = select(
            jnp.any(instant.pending != 0), queue, queue.updated(self.system, triggers, states)
        )
        return instant._replace(queue=queue, event_delays=delays, triggers=triggers)

    def _discrete(self, instant: _Instant) -> Discrete:
        before, mode, queue = self.at.before, instant.mode, instant.queue
        gaps = self.fixed.gaps(self.now, instant.y, mode)
        counts = (gaps > 0) & ~mode.slides[None]
        # A break is passed alone, so a gap that is positive beside it has yet to be crossed.
        margins = jnp.where(
            self.at.break_index < 0,
            jnp.where(counts, _MARGIN * gaps, 0),
            jnp.where(counts, before.margins, 0),
        )
        if queue is None:
            return before._replace(mode=mode, margins=margins)
        moment = _CHATTER * self.elapsed + 100 * nudge(self.fixed.t0)
        chatters = queue.overflows | jnp.any(
            queue.fired & (self.elapsed - before.last_fired <= moment)
        )
        last_fired = jnp.where(queue.fired, self.elapsed, before.last_fired)
        return Discrete(mode, margins, queue.triggers, last_fired, chatters)


def _updated(
    system: "ModelSystem", t: Array, y: Array, mode: Mode, old_y: Array, old: Mode
) -> tuple[Mode, Array]:
    """The mode, with a fresh side for each switch that a transition has moved; and which those are."""
    if system.switches is None:
        return mode, jnp.zeros(0, bool)
    system, t, y, old_y = lax.stop_gradient((system, t, y, old_y))
    assert system.switches is not None
    was_set = (mode.sides != old.sides)[None]
    gaps = jnp.where(was_set, jnp.nan, system.gaps(t, old_y, old))
    sides, moved = system.switches.updated(system.point(t, y), mode.sides, gaps)
    leaves = (mode.leader >= 0) & moved[mode.leader] if mode.leader.size else mode.leader >= 0
    return mode._replace(sides=sides, leader=jnp.where(leaves, -1, mode.leader)), moved


def _taylor(
    system: "ModelSystem",
    function: Callable[[Array, Array], Array],
    t: Array,
    y: Array,
    mode: Mode,
    order: int,
) -> list[Array]:
    """The Taylor coefficients of a function along the solution through (t, y), up to an order."""

    def along(function: Callable[[Array, Array], Array]) -> Callable[[Array, Array], Array]:
        def derivative(t: Array, y: Array) -> Array:
            motion = (jnp.ones_like(t), finite_part(system.slope(t, y, mode)))
            return jax.jvp(function, (t, y), motion)[1]

        return derivative

    terms = [function(t, y)]
    for power in range(1, order + 1):
        function = along(function)
        terms.append(finite_part(function(t, y)) / math.factorial(power))
    # The last term meets a power of the delay that uses up every derivative.
    return [*terms[:-1], lax.stop_gradient(terms[-1])] if order else terms


def _flowed(
    system: "ModelSystem",
    t: Array,
    y: Array,
    mode: Mode,
    delay: Array,
    order: int,
    offset: Array | float = 0.0,
) -> Array:
    """The state after following the equations for the time `delay`, as they are at y + offset."""
    terms = _taylor(system, lambda t, y: y, t, y + offset, mode, order)
    return sum((term * delay**power for power, term in enumerate(terms[1:], 1)), y)


def _root(terms: list[Array], chosen: Array, order: int) -> Array:
    """The delay after which each series is back at its value. Each iteration gains one order."""
    usable = chosen & (jnp.abs(lax.stop_gradient(terms[1])) > 0)
    constant, *terms = (jnp.where(usable, term, 1) for term in terms)
    delay = jnp.zeros(chosen.size)
    for _ in range(order):
        series = sum(
            (term * delay**power for power, term in enumerate(terms, 1)), _zeroed(constant)
        )
        delay -= series / lax.stop_gradient(terms[0])
    return delay


def _waits(gaps: Gaps, rates: Gaps) -> Gaps:
    return jnp.where(rates > 0, -gaps / rates, jnp.inf)


def _zeroed(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    return value - lax.stop_gradient(value)
