"""Discontinuities: comparisons and rounding in the equations, and SBML's events.

A comparison with a known time becomes a jump time. Any other is *latched*: its value is kept in an
extra state, which changes only when the solver finds the crossing. The equations are then smooth
between crossings, and derivatives take account of when each one happens.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ..._errors import InputError
from .equations import Equations, at_states, state
from .expressions import ONE, TIME, ZERO, Expr, apply, substitution, walk, where
from .network import TriggeredEvent

_MOST_ROUNDS = 4
"""How long a chain of events may be in which each sets off the next at the same instant."""


class LatchCrossing(NamedTuple):
    """When `condition` rises through zero, the states become `action`."""

    condition: Expr
    action: list[Expr]


class Switches:
    def __init__(self, equations: Equations):
        self._equations = equations
        self._first = first = len(equations.names)
        slopes = equations.slopes()
        self._drifting = {TIME, *(state(i) for i, slope in enumerate(slopes) if slope is not ZERO)}
        events = equations.network.events
        triggers = [self._trigger(event) for event in events]
        steps = [node for node in walk([*slopes, *triggers]) if self._is_step(node)]
        times = {node: time for node in steps if (time := _switching_time(node)) is not None}
        self.jump_times = list(dict.fromkeys(times.values()))
        # Whatever a trigger or a latch reads is latched too, so that no change of it goes unseen.
        watched = set(walk([*triggers, *(node for node in steps if node not in times)]))
        held = {node: state(i) for i, node in enumerate(filter(watched.__contains__, steps), first)}
        latch = substitution(held)
        self.latches = [
            _settled_on_time(node) if node in times else apply(node.kind, *map(latch, node.args))
            for node in held
        ]
        self._triggers = [latch(trigger) for trigger in triggers]
        self.slopes = [latch(slope) for slope in slopes]
        self.slopes += [ZERO] * len(self.latches)

    def crossings(self) -> list[LatchCrossing]:
        found = []
        for index, node in enumerate(self.latches, self._first):
            held = state(index)
            if node.kind == "floor":
                moves = [(node.args[0] - held - 1, held + 1), (held - node.args[0], held - 1)]
            else:
                moves = [(where(held, _gap(node), -_gap(node)), ~held)]
            size = apply("add", 1e-3, *(apply("abs", arg) for arg in node.args))
            for condition, value in moves:
                # A simultaneous event may have moved the state and set this latch already.
                is_stale = apply("less", condition, size * -1e-9)
                found.append(
                    LatchCrossing(condition, self._after(index, where(is_stale, held, value)))
                )
        return found

    def start(self, y: Sequence[Expr]) -> list[Expr]:
        """The whole state at time zero, from the model's own states `y`."""
        y = list(y)
        for node in self.latches:
            y.append(at_states(y)(node))
        events = self._equations.network.events
        before = [ZERO if event.may_fire_at_start else ONE for event in events]
        if ZERO in before:
            y = self._fire(before, y)
        at_zero = substitution({TIME: ZERO})
        return [at_zero(value) for value in y]

    def _after(self, index: int, value: Expr) -> list[Expr]:
        """The states once a latch has taken a new value."""
        before = [state(i) for i in range(len(self.slopes))]
        changed = [*before[:index], value, *before[index + 1 :]]
        return self._fire(self._triggers, self._refreshed(before, changed))

    def _trigger(self, event: TriggeredEvent) -> Expr:
        trigger = self._equations.running(event.trigger)
        if trigger.kind == "equal" and TIME in trigger.args:  # It turns true on reaching the time.
            when = trigger.args[trigger.args[0] is TIME]
            trigger = trigger if when.varies else ~apply("less", TIME, when)
        for node in walk([trigger]):
            if node.kind == "equal" and any(self._drifts(arg) for arg in node.args):
                raise InputError(
                    f"Event {event.name!r}: a trigger that tests a changing quantity for equality "
                    "is not supported. Use >= or <=."
                )
        return trigger

    def _drifts(self, root: Expr) -> bool:
        """Whether a value changes continuously, and not only in steps."""
        drifting = set(self._drifting)
        for node in walk([root]):
            parts = node.args[1:] if node.kind == "where" else node.args
            if node.kind not in ("less", "equal", "floor") and not drifting.isdisjoint(parts):
                drifting.add(node)
        return root in drifting

    def _is_step(self, node: Expr) -> bool:
        return node.kind in ("less", "floor") and any(self._drifts(arg) for arg in node.args)

    def _triggers_at(self, y: Sequence[Expr]) -> list[Expr]:
        at = at_states(y)
        return [at(trigger) for trigger in self._triggers]

    def _refreshed(self, before: Sequence[Expr], after: Sequence[Expr]) -> list[Expr]:
        """`after`, with each latch set anew if what it reads has jumped."""
        y = list(after)
        for index, node in enumerate(self.latches, self._first):
            reads = node.args[0] if node.kind == "floor" else _gap(node)
            now = at_states(y)
            unmoved = apply("equal", at_states(before)(reads), now(reads))
            y[index] = where(unmoved, y[index], now(node))
        return y

    def _fire(self, previous: list[Expr], y: list[Expr]) -> list[Expr]:
        """Carry out each event whose trigger has turned true, then those that these set off."""
        events = self._equations.network.events
        due = list(map(_turned_true, previous, self._triggers_at(y)))
        for _ in range(min(len(events) + 1, _MOST_ROUNDS)):
            triggered, following = y, [ZERO] * len(events)
            for position, event in enumerate(events):
                old = self._triggers_at(y)
                happens = due[position] & (ONE if event.persistent else old[position])
                y = self._carry_out(
                    event, happens, triggered if event.uses_trigger_values else y, y
                )
                following = [
                    pending | _turned_true(was, new)
                    for pending, new, was in zip(following, self._triggers_at(y), old)
                ]
            due = following
        endless = apply("add", *due)
        return [where(endless, math.nan, value) for value in y]

    def _carry_out(
        self, event: TriggeredEvent, happens: Expr, source: list[Expr], y: list[Expr]
    ) -> list[Expr]:
        equations, read = self._equations, at_states(source)
        for name in event.assignments:
            species = equations.network.species.get(name)
            if species and not species.is_amount and species.compartment in event.assignments:
                raise InputError(
                    f"Event {event.name!r}: setting both a concentration ({name!r}) and the size "
                    "of its compartment is not supported. Use two events."
                )
        changes = {
            name: (happens, read(equations.running(formula)))
            for name, formula in event.assignments.items()
        }
        assigned = equations.diluted(y, equations.assign(y, changes), set(changes))
        return self._refreshed(y, assigned)


