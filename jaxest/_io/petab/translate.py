"""Joins the SBML model and the tables into one set of formulas, and says what fills its slots."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .equations import Equations
from .events import period_event
from .expressions import TIME, ZERO, Expr, leaf, slots_of, substitution, symbol
from .files import located
from .freezing import StateFormulas
from .model import EQUILIBRATES, Formulas, SlotNames
from .network import Network
from .outputs import Outputs
from .periods import INITIAL_TIME, Assignments, Schedule, schedule_of
from .references import check_references
from .tables import PetabTables
from .varying import SlotValues, VaryingSymbol, fill_slots

_Columns = Mapping[str, VaryingSymbol]


class Translation(NamedTuple):
    tables: PetabTables
    formulas: Formulas
    experiments: dict[str, SlotValues]
    overrides: list[SlotValues]
    """For each measurement, the slots that change within its experiment."""
    known_noise: list[float | None]
    equilibrates: bool


def translate(network: Network, tables: PetabTables) -> Translation:
    check_references(network, tables)
    schedule = schedule_of(network, tables)
    rows = [row for phases in schedule.experiments.values() for row in phases if row is not None]
    columns = {
        name: VaryingSymbol(name, (row.get(name) for row in rows), tables.parameters)
        for name in dict.fromkeys(name for row in rows for name in row)
    }
    inputs = {name: leaf("slot", name) for name in tables.parameters}
    inputs |= {name: column.value for name, column in columns.items()}
    equations = Equations(
        network.with_states(schedule.assigned), inputs, inputs.get(INITIAL_TIME, ZERO)
    )
    outputs = Outputs(tables, equations)
    equilibrated = [phases.before is not None for phases in schedule.experiments.values()]
    with located("The model"):
        states = _state_formulas(equations, schedule, columns, any(equilibrated))
        names = _slot_names(states.slots(), outputs.formulas, equations, columns, equilibrated)
        formulas = states.frozen(outputs.formulas, names)
    slots = {name for field in names for name in field}

    experiments = {}
    for label, (before, during) in schedule.experiments.items():
        earlier = fill_slots(columns.values(), during if before is None else before)
        values: SlotValues = {name: name for name in tables.parameters}
        values |= fill_slots(columns.values(), during) | {EQUILIBRATES: float(before is not None)}
        values |= {_during_equilibration(name): value for name, value in earlier.items()}
        experiments[label] = {name: v for name, v in values.items() if name in slots}
    overrides = _place_overrides(tables, outputs.slot_values, experiments, slots)
    known = outputs.known_noise
    return Translation(tables, formulas, experiments, overrides, known, any(equilibrated))


def _state_formulas(
    equations: Equations, schedule: Schedule, columns: _Columns, equilibrates: bool
) -> StateFormulas:
    def changed(period: Assignments) -> list[Expr]:
        own = {name: columns[column] for name, column in period.targets.items()}
        return equations.changed(
            {name: (c.is_given, equations.running(c.given_value)) for name, c in own.items()}
        )

    restart, time = [], ZERO
    if equilibrates and schedule.restart is not None:
        restart = changed(schedule.restart)
        time = equations.inputs.get(schedule.restart.time, ZERO)
    elif equilibrates:
        restart = _initial_values_again(equations, columns)
    states = StateFormulas.of(equations, [*map(substitution({TIME: time}), restart)])
    carries_over = equilibrates and schedule.restart is not None
    events = [event._replace(carries_over=carries_over) for event in states.events]
    events += [period_event(columns[own.time].value, changed(own)) for own in schedule.later]
    return states._replace(events=events)


def _initial_values_again(equations: Equations, columns: _Columns) -> list[Expr]:
    """The states after pre-equilibration: kept, but for those that the next condition sets."""
    changes = {
        name: (column.is_given, equations.at_start(symbol(name)))
        for name, column in columns.items()
        if name in equations.names
    }
    return equations.assign(equations.states, changes)


def _slot_names(
    dynamic: set[str],
    outputs: Mapping[str, Expr],
    equations: Equations,
    columns: _Columns,
    equilibrated: Sequence[bool],
) -> SlotNames:
    conditional = [name for column in columns.values() for name in column.slots if name in dynamic]
    shared = [name for name in equations.inputs if name in dynamic and name not in conditional]
    earlier = [_during_equilibration(name) for name in conditional if any(equilibrated)]
    flag = [EQUILIBRATES] if any(equilibrated) and not all(equilibrated) else []
    observed = [name for name in slots_of(outputs.values()) if name not in dynamic]
    return SlotNames((*shared, *conditional), tuple(observed), (*earlier, *flag))


def _during_equilibration(slot: str) -> str:
    return f"{slot}.preequilibration"


def _place_overrides(
    tables: PetabTables,
    slot_values: Sequence[SlotValues],
    experiments: dict[str, SlotValues],
    slots: set[str],
) -> list[SlotValues]:
    """Give each experiment its first override of each placeholder. Return those that differ."""
    changing = set()
    for measurement, own in zip(tables.measurements, slot_values):
        shared = experiments[measurement.experiment]
        for name, value in own.items():
            if name in slots and shared.setdefault(name, value) != value:
                changing.add(name)
    return [{k: v for k, v in own.items() if k in changing} for own in slot_values]
