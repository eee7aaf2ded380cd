"""Checks that the tables and the model agree about the names that they share."""

from ..._errors import InputError, unknown_name
from .expressions import symbols_of
from .files import located
from .network import Network
from .tables import PetabTables, as_formula


def check_references(network: Network, tables: PetabTables) -> None:
    """Refuse an entry that would have no effect, or that another would overrule."""
    words = {word for observable in tables.observables.values() for word in observable.words}
    cells = [
        (name, symbols_of([as_formula(cell)]))
        for condition in tables.conditions.values()
        for name, cell in condition.items()
    ]
    placeholders = {name for m in tables.measurements for name in m.overrides}
    # Format 2 may also read the time, and a parameter of the observables that a condition sets.
    others = {"time", *(name for name, _ in cells)} if tables.version > 1 else set()
    for name, symbols in cells:
        with located(f"The condition table's {'target' if others else 'column'} {name!r}"):
            if name not in network.values and name not in words:
                raise unknown_name("parameter, species or compartment", name, network.values)
            if name in tables.parameters:
                raise InputError("The parameter table sets it too. Keep one of the two.")
            if others and name in placeholders:
                raise InputError("Placeholders are set in the measurement table.")
            _refuse_rule_target(network, name)
            for read in symbols:
                if read not in tables.parameters and read not in network and read not in others:
                    raise unknown_name("parameter", read, [*tables.parameters, *network.parameters])
    mentioned = {*words, *network.parameters, *(read for _, symbols in cells for read in symbols)}
    mentioned |= {value for m in tables.measurements for value in m.overrides.values()}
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