def _turned_true(before: Expr, now: Expr) -> Expr:
    return ZERO if now is before else now & ~before


def _gap(comparison: Expr) -> Expr:
    """Negative while the comparison holds."""
    return comparison.args[0] - comparison.args[1]


def _settled_on_time(comparison: Expr) -> Expr:
    """Moved by a rounding error, so that `time >= T` has been seen to turn true at T itself."""
    gap = _gap(comparison)
    size = apply("min", apply("abs", substitution({TIME: ZERO})(gap)), 1e300)
    return apply("less", gap, size * -4e-15)


def _switching_time(step: Expr) -> Expr | None:
    """When a comparison changes, if it is linear in time and reads no state."""
    slope = _time_slope(_gap(step)) if step.kind == "less" else None
    if slope is None:
        return None
    at_zero = substitution({TIME: ZERO})(_gap(step))
    return where(slope, -at_zero / where(slope, slope, 1), math.inf)


def _time_slope(node: Expr) -> Expr | None:
    if not node.varies or node is TIME:
        return ONE if node is TIME else ZERO
    moving = [arg for arg in node.args if arg.varies]
    scaled = node.kind == "multiply" or (node.kind == "divide" and not node.args[1].varies)
    if node.kind != "add" and not (scaled and len(moving) == 1):
        return None
    slopes = [_time_slope(arg) if arg.varies or not scaled else arg for arg in node.args]
    known = [slope for slope in slopes if slope is not None]
    return apply(node.kind, *known) if len(known) == len(slopes) else None
