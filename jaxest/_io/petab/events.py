"""SBML's events as formulas. The solver finds their crossings, and keeps their queue."""

from typing import NamedTuple

from ..._errors import InputError
from .equations import Equations, at_states, state
from .expressions import ONE, TIME, ZERO, Expr, Rewriter, apply, walk
from .network import TriggeredEvent

_JUST_AFTER = 1e-13
"""`time > T` turns true this share of T late, so that an observation at T does not see it yet."""


class EventFormulas(NamedTuple):
    trigger: Expr
    """1 or 0."""
    priority: Expr | None
    changes: dict[int, Expr]
    """New values of some states. The states at the time of the trigger are numbered after these."""
    persistent: bool = True
    may_fire_at_start: bool = False
    carries_over: bool = False


def period_event(time: Expr, after: list[Expr]) -> EventFormulas:
    """The start of a period, at which the states become `after`."""
    changes = {index: new for index, new in enumerate(after) if new is not state(index)}
    return EventFormulas(~apply("less", TIME, time), None, changes)


def event_formulas(equations: Equations, slopes: list[Expr]) -> list[EventFormulas]:
    count, now = len(slopes), equations.states
    at_trigger = at_states([state(count + index) for index in range(count)])
    drifting = {TIME, *(own for own, slope in zip(now, slopes) if slope is not ZERO)}

    def formulas(event: TriggeredEvent) -> EventFormulas:
        _check_assignments(equations, event)
        values = {name: equations.running(formula) for name, formula in event.assignments.items()}
        if event.uses_trigger_values:
            values = {name: at_trigger(value) for name, value in values.items()}
        assigned = equations.assign(now, {name: (ONE, value) for name, value in values.items()})
        after = equations.diluted(now, assigned, set(values))
        return EventFormulas(
            _trigger(equations.running(event.trigger), event.name, drifting),
            None if event.priority is None else equations.running(event.priority),
            {index: new for index, (old, new) in enumerate(zip(now, after)) if new is not old},
            event.persistent,
            event.may_fire_at_start,
        )

    return [formulas(event) for event in equations.network.events]


def _trigger(trigger: Expr, name: str, drifting: set[Expr]) -> Expr:
    if trigger.kind == "equal" and TIME in trigger.args:  # It turns true on reaching the time.
        when = trigger.args[trigger.args[0] is TIME]
        trigger = trigger if when.varies else ~apply("less", TIME, when)
    drifts: set[Expr] = set()
    for node in walk([trigger]):
        parts = node.args[1:] if node.kind == "where" else node.args
        if node in drifting or not drifts.isdisjoint(parts):
            if node.kind == "equal":
                raise InputError(
                    f"Event {name!r}: a trigger that tests a changing quantity for equality is not "
                    "supported. Use >= or <=."
                )
            if node.kind not in ("less", "floor"):
                drifts.add(node)
    return ~~Rewriter(_strictly_later)(trigger)


def _strictly_later(node: Expr) -> Expr:
    if node.kind != "less" or TIME not in walk(node.args[1:]) or TIME in walk(node.args[:1]):
        return node
    limit, time = node.args
    return apply("less", limit + apply("abs", limit) * _JUST_AFTER + 1e-250, time)


def _check_assignments(equations: Equations, event: TriggeredEvent) -> None:
    for name in event.assignments:
        species = equations.network.species.get(name)
        if species and not species.is_amount and species.compartment in event.assignments:
            raise InputError(
                f"Event {event.name!r}: setting both a concentration ({name!r}) and the size of its "
                "compartment is not supported. Use two events."
            )
