"""Collects all formulas that the states depend on, and freezes them into a model's `Formulas`."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .equations import Equations
from .events import EventFormulas, event_formulas
from .expressions import TIME, ZERO, Expr, slots_of, substitution
from .model import EventTapes, Formulas, SlotNames
from .tape import Tape
from .vector_field import vector_field_of


class StateFormulas(NamedTuple):
    names: Sequence[str]
    initial: Sequence[Expr]
    slopes: Sequence[Expr]
    events: Sequence[EventFormulas]
    restart: Sequence[Expr]
    """The initial state after a pre-equilibration, if there is any."""

    @classmethod
    def of(cls, equations: Equations, restart: Sequence[Expr] = ()) -> "StateFormulas":
        slopes = equations.slopes()
        events = event_formulas(equations, slopes)
        if not slopes:  # The outputs are closed forms, but a solve needs a state.
            return cls(["unused.state"], [ZERO], [ZERO], events, [ZERO])
        initial = [*map(substitution({TIME: equations.initial_time}), equations.initial_state())]
        return cls(equations.names, initial, slopes, events, restart)

    def slots(self) -> set[str]:
        formulas = [*self.slopes, *self.initial, *self.restart]
        for event in self.events:
            formulas += [event.trigger, event.priority or ZERO, *event.changes.values()]
        return set(slots_of(formulas))

    def frozen(self, outputs: Mapping[str, Expr], names: SlotNames) -> Formulas:
        dynamic = {name: index for index, name in enumerate(names.dynamic)}
        every = {name: index for index, name in enumerate(names.dynamic + names.observed)}
        return Formulas(
            states=tuple(self.names),
            outputs=tuple(outputs),
            slots=names,
            initial_state=Tape.of(self.initial, dynamic),
            restart=Tape.of(self.restart, dynamic),
            vector_field=vector_field_of(self.slopes, dynamic),
            events=tuple(_event_tapes(event, dynamic) for event in self.events),
            observe=Tape.of(list(outputs.values()), every),
        )


def _event_tapes(event: EventFormulas, slots: Mapping[str, int]) -> EventTapes:
    return EventTapes(
        Tape.of([event.trigger], slots),
        None if event.priority is None else Tape.of([event.priority], slots),
        tuple(event.changes),
        Tape.of(list(event.changes.values()), slots),
        event.persistent,
        event.may_fire_at_start,
        event.carries_over,
    )
