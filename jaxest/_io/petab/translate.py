"""Joins the SBML model and the tables into one set of formulas, and says what fills its slots."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ..._errors import InputError, unknown_name
from .equations import Equations, state
from .events import EventFormulas, event_formulas
from .expressions import TIME, ZERO, Expr, leaf, slots_of, substitution, symbol
from .files import located
from .model import EQUILIBRATES, EventTapes, Formulas, SlotNames
from .network import Network
from .outputs import Outputs
from .tables import PetabTables, Value
from .tape import Tape
from .varying import SlotValues, VaryingSymbol, fill_slots
from .vector_field import vector_field_of


class Translation(NamedTuple):
    tables: PetabTables
    formulas: Formulas
    experiments: dict[tuple[str, str], SlotValues]
    """By pre-equilibration condition and simulation condition."""
    overrides: list[SlotValues]
    """For each measurement, the slots that change within its experiment."""
    known_noise: list[float | None]


def translate(network: Network, tables: PetabTables) -> Translation:
    _check_names(network, tables)
    pairs = list(dict.fromkeys(m.experiment for m in tables.measurements))
    conditions = _without_needless_blanks(network, tables.conditions)
    used = [conditions[label] for pair in pairs for label in pair if label]
    columns = [
        VaryingSymbol(name, (condition.get(name) for condition in used), tables.parameters)
        for name in dict.fromkeys(name for condition in used for name in condition)
    ]
    inputs = {name: leaf("slot", name) for name in tables.parameters}
    equations = Equations(network, inputs | {column.name: column.value for column in columns})
    outputs = Outputs(tables, equations)
    with located("The model"):
        formulas = _formulas(equations, outputs.formulas, columns, [bool(a) for a, _ in pairs])
    slots = {name for field in formulas.slots for name in field}

    experiments = {}
    for before, during in pairs:
        earlier = fill_slots(columns, conditions[before or during])
        values: SlotValues = {name: name for name in tables.parameters}
        values |= fill_slots(columns, conditions[during]) | {EQUILIBRATES: float(bool(before))}
        values |= {_during_equilibration(name): value for name, value in earlier.items()}
        experiments[before, during] = {name: v for name, v in values.items() if name in slots}
    overrides = _place_overrides(tables, outputs.slot_values, experiments, slots)
    return Translation(tables, formulas, experiments, overrides, outputs.known_noise)


def _without_needless_blanks(
    network: Network, conditions: Mapping[str, Mapping[str, Value]]
) -> dict[str, SlotValues]:
    """A blank for a constant parameter stands for its number, which then acts as any other does."""
    varying = {*network.initial_assignments, *network.rate_rules, *network.event_targets}
    constants = network.parameters - varying
    # In the table's order, which becomes that of the slots. A set's would differ between processes.
    names = [name for condition in conditions.values() for name in condition]
    declared = {name: network.values[name] for name in names if name in constants}
    numbers = {name: v.value for name, v in declared.items() if v and v.kind == "number"}
    return {label: numbers | dict(own) for label, own in conditions.items()}


def _formulas(
    equations: Equations,
    outputs: Mapping[str, Expr],
    columns: Sequence[VaryingSymbol],
    equilibrated: Sequence[bool],
) -> Formulas:
    states, slopes, initial = equations.names, equations.slopes(), equations.initial_state()
    restart = _restart(equations, columns) if any(equilibrated) else []
    events = event_formulas(equations, slopes)
    initial, restart = ([*map(substitution({TIME: ZERO}), each)] for each in (initial, restart))
    if not states:  # The outputs are closed forms, but a solve needs a state.
        states, initial, restart, slopes = ["unused.state"], [ZERO], [ZERO], [ZERO]
    dynamics = [*slopes, *initial, *restart]
    for _, trigger, priority, changes in events:
        dynamics += [trigger, priority or ZERO, *changes.values()]
    names = _slot_names(dynamics, list(outputs.values()), equations, columns, equilibrated)
    dynamic = {name: index for index, name in enumerate(names.dynamic)}
    every = {name: index for index, name in enumerate(names.dynamic + names.observed)}
    return Formulas(
        states=tuple(states),
        outputs=tuple(outputs),
        slots=names,
        initial_state=Tape.of(initial, dynamic),
        restart=Tape.of(restart, dynamic),
        vector_field=vector_field_of(slopes, dynamic),
        events=tuple(_event_tapes(event, dynamic) for event in events),
        observe=Tape.of(list(outputs.values()), every),
    )


def _event_tapes(formulas: EventFormulas, slots: Mapping[str, int]) -> EventTapes:
    event, trigger, priority, changes = formulas
    return EventTapes(
        Tape.of([trigger], slots),
        None if priority is None else Tape.of([priority], slots),
        tuple(changes),
        Tape.of(list(changes.values()), slots),
        event.persistent,
        event.may_fire_at_start,
    )


def _restart(equations: Equations, columns: Sequence[VaryingSymbol]) -> list[Expr]:
    """The states after pre-equilibration: kept, but for those that the next condition sets."""
    changes = {
        column.name: (column.is_given, equations.at_start(symbol(column.name)))
        for column in columns
        if column.name in equations.names
    }
    return equations.assign([state(index) for index in range(len(equations.names))], changes)


def _slot_names(
    dynamics: Sequence[Expr],
    outputs: Sequence[Expr],
    equations: Equations,
    columns: Sequence[VaryingSymbol],
    equilibrated: Sequence[bool],
) -> SlotNames:
    dynamic = set(slots_of(dynamics))
    conditional = [name for column in columns for name in column.slots if name in dynamic]
    shared = [name for name in equations.inputs if name in dynamic and name not in conditional]
    earlier = [_during_equilibration(name) for name in conditional if any(equilibrated)]
    flag = [EQUILIBRATES] if any(equilibrated) and not all(equilibrated) else []
    observed = [name for name in slots_of(outputs) if name not in dynamic]
    return SlotNames((*shared, *conditional), tuple(observed), (*earlier, *flag))


def _during_equilibration(slot: str) -> str:
    return f"{slot}.preequilibration"


def _place_overrides(
    tables: PetabTables,
    slot_values: Sequence[SlotValues],
    experiments: dict[tuple[str, str], SlotValues],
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


def _check_names(network: Network, tables: PetabTables) -> None:
    """Refuse an entry that would have no effect, or that another would overrule."""
    words = {word for observable in tables.observables.values() for word in observable.words}
    cells = [cell for condition in tables.conditions.values() for cell in condition.items()]
    for name, value in cells:
        with located(f"The condition table's column {name!r}"):
            if name not in network.values and name not in words:
                raise unknown_name("parameter, species or compartment", name, network.values)
            if name in tables.parameters:
                raise InputError("The parameter table sets it too. Keep one of the two.")
            _refuse_rule_target(network, name)
            if isinstance(value, str) and value not in tables.parameters and value not in network:
                raise unknown_name("parameter", value, [*tables.parameters, *network.parameters])
    mentioned = {*words, *network.parameters, *(value for _, value in cells)}
    mentioned |= {value for m in tables.measurements for value in m.overrides.values()}
    placeholders = {name for m in tables.measurements for name in m.overrides}
    for name in tables.parameters:
        with located(f"The parameter table's row {name!r}"):
            if name in network.species or name in network.compartments:
                raise InputError("Species and compartments are set in the condition table.")
            if name in placeholders:
                raise InputError("Placeholders are set in the measurement table.")
            if name not in mentioned:
                known = sorted(network.parameters)
                raise unknown_name("global parameter of the model", name, known)
            _refuse_rule_target(network, name)


def _refuse_rule_target(network: Network, name: str) -> None:
    if name in network.assignment_rules:
        raise InputError("The model sets it by an assignment rule, so no table may.")
